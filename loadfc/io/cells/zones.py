"""Recognise time zones in settings, headers and timestamps."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])([01]?[0-9])(?::?([0-5][0-9]))?")
# These abbreviations are unambiguous. Others, such as CST, are accepted only if the site's own zone uses them.
_HOURS_AHEAD = {"Z": 0, "UTC": 0, "GMT": 0, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2, "EEST": 3, "JST": 9}
_HOURS_AHEAD |= {"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PDT": -7, "AEST": 10, "AEDT": 11}
_HOURS_AHEAD |= {"AWST": 8, "NZST": 12, "NZDT": 13}
_MENTION = re.compile(
    r"\b[A-Z][a-z]+/[A-Z][\w/]+|(?i:(?<![a-z])(?:UTC|GMT)(?: ?[-+]\d\d?(?::?\d\d)?)?(?![a-z]))|\bCET\b|\bJST\b|UTC$"
)


def zone_named(name: str) -> tzinfo | None:
    """Parse an IANA zone name or a fixed offset. Returns None for anything else."""
    if offset := _OFFSET.fullmatch(name.upper()):
        ahead = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(ahead if offset[1] == "+" else -ahead)
    if name.upper() in ("UTC", "GMT"):
        return UTC
    try:
        return ZoneInfo("Asia/Tokyo" if name == "JST" else name)
    except (KeyError, ValueError, OSError):
        return None


def zone_mentioned(text: str) -> tzinfo | None:
    """Return the zone in a header such as "Time (UTC)", if there is one."""
    return next((zone for name in _MENTION.findall(text) if (zone := zone_named(name))), None)


def offset_seconds(name: str, local_zone: tzinfo, year: int) -> int | None:
    """Return the UTC offset for a `name` such as "+02:00" or "CEST", or None. The local zone's names go first."""
    if _OFFSET.fullmatch(name):
        moments = [datetime(year, 1, 1, tzinfo=zone_named(name))]
    else:
        seasons = (datetime(year, month, 1, tzinfo=local_zone) for month in (1, 7))
        moments = [moment for moment in seasons if moment.tzname() == name]
    if moments:
        return int((moments[0].utcoffset() or timedelta(0)).total_seconds())
    return _HOURS_AHEAD[name] * 3600 if name in _HOURS_AHEAD else None


def standard_offset_seconds(zone: tzinfo, year: int) -> int:
    """Return the zone's UTC offset outside daylight saving time."""
    offsets = (datetime(year, month, 1, tzinfo=zone).utcoffset() or timedelta(0) for month in (1, 7))
    return int(min(offsets).total_seconds())
