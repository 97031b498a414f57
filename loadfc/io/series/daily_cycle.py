"""Check the daily cycle against the site's clock. Timestamps in the wrong zone shift the cycle by hours."""

import numpy as np
import pandas as pd

from loadfc.io.errors import Fix, Question
from loadfc.io.findings import Findings

_NEWEST_ROWS = 5_000  # This is enough for a stable mean, and bounds the cost of the check.
_MIN_DAYS = 3
_CLEAR_SHARE = 0.25  # The mean cycle must explain this share of the variance within days.
_SMALLEST_SWING_C = 2.0
_AS_UTC = Fix({"timezone": "UTC"}, "if the timestamps are in UTC")


def check_cycle(rows: pd.DataFrame, timezone: str, findings: Findings) -> None:
    """Report temperatures that peak far from the afternoon, and load that is highest at night and lowest by day."""
    is_load = "load_mw" in rows
    time, value = ("interval_start", "load_mw") if is_load else ("valid_at", "temp_c")
    if value not in rows or (is_load and not findings.zone_is_assumed):
        return
    values = rows[value].to_numpy()[-_NEWEST_ROWS:]
    known = ~np.isnan(values)
    local = pd.DatetimeIndex(rows[time].array[-_NEWEST_ROWS:][known]).tz_convert(timezone)
    if (cycle := _mean_cycle(local, values[known])) is None:
        return
    ahead = local[-1].utcoffset().total_seconds() / 3600
    own_zone = Fix({"timezone": timezone}, "if they are right")
    if is_load:
        peak, trough = int(cycle.argmax()), int(cycle.argmin())
        is_solar = (values <= 0).any()  # Solar panels cause a trough at noon.
        if not is_solar and not 7 <= peak <= 21 and 7 < trough < 22 and 1 <= (trough + ahead) % 24 <= 6:
            problem = f"Load is highest at {peak:02}:00 and lowest at {trough:02}:00, as if the timestamps were in UTC."
            findings.implausible("load_cycle_shifted", Question(problem, [_AS_UTC, own_zone]), serious=False)
        return
    # The phase of the first harmonic.
    peak = np.angle(cycle @ np.exp(2j * np.pi * np.arange(24) / 24)) * 12 / np.pi % 24
    if np.ptp(cycle) < _SMALLEST_SWING_C or 11 <= peak <= 19:
        return
    problem = f"The air is warmest around {int(peak):02}:00 in {timezone}, and not in the afternoon."
    if findings.zone_is_assumed and 12.5 <= (peak + ahead) % 24 <= 18:
        findings.implausible(
            "temperature_cycle_shifted", Question(problem, [_AS_UTC, own_zone]), serious=not findings.has_plain_stamps
        )
    elif not 5 < peak < 22:
        remedy = "Check the zones of the site and of the timestamps. If they are right, set `sense_check` to false."
        findings.implausible("temperature_cycle_shifted", Question(problem, [], remedy), serious=False)


def _mean_cycle(local: pd.DatetimeIndex, values: np.ndarray) -> np.ndarray | None:
    """Return each hour's mean deviation from the daily mean, or None if there is no clear cycle."""
    days, hours = np.divmod(local.tz_localize(None).as_unit("s").asi8 // 3600, 24)
    dates, places = np.unique(days, return_inverse=True)
    counts = np.bincount(hours, minlength=24)
    if len(dates) < _MIN_DAYS or counts.min() < _MIN_DAYS - 1:
        return None
    departures = values - (np.bincount(places, values) / np.bincount(places))[places]
    cycle = np.bincount(hours, departures) / counts
    return cycle if cycle.var() > _CLEAR_SHARE * departures.var() else None
