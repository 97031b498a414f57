"""What a delivery owes: the forecasts that stand, against the attempts that are recorded."""

from collections import defaultdict
from dataclasses import dataclass, field
from datetime import date

from storage.files.atomic import StoreError
from storage.records.deliveries import Attempts, attempts_at
from tasks.delivery.standing import IssuedDay, standing_days, with_stale_marked
from tasks.run.context import SiteRun
from tasks.settings.deliveries import Delivery


@dataclass
class Parcel:
    """One file, or one POST."""

    site: str | None  # None if it holds all the delivery's sites
    day: date | None  # None if it holds all of an issue's days
    contents: list[IssuedDay] = field(default_factory=list)
    undelivered: dict[IssuedDay, Attempts] = field(default_factory=dict)

    @property
    def failures(self) -> int:
        return min((attempts.failures for attempts in self.undelivered.values()), default=0)

    def is_owed(self, delivery: Delivery) -> bool:
        """Everything is tried once. A day-ahead forecast is tried again until its gate, an update while it stands."""
        return any(
            not attempts.failures
            or delivery.kind == "intraday"
            or issued.run.now() <= issued.run.site.gate_for(issued.day)
            for issued, attempts in self.undelivered.items()
        )


def parcels_of(
    delivery: Delivery, own: list[SiteRun], everyone: dict[str, SiteRun]
) -> tuple[list[Parcel], dict[str, str]]:
    """The parcels that hold a forecast of the run's `own` sites; and, by site, why the store could not be read."""
    by_site, by_day = delivery.to.has("site"), delivery.to.has("date")
    parcels: dict[tuple[str | None, date | None], Parcel] = {}
    standing: dict[str, dict[IssuedDay, Attempts]] = defaultdict(dict)
    faults = {}

    def read(run: SiteRun) -> None:
        try:
            standing[run.name] = {
                each: attempts_at(run.store, delivery.delivery_id, each.day, each.issued_at, each.published_at)
                for each in standing_days(run, delivery.kind, by_day=by_day)
            }
        except StoreError as error:
            faults[run.name] = str(error)

    for run in own:
        read(run)
    own_days = {each.day for days in standing.values() for each in days}
    if not by_site and not all(attempts.delivered_at for days in standing.values() for attempts in days.values()):
        for name in set(delivery.sites).difference(run.name for run in own):  # the file holds theirs too
            read(everyone[name])
    for name in delivery.sites:
        for issued, attempts in standing[name].items():
            if by_day and issued.day not in own_days:
                continue
            key = (name if by_site else None, issued.day if by_day else None)
            parcel = parcels.setdefault(key, Parcel(*key))
            parcel.contents.append(issued)
            if not attempts.delivered_at:
                parcel.undelivered[issued] = attempts
    for parcel in parcels.values():
        parcel.contents = with_stale_marked(parcel.contents, delivery.kind, parcel.day)
    return list(parcels.values()), faults
