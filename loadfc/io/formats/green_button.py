"""Green Button XML: an Atom feed of NAESB ESPI resources.

Links lead from a block of readings up to its MeterReading, and from there to the ReadingType that has the unit.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple
from xml.parsers import expat

import numpy as np
import pyarrow as pa

from loadfc.errors import InputError
from loadfc.io.errors import LineError, ReadError, quoted
from loadfc.io.formats.metering import Series, metering_grid
from loadfc.io.grid import Grid
from loadfc.io.limits import LONGEST_CELL, MAX_CELLS, MAX_FILES, MAX_XML_DEPTH, check_limit

_UNITS = {"72": "Wh", "38": "W"}  # ESPI's codes of active energy and power
_DIRECTIONS = {"1": "import", "19": "export", "4": "net"}
_ELECTRICITY = ("0", "1", "2")  # commodity: not given, secondary metered, primary metered
_RESOURCES = ("ReadingType", "MeterReading", "IntervalBlock")
_FORECAST = "12"  # The quality "projected".
_WHOLE = re.compile(r"[-+]?[0-9]{1,15}")


class _Reading(NamedTuple):
    start: int | None  # Unix time. None if the reading has no timePeriod, and follows the one before it.
    seconds: int | None
    value: float
    quality: str
    line: int


@dataclass
class _Entry:
    resource: str = ""
    links: dict[str, list[str]] = field(default_factory=dict)
    fields: dict[str, str] = field(default_factory=dict)
    readings: list[_Reading] = field(default_factory=list)

    def link(self, relation: str) -> str:
        return self.links.get(relation, [""])[0]


class _Feed:
    """Collects the entries with a streaming parser, which builds no tree and expands no entities."""

    def __init__(self, data: bytes) -> None:
        self.entries = [_Entry()]
        self._path: list[str] = []
        self._text = ""
        self._reading: dict[str, str] = {}
        self._block_start: dict[str, str] = {}
        self._parser = parser = expat.ParserCreate()
        parser.buffer_text = True
        parser.StartElementHandler, parser.EndElementHandler = self._start, self._end
        parser.CharacterDataHandler, parser.StartDoctypeDeclHandler = self._add_text, self._refuse_doctype
        try:
            parser.Parse(data.lstrip(), True)
        except InputError:
            raise
        except (expat.ExpatError, LookupError, ValueError):  # An unknown encoding raises the last two.
            raise LineError(parser.CurrentLineNumber, "The XML is damaged or cut short. Export it again.") from None

    def _refuse_doctype(self, *_: object) -> None:
        raise ReadError("The XML declares a document type, which Green Button files never do. Export it again.")

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._path.append(name := tag.rpartition(":")[2])
        self._text = ""
        if len(self._path) > MAX_XML_DEPTH:
            check_limit(len(self._path), MAX_XML_DEPTH, "levels of XML")
        if name == "entry" or (name in _RESOURCES and self.entries[-1].resource not in ("", name)):
            self.entries.append(_Entry())
            check_limit(len(self.entries), 100 * MAX_FILES, "entries")
        if name == "IntervalReading":
            self._reading = {}
        elif name in _RESOURCES:
            self.entries[-1].resource = name
        elif name == "link":
            self.entries[-1].links.setdefault(attributes.get("rel", ""), []).append(
                attributes.get("href", "").rstrip("/")
            )

    def _add_text(self, text: str) -> None:
        self._text = (self._text + text).lstrip()[:LONGEST_CELL]

    def _end(self, _: str) -> None:
        name = self._path.pop()
        parent = self._path[-1] if self._path else ""
        if name == "IntervalReading":
            line, stated = self._parser.CurrentLineNumber, self._reading
            if "start" not in stated:  # The start of a block belongs to its first reading.
                stated |= self._block_start
            self._block_start = {}
            start, seconds = (_whole(stated, name, line) if name in stated else None for name in ("start", "duration"))
            value = self._reading.get("value", "")
            if value and not re.fullmatch(r"[-+]?[0-9]{1,15}(?:\.[0-9]{1,15})?", value):
                raise LineError(line, f"{quoted(value)} is not a number. Export it again.")
            self.entries[-1].readings.append(
                _Reading(start, seconds, float(value or "nan"), stated.get("quality", ""), line)
            )
        elif parent == "interval" and name == "start":
            self._block_start = {name: self._text.strip()}
        elif parent == "ReadingQuality":  # A reading may have several.
            if name == "quality" and self._reading.get(name) != _FORECAST:
                self._reading[name] = self._text.strip()
        elif parent in ("IntervalReading", "timePeriod"):
            self._reading[name] = self._text.strip()
        elif parent == "ReadingType":
            self.entries[-1].fields[name] = self._text.strip()


def _whole(fields: dict[str, str], name: str, line: int) -> int:
    if not _WHOLE.fullmatch(text := fields.get(name, "")):
        raise LineError(line, f"This reading has no valid {name}. Export the file again.")
    return int(text)


def is_green_button(data: bytes) -> bool:
    opening = data[:65_536]
    return opening.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<") and b"naesb.org/espi" in opening


def read_green_button(data: bytes) -> Grid:
    check_limit(data.count(b"<"), MAX_CELLS, "XML tags")
    entries = _Feed(data).entries
    series: dict[Series, int] = {}
    blocks = [np.zeros((0, 5))]
    for block, meter, kind in _typed_blocks(entries):
        unit, direction = _UNITS.get(kind.get("uom", "")), _DIRECTIONS.get(kind.get("flowDirection") or "1")
        power = kind.get("powerOfTenMultiplier") or "0"
        if not re.fullmatch(r"-?[0-9]{1,2}", power):
            raise ReadError(f"{quoted(power)} is not a power of ten. Export the file again.")
        is_forecast = all((each.quality or kind.get("defaultQuality")) == _FORECAST for each in block.readings)
        if unit and direction and kind.get("commodity", "1") in _ELECTRICITY and not is_forecast:
            readings = np.array(list(_timed(block.readings, kind)))
            readings[:, 2] *= 10.0 ** int(power)
            code = series.setdefault((meter, direction, unit), len(series))
            blocks.append(np.column_stack([readings, np.full(len(readings), code)]))
    every = np.concatenate(blocks)
    starts, seconds, lines, codes = every[:, [0, 1, 3, 4]].astype(np.int64).T
    kept = _not_covered(list(series), codes, starts, seconds)
    values = pa.array(every[kept, 2], from_pandas=True)
    minutes = (seconds[kept] + 1) // 60  # Some files give an hour as 3,599 seconds.
    return metering_grid(
        "Green Button file", list(series), codes[kept], pa.array(starts[kept]), minutes, values, lines[kept]
    )


def _timed(readings: list[_Reading], kind: dict[str, str]) -> Iterator[tuple[int, int, float, int]]:
    """Yield each reading's start, length in seconds, value and line. The ReadingType `kind` has the defaults."""
    end = None
    for start, seconds, value, quality, line in readings:
        if (start := end if start is None else start) is None:
            raise LineError(line, "Neither this reading nor its block has a start. Export the file again.")
        seconds = _whole(kind, "intervalLength", line) if seconds is None else seconds
        end = start + seconds
        yield start, seconds, np.nan if (quality or kind.get("defaultQuality")) == _FORECAST else value, line


