"""Works out from the store which forecasts a delivery or an export contains, and which files have not arrived."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import partial

import numpy as np
import pandas as pd

from loadfc.errors import LoadfcError
from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.numerics.metrics import LEVELS
from loadfc.site import LONGEST_HORIZON_DAYS, Site
from storage.published import PRECEDENCE_COLUMNS, counted_issue, latest_intervals, newest_issue
from storage.records.deliveries import Attempts, attempts_at
from tasks.run.context import SiteRun
from tasks.settings.deliveries import Delivery
from tasks.timeouts import with_store_timeout
from tasks.totals.members import UPDATE_IS_OLD_AFTER

BOUNDS = tuple(f"{side}_{level}" for level in LEVELS for side in ("lower", "upper"))
_COLUMNS = (
    *("kind", "target_date", "target_start", "interval_minutes", "status", "load_mw", "override_mw"),
    *("error_correlation", "is_set", *PRECEDENCE_COLUMNS),
    *(f"{bound}_mw" for bound in BOUNDS),
)


@dataclass(frozen=True, eq=False)
class IssuedDay:
    """One delivery day of a site or total. If its rows are of several issues, the times are those of the newest."""

    run: SiteRun
    day: date
    issued_at: pd.Timestamp
    published_at: pd.Timestamp
    rows: pd.DataFrame = field(repr=False)
    is_stale: bool = False  # it substitutes for a newer issue that is due

    @classmethod
    def of(cls, run: SiteRun, day: date, rows: pd.DataFrame) -> "IssuedDay":
        return cls(run, day, rows["issued_at"].iloc[-1], rows["published_at"].iloc[-1], rows)

    @property
    def is_incomplete(self) -> bool:
        return bool(self.run.members) and bool((self.rows["sites_missing"] > 0).any())

    @property
    def met_gate(self) -> bool:
        return bool(self.rows["before_gate"].iloc[0])

    @property
    def is_gate_open(self) -> bool:
        return bool(self.run.now() <= self.run.site.gate_for(self.day))


def gate_forecast(run: SiteRun, day: date) -> IssuedDay | None:
    """Return what `gate_forecasts` or `gate_totals` holds for the day."""
    rows = counted_issue(_stored(run, "day_ahead", day, LONGEST_HORIZON_DAYS, last_day=day))
    return IssuedDay.of(run, day, rows) if rows["before_gate"].any() else None


def latest_forecast(run: SiteRun, day: date) -> IssuedDay | None:
    """Return the newest row for each interval of the day, as `latest_forecasts` does for a site."""
    rows = _stored(run, None, day, LONGEST_HORIZON_DAYS, last_day=day)
    # A total that is published again replaces its whole issue, which may have had shorter intervals.
    newest = rows.groupby(["kind", "issued_at"])["published_at"].transform("max")
    rows = latest_intervals(rows[rows["published_at"] == newest])
    return IssuedDay.of(run, day, rows) if len(rows) else None


def days_to_deliver(run: SiteRun, kind: ForecastKind, *, by_day: bool) -> list[IssuedDay]:
    """Return the issue that counts for each day from the one that is due.

    Unless each day has its own file (`by_day`), only the days that the newest issue covers are included. A replay of
    an earlier time also sees later issues, so that it never replaces one of them with an older one.
    """
    now = run.now()
    today = run.site.market_date(now)
    first_day = run.site.due_day(now) if kind == "day_ahead" else today
    rows = _stored(run, kind, first_day, run.site.horizon_days if kind == "day_ahead" else 0)
    rows = rows[rows["replayed"] == (run.replay_at is not None)]  # live runs and replays deliver only their own kind
    dates = rows["target_date"].to_numpy("datetime64[D]")
    days = np.unique(dates if by_day else newest_issue(rows)["target_date"].to_numpy("datetime64[D]")).tolist()
    return [
        IssuedDay.of(run, day, counted_issue(rows[dates == np.datetime64(day)]))
        for day in days
        if not by_day or day <= today + timedelta(days=run.site.horizon_days)
    ]


def judged_at(days: list[IssuedDay], kind: ForecastKind) -> pd.Timestamp:
    """Return the time at which a file should be complete: now, or the issue time if its newest issue came early."""
    sites = ((each.run.site, each.issued_at) for each in days if kind == "day_ahead")
    return max([days[0].run.now(), *(site.issue_at(site.market_date(issued_at)) for site, issued_at in sites)])


def with_stale_marked(days: list[IssuedDay], kind: ForecastKind, file_day: date | None) -> list[IssuedDay]:
    """Mark the days in one file whose issue is older than the one that is due. `file_day` is the file's only day."""
    as_of = judged_at(days, kind)

    def fresh_from(site: Site) -> pd.Timestamp:
        if kind == "intraday":
            return as_of - UPDATE_IS_OLD_AFTER
        return site.market_at(min(site.due_day(as_of), file_day or date.max) - timedelta(days=1))

    return [replace(each, is_stale=each.issued_at < fresh_from(each.run.site)) for each in days]


def _stored(
    run: SiteRun, kind: ForecastKind | None, first_day: date, lead_days: int, last_day: date | None = None
) -> pd.DataFrame:
    columns = (*_COLUMNS, "sites_missing") if run.members else _COLUMNS
    since = run.site.market_at(first_day - timedelta(days=lead_days))
    until = last_day and run.site.market_at(last_day + timedelta(days=1))
    rows = run.store.versions(run.forecast_table, since, columns, until=until, day_ahead=kind == "day_ahead")
    rows = run.site.supply.keep(rows)
    is_wanted = rows["target_date"].between(pd.Timestamp(first_day), pd.Timestamp(last_day or date.max))
    return rows[is_wanted & (rows["kind"] == kind) if kind else is_wanted]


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
                days[run.name] = with_store_timeout(partial(read, run))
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
