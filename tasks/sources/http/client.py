"""The HTTP client for sources. It retries transient errors, and sends each distinct request once in a run."""

import logging
import random
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from datetime import timedelta
from pathlib import Path
from typing import TypeVar

from loadfc.errors import LoadfcError
from tasks.secrets import redact
from tasks.sources.errors import SourceError, TransientError, if_published
from tasks.sources.http.call import Call
from tasks.sources.http.fetch_settings import FetchPolicy
from tasks.sources.http.raw_replies import CACHE, best_effort_lock, keep, read_cache, write_cache
from tasks.sources.http.service import Cost, Service
from tasks.sources.http.transport import NOT_MODIFIED, TIMEOUTS_PER_REPLY, Download, download

_MOST_BYTES = 200_000_000
_FAILURES_OF_AN_OUTAGE = 2
_OUTAGE_SECONDS = 300
_CONNECTION_FAULTS = ("unreachable", "connection_lost", "closed_before_login")
MAX_BYTES = 20_000_000  # of a feed's reply, and of all the unpacked members of a zip
LONGEST_WAIT_SECONDS = 60.0  # a longer pause could make the run miss the gate
_log = logging.getLogger(__name__)
Parsed = TypeVar("Parsed")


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


@dataclass(frozen=True)
class Client:
    """Clients with the same `raw_folder` share a service's rate limits.

    Clients with the same `memory` send an identical request only once.
    """

    policy: FetchPolicy = field(default_factory=FetchPolicy)
    raw_folder: Path | None = None
    memory: RunMemory | None = None
    service: Service = field(default_factory=Service)
    cost: Cost = field(default_factory=Cost)

    def calling(self, service: Service, cost: Cost | None = None) -> "Client":
        """Return a client that follows this service's rules, and counts each request as `cost`."""
        return replace(self, service=service, cost=cost or Cost())

    def read(
        self,
        parse: Callable[[bytes], Parsed],
        url: str,
        params: Mapping[str, str] | None = None,
        headers: Mapping[str, str] | None = None,
        max_bytes: int = MAX_BYTES,
    ) -> Parsed:
        """Return the parsed reply, with keys masked. If `parse` raises `TransientError`, it is fetched again."""
        call = Call(url, params or {}, headers or {})
        if self.memory and (reply := self.memory.recall(call)):
            return self._parsed(call, lambda reply: parse(reply.body), reply)
        return self._fetch(call, lambda reply: parse(reply.body), max_bytes)

    def read_cached(
        self, parse: Callable[[Download], Parsed], call: Call, max_bytes: int, fresh_for: timedelta = timedelta(0)
    ) -> Parsed:
        """Like `read`, but reuse an earlier run's reply while it is fresh, and after that while it is not modified."""
        if self.memory and (reply := self.memory.recall(call)):
            return self._parsed(call, parse, reply)
        if self.raw_folder is None:
            return self._fetch(call, parse, max_bytes)
        path = self.raw_folder / CACHE / call.digest

        def parse_and_cache(reply: Download) -> Parsed:
            if cached and reply.status == NOT_MODIFIED:
                reply = replace(cached, expires_in_seconds=reply.expires_in_seconds)
                if self.memory:
                    self.memory.add_reply(call, reply)
            parsed = parse(reply)
            write_cache(path, reply)
            return parsed

        with best_effort_lock(path, self._longest_fetch_seconds):
            cached, is_fresh = read_cache(path, fresh_for)
            if cached is None or not is_fresh:
                return self._fetch(call, parse_and_cache, max_bytes, cached.last_modified if cached else None)
        return self._parsed(call, parse, cached)

    def read_if_published(self, parse: Callable[[bytes], Parsed], url: str) -> Parsed | None:
        """Like `read`, but return None if the file does not exist."""
        return if_published(lambda: self.read(parse, url))

    def retrying(self, fetch: Callable[[], Parsed]) -> Parsed:
        """Call a database or a file server, and call it again if the connection fails or is lost."""
        for tries in range(1, self.policy.retries + 1):
            try:
                return fetch()
            except LoadfcError as error:
                if error.code not in _CONNECTION_FAULTS:
                    raise
                self._pause(redact(str(error)), tries)
        return fetch()

    @property
    def _timeout_seconds(self) -> float:
        is_users = "timeout" in self.policy.model_fields_set
        return max(self.policy.timeout, timedelta(0) if is_users else self.service.slowest_reply).total_seconds()

    @property
    def _longest_fetch_seconds(self) -> float:
        return (self._timeout_seconds * TIMEOUTS_PER_REPLY + LONGEST_WAIT_SECONDS) * (self.policy.retries + 1)

    def _parsed(self, call: Call, parse: Callable[[Download], Parsed], reply: Download) -> Parsed:
        try:
            return parse(reply)
        except SourceError as error:
            fault = error
        raise self._explained(call, fault)

    def _fetch(
        self, call: Call, parse: Callable[[Download], Parsed], max_bytes: int, modified_since: str | None = None
    ) -> Parsed:
        sent = replace(call, headers={**call.headers, "If-Modified-Since": modified_since}) if modified_since else call
        with self.service.request_lock(self.raw_folder, self._longest_fetch_seconds):
            if self.memory and self.memory.endpoint_is_down(call):
                raise self._explained(call, TransientError("it has failed this run's other requests"))
            for tries in range(1, self.policy.retries + 2):
                self.service.wait_for_room(self.raw_folder, self.cost)
                reply = None
                try:
                    reply = download(sent, self._timeout_seconds, max_bytes)
                    if self.raw_folder and reply.body:
                        keep(self.raw_folder, call, reply.body)
                    if self.memory:
                        self.memory.add_reply(call, reply)
                    return parse(reply)
                except SourceError as error:
                    fault = error
                if not isinstance(fault, TransientError) or not self._wait_to_retry(call, fault, tries):
                    break
            failure = self._explained(call, fault, tries)
            # A complete reply that this site cannot use may suit another site, which reads another column of it.
            if self.memory and (reply is None or isinstance(fault, TransientError)):
                self.memory.add_failure(call, failure, fault)
        raise failure

    def _wait_to_retry(self, call: Call, fault: TransientError, tries: int) -> bool:
        if tries > self.policy.retries or fault.retry_after_seconds > LONGEST_WAIT_SECONDS:
            return False
        self._pause(f"{call.address}: {redact(str(fault))}.", tries, fault.retry_after_seconds)
        return True

    def _pause(self, cause: str, tries: int, shortest_seconds: float = 0.0) -> None:
        backoff_seconds = self.policy.backoff.total_seconds() * 2 ** (tries - 1) * random.uniform(1, 1.25)
        seconds = max(shortest_seconds, min(backoff_seconds, LONGEST_WAIT_SECONDS))
        _log.info("%s Trying again in %.1f s.", cause, seconds)
        time.sleep(seconds)

    def _explained(self, call: Call, fault: SourceError, tries: int = 1) -> SourceError:
        """Return a new error that gives the address, the cause and the remedy, with no exception chained to it."""
        if isinstance(fault, TransientError) and fault.retry_after_seconds > LONGEST_WAIT_SECONDS:
            remedy = f"It asks for a pause of {fault.retry_after_seconds:.0f} s; the next run tries again."
        elif isinstance(fault, TransientError):
            remedy = "The next run tries again; if this lasts, check the network and the address."
        elif fault.status in (401, 403) and call.has_key:
            where = f" in `api_key` or {self.service.key_variable}" if self.service.key_variable else ""
            remedy = f"Check the key{where}, and that it gives access to this service."
        elif fault.status in (401, 403):
            remedy = "Check the address, and whether the service or a proxy blocks this machine or wants a login."
        else:
            remedy = "Check the source's address and settings; the service may have moved or changed."
        count = f" after {tries} tries" if tries > 1 else ""
        message = redact(f"Could not read {call.address}{count}: {fault}. {remedy}")
        return SourceError(message, fault.status, code=fault.code)
