"""The store: Parquet files with DuckDB views on top. The tables are public, and this code is internal."""

from pathlib import Path
from pkgutil import extend_path

# This package would hide a user's folder of the same name that has no `__init__.py`, so its modules are found too.
__path__ += [folder for folder in extend_path(list[str](), __name__) if not Path(folder, "__init__.py").exists()]
