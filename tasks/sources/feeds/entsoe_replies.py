"""Parse ENTSO-E's XML documents into load rows."""

from datetime import datetime, timedelta
from xml.etree.ElementTree import Element

import pandas as pd

from tasks.sources.errors import SourceError
from tasks.sources.feeds.feed import joined, load_rows
from tasks.sources.feeds.formats import expected_layout, number, xml_document

ACTUAL, DAY_AHEAD = "A16", "A01"  # process types
TRUNCATED_AT_POINTS = 1_000  # Replies have been silently truncated at this size, and filling forward would hide that.
_MAX_INTERVALS = 40_000
_MINUTES = {"PT15M": 15, "PT30M": 30, "PT60M": 60, "PT1H": 60}


@expected_layout()
def parse_load(body: bytes, process: str = ACTUAL, may_be_truncated: bool = False) -> pd.DataFrame | None:
    """Parse a load document or a "no data" reply. Returns None if `may_be_truncated` and the reply looks truncated."""
    root = xml_document(body)
    if root.tag == "Acknowledgement_MarketDocument":
        reason = _text(root, "Reason/text")
        if reason.startswith("No matching data found"):
            return joined([], "load")
        raise SourceError(f"the request was refused ({reason[:200]})")
    if (root.findtext("type"), root.findtext("process.processType")) != ("A65", process):
        raise SourceError(f"the reply is not a document of {'actual' if process == ACTUAL else 'forecast'} load")
    if any(unit.text != "MAW" for unit in root.iter("quantity_Measure_Unit.name")):
        raise SourceError("the reply is not in MW")
    counts = [len(period.findall("Point")) for period in root.iter("Period")]
    if may_be_truncated and TRUNCATED_AT_POINTS in (*counts, sum(counts)):
        return None
    return parse_periods(root, "quantity")


def parse_periods(root: Element, value_tag: str) -> pd.DataFrame:
    """Return the values of all periods. Where resolutions overlap, the finest is used."""
    is_forecast = root.findtext("process.processType") == DAY_AHEAD
    created = None if is_forecast else datetime.fromisoformat(_text(root, "createdDateTime"))
    points: list[tuple[datetime, int, float]] = []
    for series in root.iterfind("TimeSeries"):
        omits_repeats = series.findtext("curveType") == "A03"
        for period in series.iterfind("Period"):
            points += _points(period, value_tag, omits_repeats, created, room=_MAX_INTERVALS - len(points))
    covered: set[datetime] = set()
    kept = []
    for start, minutes, value in sorted(points, key=lambda point: point[1]):
        quarters = {start + timedelta(minutes=offset) for offset in range(0, minutes, 15)}
        if covered.isdisjoint(quarters):
            covered |= quarters
            kept.append((start, minutes, value))
    kept.sort()
    return load_rows((point[0] for point in kept), [point[1] for point in kept], (point[2] for point in kept))


def _points(
    period: Element, value_tag: str, omits_repeats: bool, created: datetime | None, room: int
) -> list[tuple[datetime, int, float]]:
    start, end = (datetime.fromisoformat(_text(period, f"timeInterval/{edge}")) for edge in ("start", "end"))
    minutes = _MINUTES[_text(period, "resolution")]
    step = timedelta(minutes=minutes)
    count = (end - start) // step
    if count > room:
        raise SourceError(f"the reply spans more than {_MAX_INTERVALS} intervals")
    given = {int(_text(point, "position")): number(_text(point, value_tag)) for point in period.iterfind("Point")}
    if not all(1 <= position <= count for position in given):
        raise SourceError("the reply has a point outside its period")
    if omits_repeats and given:
        # In a period that is still running, missing points after the last reading are in the future, not repeats.
        is_running = created is not None and created < end
        for position in range(min(given) + 1, (max(given) if is_running else count) + 1):
            given.setdefault(position, given[position - 1])
    return [(start + (position - 1) * step, minutes, value) for position, value in given.items()]


def _text(parent: Element, path: str) -> str:
    if (text := parent.findtext(path)) is None:
        raise KeyError(path)
    return text.strip()
