"""The first step of a run with `[meters]`. It comes before the stages, because it decides which sites there are."""

from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from math import inf
from operator import attrgetter
from pathlib import Path

import pandas as pd

from loadfc.errors import LoadfcError
from loadfc.timekeeping.clock import day_number
from storage.files.atomic import StoreError
from storage.files.locks import LockedError
from storage.records.forecasts import was_live
from storage.records.meter_versions import Arrival
from storage.records.meters import damaged_files, meters_lock, read_contract_versions, read_contracts
from storage.store import SiteStore, Store
from storage.tables import CONTRACTS, FORECASTS, METER_LOADS
from tasks.fetch.chunks import LONGEST_INTRADAY_TIMEOUT_SECONDS, SHORTEST_TIMEOUT_SECONDS
from tasks.fetch.meters.contracts import imply_contracts, store_contracts
from tasks.fetch.meters.outcome import MetersOutcome, report_outcome
from tasks.fetch.meters.progress import Progress, load_progress, save_progress
from tasks.fetch.meters.readings import ReadingsImport
from tasks.run.context import SiteRun
from tasks.run.flow_kinds import BACKFILL, NO_FLOW, OUTLOOK, RETUNE, WATCHDOG, FlowKind
from tasks.run.meter_sites import template_run
from tasks.run.precedence import SkippedError
from tasks.run.results import reportable_error
from tasks.run.state import RefusedError, Run, checked_site_runs, open_run, settings_for_run
from tasks.run.workers import Chunk, Workers
from tasks.settings.ownership import claim_meters
from tasks.settings.settings import MeterSettings, Settings
from tasks.settings.settings_file import parse_settings
from tasks.sources.meter_load import has_meters
from tasks.sources.sql.source import SqlSource

# Of the run's time. The other sources have until `SOURCES_SHARE`.
_CONTRACTS_SHARE, _READINGS_SHARE = 0.15, 0.4
_MOST_REREAD_DAILY = 2_000_000  # readings


def open_run_with_meters(
    flow: FlowKind, config: str, sites: list[str] | None, as_of: str | None, *, run_id: str | None, is_scheduled: bool
) -> Run:
    """Like `open_run`, but first read the meters if the run needs them."""
    opened = partial(open_run, flow, config, as_of=as_of, run_id=run_id, is_scheduled=is_scheduled)
    before = settings_for_run(Path(config).expanduser().absolute(), None, is_scheduled)
    known = {name for name, each in before.sites.items() if has_meters(each.sources)}
    is_wanted = not sites or any(name in known or name not in before.sites for name in sites)
    is_wanted = is_wanted or bool(damaged_files(before.store, CONTRACTS))  # or a total could lack sites unnoticed
    if not (before.meters and is_wanted and (flow.publishes or flow in (BACKFILL, OUTLOOK, RETUNE) or not known)):
        return opened(sites)
    if as_of and before.sites:
        checked_site_runs(before, [name for name in sites or () if name in before.sites], as_of, flow)
    try:
        template = template_run(before, as_of, flow)
    except LoadfcError as error:
        raise RefusedError(str(error)) from None
    outcome = read_meters(before, template)
    after = parse_settings(before.text, before.path)
    if (failure := outcome.contracts_error or outcome.error) and not after.sites:
        raise failure
    if sites and is_scheduled:
        sites = _scheduled_sites(sites, before, after, flow)
    run = opened(sites)
    found = run.settings.sites.keys() - before.sites.keys() - {each.name for each in run.sites}
    run.found = {name for name in found if run.sites[0].delivery_day() in run.settings.sites[name].site.supply}
    report_outcome(run, outcome)
    return run


def _scheduled_sites(names: list[str], before: Settings, after: Settings, flow: FlowKind) -> list[str]:
    """Bring a schedule's list up to date, which the service does only a moment later."""
    assert after.meters
    left = set(read_contract_versions(after.store)["site"]).difference(after.sites)
    if not (names := [name for name in names if name not in left]):
        raise SkippedError("The run's sites no longer have any contract.")
    schedule = attrgetter("site.market_zone", "site.issue_time", "site.gate")
    usual = schedule(after.meters.template)
    alike = [name for name, each in after.sites.items() if has_meters(each.sources) and schedule(each) == usual]
    new, old = ([name for name in alike if (name in before.sites) == was_known] for was_known in (False, True))
    # A run that was limited to some of these sites stays so.
    return [*names, *new] if flow.has_gate and old and set(old) <= set(names) else names


def with_meters_read(settings: Settings) -> Settings:
    """Bring the stored meters up to date outside a run, and return the settings with their sites."""
    if not settings.meters:
        return settings
    outcome = read_meters(settings, template_run(settings, None, NO_FLOW))
    if error := outcome.contracts_error or outcome.error:
        raise error
    return parse_settings(settings.text, settings.path, store=settings.store)


