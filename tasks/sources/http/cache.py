"""An HTTP cache. Later runs reuse a reply until it has expired and the service reports that it has changed."""

import json
import time
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from tasks.sources.http.call import Call
from tasks.sources.http.raw_replies import CACHE, try_to_write
from tasks.sources.http.transport import Download

_LONGEST_EXPIRY_SECONDS = 3_600  # a wrong `Expires` must not freeze a forecast


@dataclass(frozen=True)
class Cached:
    reply: Download
    is_fresh: bool  # it can be used without a request


@dataclass(frozen=True)
class CacheEntry:
    """One request's file: a line of JSON, then the body."""

    raw_folder: Path
    call: Call

    @property
    def path(self) -> Path:
        return self.raw_folder / CACHE / self.call.digest

    def read(self, fresh_for: timedelta) -> Cached | None:
        """Return the cached reply. It is fresh until it expires, and for at least `fresh_for`."""
        try:
            line, _, body = self.path.read_bytes().partition(b"\n")
            facts = json.loads(line)
            if facts["bytes"] != len(body):
                return None
            lasts = max(min(facts["expires_in"], _LONGEST_EXPIRY_SECONDS), fresh_for.total_seconds())
            reply = Download(body, facts["status"], facts["last_modified"])
            return Cached(reply, 0 <= time.time() - facts["at"] < lasts)
        except (OSError, ValueError, KeyError, TypeError):
            return None

    def write(self, reply: Download) -> None:
        facts = {
            "at": time.time(),
            "status": reply.status,
            "last_modified": reply.last_modified,
            "expires_in": reply.expires_in_seconds,
            "bytes": len(reply.body),
        }
        try_to_write(self.path, json.dumps(facts).encode() + b"\n" + reply.body)
