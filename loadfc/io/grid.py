"""A grid of text cells, which is the common form that every file format is read into."""

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.io.limits import LONGEST_CELL, check_shape

_BATCH_ROWS = 500


@dataclass(frozen=True)
class Grid:
    """Rows of any width. Row `i` is the `widths[i]` cells from index `starts[i]`, and came from line `lines[i]`."""

    cells: pa.Array
    starts: np.ndarray
    widths: np.ndarray
    lines: np.ndarray
    form: str  # A description for the user, such as "UTF-8 text separated by tabs".
    usual_decimal: str = ""  # The marks that this format treats as decimal if "1.234" or "1,234" is ambiguous.
    is_text: bool = False
    is_workbook: bool = False
    open_ended: bool = False  # The last row has no line ending.
    # What a metering standard states about each row besides its cells. See `formats.metering`.
    details: pd.DataFrame | None = None
    timezone: str | None = None  # The zone that the format prescribes for its timestamps.

    @classmethod
    def from_lists(cls, rows: pa.ListArray, lines: np.ndarray, form: str) -> "Grid":
        offsets = rows.offsets.to_numpy()
        return cls(rows.values, offsets[:-1], np.diff(offsets), lines, form)

    @classmethod
    def from_columns(cls, columns: list[pa.Array], lines: np.ndarray, form: str, usual_decimal: str) -> "Grid":
        width, height = len(columns), len(lines)
        return cls(row_by_row(columns), np.arange(height) * width, np.full(height, width), lines, form, usual_decimal)

    @classmethod
    def from_records(cls, records: Iterable[tuple[int, list[str]]], form: str) -> "Grid":
        """Build a grid from pairs of line number and cells. Raises as soon as a size limit is exceeded."""
        text_lists = pa.list_(pa.string())
        batches, cell_count = [pa.array([], text_lists)], 0
        lines: list[int] = []
        remaining = iter(records)
        while batch := list(islice(remaining, _BATCH_ROWS)):
            numbers, rows = zip(*batch, strict=True)
            lines += numbers
            cell_count += sum(map(len, rows))
            check_shape(len(lines), max(map(len, rows)), cell_count)
            batches.append(pa.array(rows, text_lists))
        return cls.from_lists(pa.concat_arrays(batches), np.array(lines, np.int64), form)

    def __len__(self) -> int:
        return len(self.starts)

    def row(self, index: int | np.integer) -> list[str]:
        cells = self.cells.slice(self.starts[index], self.widths[index]).to_pylist()
        return [unicodedata.normalize("NFKC", cell.strip()[:LONGEST_CELL]) for cell in cells]

    def column(self, index: int) -> pa.Array:
        """Return the trimmed cells of a column. A row that is too short gives an empty string."""
        positions = pa.array(self.starts + index, mask=self.widths <= index)
        return pc.utf8_trim_whitespace(self.cells.take(positions).fill_null(""))

    def select(self, rows: np.ndarray | slice) -> "Grid":
        lines = self.lines[rows]
        open_ended = self.open_ended and len(lines) > 0 and lines[-1] == self.lines[-1]
        details = None if self.details is None else self.details.iloc[rows]
        starts, widths = self.starts[rows], self.widths[rows]
        return replace(self, starts=starts, widths=widths, lines=lines, open_ended=open_ended, details=details)


def distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """Return the distinct texts in order of first appearance, and each cell's index among them."""
    encoded = cells.dictionary_encode()
    return encoded.dictionary.to_pylist(), encoded.indices.to_numpy()


def row_by_row(columns: list[pa.Array]) -> pa.Array:
    width, height = len(columns), len(columns[0])
    return pa.concat_arrays(columns).take(np.arange(width * height).reshape(width, height).T.ravel())


def mask(flags: pa.Array) -> np.ndarray:
    return flags.to_numpy(zero_copy_only=False)
