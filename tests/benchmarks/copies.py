"""Sets a large fleet up quickly, by copying what a few sites have stored."""

from datetime import timedelta

import pyarrow as pa
import pyarrow.compute as pc

from storage.tables import TABLES

try:
    from storage.files.layout import parquet_files, runs_folder
    from storage.files.parquet import new_parquet_path, read_parquet, read_row_group, row_groups, write_parquet
except ImportError:  # the speed benchmark also runs this on release 489a638
    from storage.layout import parquet_files, runs_folder
    from storage.parquet import new_parquet_path, read_parquet, read_row_group, row_groups, write_parquet


def copy_site(original, copies):
    """Each copy gets rows of its own, and links to the tunings and fits."""
    for table in TABLES:
        if paths := original.files(table):
            rows = pa.concat_tables(read_parquet(path, table) for path in paths)
            for copy in copies:
                own = rows.set_column(0, "site", pa.repeat(copy.name, len(rows)))
                write_parquet(new_parquet_path(copy.folder(table)), table, own)
    for copy in copies:
        copy.state_folder.mkdir(parents=True)
        for path in original.state_folder.glob("*.npz"):
            (copy.state_folder / path.name).hardlink_to(path)


def copy_runs(store, count):
    """So many copies of each file of the intraday runs, as if other runs had written them some seconds earlier."""

    def earlier(rows, seconds):
        for name in {table.version, "issued_at"} & set(rows.column_names):
            moved = pc.subtract(rows[name], timedelta(seconds=seconds))
            rows = rows.set_column(rows.column_names.index(name), name, moved)
        return rows

    for table in TABLES:
        for path in parquet_files(folder := runs_folder(store.folder, table.name)):
            groups = [read_row_group(group, table, tuple(table.schema.names)) for group in row_groups(path, table)]
            for seconds in range(1, count + 1):
                write_parquet(new_parquet_path(folder), table, *(earlier(rows, seconds) for rows in groups))
