"""Find a column's unit and scale, wherever the file states them."""

import html
import re
from collections.abc import Collection, Iterator

import pyarrow.compute as pc

from loadfc.errors import InputError
from loadfc.io.cells.column_names import words
from loadfc.io.cells.energy_flows import FOREIGN_UNITS
from loadfc.io.cells.units import GLUED_UNIT, scale_in, unit_named, units_in, without_units
from loadfc.io.errors import Fix, NoRowsError, Question, quoted
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.table import Table

_UNIT_KEY = re.compile(
    r"(?:\w+ )?units?(?: type)?|uom|unit of measure\w*|(?:mass)?einheit|unite|unidade?|unita|eenheid|enh[ae][dt]"
    r"|yksikko\w*|jednostka|単位"
)
_PLAIN_UNIT_KEY = re.compile(r"(?:value )?units?|uom|unit of measure\w*|einheit|unite|unidad|単位")
_ODD_SPELLING = re.compile(rf"[a-z]{{2}}[KMG][Ww]|\b[kKMG] W|{GLUED_UNIT.pattern}")  # "usageKwh", "K Wh"
_DECLARATION = re.compile(r"(?:\b(?:units?|uom|einheit|unité|eenheid)\b|単位).*|\b(?:in|en) \S+", re.IGNORECASE)
_HEX_ID = re.compile(r"\b[0-9a-f]{4,}\b", re.IGNORECASE)  # The "c" or "f" in a UUID is not a unit.
_MAX_LABELS = 50
_PLAIN_UNITS = ("MW", "°C")


def set_unit(table: Table, among: Collection[str]) -> str | None:
    unit = table.settings.unit
    if unit and unit not in among:
        raise InputError(f'unit = "{unit}" does not suit this series. Remove it, or use one of {", ".join(among)}.')
    return unit


def unit_of(table: Table, heading: Heading, beside: str | None, among: Collection[str]) -> tuple[str | None, float]:
    """Return the unit that the settings or else the file state, and the factor that converts the numbers to it."""
    if unit := set_unit(table, among):
        return unit, scale_of(table, heading, unit)
    if beside and beside not in among:
        raise InputError(f"The values in {quoted(heading.label)} are in {beside}. Set `columns` to the right column.")
    for text in _statements(table, heading, beside):
        units = units_in(text, among)
        if len(units) > 1:
            question = Question(f"The file mentions {' and '.join(units)}.", [Fix({"unit": unit}) for unit in units])
            if text in (heading.text, unit_column_text(table, heading)):
                raise question
            table.findings.ask("several_units", question)
        elif units:
            if not _is_plainly_stated(table, heading, beside, units[0]):
                report_inferred_unit(table, heading, units[0])
            return units[0], scale_in(text)
    if mentioned := [unit for unit in units_in(_title(table), among) if unit not in _PLAIN_UNITS]:
        raise Question(
            f"{quoted(heading.label)} has no unit, but the lines above it mention {mentioned[0]}.",
            [Fix({"unit": unit}) for unit in mentioned],
            "If the values are in another unit, set `unit` to that.",
        )
    return None, 1.0


def _is_plainly_stated(table: Table, heading: Heading, beside: str | None, unit: str) -> bool:
    """Return True if the unit is next to the numbers, in the header, above the table, or in a "unit" column."""
    columns = [other for other in table.headings if _PLAIN_UNIT_KEY.fullmatch(words(other.name))]
    labels = [text for column in columns for text in _labels(table, column)]
    header = "" if _ODD_SPELLING.search(heading.text) else heading.text
    return any(unit in units_in(text, [unit]) for text in (beside or "", header, _title(table), *labels))


def report_inferred_unit(table: Table, heading: Heading, unit: str) -> None:
    """Record as an inference a unit that the file does not state plainly, such as one from a known layout."""
    if unit not in _PLAIN_UNITS:
        fix = Fix({"unit": unit}, "if that is right")
        table.findings.infer(
            "inferred_unit", f"{quoted(heading.label)} is read in {unit}.", [fix], "If not, set the true `unit`."
        )