def read_meters(settings: Settings, template: SiteRun) -> MetersOutcome:
    """Read both sources in a worker process, which can be killed and which returns its memory."""
    Store.open(settings.store)
    claim_meters(settings)
    outcomes = []

    def on_result(key: str, ran_on: str, result: MetersOutcome | LoadfcError) -> None:
        outcomes.append(MetersOutcome(result) if isinstance(result, LoadfcError) else result)

    items = {template.name: (template, settings.meters)}
    work = partial(_work, not all(has_meters(each.sources) for each in settings.sites.values()))
    with closing(Workers(replace(settings, dask_scheduler=None), template.deadline, priority=0)) as workers:
        workers.submit(Chunk("files", work, items, template.deadline, on_result, lambda key, error: None))
        while workers.is_busy:
            workers.poll()
    return outcomes[0]


def _work(
    has_other_sites: bool, items: dict[str, tuple[SiteRun, MeterSettings]], on_start: Callable[[str], None]
) -> Iterator[tuple[str, MetersOutcome]]:
    for key, (run, settings) in items.items():
        outcome = MetersOutcome()
        try:
            with meters_lock(run.store.root, min(_seconds(run, _READINGS_SHARE), 3600)):
                _read(run, settings, outcome, partial(on_start, key), has_other_sites)
        except LockedError:
            outcome.error = LockedError("Another run is still reading or merging the meters. The next run tries again.")
        except Exception as error:
            outcome.error = reportable_error(error)
        progress = load_progress(run.store.root)
        outcome.faults = progress.faults
        with suppress(StoreError):  # the error is reported when the sites are read
            outcome.uncontracted = _uncontracted(run, progress) if settings.contracts else []
        outcome.uncontracted = [name for name in outcome.uncontracted if name not in outcome.contract_faults]
        yield key, outcome


def _read(
    run: SiteRun,
    settings: MeterSettings,
    outcome: MetersOutcome,
    on_progress: Callable[[], None],
    has_other_sites: bool,
) -> None:
    root = run.store.root
    # Every site needs these files, and the sources can replace their rows. The watchdog has time to decode them all.
    for path in damaged_files(root, CONTRACTS) + damaged_files(root, METER_LOADS, run.flow in (WATCHDOG, BACKFILL)):
        Store(root).move_aside(path, path.parents[1].name)
    before, versions = load_progress(root), read_contract_versions(root)
    now, as_of = int(pd.Timestamp.now("UTC").timestamp()), int(run.now().timestamp())
    stores = [replace(run.store, name=name) for name in set(versions["site"])]
    last_issue = _last_issue(stores, before.last_issue)
    if run.replay_at and any(was_live(store, run.started_at, day_ahead_only=True) for store in stores):
        as_of = now  # in live service, what a replay finds is as new as if a live run had found it
    arrival = Arrival(min(as_of, now), max(as_of, now), last_issue, run.site.delay)
    if settings.contracts:
        try:
            outcome.contract_faults = store_contracts(run, settings.contracts, arrival, _seconds(run, _CONTRACTS_SHARE))
        except Exception as error:
            outcome.contracts_error = reportable_error(error)
            if versions.empty:
                return
    forecast_meters = set(
        versions["meter"][versions["available_at"] <= pd.Timestamp(last_issue or 0, unit="s", tz="UTC")]
    )
    readings = ReadingsImport(run, settings, arrival, forecast_meters, on_progress)
    # A first import may take as long as it needs, if there is nothing to forecast without it.
    seconds = _seconds(run, _READINGS_SHARE) if before.spans or last_issue or has_other_sites else inf
    # Only a full read shows that a fault is gone, and brings the rows that it had kept out. A large source always has
    # some fault, and must not be read in full before each gate, unless the user has just accepted what was refused.
    is_accepted = day_number(run.now().date()) <= run.site.last_accepted_day("load")
    is_affordable = run.flow.is_for_tomorrow and (before.stored_count <= _MOST_REREAD_DAILY or is_accepted)
    is_full = run.flow == BACKFILL or (bool(before.faults) and (is_affordable or run.flow == RETUNE))
    # Unlike a file, a query can be revised without any sign of it.
    is_full |= run.flow == RETUNE and isinstance(settings.readings, SqlSource)
    progress = readings.store(before, seconds, is_full=is_full).model_copy(update={"last_issue": last_issue})
    outcome.rows_added = readings.added
    if not settings.contracts:
        imply_contracts(run, progress.spans, arrival)
    if progress != before:
        save_progress(root, progress)


def _seconds(run: SiteRun, share: float) -> float:
    seconds = max(run.deadline.seconds_left(share), SHORTEST_TIMEOUT_SECONDS)
    return min(seconds, LONGEST_INTRADAY_TIMEOUT_SECONDS) if run.flow.is_incremental else seconds


def _last_issue(stores: list[SiteStore], at_least: int | None) -> int | None:
    """A replay of the future does not count, or it would hide what comes in now."""
    since, now = pd.Timestamp(at_least or 0, unit="s", tz="UTC"), pd.Timestamp.now("UTC")
    for store in stores:
        issued = store.versions(FORECASTS, since, ("issued_at",))["issued_at"]
        since = max([since, *issued[issued <= now].nlargest(1)])
    return int(since.timestamp()) or None


def _uncontracted(run: SiteRun, progress: Progress) -> list[str]:
    contracted = set(read_contracts(run.store.root)["meter"])
    return [name for name in progress.current_meters() if name not in contracted]
