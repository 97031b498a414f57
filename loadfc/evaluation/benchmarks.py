"""A backtest's rows beside the benchmark forecasts (`naive` and the reference), scored on the same intervals."""

import numpy as np
import pandas as pd

from loadfc.data.issued_series import IssuedSeries
from loadfc.data.spans import Grid
from loadfc.numerics.arrays import Floats
from loadfc.timekeeping.clock import DAY_US, MINUTE_US, microseconds, wall_us

# Each of these columns is a complete forecast in MW. The name `reference_mw` is taken by a part of the site's forecast.
OWN, NAIVE, REFERENCE = "load_mw", "naive_load_mw", "reference_load_mw"


def with_benchmarks(rows: pd.DataFrame, naive: pd.DataFrame, reference: IssuedSeries | None) -> pd.DataFrame:
    """Add `naive`'s forecast and the reference as they were at each row's issue time, or NaN where there is none."""
    key = ["issued_at", "target_start"]
    rows = rows.merge(naive[[*key, "load_mw"]].rename(columns={"load_mw": NAIVE}), how="left", on=key)
    return rows.assign(**{REFERENCE: _as_issued_mw(reference, rows) if reference else np.nan})


def _as_issued_mw(reference: IssuedSeries, rows: pd.DataFrame) -> Floats:
    walls_us = wall_us(microseconds(rows["target_start"]), reference.site.timezone)
    minutes, issues_us = rows["interval_minutes"].to_numpy(), microseconds(rows["issued_at"])
    load_mw = np.full(len(rows), np.nan)
    for places in rows.groupby("issued_at").indices.values():
        first, last = (int(day) for day in walls_us[places[[0, -1]]] // DAY_US)
        grid = Grid(first, last + 1 - first, int(minutes[places[0]]))
        slots = (walls_us[places] - first * DAY_US) // (grid.slot_minutes * MINUTE_US)
        load_mw[places] = reference.known_at(issues_us[places[0]]).newest(grid).ravel()[slots]
    return load_mw
