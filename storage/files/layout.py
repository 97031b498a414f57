"""Where a table's files lie. docs/store.md gives the reasons."""

import hashlib
import os
import re
import time
from pathlib import Path
from urllib.parse import quote

from storage.files.atomic import StoreError

NAMED = "@"  # begins a folder whose name gives the site of all its rows, so that a query can pass it over unopened
UNNAMED = "+"  # begins a folder whose rows must be read to know their site
RUNS_FOLDER = f"{UNNAMED}runs"
EMPTY_FOLDER = "_empty"
# It has no rows, and lies under a folder named by one of those signs alone: too deep for the views of format 1 to see.
COLUMNS_FILE = "empty/columns.parquet"
FORMAT_1_FOLDERS = "[_0-9a-z]*"  # slugs, and `EMPTY_FOLDER`
_PLAIN = re.compile(r"[a-z0-9][a-z0-9_-]{0,59}")
_LONGEST_NAME_BYTES = 130  # with its digest, it fits the strictest file system in common use


def slug(name: str) -> str:
    """A name that is safe in paths and in Prefect, and distinct even where case is ignored."""
    if _PLAIN.fullmatch(name):
        return name
    readable = re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-")[:40] or "site"
    return f"{readable}.{_digest(name)}"


def site_folder_name(name: str) -> str:
    """Such as "@tokyo", or "@Plant%20A.1b2c3d4e": the name as in a URL, and a digest for where case is ignored."""
    if _PLAIN.fullmatch(name):
        return NAMED + name
    spelled = quote(name, safe="").replace(".", "%2E")
    return f"{NAMED}{spelled}.{_digest(name)}" if len(spelled) <= _LONGEST_NAME_BYTES else UNNAMED + slug(name)


def runs_folder(root: Path, table_name: str) -> Path:
    return root / "data" / table_name / RUNS_FOLDER


def parquet_files(folder: Path) -> list[Path]:
    return [folder / name for name in parquet_names(folder)]


def parquet_names(folder: Path) -> list[str]:
    """Oldest first, and without the links that stand where a merged file was."""
    try:
        with os.scandir(folder) as entries:
            return sorted(each.name for each in entries if each.name.endswith(".parquet") and not each.is_symlink())
    except (FileNotFoundError, NotADirectoryError):
        return []
    except OSError as error:
        raise StoreError(f"Cannot list {folder}: {error.strerror}. Run as the user who owns the store.") from None


def modified_ns(path: Path) -> int:
    """0 if it cannot be opened; reading it tells of any fault but its absence."""
    try:
        descriptor = os.open(path, os.O_RDONLY)  # on a network share, only opening asks the server
    except OSError:
        return 0
    try:
        return os.fstat(descriptor).st_mtime_ns
    finally:
        os.close(descriptor)


def is_settled(changed_ns: int) -> bool:
    """Whether a folder that changed then will show its next change. Time stamps can be two seconds coarse."""
    return time.time_ns() - changed_ns > 2 * 10**9


def _digest(name: str) -> str:
    return hashlib.sha256(name.encode()).hexdigest()[:8]
