"""The deployments for a settings file, and their schedules. Sites that share a schedule share a deployment."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from datetime import date, datetime, time, timedelta
from typing import Any

from prefect import Flow
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
from prefect.deployments.runner import RunnerDeployment
from prefect.schedules import Cron, Interval, Schedule
from prefect.types.entrypoint import EntrypointType

from flows.acknowledge import acknowledge
from flows.backfill import backfill
from flows.daily import day_ahead
from flows.intraday import intraday
from flows.outlook import outlook
from flows.override import override
from flows.retune import retune
from flows.upkeep import upkeep
from flows.watchdog import watchdog
from loadfc.data.inputs import assemble, known_history
from loadfc.errors import LoadfcError
from loadfc.site import Site
from storage.files.layout import slug
from storage.records.inputs import read_series
from tasks.fetch.ingest import Ingest
from tasks.run.context import SiteRun
from tasks.sources.meter_load import has_meters

FORM_FLOWS: tuple[Flow, ...] = (acknowledge, override)  # each gets one deployment for all sites, without a schedule
_RETUNE_CRON = "30 0 1 * *"
_UPKEEP_TIME = time(3, 20)
_OUTLOOK_AFTER_GATE = timedelta(minutes=70)  # on Sundays
_WATCHDOG_MARGIN = timedelta(minutes=20)
DEFAULT_INTRADAY_MINUTES = 30  # between the intraday runs of a site whose resolution is not known
_ONE_AT_A_TIME = ConcurrencyLimitConfig(limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW)


def deployments_for(
    site_runs: list[SiteRun], config: str, tag: str, resolutions: Mapping[str, int | None]
) -> Iterator[RunnerDeployment]:
    """Yield the deployments for these sites. `resolutions` has each site's `resolution_minutes`."""

    def deployment(
        flow: Flow, name: str, group: list[SiteRun], schedule: Schedule | None, **more: Any
    ) -> RunnerDeployment:
        return RunnerDeployment.from_flow(
            flow,
            name=slug(group[0].name) if len(group) == 1 else name,
            schedules=[schedule] if schedule else [],
            parameters={"config": config, **({"sites": [run.name for run in group]} if group else {}), **more},
            tags=[tag],
            paused=False,
            concurrency_limit=_ONE_AT_A_TIME if flow is intraday else None,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )

    for name, group in _grouped(site_runs, market_schedule_name).items():
        site = group[0].site
        yield deployment(day_ahead, name, group, _daily(site.issue_time, site))
        yield deployment(watchdog, name, group, _daily(watchdog_time(site), site), rescue=True)
        # The month must have begun at every site, and a market's sites may be in several zones.
        westernmost = max((run.site for run in group), key=lambda each: each.at(date(2025, 1, 1)))
        yield deployment(retune, name, group, Cron(_RETUNE_CRON, timezone=westernmost.timezone), only_if_due=True)
        yield deployment(upkeep, name, group, _daily(_UPKEEP_TIME, site))
        yield deployment(backfill, name, group, None)
    minutes = {name: known or DEFAULT_INTRADAY_MINUTES for name, known in resolutions.items()}
    for name, group in _grouped(
        site_runs, lambda run: f"{_zone_name(run.site.timezone)} every {minutes[run.name]} min"
    ).items():
        site, step = group[0].site, timedelta(minutes=minutes[group[0].name])
        midnight = site.at(group[0].now().date()).to_pydatetime()
        yield deployment(intraday, name, group, Interval(step, anchor_date=midnight, timezone=site.timezone))
    # One run has all the sites, since a total may span several markets. Without `outlook_months` it is only a form.
    weekly = [run for run in site_runs if run.site.outlook_months]
    yield deployment(outlook, form_deployment_name(tag), weekly, _weekly(weekly[0].site) if weekly else None)
    for flow in FORM_FLOWS:
        yield deployment(flow, form_deployment_name(tag), [], None)


def form_deployment_name(tag: str) -> str:
    """The name includes the store's tag, because several stores may share a Prefect server."""
    return f"all sites {tag}"


def watchdog_time(site: Site) -> time:
    """Return the time 20 minutes before the gate, or halfway from the issue time to the gate if that is later."""
    issue, gate = (datetime.combine(datetime(2000, 1, 2), clock) for clock in (site.issue_time, site.gate))
    return max(gate - _WATCHDOG_MARGIN, issue + (gate - issue) / 2).time()


def _grouped(site_runs: list[SiteRun], name_of: Callable[[SiteRun], str]) -> dict[str, list[SiteRun]]:
    groups = defaultdict(list)
    for run in site_runs:
        groups[name_of(run)].append(run)
    return groups


def market_schedule_name(run: SiteRun) -> str:
    """Name a site's daily schedule by its market zone, issue time and gate, such as "Europe-London 0900-1000"."""
    return f"{_zone_name(run.site.market_zone)} {run.site.issue_time:%H%M}-{run.site.gate:%H%M}"


def _zone_name(zone: str) -> str:
    return zone.replace("/", "-")


def _daily(clock: time, site: Site) -> Schedule:
    return Cron(f"{clock.minute} {clock.hour} * * *", timezone=site.market_zone)


def _weekly(site: Site) -> Schedule:
    clock = (datetime.combine(date(2000, 1, 2), site.gate) + _OUTLOOK_AFTER_GATE).time()
    return Cron(f"{clock.minute} {clock.hour} * * 0", timezone=site.market_zone)


def resolution_minutes(run: SiteRun) -> int | None:
    """Return the site's resolution from its settings, its stored load or its source. Return None if none has it."""
    if run.site.resolution:
        return run.site.resolution // timedelta(minutes=1)
    now = run.now()
    with suppress(LoadfcError):  # the site's own runs raise an alert
        load = read_series(run.store, "load", now - timedelta(days=7))
        if load.empty and not has_meters(run.sources):
            load = Ingest(run, "load").read(now.date() - timedelta(days=3), now.date())
        return known_history(assemble(run.site, {"load": load}), now, span_days=3).slot_minutes
    return None
