"""Read Excel workbooks."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time, timedelta
from typing import Any

from loadfc.errors import InputError
from loadfc.io.errors import ReadError, listed, quoted
from loadfc.io.grid import Grid
from loadfc.io.limits import LONGEST_CELL, MAX_CELLS, MAX_ROWS, MAX_UNPACKED_BYTES, check_limit
from loadfc.io.options import ReadOptions

_DAY_ZERO = datetime(1899, 12, 31)


def read_sheets(data: bytes, settings: ReadOptions) -> dict[str, Grid]:
    """Read the sheets that the settings name, or else every visible sheet."""
    import openpyxl  # It is slow to import, and most sites never need it.

    try:
        _check_archive(data)
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns about styles and extensions, which are unused.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
            grids = {}
            for sheet in _wanted(book, settings.sheet):
                grids[sheet.title] = _grid(sheet, settings.decimal or ".")
                check_limit(sum(map(len, grids.values())), MAX_ROWS, "rows")
            return grids
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML parsers raise
        raise ReadError("The workbook is damaged or still being written. Save it again.") from error


def _check_archive(data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_limit(sum(member.file_size for member in archive.infolist()), MAX_UNPACKED_BYTES, "bytes once unpacked")
        if not any(name.startswith("xl/") and name.endswith("workbook.xml") for name in archive.namelist()):
            raise ReadError("This is a document, but not an .xlsx workbook. Save it as .xlsx or CSV.")


def sheet_signs(titles: list[str], setting: str | list[str]) -> dict[str, int]:
    """Return the titles that the `sheet` setting names, each with -1 if it is to be subtracted and otherwise 1."""
    by_name, signs = {title.strip().casefold(): title for title in titles}, {}
    for name in setting if isinstance(setting, list) else [setting]:
        key = name.strip().casefold()
        is_negated = isinstance(setting, list) and key.startswith("-") and key not in by_name
        if key[is_negated:] not in by_name:
            raise ReadError(f"There is no sheet {quoted(name)}. Set `sheet` to one of {listed(titles)}.")
        signs[by_name[key[is_negated:]]] = -1 if is_negated else 1
    return signs


def _wanted(book: Any, setting: str | list[str] | None) -> list[Any]:
    if setting is None:
        return [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"] or book.worksheets
    return [book[title] for title in sheet_signs([sheet.title for sheet in book.worksheets], setting)]


def _grid(sheet: Any, decimal: str) -> Grid:
    sheet.reset_dimensions()  # Some programs write a wrong size, which would truncate the table.
    return replace(Grid.from_records(_records(sheet, decimal), f"Excel sheet {quoted(sheet.title)}"), is_workbook=True)


def _records(sheet: Any, decimal: str) -> Iterator[tuple[int, list[str]]]:
    cell_count = 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), start=1):
        cell_count += len(values)
        check_limit(cell_count, MAX_CELLS, "cells")
        cells = ["" if value is None else _text(value, decimal) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        yield line, cells


def _text(value: object, decimal: str) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A fourth decimal place distinguishes the number 1.234 from text that may mean 1234.
        return (f"{text}0" if text[-4:-3] == "." and "e" not in text else text).replace(".", decimal)
    if isinstance(value, datetime) and value.year <= 1900:  # Excel stores 24:00 as the first day of its calendar.
        value = value - _DAY_ZERO
    if isinstance(value, time):
        value = datetime.combine(_DAY_ZERO, value) - _DAY_ZERO
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(value)[:LONGEST_CELL]
