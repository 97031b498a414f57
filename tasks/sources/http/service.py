"""Rate limits of external services, enforced across all the processes that share a store."""

import json
import logging
import random
import time
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path

from tasks.sources.errors import SourceError
from tasks.sources.http.raw_replies import best_effort_lock, try_to_write

_log = logging.getLogger(__name__)

SECOND, MINUTE, HOUR, DAY = 1, 60, 3_600, 86_400

_SHARE_FOR_HISTORY = 0.7  # The rest of the quota is reserved for the forecasts that a run needs.
_WINDOW_MARGIN = 1.05  # A request reaches the service slightly after it is counted here.
_LONGEST_QUEUE_SECONDS = 15 * MINUTE


@dataclass(frozen=True)
class Cost:
    """The number of calls that one request counts as in a service's rate limits."""

    calls: float = 1.0
    is_history: bool = False


@dataclass(frozen=True)
class Service:
    """The usage rules of an external service. The default has none."""

    name: str = ""
    limits: Mapping[int, float] = field(default_factory=dict)  # The most calls per window, keyed by its seconds.
    one_at_a_time: bool = False
    avoids_full_hour: bool = False  # Avoid the first minute of the hour, when most scheduled jobs call.
    slowest_reply: timedelta = timedelta(0)  # The minimum timeout, unless the user has set one.
    key_variable: str = ""  # The documented environment variable for its key.

    def request_lock(self, folder: Path | None, timeout_seconds: float) -> AbstractContextManager[None]:
        """Return the lock to hold during a request and its retries, so that a Retry-After pauses every worker."""
        if folder is None or not self.one_at_a_time:
            return nullcontext()
        return best_effort_lock(folder / f"turn-{self.name.lower()}", timeout_seconds)

    def wait_for_room(self, folder: Path | None, cost: Cost) -> None:
        """Reserve the earliest time at which the rate limits allow a request, and sleep until then.

        Reservations are stored in `folder`, and nothing is counted without one. Raises `SourceError` if the wait is too
        long for a run, if an hourly or daily quota is spent, or if fetching history would use its reserved share.
        """
        if folder is None or not self.limits:
            return
        path = folder / f"allowance-{self.name.lower()}.json"
        with best_effort_lock(path, MINUTE):
            now = time.time()
            oldest, newest = now - max(self.limits) * _WINDOW_MARGIN, now + _LONGEST_QUEUE_SECONDS
            booked = [(at, calls) for at, calls in _read(path) if oldest < at <= newest]
            self._check_long_limits(booked, cost, now)
            slot = self._first_slot(booked, cost, now)
            if slot > newest:
                raise SourceError(
                    f"{self.name}'s limits leave no room for another request in the next "
                    f"{_LONGEST_QUEUE_SECONDS // MINUTE} minutes. The next run tries again; if this lasts, "
                    "give some sites another source.",
                    code="rate_limit",
                )
            try_to_write(path, json.dumps([*booked, (slot, cost.calls)]).encode())
        time.sleep(max(0.0, slot - time.time()))

    def _check_long_limits(self, booked: list[tuple[float, float]], cost: Cost, now: float) -> None:
        for seconds, limit in self.limits.items():
            if seconds <= MINUTE:
                continue
            # Only the current clock hour or day counts here, because that is when the service would refuse the request.
            if sum(calls for at, calls in booked if at >= now - now % seconds) + cost.calls > limit:
                raise SourceError(
                    f"{self.name}'s free limit of {limit:g} calls in {seconds // HOUR} h is used up. The next run "
                    "tries again; if this lasts, set `api_key`, or give some sites another source.",
                    code="rate_limit",
                )
            used = sum(calls for at, calls in booked if now - at < seconds)
            if cost.is_history and used + cost.calls > limit * _SHARE_FOR_HISTORY:
                raise SourceError(
                    f"The rest of the history would exceed {self.name}'s free limits. Later runs fetch it; "
                    "set `api_key` to fetch it at once.",
                    code="rate_limit",
                )

    def _first_slot(self, booked: list[tuple[float, float]], cost: Cost, now: float) -> float:
        slot = max(now, booked[-1][0]) if booked else now  # First come, first served.
        for seconds, limit in self.limits.items():
            room = limit - cost.calls
            for at, calls in reversed(booked if seconds <= MINUTE else []):
                room -= calls
                if room < 0:
                    slot = max(slot, at + seconds * _WINDOW_MARGIN)
                    break
        if self.avoids_full_hour and slot % HOUR < MINUTE:
            slot += MINUTE - slot % HOUR + random.uniform(0, 30)
        return slot


def _read(path: Path) -> list[tuple[float, float]]:
    try:
        return [(float(at), float(count)) for at, count in json.loads(path.read_bytes())]
    except FileNotFoundError:
        return []
    except (OSError, ValueError, TypeError):
        _log.warning("%s cannot be read, so the count of requests starts again. The service may refuse some.", path)
        return []
