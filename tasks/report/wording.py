"""Formats loads, times and durations for people to read."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd

from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.forecasting.status import STATUSES
from loadfc.numerics.rounding import rounded_parts, significant, significant_decimals

KIND_NAMES = {"day_ahead": "Day-ahead", "intraday": "Intraday"}
PART_NAMES = {name: name.removesuffix("_mw").replace("_", " ").capitalize() for name in (*PARTS, *USER_PARTS)}
NOTHING = "–"
_ONE_WATT_MW = 1e-6


@dataclass(frozen=True)
class Unit:
    """The unit and the decimals in which one site's load is shown."""

    name: str
    size_mw: float
    decimals: int

    @classmethod
    def for_load(cls, typical_mw: float) -> "Unit":
        """Choose the unit and decimals that show a load of this size with at least three digits."""
        if typical_mw < _ONE_WATT_MW:
            return cls("MW", 1.0, 0)
        name, size_mw = ("kW", 1e-3) if typical_mw < 1 else ("GW", 1e3) if typical_mw >= 1e4 else ("MW", 1.0)
        return cls(name, size_mw, significant_decimals(typical_mw / size_mw))

    def number(self, load_mw: float) -> str:
        return number(load_mw / self.size_mw, self.decimals)

    def power(self, load_mw: float) -> str:
        return f"{self.number(load_mw)} {self.name}"

    def error(self, error_mw: float) -> str:
        return f"{number(error_mw / self.size_mw, self.decimals + 1)} {self.name}"

    def energy(self, energy_mwh: float) -> str:
        return f"{number(energy_mwh / self.size_mw, max(self.decimals - 1, 0))} {self.name}h"

    def parts(self, parts_mw: Iterable[float], as_errors: bool = False) -> list[float]:
        """Round parts so that they add up as `power` shows them, or `error` if `as_errors`. Show their `sum` too."""
        return rounded_parts(parts_mw, self.size_mw / 10 ** (self.decimals + as_errors))


def power_text(load_mw: float) -> str:
    """Format a single load to three significant figures, such as "39.0 MW", "12.3 kW" or "41,230 MW"."""
    return f"{significant(load_mw * 1000)} kW" if 0 < abs(load_mw) < 1 else f"{significant(load_mw)} MW"


def number(value: float, decimals: int) -> str:
    return f"{value:z,.{decimals}f}".replace("-", "−")


def percent(value: float | None, decimals: int = 1) -> str:
    return NOTHING if value is None or math.isnan(value) else f"{number(value, decimals)}%"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def day_text(day: date) -> str:
    return f"{day:%a} {day.day} {day:%b %Y}"


def time_text(instant: pd.Timestamp, timezone: str) -> str:
    local = instant.tz_convert(timezone)
    return f"{day_text(local)} {local:%H:%M}"


def span_text(span: timedelta) -> str:
    minutes = max(span, timedelta(0)) / timedelta(minutes=1)
    if minutes < 120:
        return f"{minutes:.0f} min"
    return f"{minutes / 60:.0f} h" if minutes < 48 * 60 else counted(round(minutes / 1440), "day")


def worst_row(rows: pd.DataFrame) -> pd.Series:
    """Return the first of a forecast's rows that has the worst status."""
    return rows.iloc[int(np.argmax([STATUSES.index(status) for status in rows["status"].tolist()]))]


def label_of(rows: pd.DataFrame) -> str:
    """Return the model and the worst status of a forecast's first day, such as "adaptive, degraded: ..."."""
    worst = worst_row(rows[rows["target_date"] == rows["target_date"].min()])
    return f"{worst['model']}, {worst['status']}" + ("" if pd.isna(worst["reason"]) else f": {worst['reason']}")


def describe_rows(rows: pd.DataFrame) -> str:
    """Describe a forecast, such as "24 intervals for 2025-01-17, peak 41,230 MW at 18:00 (adaptive, ok)"."""
    (first, last), place = rows["target_date"].array[[0, -1]], rows["load_mw"].argmax()
    peak_mw, peak_start = (rows[name].iat[place] for name in ("load_mw", "target_start"))
    days = " to ".join(dict.fromkeys([str(first), str(last)]))
    at = f"{peak_start:%H:%M}" if first == last else f"{peak_start:%a %H:%M}"
    return f"{len(rows)} intervals for {days}, peak {power_text(peak_mw)} at {at} ({label_of(rows)})"
