"""Summarise a series in a few lines, so that a user can check that it was read correctly."""

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.io.errors import listed
from loadfc.timekeeping.clock import DAY_MINUTES

_LABELS = {
    "load_mw": ("load", " MW"),
    "humidity_pct": ("humidity", "%"),
    "radiation_w_m2": ("radiation", " W/m²"),
    "wind_m_s": ("wind", " m/s"),
    "cloud_pct": ("cloud", "%"),
    "cases": ("cases", ""),
    "value": ("value", ""),
}


def describe(rows: pd.DataFrame, series: InputKind, timezone: str) -> list[str]:
    """Describe the span, resolution, value range and gaps of rows from `loadfc.data.schema.conform`."""
    if rows.empty:
        return ["No rows."]
    if series == "events":
        starts = rows["event_start"].dt.tz_convert(timezone)
        return [
            f"Span: {_counted(len(rows), 'event')}, starting from {starts.min():%Y-%m-%d} to {starts.max():%Y-%m-%d}.",
            f"Names: {listed(rows['name'])}. With a size: {rows['event_mw'].count():,}.",
        ]
    if "daily" in rows and rows["daily"].nunique() > 1:
        return [line for _, part in rows.groupby("daily") for line in describe(part, series, timezone)]
    kind = kind_of(series)
    key = kind.time_column
    distinct = rows.drop_duplicates(key)
    by_day = kind.by_date or bool(rows.get("daily", pd.Series([False])).all())
    times = distinct[key] if kind.by_date else distinct[key].dt.tz_convert(timezone)
    if by_day:
        times = times.dt.tz_localize(None).dt.normalize()
    labels = "%Y-%m-%d" if by_day else "%Y-%m-%d %H:%M"
    steps = np.diff(times.dt.as_unit("s").array.asi8) // 60
    lengths = _lengths_minutes(distinct, steps, by_day)
    lines = [
        f"Span: {times.iloc[0]:{labels}} to {times.iloc[-1]:{labels}} ({timezone}), {_counted(len(rows), 'row')}.",
        f"Resolution: {', then '.join(map(_duration, pd.unique(lengths)))}.",
        f"Values: {'; '.join(_range(rows[name]) for name in kind.values if rows[name].notna().any())}.",
    ]
    if "station" in rows and (rows["station"] != "").any():
        lines += _station_lines(rows, timezone, labels)
    if kind.is_issued:
        issues = rows["issued_at"].dt.tz_convert(timezone)
        lines.append(f"Issues: {issues.nunique():,}, the newest at {issues.max():%Y-%m-%d %H:%M}.")
    missing = (steps - (lengths[1:] if kind.by_date else lengths[:-1])).clip(min=0)
    if not missing.any():
        return [*lines, "Gaps: none."]
    longest = f"the longest is {_duration(missing.max())}, after {times.iloc[missing.argmax()]:{labels}}"
    return [*lines, f"Gaps: {np.count_nonzero(missing):,}, {_duration(missing.sum())} in all; {longest}."]


def _station_lines(rows: pd.DataFrame, timezone: str, time_format: str) -> list[str]:
    lines = [f"Stations: {rows['station'].nunique():,}."]
    for name, own in rows.groupby("station"):
        times, value = own["valid_at"].dt.tz_convert(timezone), own.filter(like="temp").count().idxmax()
        span = f"{times.iloc[0]:{time_format}} to {times.iloc[-1]:{time_format}}"
        lines.append(f"  {name}: {span}, {_counted(len(own), 'row')}; {_range(own[value])}.")
    return lines


def _lengths_minutes(rows: pd.DataFrame, steps: np.ndarray, by_day: bool) -> np.ndarray:
    if "interval_minutes" in rows:
        return rows["interval_minutes"].to_numpy()
    if "period_days" in rows:
        return rows["period_days"].to_numpy() * DAY_MINUTES
    usual = DAY_MINUTES if by_day else pd.Series(steps).mode().get(0, 60)
    return np.full(len(rows), usual)


def _range(values: pd.Series) -> str:
    name = str(values.name)
    figures = values.min(), values.max(), values.median()
    low, high, usual = (f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}" for value in figures)
    label, unit = _LABELS.get(name, (name.removesuffix("_c"), " °C"))
    return f"{label} {low} to {high}{unit}, typically {usual}"


def _duration(minutes: int) -> str:
    unit, size = next(pair for pair in (("day", DAY_MINUTES), ("hour", 60), ("minute", 1)) if minutes % pair[1] == 0)
    return _counted(minutes // size, unit)


def _counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"
