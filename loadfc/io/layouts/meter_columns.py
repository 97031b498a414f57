"""Find the columns of a table of many meters: a long one with a `meter` column, or one with a column for each."""

import re
from dataclasses import dataclass, replace

from loadfc.errors import InputError
from loadfc.io.cells.column_names import OWN_NAME, USUAL_NAME, words
from loadfc.io.cells.units import LOAD_UNITS, unit_named
from loadfc.io.errors import Question, quoted
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.stated_units import effective_scale, unit_of
from loadfc.io.layouts.stated_zones import zone_column
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.time_columns import TimeColumns, find_time_columns

METER_NAME = r"(?:meter(?:ing point)?|mpan|nmi|ean|cups|esiid|prm|pod|malo|zahlpunkt) ?(?:id|name|number|no|code)?"
_LEADING_COLUMNS = 4  # In a wide table, a time column is among these or is named as one.


@dataclass(frozen=True)
class MeterColumns:
    times: TimeColumns
    values: list[Heading]  # One column in a long table.
    meter: Heading | None  # None in a wide table.
    quality: Heading | None
    updated_at: Heading | None


def find_meter_columns(table: Table) -> MeterColumns:
    meter = table.column_called("meter", METER_NAME)
    quality = table.column_called("quality", r"quality(?: flag| code)?")
    updated_at = table.column_called("updated_at", "updated at")
    others = [heading for heading in table.headings if heading not in (meter, quality, updated_at)]
    timed = [each for each in others if meter or each.index < _LEADING_COLUMNS or _is_named_as_time(each)]
    set_times = [heading for role in ("timestamp", "date", "time") for heading in table.set_columns(role)]
    times = find_time_columns(_with_only(table, list(dict.fromkeys([*timed, *set_times]))))
    others = [heading for heading in others if heading not in (*times.all, zone_column(table))]
    if meter:
        value = table.set_column("load") or _with_only(table, others).value_column("load", [])
        return MeterColumns(times, [value], meter, quality, updated_at)
    values = [heading for heading in others if heading.name and not heading.name.startswith(("Unnamed: ", "__index"))]
    if not values or "load" in table.settings.columns or any(map(_is_named_as_load, values)):
        raise table.missing("meter")
    return MeterColumns(times, values, None, quality, updated_at)


def load_factor(table: Table, columns: MeterColumns, heading: Heading, beside: str | None) -> tuple[float, bool]:
    """Return the factor from a column's numbers to MW or MWh, and whether they are energy."""
    if not columns.meter:  # A meter's name, such as "W12", states a unit only in brackets.
        heading = replace(heading, name=" ".join(re.findall(r"[(\[].*?[)\]]", heading.name)))
        table = _with_only(table, [heading])
    unit, scale = unit_of(table, heading, beside, LOAD_UNITS)
    if not unit and columns.meter and heading.role != ("load", OWN_NAME):
        remedy = 'Set `unit`, such as "kWh" for the energy in each interval, or "kW" for mean power.'
        raise Question(f"{quoted(heading.label)} has no unit.", [], remedy, code="missing_unit")
    if unit:
        table.note(f"Load is in {unit}.")
    else:
        table.assume("Load is in MW: the source gives no unit, and `unit` is not set.")
    return effective_scale(table, heading, scale) * LOAD_UNITS[unit or "MW"], (unit or "").endswith("h")


def _with_only(table: Table, headings: list[Heading]) -> Table:
    """Hide the other columns, so that a meter's number is not taken for a date or a value."""
    kept = {}
    for role, name in table.settings.columns.items():
        if isinstance(name, list):
            raise InputError(f"Only one column can be `{role}` here. Add the others to it in the source.")
        if table.set_column(role) in headings:
            kept[role] = name
    settings = table.settings.model_copy(update={"columns": kept})
    return replace(table, header=replace(table.header, headings=headings), settings=settings)


def _is_named_as_time(heading: Heading) -> bool:
    return bool(heading.role and heading.role[0] == "timestamp" and heading.role[1] <= USUAL_NAME)


def _is_named_as_load(heading: Heading) -> bool:
    is_load = bool(heading.role and heading.role[0] == "load" and heading.role[1] <= USUAL_NAME)
    is_unit = unit_named(heading.name) in LOAD_UNITS and len(heading.name) > 1
    return is_load or is_unit or words(heading.name) == "value"
