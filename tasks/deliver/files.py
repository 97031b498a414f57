"""Works out from the store which files a delivery consists of, and which of them have not arrived."""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date
from functools import partial

from loadfc.errors import LoadfcError
from storage.records.deliveries import Attempts, attempts_at
from tasks.deliver.days import IssuedDay, days_to_deliver, with_stale_marked
from tasks.run.context import SiteRun
from tasks.run.deadline import call_with_timeout
from tasks.run.state import STORE_TIMEOUT_SECONDS
from tasks.settings.deliveries import Delivery


@dataclass
class DeliveryFile:
    """One file or one POST."""

    site: str | None  # None if it holds all of the delivery's sites
    day: date | None  # None if it holds all of an issue's days
    attempts: dict[IssuedDay, Attempts] = field(default_factory=dict)  # for each day that it contains

    @property
    def contents(self) -> list[IssuedDay]:
        return list(self.attempts)

    @property
    def undelivered(self) -> dict[IssuedDay, Attempts]:
        return {issued: attempts for issued, attempts in self.attempts.items() if not attempts.delivered_at}

    @property
    def failures(self) -> int:
        return min((attempts.failures for attempts in self.undelivered.values()), default=0)

    def is_due(self, delivery: Delivery) -> bool:
        """Every file is tried once. A day-ahead forecast is retried until its gate, and an update until the next."""
        return any(
            not attempts.failures or delivery.kind == "intraday" or issued.is_gate_open
            for issued, attempts in self.undelivered.items()
        )


def delivery_files(
    delivery: Delivery, own: list[SiteRun], everyone: dict[str, SiteRun]
) -> tuple[list[DeliveryFile], dict[str, LoadfcError]]:
    """Return the files that hold a forecast of the run's `own` sites, and the errors in reading the store by site."""
    by_site, by_day = delivery.to.has("site"), delivery.to.has("date")
    days: dict[str, dict[IssuedDay, Attempts]] = defaultdict(dict)
    errors = {}

    def read(run: SiteRun) -> dict[IssuedDay, Attempts]:
        return {
            each: attempts_at(run.store, delivery.delivery_id, each.day, each.issued_at, each.published_at)
            for each in days_to_deliver(run, delivery.kind, by_day=by_day)
        }

    def read_all(runs: list[SiteRun]) -> None:
        for run in runs:
            try:
                days[run.name] = call_with_timeout(STORE_TIMEOUT_SECONDS, partial(read, run))
            except LoadfcError as error:
                errors[run.name] = error

    read_all(own)
    own_days = {each.day for issued in days.values() for each in issued}
    if not by_site and not all(attempts.delivered_at for issued in days.values() for attempts in issued.values()):
        read_all([everyone[name] for name in set(delivery.sites).difference(run.name for run in own)])
    files: dict[tuple[str | None, date | None], DeliveryFile] = {}
    for name in delivery.sites:
        for issued, attempts in days[name].items():
            if not by_day or issued.day in own_days:
                key = (name if by_site else None, issued.day if by_day else None)
                files.setdefault(key, DeliveryFile(*key)).attempts[issued] = attempts
    for file in files.values():
        marked = with_stale_marked(file.contents, delivery.kind, file.day)
        file.attempts = dict(zip(marked, file.attempts.values(), strict=True))
    return list(files.values()), errors
