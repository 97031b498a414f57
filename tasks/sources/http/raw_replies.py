"""Replies from web services, kept on disk.

    <raw folder>/<UTC date>/<time>-<file name>-<digest>.gz    a reply without its keys, for people to inspect
    <raw folder>/cache/<digest>                               a reply that later runs can reuse

A failure to write these files never fails a fetch.
"""

import gzip
import logging
import re
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

from filelock import FileLock

from storage.files.atomic import StoreError, write_whole
from tasks.sources.http.call import Call
from tasks.sources.http.fetch_settings import FetchPolicy

CACHE = "cache"
_CACHE_KEPT = timedelta(days=35)
_log = logging.getLogger(__name__)


def keep(raw_folder: Path, call: Call, body: bytes) -> None:
    """Save a reply under today's date, unless it contains a secret."""
    if not call.is_echoed_in(body):
        now = datetime.now(UTC)
        name = re.sub(r"[^A-Za-z0-9._-]+", "_", call.address.rstrip("/").rpartition("/")[2])[-60:]
        path = raw_folder / f"{now:%Y-%m-%d}" / f"{now:%H%M%S.%f}-{name}-{call.digest[:8]}.gz"
        try_to_write(path, gzip.compress(body, compresslevel=3))


def prune_raw(raw_folder: Path, policy: FetchPolicy, now: datetime) -> None:
    """Delete the replies that are more than `keep_raw_days` old, and cache entries that are no longer used."""
    oldest = now.astimezone(UTC).date() - timedelta(days=policy.keep_raw_days)
    for day in raw_folder.glob("????-??-??"):
        with suppress(ValueError):
            if date.fromisoformat(day.name) < oldest:
                shutil.rmtree(day, ignore_errors=True)
    shutil.rmtree(raw_folder / "runs", ignore_errors=True)  # written by older releases
    for entry in raw_folder.glob(f"{CACHE}/*"):
        with suppress(OSError):
            if entry.stat().st_mtime < (now - _CACHE_KEPT).timestamp():
                entry.unlink()


def try_to_write(path: Path, content: bytes) -> bool:
    """Return False, and log a warning, if the file cannot be written."""
    try:
        write_whole(path, content)
    except StoreError as error:
        _log.warning("%s The fetch continues without that file.", error)
        return False
    return True


@contextmanager
def best_effort_lock(path: Path, timeout_seconds: float) -> Iterator[None]:
    """Hold the lock for `path`, or log a warning and continue without it."""
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock"), timeout=timeout_seconds))
        except (OSError, NotImplementedError) as error:
            _log.warning("The fetch continues without the lock on %s (%s).", path, type(error).__name__)
        yield
