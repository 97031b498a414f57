"""How one day's forecast differs from another's, by part."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadfc.forecasting.day_forecast import PARTS, USER_PARTS


@dataclass(frozen=True)
class Change:
    """Differences of daily means, which unlike energy can be compared between days of 23, 24 and 25 hours."""

    change_mw: float
    parts_mw: dict[str, float]  # by the part's column; they add up to `change_mw`


def day_mean(rows: pd.DataFrame, column: str) -> float:
    """Return the time-weighted mean of a column, or NaN if any value is NaN."""
    return float(np.average(rows[column], weights=rows["interval_minutes"]))


def change_by_part(rows: pd.DataFrame, earlier: pd.DataFrame) -> Change:
    """Return one day's mean forecast minus an earlier day's, in total and for each part."""
    changes_mw = {name: day_mean(rows, name) - day_mean(earlier, name) for name in ("load_mw", *PARTS, *USER_PARTS)}
    return Change(changes_mw.pop("load_mw"), changes_mw)
