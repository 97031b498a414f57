"""Detect a file's format from its first bytes, because names and extensions are often wrong."""

import codecs
import re

from loadfc.io.errors import NoRowsError, ReadError
from loadfc.io.formats.decoding import decode
from loadfc.io.formats.delimited import read_text
from loadfc.io.formats.green_button import is_green_button, read_green_button
from loadfc.io.formats.mscons import is_edifact, read_mscons
from loadfc.io.formats.nem12 import is_nem12, read_nem12
from loadfc.io.formats.parquet import read_parquet
from loadfc.io.formats.workbook import read_sheets
from loadfc.io.grid import Grid
from loadfc.io.options import ReadOptions

_REFUSED = {
    b"\xd0\xcf\x11\xe0": "This is an old .xls workbook, or one with a password. Save it as a plain .xlsx or as CSV.",
    b"%PDF": "This is a PDF document. Export the table as CSV, Excel or Parquet.",
}


def read_grids(data: bytes, settings: ReadOptions) -> dict[str, Grid]:
    """Return the cells of each sheet by name. A file that is not a workbook has one sheet, named ""."""
    if not data or data.isspace():
        raise NoRowsError("The file is empty. Export it again.")
    for opening, message in _REFUSED.items():
        if data.startswith(opening):
            raise ReadError(message)
    if data.startswith(b"PK\x03\x04"):
        return read_sheets(data, settings)
    if data.startswith(b"PAR1"):
        return {"": read_parquet(data, settings)}
    marked = data
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):  # Windows programs often save UTF-16.
        marked = re.sub(r"^<\?xml[^>]*>", "", decode(data, None)[0]).encode()
    if is_green_button(marked):
        return {"": read_green_button(marked)}
    if is_edifact(marked):
        return {"": read_mscons(marked)}
    grid = read_text(data, settings)
    return {"": read_nem12(grid) if is_nem12(grid) else grid}
