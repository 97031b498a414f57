"""How recent and how complete a site's inputs are."""

from collections import Counter
from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.data.history import History
from loadfc.timekeeping.clock import MINUTE_US, instant_us, microseconds
from storage.store import SiteStore
from storage.tables import LOAD_FLAGS
from tasks.report.curves import accepted_readings
from tasks.report.wording import counted, day_text, span_text, time_text

_RECENT_DAYS = 7


def data_health(store: SiteStore, history: History, now: pd.Timestamp) -> dict[str, str]:
    """Return the result of each check, by its label. Ages are measured from `now`."""
    timezone, weather = history.site.timezone, history.weather

    def aged(instants_us: np.ndarray) -> str:
        if not len(instants_us):
            return "none"
        newest = _instant(instants_us.max())
        return f"{time_text(newest, timezone)} ({span_text(now - newest)} ago)"

    hourly_us, daily_us = weather.observations.readings.time_us, weather.observations.summaries.time_us
    only_daily = len(daily_us) and not (len(hourly_us) and hourly_us[-1] >= daily_us[-1])
    forecasts = (weather.forecasts.readings, weather.forecasts.summaries)
    week = f"{_RECENT_DAYS} days to {history.as_of.day} {history.as_of:%b}"
    return {
        "Accepted load up to": aged(_newest_ends_us(history)),
        f"Missing or flagged, {week}": _gaps(history),
        f"Flags, {week}": _flags(store, history),
        "Newest weather": day_text(_instant(daily_us[-1]).tz_convert(timezone)) if only_daily else aged(hourly_us[-1:]),
        "Newest weather forecast": aged(np.concatenate([line.available_us for line in forecasts])),
    }


def _instant(microsecond: int) -> pd.Timestamp:
    return pd.Timestamp(microsecond, unit="us", tz="UTC")


def _newest_ends_us(history: History) -> np.ndarray:
    """Return the end times of the accepted readings on the last day that has any."""
    day = (history.known_slots - 1) // history.slot_count
    readings = accepted_readings(history, day, day)
    ends_us = readings.starts_us[np.isfinite(readings["load_mw"])] + readings.minutes * MINUTE_US
    return ends_us[ends_us <= instant_us(history.as_of)]


def _gaps(history: History) -> str:
    """Count last week's missing readings, among those that are due and follow the site's first reading."""
    readings = accepted_readings(history, max(history.today - _RECENT_DAYS, 0), history.today)
    missing = np.isnan(readings["load_mw"])
    due = readings.starts_us + readings.minutes * MINUTE_US <= instant_us(history.as_of - history.site.delay)
    recent = readings.starts_us >= instant_us(history.as_of - timedelta(days=_RECENT_DAYS))
    begun = np.logical_or.accumulate(~missing) | (history.today > _RECENT_DAYS)
    missing = missing[due & recent & begun]
    return f"{missing.sum()} of {counted(len(missing), 'interval')}" if missing.any() else "none"


def _flags(store: SiteStore, history: History) -> str:
    stored = store.versions(LOAD_FLAGS, history.as_of - timedelta(days=_RECENT_DAYS))
    newest = dict(zip(microseconds(stored["interval_start"]).tolist(), stored["flag"].tolist(), strict=True))
    as_of_us = instant_us(history.as_of)
    counts = Counter(flag for start_us, flag in newest.items() if isinstance(flag, str) and start_us < as_of_us)
    return ", ".join(f"{counted(count, 'reading')} as {flag}" for flag, count in counts.most_common()) or "none"
