"""One attempt at one delivery: take its lock, send the files that are due, and record the result of each."""

import time
from collections import defaultdict
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

import pandas as pd

from loadfc.errors import InputError, LoadfcError, some_names
from storage.files.atomic import StoreError
from storage.files.locks import LockedError, held
from storage.files.run_files import Batch
from storage.tables import DELIVERIES
from tasks.deliver.contents import stale_notes
from tasks.deliver.files import DeliveryFile, IssuedDay, delivery_files, judged_at
from tasks.deliver.receivers.base import RefusedError, UnreachableError
from tasks.deliver.sender import Sender
from tasks.run.context import SiteRun
from tasks.run.results import reportable_error
from tasks.settings.deliveries import Delivery

_LATE = "late"  # the cause that is recorded when a forecast that met the gate is delivered after it
_STUCK_LOCK_FACTOR = 4
LAST_RETRY_BEFORE_GATE = timedelta(seconds=5)


@dataclass
class Attempt:
    """The state of a delivery after an attempt. The dictionaries and sets are keyed by site name."""

    delivery: Delivery
    own: list[SiteRun]  # the run's sites and totals in this delivery
    retry_until: pd.Timestamp | None = None  # the last gate before which another attempt may help
    paused_until: float = 0.0  # by `time.monotonic`; the receiver asked for no request before then
    sent: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # the destinations, in this attempt
    errors: dict[str, LoadfcError] = field(default_factory=dict)
    untried: set[str] = field(default_factory=set)  # time ran out, or another run is sending
    late: dict[str, date] = field(default_factory=dict)
    issues: dict[str, list[IssuedDay]] = field(default_factory=lambda: defaultdict(list))  # what the files contain
    warnings: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))


def attempt_delivery(
    delivery: Delivery, own: list[SiteRun], everyone: dict[str, SiteRun], seconds: float, *, is_retry: bool = False
) -> Attempt:
    """Wait up to `seconds` for the lock, then upload files for up to `seconds`.

    What is due is read under the lock, so two runs neither send a file twice nor send an older one after a newer.
    A retry waits much longer than an attempt can take, and then ignores the lock as stuck.
    """
    attempt, may_send = Attempt(delivery, own), True
    lock = own[0].store.root / "locks" / "deliveries" / f"{delivery.delivery_id}.lock"
    with ExitStack() as stack:
        try:
            stack.enter_context(held(lock, seconds * (_STUCK_LOCK_FACTOR if is_retry else 1)))
        except StoreError as error:
            if may_send := is_retry or not isinstance(error, LockedError):
                attempt.warnings[own[0].name].append(
                    f"The delivery was sent without its lock, and may arrive twice. {error}"
                )
        files, attempt.errors = delivery_files(delivery, own, everyone)
        may_retry = not may_send or _send_due_files(attempt, files, everyone, time.monotonic() + seconds)
    gates = []
    for issued, attempts in (item for file in files for item in file.attempts.items()):
        name = issued.run.name
        attempt.issues[name].append(issued)
        if attempts.delivered_at:
            attempt.late |= {name: issued.day} if attempts.last_cause == _LATE else {}
        elif attempts.last_error:
            attempt.errors.setdefault(name, LoadfcError(attempts.last_error, code=attempts.last_cause))
            gates.append(issued.run.site.gate_for(issued.day))
        else:
            attempt.untried.add(name)
    if may_retry and delivery.kind == "day_ahead":
        attempt.retry_until = max(gates, default=None)
        # A forecast is useless after its gate, so one last retry is made even during a pause.
        lefts = ((gate - LAST_RETRY_BEFORE_GATE - own[0].now()).total_seconds() for gate in set(gates))
        longest_pause_seconds = min((left for left in lefts if left > 0), default=0.0)
        attempt.paused_until = min(attempt.paused_until, time.monotonic() + longest_pause_seconds)
    return attempt


