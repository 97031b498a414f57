"""Error measures for point forecasts and prediction intervals."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadfc.numerics.arrays import Floats, known_mean

LEVELS = (50, 80, 95)  # the nominal coverage of the prediction intervals, in %
# The divisor of a percentage error is at least this share of the mean load, so that load near zero cannot dominate.
SMALLEST_DIVISOR_SHARE = 0.1
NO_LOAD_MW = 1e-9  # the typical load of a site without any, which keeps divisors above zero
# Percentage errors are misleading if more than this share of the readings is near or below zero.
_NEAR_ZERO_SHARE = 0.01
_PINBALL_QUANTILES = {
    "lower_95_mw": 0.025,
    "lower_80_mw": 0.1,
    "load_mw": 0.5,
    "upper_80_mw": 0.9,
    "upper_95_mw": 0.975,
}


def percent_errors(actual_mw: Floats, forecast_mw: Floats, typical_mw: float) -> Floats:
    """Return absolute errors in % of the actual load, or of a tenth of the typical load if that is more."""
    return 100 * np.abs(actual_mw - forecast_mw) / np.maximum(np.abs(actual_mw), SMALLEST_DIVISOR_SHARE * typical_mw)


@dataclass(frozen=True)
class Measure:
    """How a site's errors are measured: in % of the load (MAPE), or in MW (MAE) where load comes near zero."""

    typical_mw: float
    in_percent: bool

    @classmethod
    def suiting(cls, load_mw: Floats, typical_mw: float | None = None) -> "Measure":
        """Choose the measure for a site's accepted readings, among which NaN is ignored."""
        load_mw = load_mw[np.isfinite(load_mw)]
        typical_mw = typical_mw or max(float(np.abs(load_mw).sum()) / max(len(load_mw), 1), NO_LOAD_MW)
        near_zero = np.count_nonzero(load_mw < SMALLEST_DIVISOR_SHARE * typical_mw)
        return cls(typical_mw, bool(near_zero <= _NEAR_ZERO_SHARE * len(load_mw)))

    @property
    def name(self) -> str:
        return "MAPE" if self.in_percent else "MAE"

    def errors(self, rows: pd.DataFrame, forecasts: list[str]) -> pd.DataFrame:
        """Return each forecast's absolute errors, in the rows that have a reading and all of these forecasts."""
        rows = rows.dropna(subset=["actual_mw", *forecasts])
        actual_mw, forecast_mw = rows[["actual_mw"]].to_numpy(), rows[forecasts].to_numpy()
        errors = (
            percent_errors(actual_mw, forecast_mw, self.typical_mw) if self.in_percent else abs(actual_mw - forecast_mw)
        )
        return pd.DataFrame(errors, rows.index, forecasts)


def score(rows: pd.DataFrame) -> dict[str, float]:
    """Return MAPE, MAE, pinball loss and prediction interval coverage for the backtest rows that have `actual_mw`.

    Pinball loss is the mean over five quantiles, in % of the mean absolute load, with the point forecast as the median.
    It is the loss of Koenker and Bassett (1978), "Regression quantiles".
    """
    rows = rows[rows["actual_mw"].notna()]
    actual_mw, forecast_mw = rows["actual_mw"].to_numpy(), rows["load_mw"].to_numpy()
    typical_mw = max(float(known_mean(np.abs(actual_mw))), NO_LOAD_MW)
    misses_mw = actual_mw[:, None] - rows[list(_PINBALL_QUANTILES)].to_numpy()
    quantiles = np.array(list(_PINBALL_QUANTILES.values()))
    pinball_mw = float(known_mean(np.maximum(quantiles * misses_mw, (quantiles - 1) * misses_mw)))
    covered = {n: rows["actual_mw"].between(rows[f"lower_{n}_mw"], rows[f"upper_{n}_mw"]) for n in LEVELS}
    return {
        "intervals": len(rows),
        "mape_pct": float(known_mean(percent_errors(actual_mw, forecast_mw, typical_mw))),
        "mae_mw": float(known_mean(np.abs(actual_mw - forecast_mw))),
        "pinball_pct": 100 * pinball_mw / typical_mw,
        **{f"coverage_{level}_pct": 100 * float(inside.mean()) for level, inside in covered.items()},
    }
