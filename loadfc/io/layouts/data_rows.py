"""Remove rows that are not data: blanks, totals, footers, repeated headers and a half-written last line."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow.compute as pc

from loadfc.io.cells.dates import looks_like_date
from loadfc.io.errors import Fix, LineError, NoRowsError, Question, quoted
from loadfc.io.grid import Grid, mask
from loadfc.io.layouts.header import Heading
from loadfc.io.layouts.table import Table

_NOT_DATA = re.compile(r"#|```|(?:sub|grand |daily )?total|sum|average|mean\b|gesamt|合計|小計|平均|計$", re.IGNORECASE)
_MAX_FOOTER_ROWS = 30
_RECENT_ROWS = 24
_NUMBER = re.compile(r"[-+]?([0-9]{1,30})(?:[.,]([0-9]*))?")


def keep_data_rows(table: Table, time_columns: Sequence[Heading], value_columns: Sequence[Heading]) -> None:
    """Reduce the table's body to its data rows. The first time column must hold the date."""
    used = {heading.index for heading in (*time_columns, *value_columns)}
    table.findings.used_columns |= {heading.label for heading in (*time_columns, *value_columns)}
    if table.body.open_ended and _is_cut_short(table.body, used):
        table.note(f"Line {table.body.lines[-1]} is left out: it has no line end, and looks half written.")
        table.body = table.body.select(slice(-1))
    body, dated = table.body, time_columns[0]
    dates = body.column(dated.index)
    keep = mask(pc.match_substring_regex(dates, r"^[^#].*\d|^\d")).copy()
    filled = np.zeros(len(body), bool)
    if not keep.all():
        for index in used:
            filled |= mask(pc.not_equal(body.column(index), ""))
    end = _footer_start(body, keep | filled, time_columns)
    for row in np.flatnonzero(filled[:end] & ~keep[:end]):
        cells = body.row(row)
        is_header = bool(dated.name) and dated.name in cells
        # Any other row is kept. Its date is later filled from the row above, or refused.
        keep[row] = not (is_header or any(_NOT_DATA.match(cell) for cell in cells[: dated.index + 1]))
        if keep[row] and not dates[row].as_py() and len(time_columns) == 1:
            raise LineError(body.lines[row], "This row has a value but no date. Give it one, or remove it.")
    keep[end:] = False
    if end < len(body) and any(body.row(end)):
        table.note(
            f"From line {body.lines[end]} ({quoted(' '.join(body.row(end)))}) on, rows have no dates and are ignored."
        )
    table.body = body.select(keep)
    if not len(table.body):
        raise NoRowsError("There are no rows of data. Export the file again.")
    _refuse_extra_cells(table, used)


def _footer_start(body: Grid, has_content: np.ndarray, time_columns: Sequence[Heading]) -> int:
    end = len(body)
    for row in np.flatnonzero(has_content)[::-1][:_MAX_FOOTER_ROWS]:
        cells = body.row(row)
        texts = [cells[heading.index] for heading in time_columns if heading.index < len(cells)]
        if any(text[:1].isdigit() or looks_like_date(text) for text in texts) and len(cells) > 1:
            break
        end = int(row)
    return end


def _refuse_extra_cells(table: Table, used: set[int]) -> None:
    """Raise if a row has more cells than the header, which means that a separator has split a value."""
    width = table.header.width
    if width is None or not table.body.is_text or table.body.widths.max() <= width:
        return
    for index in range(width, min(table.body.widths.max(), width + 3)):
        overfull = np.flatnonzero(mask(pc.not_equal(table.body.column(index), "")))
        if len(overfull):
            cells = table.body.row(overfull[0])
            may_be_split = any(
                "".join(cells[at : at + 2]).lstrip("-").replace(".", "").isdigit() and "." not in cells[at]
                for at in used
            )
            raise Question(
                f"{quoted(' | '.join(cells))} has more cells than the header's {width}.",
                []
                if may_be_split
                else [Fix({"uneven_rows": True}, "if the header only lacks names for the last ones")],
                "Put quotes around values that hold the separator, or name every column."
                + " If no value is split, set `uneven_rows` to true." * may_be_split,
                line=table.body.lines[overfull[0]],
                code=LineError.default_code,
            )


def _is_cut_short(body: Grid, used: set[int]) -> bool:
    """Return True if the last row looks like an interrupted write, compared with the rows before it."""
    rows = [body.row(index) for index in range(max(0, len(body) - _RECENT_ROWS), len(body))]
    last, earlier = rows[-1], [row for row in rows[:-1] if any(row)]
    place = len(last) - 1
    if not earlier or not any(last) or place > max(used):
        return False
    if len(last) < min(map(len, earlier)):
        return True
    before = [row[place] for row in earlier if place < len(row) and row[place]]
    return place in used and bool(before) and _is_cut_cell(last[place], before)


def _is_cut_cell(text: str, before: list[str]) -> bool:
    numbers = [number for cell in before if (number := _NUMBER.fullmatch(cell))]
    if not numbers or not (last := _NUMBER.fullmatch(text)):
        return len(text) < min(map(len, before)) or (bool(numbers) and text[-1:] in ("e", "E", "-"))
    decimals = {len(number[2] or "") for number in numbers}
    if last[2] == "" or (len(numbers) > 4 and len(decimals) == 1 and len(last[2] or "") < min(decimals)):
        return True
    # A number that lost a digit is at most a tenth of its true value.
    return last[2] is None and 4 * int(last[1]) < min(float(f"{number[1]}.{number[2] or 0}") for number in numbers[-4:])
