"""Converts an input's rows to the schema that its kind declares, and adds the time at which each becomes known."""

from datetime import timedelta
from functools import cache

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_name, kind_of, own_name
from loadfc.numerics.arrays import Bools
from loadfc.site import Site
from loadfc.timekeeping.clock import DATE, INSTANT


def empty(series: InputKind) -> pd.DataFrame:
    """Return a frame of the series with no rows."""
    return _empty(kind_name(series)).copy(deep=False)


@cache
def _empty(series: InputKind) -> pd.DataFrame:
    dtypes = {**kind_of(series).columns, "available_at": INSTANT}
    return pd.DataFrame({name: pd.Series(dtype=dtype) for name, dtype in dtypes.items()})


def conform(
    rows: pd.DataFrame, series: InputKind, site: Site, delay: timedelta, *, versions: bool = False
) -> pd.DataFrame:
    """Give `rows` the series' columns and `available_at`, sorted by key, without rows that hold no value.

    A row becomes known `delay` after the end of what it describes, or after its issue, unless `rows` has its own
    `available_at`. Of the rows with one key, the last is kept; with `versions`, the last for each `available_at`.
    """
    if rows.empty:
        return empty(series)
    kind = kind_of(series)
    filled = {name: value for name, value in kind.defaults.items() if name not in rows}
    if kind.name_column and own_name(series):
        filled[kind.name_column] = own_name(series)
    if kind.usual_issue:
        usual = kind.usual_issue(rows[kind.time_column].astype(INSTANT), site)
        filled[kind.freshness_column] = (
            rows[kind.issue_column].astype(INSTANT).fillna(usual) if kind.issue_column in rows else usual
        )
    columns = {name: pd.Series(filled[name], rows.index) if name in filled else rows[name] for name in kind.columns}
    frame = pd.DataFrame({name: own.astype(kind.columns[name]) for name, own in columns.items()})
    known = rows["available_at"] if "available_at" in rows else kind.complete_at(frame, site.timezone) + delay
    frame["available_at"] = known.astype(INSTANT)
    frame = frame[has_value(frame, series)]
    if (np.diff(frame[kind.time_column].to_numpy(DATE)) > np.timedelta64(0)).all():  # as most files are
        return frame.reset_index(drop=True)
    key = [*kind.key, "available_at"] if versions else list(kind.key)
    return frame.drop_duplicates(key, keep="last").sort_values(key, ignore_index=True)


def with_vendors_joined(series: dict[InputKind, pd.DataFrame]) -> dict[InputKind, pd.DataFrame]:
    """Join the series of all vendors, such as "weather_forecast.a", into "weather_forecast". It is left unsorted."""
    vendors = sorted(name for name in series if kind_name(name) == "weather_forecast")
    joined = {"weather_forecast": pd.concat([series[name] for name in vendors], ignore_index=True)} if vendors else {}
    return {name: rows for name, rows in series.items() if name not in vendors} | joined


def has_value(rows: pd.DataFrame, series: InputKind) -> Bools:
    """Mark the rows that hold a finite value. In the store, a version without one withdraws its row."""
    return np.any([np.isfinite(rows[name].to_numpy()) for name in kind_of(series).values], axis=0)
