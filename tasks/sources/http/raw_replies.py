"""Replies from web services, kept on disk.

    <raw folder>/<UTC date>/<time>-<file name>-<digest>.gz    a reply without its keys, for people to inspect
    <raw folder>/cache/<digest>                               a line of JSON, then a reply that later runs can reuse

A failure to write these files never fails a fetch.
"""

import gzip
import json
import logging
import re
import shutil
import time
from contextlib import AbstractContextManager, suppress
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

from storage.files.atomic import StoreError, write_whole
from storage.files.locks import held, lock_if_possible
from tasks.sources.http.call import Call
from tasks.sources.http.fetch_settings import FetchPolicy
from tasks.sources.http.transport import Download

CACHE = "cache"
_CACHE_KEPT = timedelta(days=35)
_LONGEST_EXPIRY_SECONDS = 3_600  # a wrong `Expires` must not freeze a forecast
_log = logging.getLogger(__name__)


def keep(raw_folder: Path, call: Call, body: bytes) -> None:
    """Save a reply under today's date, unless it contains a secret."""
    if not call.is_echoed_in(body):
        now = datetime.now(UTC)
        name = re.sub(r"[^A-Za-z0-9._-]+", "_", call.address.rstrip("/").rpartition("/")[2])[-60:]
        path = raw_folder / f"{now:%Y-%m-%d}" / f"{now:%H%M%S.%f}-{name}-{call.digest[:8]}.gz"
        try_to_write(path, gzip.compress(body, compresslevel=3))


def read_cache(path: Path, fresh_for: timedelta) -> tuple[Download | None, bool]:
    """Return the cached reply, and whether it is fresh. It is fresh until it expires, and for at least `fresh_for`."""
    try:
        line, _, body = path.read_bytes().partition(b"\n")
        facts = json.loads(line)
        lasts = max(min(facts["expires_in"], _LONGEST_EXPIRY_SECONDS), fresh_for.total_seconds())
        if facts["bytes"] == len(body):
            return Download(body, facts["status"], facts["last_modified"]), 0 <= time.time() - facts["at"] < lasts
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return None, False


def write_cache(path: Path, reply: Download) -> None:
    facts = {"at": time.time(), "status": reply.status, "last_modified": reply.last_modified}
    facts |= {"expires_in": reply.expires_in_seconds, "bytes": len(reply.body)}
    try_to_write(path, json.dumps(facts).encode() + b"\n" + reply.body)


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


def try_to_write(path: Path, content: bytes) -> None:
    try:
        write_whole(path, content)
    except StoreError as error:
        _log.warning("%s The fetch continues without that file.", error)


def best_effort_lock(path: Path, timeout_seconds: float) -> AbstractContextManager[None]:
    lock = held(path.with_suffix(".lock"), timeout_seconds)
    return lock_if_possible(lock, _log.warning, "The fetch continues without the lock.")
