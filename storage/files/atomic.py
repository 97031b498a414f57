"""Atomic writes: a file appears complete or not at all, and is never changed afterwards."""

import errno
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from loadfc.errors import LoadfcError

PARTIAL_SUFFIX = ".partial"


class StoreError(LoadfcError):
    """The store cannot be read or written."""


def vanishing(folder: Path) -> StoreError:
    return StoreError(f"Files in {folder} keep vanishing. Check what else changes that folder.")


@contextmanager
def explained_write(path: Path) -> Iterator[None]:
    """Convert an `OSError` during a write into a `StoreError` that gives the cause and the remedy."""
    try:
        yield
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            cause, remedy = "the disk is full", "Free some space"
        else:
            cause, remedy = error.strerror or str(error), "Check the folder and its permissions"
        message = f"Cannot write {path}: {cause}. Nothing stored was lost. {remedy}, then run again."
        raise StoreError(message, code=errno.errorcode.get(error.errno or 0)) from None


def write_whole(path: Path, content: bytes | memoryview, *, durable: bool = True) -> None:
    """Write to a temporary name and then rename. Only a `durable` file is sure to survive a power cut."""
    partial = partial_path(path)
    with explained_write(path):
        _make_folder(path.parent)
        try:
            with partial.open("wb") as file:
                file.write(content)
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(path)
            if durable:
                sync_folder(path.parent)
        finally:
            partial.unlink(missing_ok=True)


def _make_folder(folder: Path) -> None:
    if not folder.is_dir():
        _make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


def sync_folder(folder: Path) -> None:
    """Flush a folder's entries to disk, so that new files in it survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some network file systems do not support it
            raise
    finally:
        os.close(descriptor)


def partial_path(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}{PARTIAL_SUFFIX}")
