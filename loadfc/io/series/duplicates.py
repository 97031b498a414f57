"""Resolve rows with the same time. Equal values are merged, and different values need the `duplicates` setting."""

import re

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.io.cells.column_names import KEYWORD, words
from loadfc.io.cells.dates import looks_like_date
from loadfc.io.errors import Fix, Question, listed, quoted
from loadfc.io.grid import distinct
from loadfc.io.layouts.table import Table
from loadfc.io.options import Duplicates

_VERSION = re.compile(r"status|quality|version|revis|flag|estimat|valid|note|comment|source")
_MAX_LABELS = 40
_MAX_FIXES = 3
_CORRECTIONS = Fix({"duplicates": "last"}, "if later rows are corrections")


class Conflict(Question):
    """Two different values for one time. `first_line` is the line of the earlier one, if it is in the same file."""

    default_code = "conflicting_rows"
    first_line: int | None = None

    def suggest_where(self, table: Table, may_add: bool) -> None:
        """Suggest `where` if a label distinguishes the rows: they are then two meters or places, not repeats."""
        rows = [np.flatnonzero(table.body.lines == line) for line in (self.first_line, self.line)]
        if not all(map(len, rows)):
            return
        pair = table.body.select(np.array([rows[0][0], rows[1][0]]))
        for heading in table.headings:
            one, other = pair.column(heading.index).to_pylist()
            is_value = bool(heading.role) and heading.role != ("other", KEYWORD)
            if one == other or is_value or not heading.name or (looks_like_date(one) and not one.isdigit()):
                continue
            labels = distinct(table.body.column(heading.index))[0]
            if len(labels) > min(_MAX_LABELS, len(table.body) / 2) or re.fullmatch(r"-?\d*[.,]\d+", one):
                continue
            self.args = (f"{self} {quoted(heading.label)} has {listed(labels)}.",)
            self.fixes = [Fix({"where": {heading.name: label}}) for label in labels[:_MAX_FIXES]]
            if _VERSION.search(words(heading.name)):
                self.fixes.append(_CORRECTIONS)
            elif may_add:
                self.fixes.append(Fix({"where": {heading.name: labels}}, "for their sum"))
            return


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
                raise _conflict(repeats.dropna(subset=name), repeats[differs].iloc[0], keys, name, timezone)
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
    merged = Fix({"duplicates": "sum"}, "if they are parts of a whole")
    if name not in ("load_mw", "cases", "value"):
        merged = Fix({"duplicates": "mean"}, "to average them")
    conflict = Conflict(
        f"There are two values of {name} for {when}: "
        f"{other[name]:.10g} here, and {first[name]:.10g} on line {first['line']}{elsewhere}.",
        [_CORRECTIONS, Fix({"duplicates": "first"}, "to keep the earlier rows"), merged],
        line=int(other["line"]),
    )
    conflict.file_name, conflict.first_line = other["file"], None if elsewhere else int(first["line"])
    return conflict
