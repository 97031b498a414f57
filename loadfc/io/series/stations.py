"""Decide whether a column of station names divides a weather table into stations."""

import re
import unicodedata

import pandas as pd

from loadfc.data.input_kinds import kind_of
from loadfc.io.cells.column_names import words
from loadfc.io.errors import Fix, Question, listed, quoted
from loadfc.io.findings import Findings
from loadfc.io.grid import distinct
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.table import Table
from loadfc.io.options import ReadOptions
from loadfc.io.request import ReadRequest

MAX_STATIONS = 100
_LONGEST_NAME = 100
_STATION = re.compile(r"stations?(?: id| abbr| code| name)?")


def station_name(text: str) -> str:
    """Spell a name in one way, whether it comes from a cell or from a file's name."""
    text = re.sub(r"^(\d+)\.0$", r"\1", text)  # SQLite's whole numbers arrive as floats.
    return "".join(filter(str.isprintable, " ".join(unicodedata.normalize("NFC", text).split())))


def station_column(table: Table) -> Heading | None:
    found = [heading for heading in table.headings if _STATION.fullmatch(words(heading.name))]
    return table.set_column("station") or min(found, key=lambda each: not each.is_called("station"), default=None)


def keeping_stations(fixes: list[Fix], table: Table) -> list[Fix]:
    """Name the station column in each fix that sets `duplicates`, which would otherwise merge the stations."""
    if (column := station_column(table)) is None:
        return fixes
    named = {"columns": {"station": table.reference(column)}}
    return [Fix(fix.settings | named, fix.when) if "duplicates" in fix.settings else fix for fix in fixes]


def station_names(table: Table) -> pd.Series | None:
    """Return each row's station, if the table has such a column. With `duplicates`, it must be named in `columns`."""
    if (column := station_column(table)) is None:
        return None
    texts, codes = distinct(table.body.column(column.index))
    names = pd.Series(map(station_name, texts), dtype="str").take(codes).reset_index(drop=True)
    if table.settings.duplicates and "station" not in table.settings.columns:
        if names.nunique() > 1:
            table.assume(
                f"`duplicates` merges the stations in {quoted(column.label)} into one series. "
                "To have their weights learned, give that column as `station` in `columns`."
            )
        return None
    return names


def with_stations_settled(
    rows: pd.DataFrame, request: ReadRequest, settings: ReadOptions, findings: Findings
) -> pd.DataFrame:
    """Keep the column `station` only if it is needed. One station, or one that succeeds another, is a single series."""
    if "station" not in rows:
        return rows
    rows = rows.assign(station=rows["station"].fillna(""))
    key = [name for name in kind_of(request.series).key if name in rows]
    is_wanted = "station" in settings.columns or (request.has_stations and (rows["station"] != "").all())
    if not (is_wanted or rows.drop_duplicates(key).duplicated([name for name in key if name != "station"]).any()):
        return rows.drop(columns="station")
    names = list(rows["station"].unique())
    if bad := [name for name in names if not 0 < len(name) <= _LONGEST_NAME]:
        first = rows[rows["station"] == bad[0]].iloc[0]
        question = Question(
            "This row has no usable name of a station, although others have.",
            [],
            f"Give every row a name of 1 to {_LONGEST_NAME} characters.",
            line=int(first["line"]),
            code="bad_station",
        )
        question.file_name = first["file"]
        raise question
    if len(names) > MAX_STATIONS:
        raise Question(
            f"There are {len(names):,} stations, and a site can have {MAX_STATIONS}: {listed(names)}.",
            [Fix({"duplicates": "mean"}, "to average them")],
            "To choose some, list them in `where`.",
            code="bad_station",
        )
    return rows
