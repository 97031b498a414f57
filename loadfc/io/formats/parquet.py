"""Read Parquet files."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.io.errors import ReadError
from loadfc.io.grid import Grid
from loadfc.io.limits import MAX_UNPACKED_BYTES, check_limit, check_shape
from loadfc.io.options import ReadOptions


def read_parquet(data: bytes, settings: ReadOptions) -> Grid:
    """Return a grid with the column names as its first row."""
    decimal = settings.decimal or "."
    try:
        table = _flat_table(data)
        columns = [
            pa.concat_arrays([pa.array([name]), as_text(table[index].combine_chunks(), decimal)])
            for index, name in enumerate(table.column_names)
        ]
        grid = Grid.from_columns(columns, np.arange(len(columns[0])), "Parquet", decimal)
        grid.cells.validate(full=True)
    except (pa.ArrowException, OSError, ValueError, IndexError) as error:
        raise ReadError("The Parquet file is damaged or still being written. Export it again.") from error
    return grid


def _flat_table(data: bytes) -> pa.Table:
    import pyarrow.parquet as pq  # It is slow to import, and most sites never need it.

    metadata = pq.read_metadata(pa.BufferReader(data))
    groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
    height = max(metadata.num_rows, sum(group.num_rows for group in groups))
    check_shape(height, metadata.num_columns, height * metadata.num_columns)
    check_limit(sum(group.total_byte_size for group in groups), MAX_UNPACKED_BYTES, "bytes once unpacked")
    names = [field.name for field in metadata.schema.to_arrow_schema() if is_plain(field.type)]
    # Dictionary encoding lets a small file repeat a long text in every row, so measure it before expanding it.
    table = pq.ParquetFile(pa.BufferReader(data), read_dictionary=names).read(names, use_threads=False)
    check_limit(sum(map(_unpacked_bytes, table.columns)), MAX_UNPACKED_BYTES, "bytes once unpacked")
    return table


def is_plain(kind: pa.DataType) -> bool:
    is_bytes = pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind)
    return not (is_bytes or pa.types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType))


def _unpacked_bytes(column: pa.ChunkedArray) -> int:
    if not pa.types.is_dictionary(column.type):
        return column.nbytes
    lengths = (pc.binary_length(chunk.dictionary.cast(pa.string())).take(chunk.indices) for chunk in column.chunks)
    return sum(pc.sum(length).as_py() or 0 for length in lengths)


def as_text(values: pa.Array, decimal: str) -> pa.Array:
    if pa.types.is_timestamp(values.type) and values.type.tz:  # Formatting times in a named zone is slow.
        utc = values.cast(pa.timestamp(values.type.unit)).cast(pa.string())
        return pc.binary_join_element_wise(utc, "Z", "").fill_null("")
    text = values.cast(pa.string()).fill_null("")
    has_fraction = pa.types.is_floating(values.type) or pa.types.is_decimal(values.type)
    return pc.replace_substring(text, ".", decimal) if has_fraction else text
