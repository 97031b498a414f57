"""What one worker process remembers while it fetches a source for many sites, so that it sends each request once."""

import time

from tasks.sources.errors import SourceError, TransientError
from tasks.sources.http.call import Call
from tasks.sources.http.transport import Download

_MOST_BYTES = 200_000_000
_FAILURES_OF_AN_OUTAGE = 2
_OUTAGE_SECONDS = 300


class RunMemory:
    def __init__(self) -> None:
        self._outcomes: dict[str, Download | SourceError] = {}  # by request, oldest first
        self._failed_at: dict[str, list[float]] = {}  # by URL, since its last reply

    def recall(self, call: Call) -> Download | None:
        """Return the reply to an identical earlier request, or raise its error. Return None if there was none."""
        if isinstance(outcome := self._outcomes.get(call.digest), SourceError):
            raise outcome
        return outcome

    def add_reply(self, call: Call, reply: Download) -> None:
        self._failed_at.pop(call.url, None)
        self._outcomes[call.digest] = reply
        while sum(len(each.body) for each in self._outcomes.values() if isinstance(each, Download)) > _MOST_BYTES:
            del self._outcomes[next(iter(self._outcomes))]

    def add_failure(self, call: Call, error: SourceError, cause: SourceError) -> None:
        self._outcomes[call.digest] = error
        if isinstance(cause, TransientError):
            self._failed_at.setdefault(call.url, []).append(time.monotonic())

    def endpoint_is_down(self, call: Call) -> bool:
        """Sites with different parameters share no request, but they need not each wait for the same dead service."""
        times = self._failed_at.get(call.url, [])
        return len(times) >= _FAILURES_OF_AN_OUTAGE and time.monotonic() - times[-1] < _OUTAGE_SECONDS
