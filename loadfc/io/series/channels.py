"""From a load table to its channels: the readings of each column, or of each label's rows, as they were written."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadfc.errors import InputError
from loadfc.io.cells.column_names import words
from loadfc.io.cells.stamps import Stamps
from loadfc.io.cells.units import LOAD_UNITS
from loadfc.io.faults import listed, quoted
from loadfc.io.layouts.clock_changes import to_instants
from loadfc.io.layouts.data_rows import keep_data_rows
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.interval_ends import closing_midnights, stamps_are_ends
from loadfc.io.layouts.issue_times import issue_times
from loadfc.io.layouts.load_columns import Term, load_columns
from loadfc.io.layouts.load_rows import Labelled, load_rows
from loadfc.io.layouts.row_times import read_stamps, stamp_zone
from loadfc.io.layouts.stated_units import refuse_foreign_unit, scale_of, set_unit, settled_scale, stated_unit
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.time_columns import find_time_columns
from loadfc.io.layouts.values import read_values, require_values, without_codes, without_stray_seconds
from loadfc.io.layouts.wide import lengthen
from loadfc.io.options import ReadOptions
from loadfc.io.request import ReadRequest

_FORECAST = r".*(?:forecast|predict|progno|previs|予測|予想)(?!.*(?:time|date|run|issue)).*"
_METER = re.compile(r"\b(?:meter\w*|mpan|mprn|nmi|ean|cups|esiid|prm|pod|account|zahl(?:er|punkt)\w*|entity id)\b")
_MISSING_CODES = (-999, -9999, -99999, -999.9, -9999.9)


@dataclass(frozen=True)
class Channel:
    """One term of one file's load."""

    term: Term
    column: Heading
    unit: str | None
    # `instant` and `wall` in seconds since 1970, `value` in `unit`, `line`; and if known, `minutes` and `issued`.
    readings: pd.DataFrame
    ends: bool  # each stamp ends its interval
    marks_gaps: bool  # a reading without a value was not measured, even of a term that may lapse
    is_metered: bool  # the file names a meter or an account, so its load is no grid's
    file_name: str
    settings: ReadOptions  # with what its layout adds

    @property
    def is_energy(self) -> bool:
        return (self.unit or "").endswith("h")


def read_channels(table: Table, request: ReadRequest) -> list[Channel]:
    is_metered = bool(_METER.search(words(" ".join(heading.name for heading in table.headings[:12]))))
    is_metered |= bool(_METER.search(words(table.header.title)))
    lengthen(table, "load")
    times = find_time_columns(table)
    is_reference = request.series == "reference"
    issue_column = table.column("issued_at") if is_reference else None
    forecast = table.column_called("load", _FORECAST) if is_reference and "load" not in table.settings.columns else None
    columns = {forecast: Term(forecast.label)} if forecast else load_columns(table, times.all)
    keep_data_rows(table, times.all, list(columns))
    zone = stamp_zone(table, times.all, request.timezone)
    stamps = closing_midnights(read_stamps(table, times, zone))
    numbers = [read_values(table, column) for column in columns]
    values = np.column_stack([without_codes(table, column.values, _MISSING_CODES) for column in numbers])
    require_values(values, columns)

    if issue_column:
        groups = issue_times(table, issue_column, request.timezone)
        labelled = Labelled([Term("")], np.zeros(len(values), np.int64))
    else:
        labelled = load_rows(table, [*times.all, *columns], stamps.wall, values[:, 0])
        groups = labelled.codes
    ends = stamps_are_ends(table, stamps, values[:, 0], zone, request.timezone)
    stamps = without_stray_seconds(table, stamps, ends)
    values[labelled.codes < 0] = np.nan
    instants, exists = to_instants(table, stamps, zone, values, ends, groups)
    readings = {"instant": instants, "wall": stamps.wall, "line": stamps.lines} | _lengths(table, stamps)
    if issue_column:
        readings["issued"] = groups

    channels = []
    for code, row_term in enumerate(labelled.terms):
        rows = exists & (labelled.codes == code)
        own = table if rows.all() else replace(table, body=table.body.select(rows))
        for place, (column, term) in enumerate(columns.items()):
            unit, scale = _unit(own, column, numbers[place].unit) if rows.any() else (None, 1.0)
            own_readings = pd.DataFrame(
                {name: cells[rows] for name, cells in readings.items()} | {"value": values[rows, place] * scale},
                copy=False,
            )
            name = table.findings.file_name
            channels.append(
                Channel(
                    _joint(term, row_term, len(columns)),
                    column,
                    unit,
                    own_readings,
                    ends,
                    table.body.states_lengths,
                    is_metered,
                    name,
                    table.settings,
                )
            )
    channels = _with_shared_unit([channel for channel in channels if len(channel.readings)])
    _describe(table, channels, columns)
    return channels


def _joint(column: Term, row: Term, column_count: int) -> Term:
    label = f"{column.label if column_count > 1 or not row.label else ''} {row.label}".strip()
    return Term(
        label,
        column.sign * row.sign,
        column.may_lapse or row.may_lapse,
        column.is_inferred_export or row.is_inferred_export,
    )


def _unit(table: Table, column: Heading, beside: str | None) -> tuple[str | None, float]:
    unit, scale = set_unit(table, LOAD_UNITS), 1.0
    if unit:
        scale = scale_of(table, column, unit)
    else:
        unit, scale = stated_unit(table, column, beside, LOAD_UNITS)
    if not unit:
        refuse_foreign_unit(table, column)
    return unit, settled_scale(table, column, scale)


def _with_shared_unit(channels: list[Channel]) -> list[Channel]:
    """A unit that only some of the parts state holds for all."""
    if not channels:
        raise InputError("No reading is at a time that exists. Check `timezone`.")
    stated = next((channel.unit for channel in channels if channel.unit), None)
    return [replace(channel, unit=channel.unit or stated) for channel in channels]


def _lengths(table: Table, stamps: Stamps) -> dict[str, np.ndarray]:
    """Each reading's minutes, where the file says so."""
    if stamps.slot_seconds:
        return {"minutes": np.full(len(stamps.days), stamps.slot_seconds // 60)}
    if not table.body.states_lengths:
        return {}
    return {"minutes": table.numbers(table.named("minutes", "columns")).values.astype(np.int64)}


def _describe(table: Table, channels: list[Channel], columns: dict[Heading, Term]) -> None:
    units = " and ".join(dict.fromkeys(channel.unit for channel in channels if channel.unit))
    table.note(f"Load is from {listed(column.label for column in columns)}{', in ' if units else ''}{units}.")
    if len(channels) > 1:
        added, taken = (listed(each.term.label for each in channels if each.term.sign == sign) for sign in (1, -1))
        is_set = any(
            isinstance(value, list) for value in (*table.settings.columns.values(), *table.settings.where.values())
        )
        (table.note if is_set else table.assume)(f"The load is the sum of {added}{', less ' if taken else ''}{taken}.")
    for heading in table.headings:
        if heading not in columns and heading.flow in ("export", "production"):
            table.assume(f"{quoted(heading.label)} is not taken off the load.")
