"""One site's share of a run: all that a worker process needs, and what it reports back."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from pathlib import Path

import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_name
from loadfc.errors import InputError, LoadfcError
from loadfc.forecasting.status import Status
from loadfc.site import Site
from storage.files.atomic import StoreError
from storage.records.alerts import Alert
from storage.records.forecasts import was_live
from storage.records.inputs import is_inherited
from storage.store import SiteStore, Store
from storage.tables import INPUT_TABLES
from tasks.run.deadline import Deadline
from tasks.settings.settings import AlertSettings, Settings, SiteSettings
from tasks.sources.base import Request, Source
from tasks.sources.http.client import Client

STANDINGS = ("failed", "still failing", "fallback", "degraded", "done")  # the worst first
_EARLIEST_YEAR = 1971
_FEWEST_SITES_OF_A_FLEET = 6


@dataclass(frozen=True)
class SiteRun:
    """What every step is given: the site, its sources and store, and the run's clock."""

    name: str
    site: Site
    sources: dict[InputKind, Source] = field(repr=False)
    backups: dict[InputKind, tuple[Source, ...]] = field(repr=False)
    folder: Path
    store: SiteStore
    client: Client
    alerts: AlertSettings
    run_id: str
    started_at: pd.Timestamp
    replay_at: pd.Timestamp | None  # the time given with --as-of
    site_count: int  # of the whole run
    in_fleet: bool  # one of so many sites that the run is about throughput
    settings_fault: str | None
    flow: str = ""
    deadline: Deadline = field(default_factory=Deadline)
    # The alerts that the site's steps changed or left with a notice due, by id. The flow tells once every site is done.
    outbox: dict[str, Alert] = field(default_factory=dict, repr=False, compare=False)
    warnings: list[str] = field(default_factory=list, repr=False, compare=False)  # of its steps, for its result
    unstored: dict[str, str | None] = field(default_factory=dict, repr=False, compare=False)  # see `storing`
    workers_fault: str | None = None  # why the site does not run where the settings say
    members: tuple[str, ...] = ()  # of a total: the sites that it adds up

    def now(self) -> pd.Timestamp:
        """The real clock in the site's zone, or the replay's."""
        return self.replay_at or pd.Timestamp.now("UTC").floor("s").tz_convert(self.site.timezone)

    def is_dry_run(self) -> bool:
        """Whether this is a replay for a site in live service, whose alerts and heartbeat it must leave alone."""
        stores = (replace(self.store, name=name) for name in self.members or (self.name,))
        return self.replay_at is not None and any(was_live(store, self.started_at, "day_ahead") for store in stores)

    @contextmanager
    def storing(self, what: str) -> Iterator[None]:
        """Around a write that no forecast needs. If it fails, the steps go on, and `source_error` opens."""
        self.unstored.setdefault(what, None)
        try:
            yield
        except StoreError as error:
            self.unstored[what] = str(error)

    def request(self, series: InputKind, first_day: date, last_day: date) -> Request:
        established = self.store.has_rows(INPUT_TABLES[kind_name(series)])
        # A feed infers nothing, so for it the store need not be read.
        inherited = not self.sources[series].windowed and is_inherited(self.store, series)
        return replace(self.plain_request(series, first_day, last_day), established=established, inherited=inherited)

    def plain_request(self, series: InputKind, first_day: date, last_day: date) -> Request:
        """For a series that has been read before, without a look at the store."""
        start, end = (self.site.at(day).to_pydatetime() for day in (first_day, last_day + timedelta(days=1)))
        return Request(kind_name(series), self.site, start, end, self.started_at.to_pydatetime(), self.folder, True)


@dataclass(frozen=True)
class SiteResult:
    """How one site's share went."""

    site: str
    summary: str = ""
    warnings: tuple[str, ...] = ()
    error: LoadfcError | None = None
    published: bool = False
    issued_at: pd.Timestamp | None = None  # of the forecast that it published
    retune_due: bool = False
    merged_files: tuple[Path, ...] = ()
    status: Status = "ok"  # of the forecast, or `degraded` while a critical alert is open
    alerts: tuple[Alert, ...] = ()  # the open ones
    outbox: tuple[Alert, ...] = ()
    is_known_failure: bool = False  # the last run of this flow failed in the same way
    ran_on: str = ""  # the machine and the process
    ran_in: str = ""  # its task run, which may be a batch's; empty if that never ended

    @property
    def standing(self) -> str:
        """One of `STANDINGS`."""
        if self.error:
            return "still failing" if self.is_known_failure else "failed"
        return "done" if self.status == "ok" else self.status

    @property
    def remarks(self) -> list[str]:
        """The open alerts, the critical ones first, and then the warnings."""
        alerts = sorted(self.alerts, key=lambda alert: alert.severity != "critical")
        return [
            *(f"{alert.severity}: {alert.code}: {alert.message}" for alert in alerts),
            *(f"warning: {warning}" for warning in self.warnings),
        ]


def worst_first(results: list[SiteResult]) -> list[SiteResult]:
    return sorted(results, key=lambda result: (STANDINGS.index(result.standing), not result.alerts))


def make_site_runs(
    settings: Settings, names: list[str] | None, as_of: str | None = None, run_id: str = "", flow: str = ""
) -> list[SiteRun]:
    """A `SiteRun` for each named site. The store is not touched."""
    store = Store(settings.store.resolve())
    client = Client(settings.fetch, store.raw_folder, run_id)
    started_at = pd.Timestamp.now("UTC").floor("s")
    selected = settings.select(names)

    def site_run(chosen: SiteSettings) -> SiteRun:
        replay_at = _replay_time(chosen.site, as_of) if as_of else None
        deadline = Deadline.of_run(flow, chosen.site, replay_at or started_at)
        return SiteRun(
            name=chosen.name,
            site=chosen.site,
            sources=chosen.sources,
            backups=chosen.backups,
            folder=settings.path.parent,
            store=replace(store.site(chosen.name), sets_aside=bool(flow), due_at=deadline.due_at),
            client=client,
            alerts=settings.alerts,
            run_id=run_id,
            flow=flow,
            deadline=deadline,
            started_at=started_at,
            replay_at=replay_at,
            site_count=len(selected),
            in_fleet=len(selected) >= _FEWEST_SITES_OF_A_FLEET,
            settings_fault=settings.fault,
        )

    return [site_run(chosen) for chosen in selected]


def make_total_runs(settings: Settings, site_runs: list[SiteRun]) -> list[SiteRun]:
    """A `SiteRun`, with no sources, for each total that has one of these sites. Its tables go by the total's name."""
    by_name, runs = {run.name: run for run in site_runs}, []
    for total in settings.totals.values():
        if like := next((by_name[name] for name in total.sites if name in by_name), None):
            runs.append(
                replace(
                    like,
                    name=total.name,
                    site=total.site,
                    sources={},
                    backups={},
                    store=replace(like.store, name=total.name),
                    outbox={},
                    warnings=[],
                    unstored={},
                    members=total.sites,
                    replay_at=like.replay_at and total.site.instant(like.replay_at),
                )
            )
    return runs


def _replay_time(site: Site, text: str) -> pd.Timestamp:
    try:
        when = pd.to_datetime(text, format="ISO8601")
        if not text[0].isdigit() or when.year < _EARLIEST_YEAR:
            raise ValueError(text)
        return site.instant(when)
    except ValueError:
        raise InputError(
            f"{text!r} is not a time. Write it like 2025-01-16T09:00, with an offset if you like."
        ) from None
