"""Split a source that may be too large for memory into pieces, each of which the reader takes as a small file."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from typing import IO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.io.errors import ReadError, naming
from loadfc.io.formats.archive import unpacked
from loadfc.io.formats.decoding import likely_encodings
from loadfc.io.formats.parquet import as_text, is_plain
from loadfc.io.grid import Grid
from loadfc.io.limits import LONGEST_CELL, MAX_BYTES, MAX_METER_READINGS, MAX_METERS, check_limit
from loadfc.io.options import ReadOptions

PIECE_CHARS = 8_000_000
PIECE_CELLS = 4_000_000
_LONGEST_LINE_CHARS = 1_000_000
_SAMPLE_BYTES = 65_536
_READ_BUFFER_BYTES = 65_536


@dataclass(frozen=True)
class Piece:
    """Consecutive rows of one file or query."""

    name: str
    content: bytes | pa.RecordBatch
    lines_before: int = 0  # If there are any, text lacks its header.
    encoding: str | None = None  # Set if the text is no longer in the file's own encoding.


@dataclass(frozen=True)
class TypedGrid(Grid):
    """A grid over typed columns. It makes text only of the cells that are asked for. `starts` are row numbers."""

    batch: pa.RecordBatch = field(kw_only=True)

    @classmethod
    def of(cls, batch: pa.RecordBatch, lines_before: int, decimal: str) -> "TypedGrid":
        rows, widths = np.arange(len(batch)), np.broadcast_to(batch.num_columns, len(batch))
        return cls(pa.nulls(0), rows, widths, rows + lines_before + 1, "typed columns", decimal, batch=batch)

    def values(self, index: int) -> pa.Array:
        """Return a column in its own type."""
        column = self.batch.column(index)
        return column if len(self) == len(column) else column.take(self.starts)

    def column(self, index: int) -> pa.Array:
        values = self.values(index)
        if not is_plain(values.type):
            return pa.repeat("", len(self))
        return pc.utf8_trim_whitespace(as_text(values, self.usual_decimal))

    def row(self, index: int | np.integer) -> list[str]:
        one = self.select(np.array([index]))
        return [one.column(place)[0].as_py()[:LONGEST_CELL] for place in range(self.batch.num_columns)]

    def as_text_grid(self) -> Grid:
        """Return an ordinary grid, with the column names as its first row."""
        names = self.batch.schema.names
        columns = [pa.concat_arrays([pa.array([name]), self.column(place)]) for place, name in enumerate(names)]
        return Grid.from_columns(columns, np.append(0, self.lines), self.form, self.usual_decimal)


def file_pieces(name: str, stream: IO[bytes], settings: ReadOptions) -> Iterator[Piece]:
    """Yield the pieces of a seekable stream. Text and Parquet may be of any size; other formats are read whole."""
    with naming(name):
        try:
            opening = stream.read(_SAMPLE_BYTES)
            stream.seek(0)
            if opening.startswith(b"\x1f\x8b"):
                stream = gzip.GzipFile(fileobj=stream)  # type: ignore[assignment]
                opening = stream.read(_SAMPLE_BYTES)
                stream.seek(0)
            if opening.startswith(b"PAR1"):
                yield from _parquet_pieces(name, stream)
                return
            if not opening.startswith((b"PK\x03\x04", b"PK\x05\x06")):
                yield from _text_pieces(name, stream, settings.encoding or likely_encodings(opening)[0])
                return
            data = stream.read(MAX_BYTES + 1)
            check_limit(len(data), MAX_BYTES, "bytes in a workbook or a zip archive")
        except (OSError, EOFError, zlib.error, UnicodeError, pa.ArrowException) as error:
            cause = getattr(error, "strerror", None) or "it is damaged or still being written"
            raise ReadError(f"The file cannot be read ({cause}). Check it, or export it again.") from None
    for file in unpacked([(name, data)]):
        if file.data.startswith(b"PK"):  # a workbook
            yield Piece(file.name, file.data)
        else:
            yield from file_pieces(file.name, io.BytesIO(file.data), settings)


def _parquet_pieces(name: str, stream: IO[bytes]) -> Iterator[Piece]:
    import pyarrow.parquet as pq  # It is slow to import, and most sites never need it.

    metadata = pq.read_metadata(stream)
    check_limit(metadata.num_columns - 1, MAX_METERS, "columns")
    check_limit(metadata.num_rows, MAX_METER_READINGS, "readings")
    # As dictionaries, repeated names are decoded once, and a small file cannot expand to a huge text.
    texts = [each.name for each in metadata.schema.to_arrow_schema() if each.type in (pa.string(), pa.large_string())]
    file = pq.ParquetFile(
        stream, metadata=metadata, read_dictionary=texts, pre_buffer=False, buffer_size=_READ_BUFFER_BYTES
    )
    yield from typed_pieces(name, file.iter_batches(PIECE_CELLS // max(metadata.num_columns, 4), use_threads=False))


def typed_pieces(name: str, batches: Iterable[pa.RecordBatch]) -> Iterator[Piece]:
    """Join small batches, because each piece has a fixed cost for every meter in it."""
    waiting: list[pa.RecordBatch] = []
    rows_before = row_count = 0
    for batch in batches:
        if waiting and (row_count - rows_before + len(batch)) * batch.num_columns > PIECE_CELLS:
            yield Piece(name, pa.concat_batches(waiting), rows_before)
            waiting, rows_before = [], row_count
        waiting.append(batch)
        row_count += len(batch)
    if waiting:
        yield Piece(name, pa.concat_batches(waiting), rows_before)


def _text_pieces(name: str, stream: IO[bytes], encoding: str) -> Iterator[Piece]:
    """Cut between lines. Latin-1 keeps the bytes as they are, so that the reader still detects the encoding."""
    is_wide = codecs.lookup(encoding).name.startswith(("utf-16", "utf-32"))
    text = io.TextIOWrapper(stream, encoding if is_wide else "latin-1")
    blank = Piece(name, b"", encoding="UTF-8" if is_wide else None)
    line_count = 0
    while (part := text.read(PIECE_CHARS)) or not line_count:
        rest = text.readline(_LONGEST_LINE_CHARS)
        check_limit(len(rest), _LONGEST_LINE_CHARS - 1, "characters in one line")
        yield replace(blank, content=(part + rest).encode(blank.encoding or "latin-1"), lines_before=line_count)
        line_count += max(part.count("\n") + rest.count("\n"), 1)
