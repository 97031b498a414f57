"""Read a table of contracts: which meter is supplied from when to when, and as part of which site."""

from collections.abc import Iterable
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.io.cells.stamps import parse_stamps
from loadfc.io.errors import LineError, NoRowsError, Question, quoted
from loadfc.io.findings import Findings
from loadfc.io.formats.pieces import Piece
from loadfc.io.grid import mask
from loadfc.io.layouts.meter_columns import METER_NAME
from loadfc.io.layouts.piece_tables import PieceTables
from loadfc.io.layouts.row_times import local_days
from loadfc.io.layouts.table import Table
from loadfc.io.limits import MAX_CONTRACTS, MAX_METERS, check_limit
from loadfc.io.options import ReadOptions
from loadfc.io.series.meter_rows import bad_name, is_meter_name, located, plain_spaces, with_place

_NAMES = {
    "meter": METER_NAME,
    "start": r"(?:contract |supply )?start(?: date)?|(?:valid )?from",
    "end": r"(?:contract |supply )?end(?: date)?|(?:valid )?(?:to|until)",
    "site": "site",
}
_MOST_BAD_ROWS = 50  # In one piece. More than that is a fault of the source, and not of some meters.
_OPEN_END = r"^$|^(?i:null|none|nat|nan|n/a|-|infinity)$|(?:^|[-/. ])(?:2[1-9]\d\d|[3-9]\d\d\d)(?:$|[-/ T]|\.\d\d?\.)"


def read_contracts(
    pieces: Iterable[Piece], settings: ReadOptions, timezone: str
) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the sound meters' contracts, and the first fault of each other meter.

    The columns are `meter`, `start`, `end`, `site` and `annual_mwh`. A meter without a site is its own.
    """
    parts, count = [], 0
    faults: dict[str, str] = {}
    for piece in pieces:
        if not piece.lines_before:
            tables = PieceTables(settings, ("timestamp",), Findings())
        with located(piece.name):
            parts.append(_sound_rows(tables.table(piece), timezone, piece.name, faults).assign(file=piece.name))
            check_limit(count := count + len(parts[-1]), MAX_CONTRACTS, "contracts")
    if not count:
        raise NoRowsError("There are no contracts. Check the source.")
    rows = pd.concat(parts, ignore_index=True).drop_duplicates([*_NAMES, "annual_mwh"])
    check_limit(rows["meter"].nunique(), MAX_METERS, "meters")
    rows = rows.sort_values(["meter", "start"], kind="stable", ignore_index=True)
    faults = _faults(rows) | faults
    return rows[~rows["meter"].isin(faults)].drop(columns=["file", "line"]), faults


def _sound_rows(table: Table, timezone: str, file_name: str, faults: dict[str, str]) -> pd.DataFrame:
    """Parse the table, and again without each row that has a bad cell. That becomes its meter's fault."""
    for _ in range(_MOST_BAD_ROWS):
        try:
            return _rows(table, timezone)
        except (LineError, Question) as error:
            is_bad, meter = table.body.lines == error.line, table.column_called("meter", METER_NAME)
            if not (meter and error.code in ("bad_line", "bad_date") and is_bad.any()) or is_bad.all():
                raise
            name = plain_spaces(table.body.column(meter.index)[is_bad.argmax()].as_py())
            faults.setdefault(name, str(with_place(error, file_name)))
            table = replace(table, body=table.body.select(np.flatnonzero(~is_bad)))
    return _rows(table, timezone)


def _rows(table: Table, timezone: str) -> pd.DataFrame:
    columns = {role: table.column_called(role, pattern) for role, pattern in _NAMES.items()}
    meter, start, end, site = columns.values()
    if not (meter and start):
        raise table.missing("start" if meter else "meter")
    if meter.below:  # The search for the header takes a first row without a date for a part of it.
        raise LineError(table.body.lines[0] - 1, f"{quoted(start.below)} is not a date. Write it like 2024-01-31.")
    names, starts = table.body.column(meter.index), table.body.column(start.index)
    is_remark = mask(pc.match_substring_regex(names, "^#|^$|^```|^(?i:total)$")) & mask(pc.equal(starts, ""))
    table = replace(table, body=table.body.select(np.flatnonzero(~is_remark)))
    body, annual = table.body, table.column_called("annual_mwh", "annual")
    if not len(body):
        raise NoRowsError("There are no contracts. Check the source.")
    if annual and annual.load_units not in ([], ["MWh"]):
        raise LineError(body.lines[0] - 1, f"{quoted(annual.label)} is not in MWh. Give it as `annual_mwh`.")
    names, ends = body.column(meter.index), body.column(end.index) if end else pa.repeat("", len(body))
    closed = np.flatnonzero(~mask(pc.match_substring_regex(ends, _OPEN_END)))
    cells, lines = (
        pa.concat_arrays([body.column(start.index), ends.take(closed)]),
        np.append(body.lines, body.lines[closed]),
    )
    stamps = parse_stamps(cells, lines, table.settings.date_order, ZoneInfo(timezone))
    days = local_days(stamps, timezone).astype("datetime64[D]").astype("datetime64[us]")
    last_days = np.full(len(body), np.datetime64("NaT", "us"))
    last_days[closed] = days[len(body) :]
    sites = body.column(site.index) if site else names
    return pd.DataFrame(
        {
            "meter": names.to_pandas().map(plain_spaces),
            "start": days[: len(body)],
            "end": last_days,
            "site": pc.if_else(pc.equal(sites, ""), names, sites).to_pandas().map(plain_spaces),
            "annual_mwh": table.numbers(annual).values if annual else np.nan,
            "line": body.lines,
        }
    )


def _faults(rows: pd.DataFrame) -> dict[str, str]:
    before = rows.shift()
    overlaps = (rows["meter"] == before["meter"]) & ~(before["end"] < rows["start"])
    is_named = rows["meter"].map(is_meter_name) & rows["site"].map(is_meter_name)
    faults: dict[str, str] = {}
    for place in np.flatnonzero(overlaps | ~is_named | (rows["end"] < rows["start"])):
        row = rows.iloc[place]
        which = f"The contract of {quoted(row['meter'])} from {row['start']:%Y-%m-%d}"
        if not is_named[place]:
            error = bad_name(row["site"] if is_meter_name(row["meter"]) else row["meter"], row["line"])
        elif row["end"] < row["start"]:
            error = LineError(
                row["line"], f"{which} ends before it starts, on {row['end']:%Y-%m-%d}. Correct its dates."
            )
        else:
            remedy = "`end` is the last day of supply, so end the earlier one before that."
            error = LineError(row["line"], f"{which} overlaps the one on line {before['line'][place]:.0f}. {remedy}")
        faults.setdefault(row["meter"], str(with_place(error, row["file"])))
    return faults