def _send_due_files(attempt: Attempt, files: list[DeliveryFile], everyone: dict[str, SiteRun], stop_at: float) -> bool:
    """Return False if the settings or the environment are wrong, so that a retry in this process cannot help."""
    # Files that have failed least go first, so that one file that always hangs cannot starve the others.
    due = sorted((file for file in files if file.is_due(attempt.delivery)), key=lambda file: file.failures)
    with closing(Sender(attempt.delivery)) as sender:
        for position, file in enumerate(due):
            if position and time.monotonic() > stop_at:
                break
            try:
                warnings = sender.send(file)
            except RefusedError as error:
                _record(attempt, file, reportable_error(error))
            except (UnreachableError, InputError) as error:
                # A dead receiver is waited for once in each attempt. The files behind this one get one failure each.
                for each in (file, *(other for other in due[position + 1 :] if not other.failures)):
                    _record(attempt, each, reportable_error(error))
                if isinstance(error, InputError):
                    return False
                if error.retry_after_seconds:
                    attempt.paused_until = time.monotonic() + error.retry_after_seconds
                break
            else:
                _add_warnings(attempt, file, everyone, warnings)
                _record(attempt, file, None)
    return True


def _record(attempt: Attempt, file: DeliveryFile, error: LoadfcError | None) -> None:
    """Record the result in the store and in `file`."""
    delivery, now = attempt.delivery, pd.Timestamp.now("UTC")
    destination = delivery.to.shown(file.site, file.day)
    shared = {"delivery_id": delivery.delivery_id, "kind": delivery.kind, "attempted_at": now}
    shared |= {"unit": delivery.shape.unit, "destination": destination, "run_id": attempt.own[0].run_id}
    shared |= {"result": "failed" if error else "delivered", "error": error and str(error)}
    rows: dict[SiteRun, list[dict[str, object]]] = defaultdict(list)
    for issued, attempts in file.undelivered.items():
        cause = error.code if error else _LATE if issued.met_gate and not issued.is_gate_open else None
        rows[issued.run].append(shared | {"target_date": issued.day, "issued_at": issued.issued_at, "causes": cause})
        file.attempts[issued] = replace(
            attempts,
            delivered_at=None if error else now,
            failures=attempts.failures + bool(error),
            last_error=str(error) if error else None,
            last_cause=cause,
        )
    try:
        batch = Batch(attempt.own[0].store.root)
        for run, own in rows.items():
            if file.site:
                run.store.append(DELIVERIES, own)
            else:
                batch.append(run.name, DELIVERIES, own)
        batch.write()
    except StoreError as fault:
        unrecorded = LoadfcError(
            f"The file arrived but could not be recorded, so it will be resent. {fault}", code=fault.code
        )
        attempt.errors |= {run.name: error or unrecorded for run in rows}
    for run in () if error else rows:
        attempt.sent[run.name].append(destination)


def _add_warnings(attempt: Attempt, file: DeliveryFile, everyone: dict[str, SiteRun], from_receiver: list[str]) -> None:
    """Warn of what a delivered file lacks, and of any problem in its upload."""
    place = attempt.delivery.to.shown(file.site, file.day)
    absent = _absent_sites(file, attempt.delivery, everyone) if file.site is None else {}
    notes = [f"{place} lacks {some_names(names)}: there is no forecast for {day} yet." for day, names in absent.items()]
    notes += stale_notes(place, file.contents)
    notes += [f"{place}: {warning}" for warning in from_receiver]
    for name in {issued.run.name for issued in file.undelivered} if notes else ():
        attempt.warnings[name] += notes


def _absent_sites(file: DeliveryFile, delivery: Delivery, everyone: dict[str, SiteRun]) -> dict[date, list[str]]:
    """Return the sites that a shared file lacks on each day, ignoring days that are not due in a site's own market."""
    present = {(each.run.name, each.day) for each in file.contents}
    names, days = {name for name, _ in present}, sorted({day for _, day in present})
    as_of, absent = judged_at(file.contents, delivery.kind), defaultdict(list)
    for name in delivery.sites:
        site = everyone[name].site
        due, reach = site.due_day(as_of), site.horizon_days if delivery.kind == "day_ahead" else 1
        for day in (day for day in days if day in site.supply):
            if (name, day) not in present and (day - due).days < reach and (day >= due or name not in names):
                absent[day].append(name)
    return absent
