"""One round of one delivery: take its lock, send what is owed, and record each attempt."""

import time
from collections import defaultdict
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field, replace
from datetime import date

import pandas as pd

from loadfc.errors import InputError
from storage.files.atomic import StoreError
from storage.files.batch import Batch
from storage.files.locks import LockedError, held
from storage.records.deliveries import record_attempt
from tasks.delivery.contents import some_of, stale_notes
from tasks.delivery.courier import Courier
from tasks.delivery.owed import Parcel, parcels_of
from tasks.delivery.receivers.base import RefusedError, UnreachableError
from tasks.delivery.standing import due_by, is_only_replayed
from tasks.run.context import SiteRun
from tasks.secrets import redact
from tasks.settings.deliveries import Delivery

_ROUNDS_UNTIL_STUCK = 4


@dataclass(frozen=True)
class Share:
    """A run's part in one delivery."""

    delivery: Delivery
    own: list[SiteRun]  # the run's sites and totals in it
    everyone: dict[str, SiteRun] = field(repr=False)  # all in the settings


@dataclass
class Round:
    """How a delivery stands for the run's sites and totals after a round. All but the first two are by name."""

    delivery: Delivery
    retry_until: pd.Timestamp | None = None  # the last gate for which another round may still help
    sent: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))  # where to, in this round
    errors: dict[str, str] = field(default_factory=dict)  # why what stands is not delivered
    waiting: set[str] = field(default_factory=set)  # owed, and not tried: time ran out, or another run is at it
    issues: dict[str, set[pd.Timestamp]] = field(default_factory=lambda: defaultdict(set))  # those that stand
    warnings: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))


def make_round(share: Share, seconds: float, *, insists: bool = False) -> Round:
    """It waits `seconds` for its turn, and begins no parcel once it has been sending for as long.

    What is owed is read under the lock, so two runs neither double a parcel nor send an older one after a newer.
    A round that `insists` waits much longer than any round takes, and then goes past the stuck lock.
    """
    delivery, done, has_turn = share.delivery, Round(share.delivery), True
    lock = share.own[0].store.root / "locks" / "deliveries" / f"{delivery.delivery_id}.lock"
    with ExitStack() as stack:
        try:
            stack.enter_context(held(lock, seconds * (_ROUNDS_UNTIL_STUCK if insists else 1), f"{lock} is held."))
        except StoreError as error:
            if has_turn := insists or not isinstance(error, LockedError):
                done.warnings[share.own[0].name].append(f"The delivery went out of turn, and may come twice. {error}")
        parcels, done.errors = parcels_of(delivery, share.own, share.everyone)
        may_mend = not has_turn or _send_owed(share, parcels, done, time.monotonic() + seconds)
    _tell_of_replays(share, parcels, done)
    gates = []
    for parcel in parcels:
        for issued in parcel.contents:
            done.issues[issued.run.name].add(issued.issued_at)
        for issued, attempts in parcel.undelivered.items():
            if attempts.last_error:
                done.errors.setdefault(issued.run.name, attempts.last_error)
                gates.append(issued.run.site.gate_for(issued.day))
            else:
                done.waiting.add(issued.run.name)
    if may_mend and delivery.kind == "day_ahead":
        done.retry_until = max(gates, default=None)
    return done


def _send_owed(share: Share, parcels: list[Parcel], done: Round, end: float) -> bool:
    """Returns whether another try in this process may help: its settings and environment stay as they are."""
    # What has failed least goes first, so that one parcel that always hangs cannot starve the others.
    owed = sorted((parcel for parcel in parcels if parcel.is_owed(done.delivery)), key=lambda parcel: parcel.failures)
    run_id = share.own[0].run_id
    with closing(Courier(share.delivery)) as courier:
        for place, parcel in enumerate(owed):
            if place and time.monotonic() > end:
                break
            try:
                courier.send(parcel)
            except RefusedError as refusal:
                _record(parcel, redact(str(refusal)), done, run_id)
            except (UnreachableError, InputError) as fault:
                # A dead receiver is waited for once a round, and the parcels behind this one are recorded once.
                for each in (parcel, *(other for other in owed[place + 1 :] if not other.failures)):
                    _record(each, redact(str(fault)), done, run_id)
                return isinstance(fault, UnreachableError)
            else:
                _tell_of_gaps(parcel, done, share.everyone)
                _record(parcel, None, done, run_id)
    return True


def _record(parcel: Parcel, error: str | None, done: Round, run_id: str) -> None:
    """In the store, and in the parcel."""
    delivery = done.delivery
    destination = delivery.to.shown(parcel.site, parcel.day)
    runs = {issued.run.name: issued.run for issued in parcel.undelivered}
    issues: dict[str, dict[date, pd.Timestamp]] = defaultdict(dict)
    for issued, attempts in parcel.undelivered.items():
        issues[issued.run.name][issued.day] = issued.issued_at
        parcel.undelivered[issued] = replace(attempts, failures=attempts.failures + 1, last_error=error)
    facts = {"delivery_id": delivery.delivery_id, "kind": delivery.kind, "unit": delivery.unit, "run_id": run_id}
    batch = Batch(next(iter(runs.values())).store.root) if len(runs) > 1 else None
    try:
        for name, run in runs.items():
            record_attempt(replace(run.store, batch=batch), issues[name], error, destination=destination, **facts)
        if batch:
            batch.write()
    except StoreError as fault:
        unrecorded = error or f"It arrived, but could not be recorded, so it will be repeated. {fault}"
        done.errors |= dict.fromkeys(runs, unrecorded)
    if not error:
        for name in runs:
            done.sent[name].append(destination)
        parcel.undelivered.clear()


def _tell_of_gaps(parcel: Parcel, done: Round, everyone: dict[str, SiteRun]) -> None:
    place = done.delivery.to.shown(parcel.site, parcel.day)
    absent = _absent_sites(parcel, done.delivery, everyone) if parcel.site is None else {}
    notes = [f"{place} lacks {some_of(names)}: no forecast for {day} stands yet." for day, names in absent.items()]
    notes += stale_notes(place, parcel.contents)
    for name in {issued.run.name for issued in parcel.undelivered} if notes else ():
        done.warnings[name] += notes


def _absent_sites(parcel: Parcel, delivery: Delivery, everyone: dict[str, SiteRun]) -> dict[date, list[str]]:
    """By day of a shared file. A site is not missed on a day that is not yet due in its market, or that it is past."""
    present = {(each.run.name, each.day) for each in parcel.contents}
    names, days = {name for name, _ in present}, sorted({day for _, day in present})
    as_of, absent = due_by(parcel.contents, delivery.kind), defaultdict(list)
    for name in delivery.sites:
        site = everyone[name].site
        due, reach = site.due_day(as_of), site.horizon_days if delivery.kind == "day_ahead" else 1
        for day in days:
            if (name, day) not in present and (day - due).days < reach and (day >= due or name not in names):
                absent[day].append(name)
    return absent


def _tell_of_replays(share: Share, parcels: list[Parcel], done: Round) -> None:
    """A replay's forecast shows in the tables, so nothing else tells that the receiver will not get it."""
    served = {each.run.name for parcel in parcels for each in parcel.contents if not each.is_stale}
    for run in share.own:
        if run.replay_at or run.name in served or share.delivery.kind != "day_ahead":
            continue
        with suppress(StoreError):  # `parcels_of` has told of it
            if is_only_replayed(run, day := run.site.due_day(run.now())):
                done.warnings[run.name].append(
                    f"The forecast for {day} is only a replay's, which no live run sends to {share.delivery.label}. "
                    "Run `loadfc run`."
                )
