"""Validates the frames that a library user passes, and converts them to the internal schema."""

from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from loadfc.data import schema
from loadfc.data.input_kinds import WEATHER_COLUMNS, InputKind, kind_name, kind_of
from loadfc.data.spacing import interval_minutes
from loadfc.errors import InputError
from loadfc.site import Site
from loadfc.timekeeping.clock import MINUTE_US, day_starts, microseconds

_NO_END = pd.Timestamp("2200-01-01")
_ISO_DATE_LENGTH = len("2025-01-16")


def standardise(frame: pd.DataFrame, series: InputKind, site: Site) -> pd.DataFrame:
    """Validate and conform a frame that has the columns of the plain files, and optionally `available_at`."""
    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"{series} is a {type(frame).__name__}. Pass a pandas DataFrame.")
    frame = frame.reset_index(drop=frame.index.name is None or frame.index.name in frame)
    kind = kind_of(series)
    try:
        rows = _READERS[kind_name(series)](frame, site.timezone)
        if kind.issue_column and (kind.issue_column in frame or not kind.usual_issue):
            rows[kind.issue_column] = _instants(frame[kind.issue_column], site.timezone, blanks=bool(kind.usual_issue))
        if "available_at" in frame:
            rows["available_at"] = _instants(frame["available_at"], site.timezone)
    except KeyError as error:
        raise InputError(f"{series} has no column {error}. Its columns are {list(frame)}; rename one.") from None
    except (ValueError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"{series} holds a value that cannot be read: {cause} Pass numbers and ISO times.") from None
    keys = [key for key in (*kind.key, "available_at") if key in rows]
    distinct = rows.drop_duplicates()
    if (clash := distinct.duplicated(keys)).any():
        raise InputError(f"{series} has two different values for {distinct[keys[0]][clash].iloc[0]}. Keep one.")
    return schema.conform(rows, series, site, site.delay if series == "load" else kind.delay, versions=True)


def _load(frame: pd.DataFrame, timezone: str) -> pd.DataFrame:
    starts = _instants(frame["timestamp"], timezone)
    minutes, places = np.unique(microseconds(starts) // MINUTE_US, return_inverse=True)
    lengths = interval_minutes(minutes, ends=False) if len(minutes) > 1 else np.full(len(minutes), 60)
    if len(lengths) and not lengths.any():
        # No step divides an hour, so use the commonest. A `resolution` can handle it.
        steps, counts = np.unique(np.diff(minutes), return_counts=True)
        lengths += steps[counts.argmax()]
    return pd.DataFrame(
        {"interval_start": starts, "interval_minutes": lengths[places], "load_mw": _numbers(frame["load"])}
    )


def _weather(frame: pd.DataFrame, timezone: str) -> pd.DataFrame:
    times = _valid_times(frame, timezone)
    rows = pd.DataFrame({name: _numbers(frame[given]) for given, name in WEATHER_COLUMNS.items() if given in frame})
    daily = "timestamp" not in frame
    if not rows.columns.intersection(["temp_max_c", "temp_min_c", "temp_mean_c"] if daily else ["temp_c"]).size:
        raise KeyError("temp_max" if daily else "temp")
    names = {label: _names(frame[label]) for label in ("station", "vendor") if label in frame}
    return rows.join(times).assign(**names)


def _names(column: pd.Series) -> np.ndarray:
    """Return the names of stations or vendors as text. A blank is the site as a whole, and 7.0 is "7"."""
    places, values = pd.factorize(column)
    names = [str(int(each) if isinstance(each, float) and each.is_integer() else each).strip() for each in values]
    return np.array([*names, ""], object)[places]


def _infections(frame: pd.DataFrame, timezone: str) -> pd.DataFrame:
    return pd.DataFrame({"date": _dates(frame["date"]), "cases": _numbers(frame["cases"])})


def _driver(frame: pd.DataFrame, timezone: str) -> pd.DataFrame:
    return _valid_times(frame, timezone).assign(value=frame["value"].astype(float))  # yes and no count as 1 and 0


def _events(frame: pd.DataFrame, timezone: str) -> pd.DataFrame:
    starts = _each_instant(frame["start"], timezone)
    ends = _each_instant(frame["end"].map(_exclusive_end), timezone)
    if (backwards := ends <= starts).any():
        row = frame[backwards].iloc[0]
        raise InputError(
            f"The event {row['name']!r} ends at {row['end']}, which is not after its start, {row['start']}. "
            'Correct it; for whole days, pass dates such as "2025-08-04".'
        )
    names = _present(frame["name"]).astype(str).str.strip()
    rows = pd.DataFrame({"event_start": starts, "duration_h": (ends - starts) / timedelta(hours=1), "name": names})
    return rows.assign(event_mw=_numbers(frame["mw"])) if "mw" in frame else rows


_READERS = {
    "load": _load,
    "weather": _weather,
    "weather_forecast": _weather,
    "infections": _infections,
    "events": _events,
    "drivers": _driver,
    "reference": _load,
}


def _valid_times(frame: pd.DataFrame, timezone: str) -> pd.DataFrame:
    daily = "timestamp" not in frame
    times = day_starts(_dates(frame["date"]), timezone) if daily else _instants(frame["timestamp"], timezone)
    return pd.DataFrame({"valid_at": times, "daily": daily})


def _numbers(column: pd.Series) -> pd.Series:
    """Convert a column to floats, with infinities as NaN."""
    if column.dtype.kind in "bO" and column.map(pd.api.types.is_bool).any():
        raise ValueError(f"{column.name} holds True or False.")
    return column.astype(float).replace([np.inf, -np.inf], np.nan)


def _exclusive_end(end: object) -> object:
    """Convert an event's end to an exclusive time. A date means its last day, and one like 9999-12-31 means no end."""
    if str(end)[:4].isdecimal() and int(str(end)[:4]) >= _NO_END.year:
        return _NO_END
    return pd.Timestamp(end) + timedelta(days=1) if _is_date(end) else end


def _is_date(value: object) -> bool:
    if isinstance(value, str):
        return len(value.strip()) <= _ISO_DATE_LENGTH
    return isinstance(value, date) and not isinstance(value, datetime)


def _each_instant(column: pd.Series, timezone: str) -> pd.Series:
    """Parse a short column that may mix dates, local times and times with an offset."""
    stamps = [pd.to_datetime(value, format="ISO8601") for value in _present(column)]
    local = [
        stamp if stamp.tzinfo else stamp.tz_localize(timezone, ambiguous=True, nonexistent="shift_forward")
        for stamp in stamps
    ]
    return pd.Series(pd.to_datetime(local, utc=True), column.index)


def _dates(column: pd.Series) -> pd.Series:
    return _present(pd.to_datetime(column, format="ISO8601")).dt.tz_localize(None).dt.normalize()


def _instants(column: pd.Series, timezone: str, *, blanks: bool = False) -> pd.Series:
    if blanks and column.isna().any():
        return _instants(column.dropna(), timezone).reindex(column.index)
    if len(column) and pd.Timestamp(column.iloc[0]).tzinfo is None:
        return _present(pd.to_datetime(column, format="ISO8601")).dt.tz_localize(timezone, ambiguous="infer")
    return _present(pd.to_datetime(column, format="ISO8601", utc=True))


def _present(stamps: pd.Series) -> pd.Series:
    if stamps.isna().any():
        raise ValueError(f"{stamps.name} is empty in some rows.")
    return stamps
