"""What a service asks of its clients, and keeping to that across all the processes that share a store."""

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
from tasks.sources.http.raw_replies import try_to_write, turn_at

_log = logging.getLogger(__name__)

SECOND, MINUTE, HOUR, DAY = 1, 60, 3_600, 86_400

# Chosen by hand.
_SHARE_FOR_HISTORY = 0.7  # the rest is kept for the forecasts that a run cannot do without
_WINDOW_MARGIN = 1.05  # a request reaches the service a little after it is counted here
_LONGEST_QUEUE_SECONDS = 15 * MINUTE


@dataclass(frozen=True)
class Cost:
    """What one request counts for in a service's limits."""

    calls: float = 1.0
    is_history: bool = False


@dataclass(frozen=True)
class Service:
    """An outside service's rules. The default has none."""

    name: str = ""
    limits: Mapping[int, float] = field(default_factory=dict)  # the most calls within so many seconds
    one_at_a_time: bool = False
    avoids_full_hour: bool = False  # when everybody's scheduled jobs call
    slowest_reply: timedelta = timedelta(0)  # is waited for, unless the user has set a time-out
    key_variable: str = ""  # the environment variable that the manual names for its key

    def turn(self, folder: Path | None, patience_seconds: float) -> AbstractContextManager[None]:
        """Held for a request and its retries, so that a pause which the service asks for holds up every worker."""
        if folder is None or not self.one_at_a_time:
            return nullcontext()
        return turn_at(folder / f"turn-{self.name.lower()}", patience_seconds)

    def wait_for_room(self, folder: Path | None, cost: Cost) -> None:
        """Book the first moment at which the limits have room for a request, and sleep until then.

        Bookings are noted in `folder`; with none, nothing is counted. Raises `SourceError` if the queue is too long
        for a run, if an hour's or a day's limit is spent, or if history would eat into their reserve.
        """
        if folder is None or not self.limits:
            return
        path = folder / f"allowance-{self.name.lower()}.json"
        with turn_at(path, patience_seconds=MINUTE):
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
            # A forecast is given up only if the hour or the day on the clock is spent, when it would be refused anyway.
            if sum(calls for at, calls in booked if at >= now - now % seconds) + cost.calls > limit:
                raise SourceError(
                    f"{self.name}'s free limit of {limit:g} calls in {seconds // HOUR} h is used up. The next run "
                    "tries again; if this lasts, set `api_key`, or give some sites another source.",
                    code="rate_limit",
                )
            used = sum(calls for at, calls in booked if now - at < seconds)
            if cost.is_history and used + cost.calls > limit * _SHARE_FOR_HISTORY:
                raise SourceError(
                    f"The rest of the history would pass {self.name}'s free limits. Later runs fetch it; "
                    "set `api_key` to fetch it at once.",
                    code="rate_limit",
                )

    def _first_slot(self, booked: list[tuple[float, float]], cost: Cost, now: float) -> float:
        slot = max(now, booked[-1][0]) if booked else now  # first come, first served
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
        _log.warning("%s cannot be read, so the count of requests starts anew. The service may refuse some.", path)
        return []
