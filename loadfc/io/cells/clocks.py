"""Parse times of day in their many notations."""

import re
import unicodedata
from typing import NamedTuple

DAY_SECONDS = 86_400
_CLOCK = re.compile(
    r"(?P<hour>[0-9]{1,2})(?:(?:[:.h時]|(?=[0-9]{2}(?:[0-9]{2})?(?![0-9])))(?P<minute>[0-9]{2})?分?"
    r"(?::?(?P<second>[0-9]{2}(?:[.,][0-9]{1,9})?))?)?"
    r" ?(?:(?P<half>[ap])\.?m\.?|uhr|h)?"
    r"(?: ?\(?(?P<zone>(?:utc|gmt)?[-+][0-9]{2}(?::?[0-9]{2})?|[a-z]{1,5})\)?(?:\[[\w/+-]+\]| [a-z]{3,5})?)?"
)
_RANGE = re.compile(r" (?:-|to|bis) | ?[~〜–] ?|/(?=[0-9])")
# Portals mark the repeated hour as 02:00 DST, 02:00*, 2A:00 or 02X. The mark is dropped, as row order says the same.
_REPEAT_MARK = re.compile(r"(?<=[0-9])(?: ?(?:\*|\(?dst\)?|[abx])$|[ab](?=:[0-9]))")
_TIGHT_RANGE = re.compile(r"([0-9]{1,2})(:[0-9]{2})?-([0-9]{1,2})(:[0-9]{2})?")


class Clock(NamedTuple):
    seconds: int  # Seconds since midnight. 24:00 is 86,400.
    zone: str  # The UTC offset or the zone's abbreviation, if there is one.
    is_range: bool  # The text is a range such as "10:00-10:30", and `seconds` is its start.


def parse_clock(text: str, has_date: bool) -> Clock | None:
    """Parse a time of day. After a date, "10:00-11:00" is a time with an offset; on its own it is a range."""
    text = unicodedata.normalize("NFKC", text).lower().replace("−", "-")
    text = _REPEAT_MARK.sub("", text)
    start, *rest = _RANGE.split(text, maxsplit=1)
    if not has_date and (tight := _TIGHT_RANGE.fullmatch(text)):
        start, rest = tight[1] + (tight[2] or ""), [tight[3]]
    if not (match := _CLOCK.fullmatch(start)):
        return None
    hour, minute = int(match["hour"]), int(match["minute"] or 0)
    second = float((match["second"] or "0").replace(",", "."))
    if match["half"]:
        if hour > 12:
            return None
        hour = hour % 12 + 12 * (match["half"] == "p")
    seconds = hour * 3600 + minute * 60 + round(second)
    if minute > 59 or second > 60 or seconds > DAY_SECONDS:
        return None
    return Clock(seconds, (match["zone"] or "").upper(), bool(rest))
