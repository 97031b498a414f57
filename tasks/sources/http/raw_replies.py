"""Raw replies on disk: kept for people to inspect, and shared between the sites of one run.

    <raw folder>/<UTC date>/<time>-<file name>-<digest>.gz    a reply, without keys
    <raw folder>/runs/<run>/<digest>.json                     how a request of that run ended
    <raw folder>/cache/<digest>                               a reply that serves later runs too

Nothing here may fail a fetch: without a usable folder, each client simply fetches for itself.
"""

import gzip
import json
import logging
import re
import shutil
import time
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

from filelock import FileLock

from storage.files.atomic import StoreError, write_whole
from tasks.sources.errors import SourceError
from tasks.sources.http.call import Call, digest_of
from tasks.sources.http.fetch_settings import FetchPolicy

CACHE = "cache"
_RUNS = "runs"
_CACHE_KEPT = timedelta(days=35)
_FAILURES_OF_AN_OUTAGE = 2
_OUTAGE_SECONDS = 300
_log = logging.getLogger(__name__)


def keep(raw_folder: Path, call: Call, body: bytes) -> Path | None:
    """Write a reply under today's date. None if that could not be done, or if it holds a secret."""
    if call.is_echoed_in(body):
        return None
    now = datetime.now(UTC)
    name = re.sub(r"[^A-Za-z0-9._-]+", "_", call.address.rstrip("/").rpartition("/")[2])[-60:]
    path = raw_folder / f"{now:%Y-%m-%d}" / f"{now:%H%M%S.%f}-{name}-{call.digest[:8]}.gz"
    return path if try_to_write(path, gzip.compress(body, compresslevel=3)) else None


def prune_raw(raw_folder: Path, policy: FetchPolicy, now: datetime) -> None:
    """Drop the replies of days more than `keep_raw_days` before today, old notes of runs and the unused cache."""
    oldest = now.astimezone(UTC).date() - timedelta(days=policy.keep_raw_days)
    for day in raw_folder.glob("????-??-??"):
        with suppress(ValueError):
            if date.fromisoformat(day.name) < oldest:
                shutil.rmtree(day, ignore_errors=True)
    for run in raw_folder.glob(f"{_RUNS}/*"):
        with suppress(OSError):
            if run.stat().st_mtime < (now - timedelta(days=1)).timestamp():
                shutil.rmtree(run, ignore_errors=True)
    for entry in raw_folder.glob(f"{CACHE}/*"):
        with suppress(OSError):
            if entry.stat().st_mtime < (now - _CACHE_KEPT).timestamp():
                entry.unlink()


def try_to_write(path: Path, content: bytes) -> bool:
    """False if the file could not be written, which must not fail a fetch."""
    try:
        write_whole(path, content)
    except StoreError as error:
        _log.warning("%s The fetch goes on without that file.", error)
        return False
    return True


@contextmanager
def turn_at(path: Path, patience_seconds: float) -> Iterator[None]:
    """Hold the lock on `path`; go on without it if it cannot be had. The system frees a dead holder's lock."""
    with ExitStack() as held:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(path.with_suffix(".lock"), timeout=patience_seconds))
        except (OSError, NotImplementedError) as error:
            _log.warning(
                "The lock on %s could not be had (%s). The fetch goes on out of turn.", path, type(error).__name__
            )
        yield


@dataclass(frozen=True)
class RunNotes:
    """What the clients of one run know about one request."""

    raw_folder: Path
    run_key: str
    call: Call

    @property
    def outcome_path(self) -> Path:
        return self.raw_folder / _RUNS / digest_of(self.run_key) / f"{self.call.digest}.json"

    @property
    def _tally_path(self) -> Path:
        return self.outcome_path.with_name(f"{self.call.endpoint_digest}.silences")

    def outcome(self) -> bytes | SourceError | None:
        """The reply or the failure that another client met, if any."""
        try:
            note = json.loads(self.outcome_path.read_bytes())
            if "reply" in note:
                return gzip.decompress((self.raw_folder / note["reply"]).read_bytes())
            return SourceError(note["error"], note["status"])
        except (OSError, ValueError, KeyError, EOFError, zlib.error):
            return None

    def note_reply(self, kept: Path) -> None:
        try_to_write(self.outcome_path, json.dumps({"reply": kept.relative_to(self.raw_folder).as_posix()}).encode())
        with suppress(OSError):
            self._tally_path.unlink()

    def note_failure(self, error: SourceError) -> None:
        try_to_write(self.outcome_path, json.dumps({"error": str(error), "status": error.status}).encode())

    def note_outage(self) -> None:
        with suppress(OSError), self._tally_path.open("ab") as tally:
            tally.write(b".")

    def endpoint_is_down(self) -> bool:
        """Sites with different parameters share no request, but need not each wait for one dead service."""
        try:
            tally = self._tally_path.stat()
        except OSError:
            return False
        return tally.st_size >= _FAILURES_OF_AN_OUTAGE and time.time() - tally.st_mtime < _OUTAGE_SECONDS
