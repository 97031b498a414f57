"""The stages that forecast, each on chunks of sites in worker processes."""

from datetime import timedelta
from functools import partial

from tasks.check import store_late_load
from tasks.forecast.day_ahead import forecast_day_ahead
from tasks.forecast.intraday import update_chunk
from tasks.forecast.revise import complete_publication
from tasks.run.context import SiteRun
from tasks.run.opinion_process import sharing_a_model
from tasks.run.results import count_outcomes
from tasks.run.state import Run
from tasks.run.supply import has_work

_SETTLED_AFTER_DAYS = 90


def forecast(run: Run, sites: list[SiteRun] | None = None, *, only_if_better: bool = False) -> str:
    """Check each site's inputs, refit its model, and publish tomorrow's forecast."""
    sites = run.sites if sites is None else sites
    step = partial(forecast_day_ahead, only_if_better=only_if_better)
    run.in_chunks([*filter(has_work, sites)], partial(sharing_a_model, step, run.workers.deadline))
    run.in_workers([*filter(_awaits_readings, sites)], store_late_load)
    return count_outcomes([each.result for each in sites])


def revise(run: Run) -> str:
    """Publish each site's current forecasts again, if its overrides have changed."""
    run.in_workers(run.sites, complete_publication)
    return count_outcomes([each.result for each in run.sites])


def update(run: Run) -> str:
    """Correct each site's remaining intervals with its newest readings, and publish the updates."""
    run.in_chunks([*filter(has_work, run.sites)], update_chunk)
    return count_outcomes([each.result for each in run.sites])


def _awaits_readings(run: SiteRun) -> bool:
    since = run.now().date() - timedelta(days=_SETTLED_AFTER_DAYS)
    return not has_work(run) and run.site.supply.within(since, _SETTLED_AFTER_DAYS + 1)
