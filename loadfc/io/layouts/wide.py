"""Reshape wide tables, which have a row for each day and a column for each slot of the day."""

import re
from dataclasses import replace
from itertools import groupby

import numpy as np
import pyarrow as pa

from loadfc.io.cells.column_names import stamp_side
from loadfc.io.cells.stamps import parse_clock
from loadfc.io.cells.units import without_units
from loadfc.io.errors import quoted
from loadfc.io.grid import Grid, row_by_row
from loadfc.io.layouts.data_rows import keep_data_rows
from loadfc.io.layouts.header import MIN_SLOTS, Heading
from loadfc.io.layouts.row_times import date_cells
from loadfc.io.layouts.stated_units import unit_column_text
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.time_columns import find_time_columns
from loadfc.io.limits import MAX_CELLS, MAX_ROWS, check_limit

_MAX_LABELS = 6
_NUMBERED = re.compile(r"(\D*)([0-9]{1,4})(\D*)")


def wide_to_long(table: Table, role: str) -> None:
    """If the table is wide, reshape it in place to one row per slot, with date, time and value."""
    slots = _slot_columns(table.headings) if table.settings.columns.keys() <= {"date", "timestamp"} else {}
    if not slots:
        return
    times = find_time_columns(table, with_time_of_day=False)
    keep_data_rows(table, times.all, list(slots))
    body, (first, *_, last) = table.body, slots
    count = len(body) * len(slots)
    check_limit(count, MAX_ROWS, "readings")
    days, places = np.divmod(np.arange(count), len(slots))
    values = row_by_row([body.column(heading.index) for heading in slots])
    dates = date_cells(table, times)
    # Where a day has several rows, such as import and export, the other columns say which is which.
    labels = [heading for heading in table.headings if heading not in slots and heading not in times.all]
    labels = labels[:_MAX_LABELS] if len(dates.unique()) < len(dates) else []
    check_limit(count * (3 + len(labels)), MAX_CELLS, "cells")
    repeated = [body.column(heading.index).take(days) for heading in labels]
    columns = [dates.take(days), pa.array(slots.values()).take(places), values, *repeated]
    unit = first.below or ("" if labels else unit_column_text(table).strip())
    headings = [
        replace(times.date[0], index=0),
        Heading(1, f"slot {stamp_side(first.name) or ''}".strip()),
        Heading(2, f"{first.name} to {last.name}", below=unit),
        *(replace(heading, index=3 + place) for place, heading in enumerate(labels)),
    ]
    table.note(f"Each row is a day, with a value for each slot from {quoted(first.name)} to {quoted(last.name)}.")
    table.body = Grid.from_columns(columns, body.lines[days], body.form, body.usual_decimal)
    table.header = replace(table.header, headings=headings)
    where = {name: wanted for name, wanted in table.settings.where.items() if labels and isinstance(wanted, list)}
    table.settings = table.settings.model_copy(update={"columns": {"date": 1, "time": 2, role: 3}, "where": where})


def _slot_columns(headings: list[Heading]) -> dict[Heading, str]:
    """Map each slot's column to its time of day or its number."""
    if len(headings) < MIN_SLOTS:
        return {}
    bare = {heading: without_units(heading.name).strip(" _()[]") for heading in headings}
    clocks = {heading: re.sub(r"^\D+", "", text) for heading, text in bare.items() if re.search(r"\d[-:.h]\d", text)}
    clocks = {heading: text for heading, text in clocks.items() if parse_clock(text, has_date=False)}
    if len(clocks) >= MIN_SLOTS:
        return clocks
    numbered = {heading: match for heading, text in bare.items() if (match := _NUMBERED.fullmatch(text))}

    def family(heading: Heading) -> tuple[str, str]:
        return numbered[heading][1], numbered[heading][3]

    families = [list(members) for _, members in groupby(sorted(numbered, key=family), family)]
    large = [members for members in families if len(members) >= MIN_SLOTS]
    return {heading: numbered[heading][2] for heading in large[0]} if len(large) == 1 else {}
