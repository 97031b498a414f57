"""One site or total within a run: everything that a stage needs to work on it, in any process."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import cached_property
from pathlib import Path

import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_name
from loadfc.errors import InputError
from loadfc.site import Site
from storage.files.atomic import StoreError
from storage.records.forecasts import was_live
from storage.records.inputs import is_inherited
from storage.records.stations import has_stations
from storage.store import SiteStore, Store
from storage.tables import DAILY_FORECASTS, DAILY_TOTALS, FORECASTS, INPUT_TABLES, TOTAL_FORECASTS, Table
from tasks.run.deadline import Deadline
from tasks.run.flow_kinds import NO_FLOW, FlowKind
from tasks.run.results import FetchOutcome, SiteResult, reportable_error
from tasks.settings.settings import Settings, SiteSettings
from tasks.sources.base import Request, Source
from tasks.sources.http.client import Client

_EARLIEST_YEAR = 1971


@dataclass(eq=False)
class SiteRun:
    name: str
    site: Site
    sources: dict[InputKind, Source] = field(repr=False)
    backups: dict[InputKind, tuple[Source, ...]] = field(repr=False)
    folder: Path  # relative input paths start here
    store: SiteStore
    client: Client
    flow: FlowKind
    run_id: str
    started_at: pd.Timestamp
    replay_at: pd.Timestamp | None  # the time given with --as-of
    deadline: Deadline
    settings_id: str  # distinguishes settings files that share a store
    has_notify_addresses: bool
    result: SiteResult
    fetched: dict[InputKind, FetchOutcome] = field(default_factory=dict)
    members: tuple[str, ...] = ()  # the sites that a total adds up

    def now(self) -> pd.Timestamp:
        """Return the replay time, or else the real time in the site's zone."""
        return self.replay_at or pd.Timestamp.now("UTC").floor("s").tz_convert(self.site.timezone)

    def delivery_day(self) -> date:
        """Return the day whose day-ahead forecast this run is responsible for."""
        if self.flow.has_gate and self.result.issued_at:
            return self.site.market_date(self.result.issued_at) + timedelta(days=1)
        now = self.now()
        return self.site.market_date(now) + timedelta(days=1) if self.flow.is_for_tomorrow else self.site.due_day(now)

    @property
    def forecast_table(self) -> Table:
        return TOTAL_FORECASTS if self.members else FORECASTS

    @property
    def daily_table(self) -> Table:
        return DAILY_TOTALS if self.members else DAILY_FORECASTS

    @cached_property
    def is_dry_run(self) -> bool:
        """True for a replay of a site in live service. It must not store alerts, deliver or call the heartbeat."""
        return self.replay_at is not None and self.was_live(self.started_at, day_ahead_only=True)

    def was_live(self, at: pd.Timestamp, *, day_ahead_only: bool = False) -> bool:
        """Return True if the site, or any site of a total, was in live service at that time."""
        stores = (replace(self.store, name=name) for name in self.members or (self.name,))
        return any(was_live(store, at, day_ahead_only=day_ahead_only) for store in stores)

    def renamed(self, name: str) -> "SiteRun":
        """Return a context with this run's clock for another name in the store, without sources."""
        store = replace(self.store, name=name, warnings=[])
        return replace(self, name=name, sources={}, backups={}, fetched={}, store=store, result=SiteResult(name))

    @contextmanager
    def isolating_errors(self) -> Iterator[None]:
        """Record any exception as this site's failure, so that it does not affect the other sites."""
        try:
            yield
        except Exception as error:
            reportable = reportable_error(error)
            self.result.error = self.result.error or reportable
        finally:
            self.result.warn(*self.store.warnings)

    @contextmanager
    def optional_write(self, what: str) -> Iterator[None]:
        """Wrap a write that the forecast does not depend on. If it fails, the run continues and raises an alert."""
        self.result.write_errors.setdefault(what, None)
        try:
            yield
        except StoreError as error:
            self.result.write_errors[what] = error

    def request(self, series: InputKind, first_day: date, last_day: date) -> Request:
        """Return a request for these days that tells the source what is already stored."""
        established = self.store.has_rows(INPUT_TABLES[kind_name(series)])
        # Only the file reader makes inferences that could differ from those of the first release.
        is_file = not self.sources[series].windowed
        return replace(
            self.repeat_request(series, first_day, last_day),
            established=established,
            inherited=is_file and is_inherited(self.store, series),
            has_stations=is_file and has_stations(self.store, series, self.now()),
        )

    def repeat_request(self, series: InputKind, first_day: date, last_day: date) -> Request:
        """Return a request for a series that has been read before. This does not read the store."""
        start, end = (self.site.at(day).to_pydatetime() for day in (first_day, last_day + timedelta(days=1)))
        now = self.started_at.to_pydatetime()
        request = Request(kind_name(series), self.site, now, established=True, start=start, end=end, folder=self.folder)
        # A run that publishes nothing has the time to find the revisions that no `updated_at` shows.
        return replace(request, refetch=not self.flow.publishes, replay_at=self.replay_at)


def make_site_runs(
    settings: Settings, names: list[str] | None, as_of: str | None = None, run_id: str = "", flow: FlowKind = NO_FLOW
) -> list[SiteRun]:
    """Return a `SiteRun` for each named site, or for all. This does not touch the store."""
    store = Store(settings.store.resolve())
    client = Client(settings.fetch, store.raw_folder)
    started_at = pd.Timestamp.now("UTC").floor("s")
    # The path is relative, so that the id survives moving the whole project.
    settings_id = hashlib.sha256(os.fsencode(os.path.relpath(settings.path.resolve(), store.folder))).hexdigest()[:12]

    def site_run(chosen: SiteSettings) -> SiteRun:
        replay_at = parse_time(chosen.site, as_of) if as_of else None
        deadline = Deadline.of_run(flow, chosen.site, replay_at or started_at)
        return SiteRun(
            name=chosen.name,
            site=chosen.site,
            sources=chosen.sources,
            backups=chosen.backups,
            folder=settings.path.parent,
            store=replace(store.site(chosen.name), sets_aside=flow is not NO_FLOW, due_at=deadline.due_at),
            client=client,
            flow=flow,
            run_id=run_id,
            started_at=started_at,
            replay_at=replay_at,
            deadline=deadline,
            settings_id=settings_id,
            has_notify_addresses=bool(settings.alerts.notify),
            result=SiteResult(chosen.name),
        )

    return [site_run(chosen) for chosen in settings.select(names)]


def make_total_runs(settings: Settings, site_runs: list[SiteRun]) -> list[SiteRun]:
    """Return a `SiteRun` for each total that includes one of these sites."""
    by_name, total_runs = {run.name: run for run in site_runs}, []
    for total in settings.totals.values():
        if members := [by_name[name] for name in total.sites if name in by_name]:
            run = members[0].renamed(total.name)
            run.site, run.members, run.result.is_total = total.site, total.sites, True
            if run.replay_at:  # without an offset, --as-of is a different instant in each time zone
                run.replay_at = total.site.instant(max(member.now() for member in members))
            total_runs.append(run)
    return total_runs


def parse_time(site: Site, text: str) -> pd.Timestamp:
    """Read a time that a user gave. Without an offset, it is the site's local time."""
    try:
        when = pd.to_datetime(text, format="ISO8601")
        if not text[0].isdigit() or when.year < _EARLIEST_YEAR:
            raise ValueError(text)
        return site.instant(when)
    except ValueError:
        raise InputError(f"{text!r} is not a time. Write it like 2025-01-16T09:00. An offset is optional.") from None
