"""Compares two backtests on the same intervals, and tests whether their errors differ."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from loadfc.evaluation.totals import as_readings, interval_means_mw
from loadfc.numerics.arrays import Floats
from loadfc.numerics.metrics import Measure

FEWEST_DAYS = 7
SIGNIFICANCE = 0.05
_ROUNDING = 1e-9  # a smaller share of the loss is no difference


@dataclass(frozen=True)
class PairedTest:
    """The mean of the first loss minus the second, with its 95% confidence interval and two-sided p-value."""

    difference: float
    lower: float
    upper: float
    p_value: float

    @property
    def is_significant(self) -> bool:
        return self.p_value < SIGNIFICANCE


def diebold_mariano(losses: Floats, other_losses: Floats) -> PairedTest | None:
    """Test whether two forecasts have the same expected loss, given each day's. Return None with too few days.

    This is the test of Diebold and Mariano (1995), "Comparing predictive accuracy". Its allowance for serial
    correlation is the equal-weighted cosine estimate of the long-run variance with Student's t, from Lazarus, Lewis,
    Stock and Watson (2018), "HAR inference: recommendations for practice". It keeps its size better in short samples
    than a normal approximation does.
    """
    if (days := len(losses)) < FEWEST_DAYS:
        return None
    if is_same(losses, other_losses):
        return PairedTest(0.0, 0.0, 0.0, 1.0)
    differences, terms = losses - other_losses, math.ceil(0.4 * days ** (2 / 3))
    cosines = np.sqrt(2 / days) * np.cos(np.pi * np.outer(np.arange(1, terms + 1), np.arange(days) + 0.5) / days)
    mean, standard_error = float(differences.mean()), math.sqrt(np.mean((cosines @ differences) ** 2) / days)
    margin = float(stdtrit(terms, 1 - SIGNIFICANCE / 2)) * standard_error
    p_value = 2 * float(stdtr(terms, -abs(mean) / standard_error)) if standard_error else 0.0
    return PairedTest(mean, mean - margin, mean + margin, p_value)


def is_same(values: Floats, others: Floats) -> bool:
    """Return True if two series differ only by rounding."""
    return bool(np.abs(values - others).max(initial=0) <= _ROUNDING * np.abs(others).max(initial=0))


def paired_errors(rows: pd.DataFrame, other_rows: pd.DataFrame, measure: Measure) -> pd.DataFrame:
    """Return `error` and `other_error` in the intervals that two backtests can both score, on the coarser grid.

    Each is scored at its shortest lead, against its own readings: `actual_mw` and `other_actual_mw`.
    """
    coarser = max(rows, other_rows, key=lambda each: each["interval_minutes"].max())
    pair = coarser[["target_start", "interval_minutes", "target_date"]].drop_duplicates("target_start", keep="last")
    pair = pair.sort_values("target_start", ignore_index=True)
    for prefix, own in (("", rows), ("other_", other_rows)):
        means = pd.DataFrame(
            {name: interval_means_mw(as_readings(own, name), pair) for name in ("load_mw", "actual_mw")}
        )
        pair[f"{prefix}error"] = measure.errors(means, ["load_mw"])["load_mw"]
        pair[f"{prefix}actual_mw"] = means["actual_mw"]
    return pair.dropna()
