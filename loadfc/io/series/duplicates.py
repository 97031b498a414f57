"""Resolve rows with the same time. Equal values are merged, and different values need the `duplicates` setting."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.io.cells.column_names import KEYWORD, words
from loadfc.io.cells.dates import looks_like_date
from loadfc.io.cells.energy_flows import flow_of, flows_of, is_total
from loadfc.io.errors import Fix, Question, listed, quoted
from loadfc.io.grid import distinct
from loadfc.io.layouts.overlaps import are_copies
from loadfc.io.layouts.table import Table
from loadfc.io.options import Duplicates

_VERSION = re.compile(r"status|quality|version|revis|flag|estimat|valid|note|comment|source")
_MAX_LISTED = 40
_MAX_FIXES = 3
_CORRECTIONS = Fix({"duplicates": "last"}, "if later rows are corrections")
_PARTS = Fix({"duplicates": "sum"}, "if they are parts of a whole")


class Conflict(Question):
    """Two different values for one time. `first` is the file and the line of the earlier one."""

    default_code = "conflicting_rows"
    first: tuple[str, int] = ("", 0)

    def suggest_where(self, tables: dict[str, Table], used_columns: Collection[str], may_add: bool) -> None:
        """Suggest `where` if a label distinguishes the rows: they are then two meters or places, not repeats."""
        pair = [(tables.get(name), line) for name, line in (self.first, (self.file_name, self.line))]
        rows = [_cells_on(table, line) for table, line in pair if table]
        if len(rows) < 2 or not all(rows):
            return
        table = tables[self.file_name]
        for heading in table.headings:
            one, other = (row.get(heading.label, "") for row in rows)
            is_value = heading.label in used_columns or (bool(heading.role) and heading.role != ("other", KEYWORD))
            is_measured = (looks_like_date(one) and not one.isdigit()) or re.fullmatch(r"-?\d*[.,]\d+", one)
            if one == other or heading.label not in rows[0] or is_value or is_measured:
                continue
            labels, row_count = _labels_in(tables.values(), heading.label)
            if len(labels) > row_count / 2:
                continue
            name = str(table.reference(heading))
            self.args = (f"{self} {quoted(heading.label)} has {listed(labels)}.",)
            singles = sorted(labels, key=lambda label: (not is_total(label), flow_of(label) == "export"))
            self.fixes = [Fix({"where": {name: label}}) for label in singles[:_MAX_FIXES]]
            if _VERSION.search(words(heading.name)):
                self.fixes.append(_CORRECTIONS)
            elif may_add:
                self.fixes += _sums(name, labels)
            return
        if table.body.details is not None:  # The same channel of the same meter.
            self.fixes = [fix for fix in self.fixes if fix != _PARTS]


def _cells_on(table: Table, line: int | None) -> dict[str, str]:
    rows = np.flatnonzero(table.body.lines == line)
    cells = table.body.row(rows[0]) if len(rows) else []
    return {heading.label: cell for heading, cell in zip(table.headings, cells, strict=False)}


def _labels_in(tables: Iterable[Table], column: str) -> tuple[list[str], int]:
    """Return the distinct cells of this column in all tables, and the number of its rows."""
    cells = [table.body.column(each.index) for table in tables for each in table.headings if each.label == column]
    return distinct(pa.concat_arrays(cells))[0], sum(map(len, cells))


def _sums(column: str, labels: list[str]) -> list[Fix]:
    parts = [label for label, flow in flows_of(labels).items() if not is_total(label) and flow != "foreign"]
    signed = [f"-{label}" if flow_of(label) == "export" else label for label in parts]
    if len(signed) > _MAX_LISTED and signed == labels:
        return [Fix({"duplicates": "sum"}, "for their sum")]
    when = "for their sum" if signed == parts else "for the net load"
    return [Fix({"where": {column: signed}}, when)] if 1 < len(signed) <= _MAX_LISTED else []


def resolve_duplicates(rows: pd.DataFrame, series: InputKind, rule: Duplicates | None, timezone: str) -> pd.DataFrame:
    """Return one row for each key. `rows` must have the columns `file` and `line`, for error messages."""
    keys = [name for name in kind_of(series).key if name in rows]
    values = [name for name in kind_of(series).values if name in rows]
    times = rows[keys[0]].array.asi8
    if (times[1:] > times[:-1]).all() or not (is_repeat := rows.duplicated(keys, keep=False)).any():
        return rows
    repeats = rows[is_repeat]
    groups = repeats.groupby(keys, sort=False, dropna=False)
    if rule is None:
        for name in values:
            firsts = groups[name].transform("first")
            differs = repeats[name].notna() & ~np.isclose(repeats[name], firsts, rtol=1e-9, atol=0)
            if differs.any():
                conflict = _conflict(repeats.dropna(subset=name), repeats[differs].iloc[0], keys, name, timezone)
                # Parts of a whole repeat most times. Corrections repeat few, and overlapping exports repeat values.
                is_later = repeats.duplicated(keys)
                are_parts = is_repeat.mean() > 0.5 and not are_copies(
                    repeats[name][is_later].to_numpy(), firsts[is_later].to_numpy()
                )
                if name not in ("load_mw", "cases", "value"):
                    conflict.fixes.append(Fix({"duplicates": "mean"}, "to average them"))
                elif are_parts:
                    conflict.fixes.append(_PARTS)
                raise conflict
    settled = groups.last() if rule == "last" else groups.first()
    if rule == "mean":
        settled[values] = groups[values].mean()
    elif rule == "sum":
        settled[values] = groups[values].sum(min_count=1)
    return pd.concat([rows[~is_repeat], settled.reset_index()], ignore_index=True)


def _conflict(repeats: pd.DataFrame, other: pd.Series, keys: list[str], name: str, timezone: str) -> Conflict:
    first = repeats[((repeats[keys] == other[keys]) | repeats[keys].isna()).all(axis=1)].iloc[0]
    time = other[keys[0]]
    local = time.tz_convert(timezone) if time.tzinfo else time
    when = f"{local:%Y-%m-%d}" if other.get("daily", not time.tzinfo) else f"{local:%Y-%m-%d %H:%M}"
    elsewhere = "" if first["file"] == other["file"] else f" of {first['file']}"
    conflict = Conflict(
        f"There are two values of {name} for {when}: "
        f"{other[name]:.10g} here, and {first[name]:.10g} on line {first['line']}{elsewhere}.",
        [_CORRECTIONS, Fix({"duplicates": "first"}, "to keep the earlier rows")],
        line=int(other["line"]),
    )
    conflict.file_name, conflict.first = other["file"], (first["file"], int(first["line"]))
    return conflict