def _typed_blocks(entries: list[_Entry]) -> list[tuple[_Entry, str, dict[str, str]]]:
    """Pair each block with its meter and ReadingType: the linked one, or else the only or the preceding one."""
    kinds = [entry for entry in entries if entry.resource == "ReadingType"]
    by_link = {entry.link("self"): entry for entry in kinds}
    owned: dict[str, _Entry] = {}
    for entry in entries:
        related = entry.links.get("related", [])
        if entry.resource == "MeterReading" and (
            kind := next((by_link[link] for link in related if link in by_link), None)
        ):
            owned |= dict.fromkeys([*related, f"{entry.link('self')}/IntervalBlock"], kind)
    latest = kinds[0] if len(kinds) == 1 else None
    typed = []
    for entry in entries:
        latest = entry if entry.resource == "ReadingType" else latest
        if entry.readings:
            kind = owned.get(entry.link("up")) or owned.get(entry.link("self").rpartition("/")[0]) or latest
            if kind is None:
                raise LineError(
                    entry.readings[0].line, "No ReadingType gives the unit of these readings. Export them again."
                )
            point = re.search(r"UsagePoint/([^/]{1,60})", entry.link("up") or entry.link("self"))
            typed.append((entry, point[1] if point else "1", kind.fields))
    return typed


def _not_covered(series: list[Series], codes: np.ndarray, starts: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Select the rows to keep when a flow is given twice. Energy wins over power, and then the finer resolution."""
    check_limit(len(series), 100, "meters and channels")
    kept = np.array([unit == "Wh" or (meter, way, "Wh") not in series for meter, way, unit in series], bool)[codes]
    for code in range(len(series)):
        own = codes == code
        finest = own & (seconds <= seconds[own].min() + 1)
        kept &= ~(own & ~finest & np.isin(starts, starts[finest]))
    return kept
