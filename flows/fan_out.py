"""Runs the same steps for each of a flow's sites, then tells the operator how they went."""

from collections.abc import Callable, Container
from dataclasses import replace

from prefect import get_run_logger
from prefect.client.schemas.objects import State
from prefect.runtime import deployment, flow_run
from prefect.states import Cancelled, Completed, Failed

from flows.flow_runs import REFUSED, is_on_schedule
from flows.precedence import SkippedError, in_turn
from flows.site_task import STATE_NAMES, SitesFailedError, SiteSteps, UnfinishedError, tally
from flows.workers import spread
from loadfc.errors import InputError, LoadfcError
from loadfc.forecasting.status import STATUSES
from storage.maintenance.retirement import retire
from storage.store import Store
from tasks.add_up import add_up
from tasks.artifacts import show_run
from tasks.deliver import deliver, keep_delivering
from tasks.notify import heartbeat, notify
from tasks.run.context import SiteResult, SiteRun, make_site_runs, worst_first
from tasks.run.deadline import GATE_FLOWS
from tasks.settings.settings import Settings
from tasks.settings.settings_file import settings_for_run

SKIPPED = "Skipped"
_SITES_NAMED = 10
_PUBLISHING_FLOWS = (*GATE_FLOWS, "intraday")


def run_sites(
    steps: SiteSteps,
    config: str,
    sites: list[str] | None,
    as_of: str | None,
    afterwards: Callable[[Settings, list[SiteRun], list[SiteResult]], list[SiteResult]] | None = None,
) -> State:
    """The flow's final state. One site's failure fails the flow, but only after every other site has had its turn."""
    try:
        settings = settings_for_run(config, sites if is_on_schedule() else None)
        try:
            site_runs = make_site_runs(settings, sites, as_of, flow_run.id or "", flow_run.flow_name or "")
        except InputError as error:  # whoever typed a wrong site or time sees this
            return Failed(name=REFUSED, message=str(error), data=error)
        store = Store.open(settings.store)
        publishes = site_runs[0].flow in _PUBLISHING_FLOWS
        with in_turn(site_runs):
            results = spread(steps, site_runs, settings)
            # Totals and deliveries read the store too, and may hang where a site did.
            told = results if publishes and any(isinstance(each.error, UnfinishedError) for each in results) else []
            problems = notify(store, settings, site_runs, told) if told else []
            if publishes:
                results = deliver(settings, site_runs, add_up(settings, site_runs, results))
        problems += notify(store, settings, site_runs, results, told) + heartbeat(settings, site_runs, results)
        results = _warned(results, problems)
        results = _warned(results, list(filter(None, [store.views_fault])))
        results = show_run(settings, site_runs, results)
        if publishes and (later := keep_delivering(settings, site_runs, results)) != results:
            results = _warned(later, notify(store, settings, site_runs, later, told=results))
        retire(path for result in results for path in result.merged_files)
        if afterwards:
            results = afterwards(settings, site_runs, results)
    except SkippedError as error:
        return Cancelled(name=SKIPPED, message=str(error))
    except LoadfcError as error:  # the flow's hook tells of it
        return Failed(message=str(error), data=error)
    return _final_state(results, settings.totals)


def _warned(results: list[SiteResult], problems: list[str]) -> list[SiteResult]:
    """With what went wrong for the run as a whole among the last one's warnings, so that it is printed last."""
    for problem in problems:
        get_run_logger().warning("%s", problem)
    return [*results[:-1], replace(results[-1], warnings=(*results[-1].warnings, *problems))]


def _final_state(results: list[SiteResult], totals: Container[str]) -> State:
    ordered = worst_first(results)
    by_noun = {
        noun: [each for each in results if (each.site in totals) == (noun == "total")] for noun in ("site", "total")
    }
    counts = " ".join(tally(own, noun) for noun, own in by_noun.items() if own)
    worst = ordered[0]
    if not worst.error:
        name = STATE_NAMES[max((result.status for result in results), key=STATUSES.index)]
        return Completed(name=name, message=worst.summary if len(results) == 1 else counts, data=results)
    names = [result.site for result in ordered if result.standing == worst.standing][:_SITES_NAMED]
    message = f"{counts} {worst.standing.capitalize()}: {', '.join(names)}. {worst.error}"
    if not worst.is_known_failure:
        return Failed(message=message, data=SitesFailedError(message, results))
    # On a schedule, red is kept for what is new. A program that called the flow still gets its exception.
    if deployment.id and not all(result.error for result in results):
        return Completed(name="StillFailing", message=message, data=results)
    return Failed(name="StillFailing", message=message, data=SitesFailedError(message, results))
