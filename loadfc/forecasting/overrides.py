"""Overrides: a person's corrections to a finished forecast. No model, correction or interval learns from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from loadfc.forecasting.intervals import BOUNDS
from loadfc.forecasting.scenarios import floor_of_mw
from loadfc.numerics.arrays import Floats
from loadfc.site import Site
from loadfc.timekeeping.clock import MINUTE_US, instant_us, microseconds

Action = Literal["add", "set", "scale"]
_ADJUSTED = ["load_mw", "override_mw", *BOUNDS]  # the order of a stored row's `unadjusted_mw`


@dataclass(frozen=True)
class Override:
    override_id: str
    action: Action
    amount: float  # in MW, or a factor for "scale"
    start_at: pd.Timestamp
    end_at: pd.Timestamp  # exclusive
    reason: str
    author: str
    entered_at: pd.Timestamp
    withdrawn_at: pd.Timestamp | None = None

    @property
    def entry(self) -> str:
        """A name for the override in its present state, which published rows record."""
        return self.override_id + "/withdrawn" * (self.withdrawn_at is not None)

    def applied_to(self, load_mw: Floats) -> Floats:
        if self.action == "set":
            return np.full_like(load_mw, self.amount)
        return load_mw + self.amount if self.action == "add" else load_mw * self.amount

    def shares(self, rows: pd.DataFrame) -> Floats:
        """Return how much of each interval it covers. Neither entering nor withdrawing it changes a past interval."""
        starts_us, lengths_us = microseconds(rows["target_start"]), rows["interval_minutes"].to_numpy() * MINUTE_US
        ends_us = np.minimum(starts_us + lengths_us, instant_us(self.end_at))
        covered_us = (ends_us - np.maximum(starts_us, instant_us(self.start_at))).clip(0)
        until_us = instant_us(self.withdrawn_at or self.end_at)
        return np.where((starts_us >= instant_us(self.entered_at)) & (starts_us < until_us), covered_us / lengths_us, 0)


def with_overrides(rows: pd.DataFrame, overrides: Sequence[Override], site: Site) -> pd.DataFrame:
    """Apply overrides, in order, to one forecast of a site or total. They replace any that the rows already have.

    The prediction intervals move by as much as the load. Clipping loses information, so a changed row keeps its earlier
    figures in `unadjusted_mw`. A total's figures there include the overrides of its sites.
    """
    rows = _unadjusted(rows)
    before = rows[_ADJUSTED].to_numpy(float)
    load_mw, floors_mw = before[:, 0], np.full(len(rows), floor_of_mw(before[:, 2:], site))
    is_set = np.zeros(len(rows), bool)
    for override in overrides:
        shares = override.shares(rows)
        is_set |= (shares == 1) & (override.action == "set")
        if override.action == "set" and override.amount < 0 and site.min_mw is None:
            floors_mw[shares > 0] = -np.inf  # a stated export outweighs a floor that is only inferred
        moved_mw = (1 - shares) * load_mw + shares * override.applied_to(load_mw)
        load_mw = np.where(shares > 0, moved_mw.clip(floors_mw, site.max_mw), load_mw)
    changes_mw = load_mw - before[:, 0]
    bounds_mw = np.where(changes_mw, (before[:, 2:].T + changes_mw).clip(floors_mw, site.max_mw), before[:, 2:].T)
    return rows.assign(
        load_mw=load_mw,
        override_mw=before[:, 1] + changes_mw,
        **dict(zip(BOUNDS, bounds_mw, strict=True)),
        unadjusted_mw=[own.tolist() if change else None for own, change in zip(before, changes_mw, strict=True)],
        is_set=is_set,
        override_entries=" ".join(each.entry for each in overrides) or None,
    )


def without_overrides(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the rows with the load that the models forecast. The prediction intervals are not restored."""
    return rows.assign(load_mw=rows["load_mw"] - rows["override_mw"], override_mw=0.0)


def _unadjusted(rows: pd.DataFrame) -> pd.DataFrame:
    if "unadjusted_mw" not in rows or not (is_adjusted := rows["unadjusted_mw"].notna().to_numpy()).any():
        return rows
    figures = rows[_ADJUSTED].to_numpy(float, copy=True)
    figures[is_adjusted] = rows["unadjusted_mw"][is_adjusted].tolist()
    return rows.assign(**dict(zip(_ADJUSTED, figures.T, strict=True)))