def effective_scale(table: Table, heading: Heading, stated: float) -> float:
    """Return the `scale` setting, or else the scale that the file states."""
    if stated != 1 and not table.settings.scale:
        fix = Fix({"scale": stated}, "if that is right")
        reading = f"{quoted(heading.label)} is multiplied by {stated:g}."
        table.findings.infer("inferred_scale", reading, [fix], "If not, set the true `scale`.")
    return table.settings.scale or stated


def scale_of(table: Table, heading: Heading, unit: str) -> float:
    """Return the scale that the file states, if it applies to the unit in the settings, or else 1."""
    said = own_statement(table, heading)
    return scale_in(said) if unit in units_in(said) else 1.0


def own_statement(table: Table, heading: Heading) -> str:
    """Return all text about this column alone: its header, the cell above that, and its legend."""
    return " ".join([heading.text, _unit_above(heading), legend(table, heading), heading.meaning])


def refuse_foreign_unit(table: Table, heading: Heading) -> None:
    """Skip a table of gas or water. These come in the same layouts as electricity, often in the same archive."""
    if found := re.search(FOREIGN_UNITS, words(f"{heading.text} {unit_column_text(table, heading)}")):
        if found[0].endswith(("va", "vah")):  # Some users accept apparent power, so they are asked for the unit.
            return
        raise NoRowsError(
            f"{quoted(heading.label)} is in {found[0]}, not a unit of active electricity. Export that instead."
        )


def unit_column_text(table: Table, heading: Heading | None = None) -> str:
    """Return the labels in the unit column. If there are several, use the first one after `heading`."""
    columns = [other for other in table.headings if _UNIT_KEY.fullmatch(words(other.name))]
    columns = [other for other in columns if heading and other.index > heading.index][:1] or columns
    return " ".join(text for column in columns for text in _labels(table, column))


def _statements(table: Table, heading: Heading, beside: str | None) -> Iterator[str]:
    """Yield the texts that may state the unit, starting with the closest to the numbers."""
    yield beside or ""
    yield heading.text
    yield unit_column_text(table, heading)
    yield _unit_above(heading)
    yield legend(table, heading)
    yield heading.meaning
    yield " ".join(_keyed_cells(table.header.preamble))
    yield " ".join(_DECLARATION.findall(_title(table)))
    for other in table.headings:  # Accept labels like "Active import (kWh)", but not "p/kWh" or a flag "W".
        if other != heading and any(units_in(_label_text(text)) for text in table.sample(other)[:3]):
            yield " ".join(map(_label_text, _labels(table, other)))


def _labels(table: Table, heading: Heading) -> list[str]:
    return pc.unique(table.body.column(heading.index))[:_MAX_LABELS].to_pylist()


def _label_text(text: str) -> str:
    return "" if re.search(r"\d ?[kM]?W|/ ?[kM]W", text) else _without_lone_letters(_HEX_ID.sub(" ", text))


def _without_lone_letters(text: str) -> str:
    """Remove single letters, which are more often a block, a phase or a flag than a unit."""
    return re.sub(r"(?<![\w°(\[])[A-Za-z](?!\w)", " ", text)


def _title(table: Table) -> str:
    return _without_lone_letters(table.header.title)


def _unit_above(heading: Heading) -> str:
    return heading.above if not re.search(r"[^\W\d]", without_units(heading.above)) else ""


def legend(table: Table, heading: Heading) -> str:
    """Return the line above the table that explains the column, such as "TX = maximum (in 0.1 °C)"."""
    if not heading.name:
        return ""
    line = re.search(rf"(?m)^[-#\d ]*{re.escape(heading.name)}(?: *[=:]|  )(?! *\d)(.*)", table.header.title)
    return _without_lone_letters(html.unescape(line[1])) if line else ""


def _keyed_cells(rows: list[list[str]]) -> Iterator[str]:
    """Yield the units above the table that are below or next to a cell that says "Unit"."""
    for row, below in zip(rows, [*rows[1:], []], strict=False):
        for index, cell in enumerate(row):
            if _UNIT_KEY.fullmatch(words(cell)):
                after = row[index + 1 : index + 2] if sum(map(bool, row)) == 2 else []
                yield from (text for text in (*below[index : index + 1], *after) if unit_named(text))
