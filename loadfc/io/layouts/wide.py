"""Reshape wide tables, which have a row for each day and a column for each slot of the day."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pyarrow as pa

from loadfc.errors import InputError
from loadfc.io.cells.column_names import stamp_side, words
from loadfc.io.cells.energy_flows import flow_of, is_written_negative
from loadfc.io.cells.stamps import parse_clock
from loadfc.io.cells.units import without_units
from loadfc.io.errors import Fix, Question, listed, quoted
from loadfc.io.grid import Grid, row_by_row
from loadfc.io.layouts.data_rows import keep_data_rows
from loadfc.io.layouts.header import MIN_SLOTS, Heading
from loadfc.io.layouts.row_times import date_cells
from loadfc.io.layouts.stated_units import unit_column_text
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.time_columns import find_time_columns
from loadfc.io.limits import MAX_CELLS, MAX_ROWS, check_limit

_MAX_LABELS = 6
_MAX_DAY_CLOCKS = 3  # Days that are stamped in UTC start at two times of day.
_BLOCK = "block of slots"
_FLAGS = re.compile(r"flag|quality|status")
_NUMBERED = re.compile(r"(\D*)([0-9]{1,4})(\D*)")


Block = dict[Heading, str]  # The columns of one quantity, each with its slot's time of day or number.


def wide_to_long(table: Table, role: str) -> None:
    """If the table is wide, reshape it in place to one row per slot, with date, time and value."""
    signed = _chosen_blocks(table, role)
    if not signed:
        return
    slots = {heading: slot for block, _ in signed for heading, slot in block.items()}
    times = find_time_columns(table, with_time_of_day=False)
    keep_data_rows(table, times.all, list(slots))
    body, (first, *_, last) = table.body, signed[0][0]
    count = len(body) * len(slots)
    check_limit(count, MAX_ROWS, "readings")
    days, places = np.divmod(np.arange(count), len(slots))
    values = row_by_row([body.column(heading.index) for heading in slots])
    dates = date_cells(table, times)
    # Where a day has several rows, such as import and export, the other columns say which is which.
    taken = {heading for block in _blocks(table.headings) for heading in block} | set(times.all)
    labels = [heading for heading in table.headings if heading not in taken]
    labels = labels[:_MAX_LABELS] if len(dates.unique()) < len(dates) else []
    check_limit(count * (3 + len(labels)), MAX_CELLS, "cells")
    repeated = [body.column(heading.index).take(days) for heading in labels]
    columns = [dates.take(days), pa.array(slots.values()).take(places), values, *repeated]
    unit = first.below or ("" if labels else unit_column_text(table).strip())
    headings = [
        replace(times.date[0], index=0),
        Heading(1, f"slot {stamp_side(first.name) or ''}".strip()),
        Heading(2, f"{first.name} to {last.name}", first.above, unit),
        *(replace(heading, index=3 + place) for place, heading in enumerate(labels)),
    ]
    where = {name: wanted for name, wanted in table.settings.where.items() if labels and isinstance(wanted, list)}
    if len(signed) > 1:  # Each block becomes the rows with one label.
        if len({tuple(next(iter(block)).load_units) for block, _ in signed}) > 1:
            raise InputError("The blocks of slots are in different units. Export them in one.")
        names = [f"{_title(block)} (from column {next(iter(block)).index + 1})" for block, _ in signed]
        columns.append(pa.array(np.repeat(names, [len(block) for block, _ in signed])).take(places))
        headings.append(Heading(len(headings), _BLOCK))
        where[_BLOCK] = [f"{'-' * (sign < 0)}{name}" for name, (_, sign) in zip(names, signed, strict=True)]
    table.note(f"Each row is a day, with a value for each slot from {quoted(first.name)} to {quoted(last.name)}.")
    table.body = Grid.from_columns(columns, body.lines[days], body.form, body.usual_decimal)
    table.header = replace(table.header, headings=headings)
    table.settings = table.settings.model_copy(update={"columns": {"date": 1, "time": 2, role: 3}, "where": where})


def _chosen_blocks(table: Table, role: str) -> list[tuple[Block, int]]:
    """Return the blocks of slots to read, each with its sign. `columns` chooses a block by its first column."""
    blocks = {next(iter(block)): block for block in _blocks(table.headings)}
    given = table.settings.columns.keys() - {"date", "timestamp"}
    if not blocks or given - {role} or (given and len(blocks) == 1) or _has_times_of_day(table):
        return []
    if given:
        signs = table.set_columns(role)
        return [(blocks[first], sign) for first, sign in signs.items()] if signs.keys() <= blocks.keys() else []
    if len(blocks) == 1:
        return [(block, 1) for block in blocks.values()]
    flows = {first: flow_of(_title(block)) for first, block in blocks.items()}
    usable = [first for first in blocks if not np.isnan(table.sample_numbers(first)).all()]
    if role == "load":
        usable = [
            first for first in usable if flows[first] != "foreign" and not _FLAGS.search(words(_title(blocks[first])))
        ]
    exports = [first for first in usable if flows[first] == "export" and role == "load"]
    drawn = [first for first in usable if first not in exports]
    signs = dict.fromkeys(drawn, 1) | {first: 1 if _is_negative(table, blocks[first]) else -1 for first in exports}
    if len(drawn) == 1 and len(exports) < 2 and flows[drawn[0]] in ("", "import"):
        return [(blocks[first], sign) for first, sign in signs.items()]
    fixes = [Fix({"columns": {role: table.reference(first)}}) for first in drawn[:_MAX_LABELS]]
    if role == "load" and len(signs) > 1:
        numbers = [sign * (first.index + 1) for first, sign in signs.items()]
        fixes.append(Fix({"columns": {role: numbers}}, "for the net load" if exports else "for their sum"))
    titles = listed(f"{first.index + 1}: {_title(block)}" for first, block in blocks.items())
    raise Question(
        f"Each day has several blocks of slots, which start at {titles}.",
        fixes,
        "Choose by the first column, in `columns`.",
    )


def _title(block: Block) -> str:
    first = next(iter(block))
    return f"{first.above} {first.text}".strip()


def _is_negative(table: Table, block: Block) -> bool:
    return is_written_negative(np.array([table.sample_numbers(heading) for heading in block]))


def _has_times_of_day(table: Table) -> bool:
    """Return True if the rows are not days. Numbered columns are then meters or stations."""
    texts = (text for heading in table.with_role("timestamp")[:2] for text in table.sample(heading))
    return len({clock[0] for text in texts if (clock := re.search(r"\d\d?:\d\d", text))}) > _MAX_DAY_CLOCKS


def _blocks(headings: list[Heading]) -> list[Block]:
    """Return the sets of columns that have a name for each slot of the day, such as kWh_1 to kWh_48."""
    if len(headings) < MIN_SLOTS:
        return []
    bare = {heading: without_units(heading.name).strip(" _()[]") for heading in headings}
    clocks = {heading: re.sub(r"^\D+", "", text) for heading, text in bare.items() if re.search(r"\d[-:.h]\d", text)}
    clocks = {heading: text for heading, text in clocks.items() if parse_clock(text, has_date=False)}
    if len(clocks) >= MIN_SLOTS:
        return _families(clocks, lambda heading: re.split(r"\d", bare[heading])[0]) or [clocks]
    numbered = {heading: match for heading, text in bare.items() if (match := _NUMBERED.fullmatch(text))}
    numbers = {heading: match[2] for heading, match in numbered.items()}
    return _families(numbers, lambda heading: f"{numbered[heading][1]}#{numbered[heading][3]}")


def _families(slots: Block, stem: Callable[[Heading], str]) -> list[Block]:
    """Group the columns by name and unit. A family starts again if it has the day's slots twice."""
    families: dict[tuple[str, ...], Block] = {}
    for heading, slot in slots.items():
        families.setdefault((stem(heading), heading.flow, *heading.load_units), {})[heading] = slot
    blocks = []
    for family in families.values():
        rounds: dict[int, Block] = {}
        seen: Counter[str] = Counter()
        for heading, slot in family.items():
            rounds.setdefault(seen[slot], {})[heading] = slot
            seen[slot] += 1
        # A few slots occur twice where the clocks go back.
        blocks += list(rounds.values()) if min(map(len, rounds.values())) >= MIN_SLOTS else [family]
    return [block for block in blocks if len(block) >= MIN_SLOTS]
