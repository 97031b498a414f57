"""Removes a merged file without breaking a query that has listed it but not yet opened it.

The file moves to `retired/` and a symbolic link replaces it. Listings skip links, but the old path still opens.
"""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from storage.files import manifest
from storage.files.atomic import PARTIAL_SUFFIX, explained_write, partial_path
from storage.store import Store

# A client that is listing the folders as the merged file arrives must still find the files that it replaces.
READER_GRACE_SECONDS = 3.0
_KEPT_SECONDS = 3600  # longer than any query or any write of one file should take


def retire(paths: Iterable[Path]) -> None:
    """Retire files in `data/TABLE/FOLDER` whose rows are also stored in another file."""
    if paths := list(paths):
        with manifest.removing(paths):
            time.sleep(READER_GRACE_SECONDS)
            for path in paths:
                _replace_with_link(path)


def delete(paths: list[Path]) -> None:
    """Delete data files outright. A query that is running may have to be repeated."""
    with manifest.removing(paths):
        time.sleep(READER_GRACE_SECONDS if paths else 0)
        for path in paths:
            with explained_write(path):
                path.unlink(missing_ok=True)


def _replace_with_link(path: Path) -> None:
    kept = path.parents[3] / "retired" / f"{time.time():.0f}-{path.stem}"
    link = partial_path(path)
    if path.is_symlink():
        return  # another run has merged it too
    try:
        kept.parent.mkdir(exist_ok=True)
        kept.hardlink_to(path)
        link.symlink_to(Path("..", "..", "..", kept.parent.name, kept.name))
        link.replace(path)
    except OSError:  # for example, the file system has no links
        with explained_write(path):
            for each in (link, path):
                each.unlink(missing_ok=True)


def remove_leftovers(store: Store, before: float | None = None) -> None:
    """Delete retired files and the partial files of killed runs that are older than `before`, or than an hour."""
    before = before or time.time() - _KEPT_SECONDS
    for folder in (store.folder, *store.folder.glob("data/*/*"), *store.folder.glob("state/*")):
        with explained_write(folder), suppress(FileNotFoundError, NotADirectoryError), os.scandir(folder) as entries:
            for entry in entries:
                if _is_left_over(entry) and entry.stat(follow_symlinks=False).st_mtime < before:
                    Path(entry).unlink(missing_ok=True)
    for path in store.folder.glob("retired/[0-9]*-*"):
        if float(path.name.partition("-")[0]) < before:
            path.unlink(missing_ok=True)


def _is_left_over(entry: os.DirEntry[str]) -> bool:
    if entry.name.startswith(".") and PARTIAL_SUFFIX in entry.name:
        return True
    return entry.is_symlink() and Path(entry).readlink().parent == Path("..", "..", "..", "retired")
