"""Size limits for input files."""

from loadfc.errors import InputError

MAX_BYTES = 100_000_000  # The total for all the files that one `path` names.
MAX_UNPACKED_BYTES = 200_000_000
MAX_FILES = 5_000
MAX_NESTED_ARCHIVES = 2
MAX_XML_DEPTH = 32
MAX_ROWS = 3_000_000
MAX_COLUMNS = 2_000
MAX_CELLS = 20_000_000
MAX_METERS = 50_000
MAX_METER_READINGS = 500_000_000  # In one read of `[meters]`.
MAX_METER_TEXT_BYTES = 20_000_000_000
MAX_CONTRACTS = 500_000
LONGEST_METER_NAME = 100  # A meter may become a site, whose name has the same limit.
LONGEST_CELL = 250  # No name, timestamp or number is longer, so the rest of a cell is ignored.
HEAD_ROWS = 200  # The table must begin within this many rows.


def check_limit(count: int, limit: int, what: str, remedy: str = "Export only what the site needs.") -> None:
    if count > limit:
        message = f"There are more than {limit:,} {what}, which is the limit. {remedy}"
        raise InputError(message, code="over_limit")


def check_shape(rows: int, columns: int, cells: int) -> None:
    check_limit(rows, MAX_ROWS, "rows")
    check_limit(columns, MAX_COLUMNS, "columns")
    check_limit(cells, MAX_CELLS, "cells")
