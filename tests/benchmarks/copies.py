"""Sets a large fleet up quickly, by copying what a few sites have stored."""

import pyarrow as pa

from storage.parquet import new_parquet_path, read_parquet, write_parquet
from storage.tables import TABLES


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
