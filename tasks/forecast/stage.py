"""The stages that forecast, each on chunks of sites in worker processes."""

from functools import partial

from tasks.forecast.day_ahead import forecast_day_ahead
from tasks.forecast.intraday import update_chunk
from tasks.run.context import SiteRun
from tasks.run.results import count_outcomes
from tasks.run.state import Run
from tasks.run.supply import has_work


def forecast(run: Run, sites: list[SiteRun] | None = None, *, only_if_better: bool = False) -> str:
    """Check each site's inputs, refit its model, and publish tomorrow's forecast."""
    sites = run.sites if sites is None else sites
    run.in_workers([*filter(has_work, sites)], partial(forecast_day_ahead, only_if_better=only_if_better))
    return count_outcomes([each.result for each in sites])


def update(run: Run) -> str:
    """Correct each site's remaining intervals with its newest readings, and publish the updates."""
    run.in_chunks([*filter(has_work, run.sites)], update_chunk)
    return count_outcomes([each.result for each in run.sites])
