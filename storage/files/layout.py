"""The names of the store's folders and files. docs/store.md explains the layout."""

import hashlib
import os
import re
import time
from pathlib import Path
from urllib.parse import quote

from storage.files.atomic import StoreError

NAMED = "@"  # the prefix of a folder that is named after its site, so that a query can skip it unopened
UNNAMED = "+"  # the prefix of a folder whose files must be read to find their sites
RUNS_FOLDER = f"{UNNAMED}runs"
EMPTY_FOLDER = "_empty"
# An empty file with a table's columns, under the folders "@" and "+". It is too deep for format 1's views to find.
COLUMNS_FILE = "empty/columns.parquet"
FORMAT_1_FOLDERS = "[_0-9a-z]*"  # slugs, and `EMPTY_FOLDER`
_PLAIN = re.compile(r"[a-z0-9][a-z0-9_-]{0,59}")
_LONGEST_NAME_BYTES = 130  # with the digest added, this fits the strictest common file system


def slug(name: str) -> str:
    """Return a name that is safe in paths and in Prefect, and unique even on a case-insensitive file system."""
    if _PLAIN.fullmatch(name):
        return name
    readable = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40] or "site"
    return f"{readable}.{_digest(name)}"


def site_folder_name(name: str) -> str:
    """Return a name such as "@tokyo" or "@Plant%20A.1b2c3d4e". The digest separates names that differ only in case."""
    if _PLAIN.fullmatch(name):
        return NAMED + name
    spelled = quote(name, safe="").replace(".", "%2E")
    return f"{NAMED}{spelled}.{_digest(name)}" if len(spelled) <= _LONGEST_NAME_BYTES else UNNAMED + slug(name)


def runs_folder(root: Path, table_name: str) -> Path:
    return root / "data" / table_name / RUNS_FOLDER


def parquet_files(folder: Path) -> list[Path]:
    return [folder / name for name in parquet_names(folder)]


def parquet_names(folder: Path) -> list[str]:
    """Return the file names, oldest first, without the links that replace retired files."""
    try:
        with os.scandir(folder) as entries:
            return sorted(each.name for each in entries if each.name.endswith(".parquet") and not each.is_symlink())
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise StoreError(f"Cannot list {folder}: {error.strerror}. Run as the user who owns the store.") from None


def modified_ns(path: Path) -> int:
    """Return the modification time, or 0 if the path cannot be opened. A later read reports any error."""
    try:
        descriptor = os.open(path, os.O_RDONLY)  # on a network share, only opening asks the server
    except OSError:
        return 0
    try:
        return os.fstat(descriptor).st_mtime_ns
    finally:
        os.close(descriptor)


def is_settled(changed_ns: int) -> bool:
    """Return True if any further change will get a later timestamp. Some file systems round to two seconds."""
    return time.time_ns() - changed_ns > 2 * 10**9


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:8]
