"""Split a load table into channels: the raw readings of each column, or of the rows with each label."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from loadfc.errors import InputError
from loadfc.io.cells.column_names import words
from loadfc.io.cells.stamps import Stamps
from loadfc.io.cells.units import LOAD_UNITS, scaled_unit
from loadfc.io.errors import listed, quoted
from loadfc.io.layouts.clock_changes import to_instants
from loadfc.io.layouts.data_rows import keep_data_rows
from loadfc.io.layouts.header import Heading, labels_of
from loadfc.io.layouts.interval_ends import closing_midnights, stamps_are_ends
from loadfc.io.layouts.load_columns import load_columns
from loadfc.io.layouts.load_rows import Labelled, load_rows, meter_labels
from loadfc.io.layouts.row_times import issue_times, read_stamps, stamp_zone
from loadfc.io.layouts.stated_units import effective_scale, refuse_foreign_unit, unit_of
from loadfc.io.layouts.table import Table
from loadfc.io.layouts.terms import WHOLE, Term
from loadfc.io.layouts.time_columns import find_time_columns
from loadfc.io.layouts.values import read_values, require_values, without_codes, without_stray_seconds
from loadfc.io.layouts.wide import wide_to_long
from loadfc.io.options import ReadOptions
from loadfc.io.request import ReadRequest

_FORECAST = r".*(?:forecast|predict|progno|previs|予測|予想)(?!.*(?:time|date|run|issue)).*"
_METER = re.compile(r"\b(?:meter\w*|mpan|mprn|nmi|ean|cups|esiid|prm|pod|account|zahl(?:er|punkt)\w*|entity id)\b")
_MISSING_CODES = (-999, -9999, -99999, -999.9, -9999.9)


@dataclass(frozen=True)
class Channel:
    """The readings of one component of the load in one file."""

    term: Term
    column: Heading
    unit: str | None
    # Columns: `instant` and `wall` in seconds since 1970, `value` in `unit`, `line`, and perhaps `minutes`, `issued`,
    # `meter` and the `details` of a metering standard.
    readings: pd.DataFrame
    ends: bool  # Each timestamp marks the end of its interval.
    is_metered: bool  # The file names a meter or an account, so this is not a grid's load.
    file_name: str
    settings: ReadOptions  # These include what a known layout adds.

    @property
    def is_standard(self) -> bool:
        """Whether it is from a metering standard. An empty value is then a gap, even if the term `may_be_absent`."""
        return "channel" in self.readings

    @property
    def is_energy(self) -> bool:
        return (self.unit or "").endswith("h")


def read_channels(tables: list[Table], request: ReadRequest) -> list[Channel]:
    """Return the channels of one file's tables."""
    channels, columns, units = [], set(), set()
    for table in tables:
        channels += _channels_of(table, request)
        columns.add(table.findings.interpretation["column"])
        units.add(table.findings.interpretation["unit"])
    tables[0].findings.interpret(column=", ".join(sorted(columns)), unit=", ".join(sorted(units)))
    _describe_sum(tables[0], channels)
    return _with_shared_unit(channels)


def _channels_of(table: Table, request: ReadRequest) -> list[Channel]:
    is_metered = bool(_METER.search(words(" ".join(heading.name for heading in table.headings[:12]))))
    is_metered |= bool(_METER.search(words(table.header.title)))
    wide_to_long(table, "load")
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
        labelled = Labelled([WHOLE], np.zeros(len(values), np.int64))
    else:
        labelled = load_rows(table, [*times.all, *columns], stamps.wall, values[:, 0])
        groups = labelled.codes
    ends = stamps_are_ends(table, stamps, values, zone, request.timezone)
    stamps = without_stray_seconds(table, stamps, ends)
    values[labelled.codes < 0] = np.nan
    instants, exists = to_instants(table, stamps, zone, values, ends, groups)
    readings = {"instant": instants, "wall": stamps.wall, "line": stamps.lines} | _details(table, stamps)
    if issue_column:
        readings["issued"] = groups
    elif table.settings.duplicates == "sum" and "meter" not in readings:
        meters = meter_labels(table, [*times.all, *columns], stamps.wall, groups)
        readings |= {} if meters is None else {"meter": meters}

    channels, units = [], set()
    for code, row_term in enumerate(labelled.terms):
        rows = exists & (labelled.codes == code)
        own = table if rows.all() else replace(table, body=table.body.select(rows))
        own_readings = {key: cells[rows] for key, cells in readings.items()}
        for place, (column, term) in enumerate(columns.items()):
            unit, scale = _unit(own, column, numbers[place].unit) if rows.any() else (None, 1.0)
            units |= {scaled_unit(unit, scale)} if unit else set()
            frame = pd.DataFrame(own_readings | {"value": values[rows, place] * scale}, copy=False)
            label = f"{term.label if len(columns) > 1 or not row_term.label else ''} {row_term.label}"
            joint, name = term.within(row_term, label, term.sign * row_term.sign), table.findings.file_name
            joint = table.term.within(joint, f"{table.term.label} {joint.label}", table.term.sign * joint.sign)
            if joint.identity:  # Headers may change from file to file, so a column is identified by its place.
                joint = replace(joint, identity=f"{joint.identity}\n{table.term.label} {place} {joint.sign}")
            channels.append(Channel(joint, column, unit, frame, ends, is_metered, name, table.settings))
    channels = _with_shared_unit([channel for channel in channels if len(channel.readings)])
    _describe(table, channels, columns)
    names = sorted(f"{'-' * (term.sign * table.term.sign < 0)}{column.key}" for column, term in columns.items())
    table.findings.interpret(column=", ".join(names), unit=", ".join(sorted(units)) or scaled_unit("MW", scale))
    return channels


def _unit(table: Table, column: Heading, beside: str | None) -> tuple[str | None, float]:
    unit, scale = unit_of(table, column, beside, LOAD_UNITS)
    if not unit:
        refuse_foreign_unit(table, column)
    return unit, effective_scale(table, column, scale)


def _with_shared_unit(channels: list[Channel]) -> list[Channel]:
    """Apply a unit that only some channels state to all of them."""
    if not channels:
        raise InputError("Every reading is at a time that a clock change skips. Check `timezone`.")
    stated = next((channel.unit for channel in channels if channel.unit), None)
    return [replace(channel, unit=channel.unit or stated) for channel in channels]


def _details(table: Table, stamps: Stamps) -> dict[str, np.ndarray]:
    """Return what else the file states about each reading, such as its length in minutes."""
    if stamps.slot_seconds:
        return {"minutes": np.full(len(stamps.days), stamps.slot_seconds // 60)}
    details = table.body.details
    return {} if details is None else {name: details[name].to_numpy() for name in details}


def _describe_sum(table: Table, channels: list[Channel]) -> None:
    if len(channels) > 1:
        added, taken = (listed(each.term.label for each in channels if each.term.sign == sign) for sign in (1, -1))
        settings = table.settings
        given = (*settings.columns.values(), *settings.where.values(), settings.sheet, settings.table)
        is_set = any(isinstance(value, list) for value in given)
        (table.note if is_set else table.assume)(f"The load is the sum of {added}{', minus ' if taken else ''}{taken}.")


def _describe(table: Table, channels: list[Channel], columns: dict[Heading, Term]) -> None:
    units = " and ".join(dict.fromkeys(channel.unit for channel in channels if channel.unit))
    table.note(f"Load is from {labels_of(columns)}{', in ' if units else ''}{units}.")
    for heading in table.headings:
        if heading not in columns and heading.flow in ("export", "production"):
            table.assume(f"{quoted(heading.label)} is not subtracted from the load.")
