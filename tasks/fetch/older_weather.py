"""Fetches the older years of weather that an outlook takes as scenarios, for the sites whose weather is a feed."""

from dataclasses import replace
from datetime import timedelta
from functools import partial

from loadfc.long_term.long_history import WEATHER_DAYS
from tasks.fetch.chunks import fetch_days
from tasks.fetch.ingest import FEED_HISTORY
from tasks.fetch.stage import fetch_with
from tasks.run.state import Run


def fetch_older_weather(run: Run) -> str:
    """Fetch the years of observed weather that the daily runs do not need. Each month is requested only once."""
    fed = [each for each in run.sites if "weather" in each.sources and each.sources["weather"].windowed]
    if not fed:
        return "No site takes its weather from a feed."
    while run.workers.is_busy:  # the recent rows come first
        run.workers.poll()
    today = fed[0].now().date()
    weather_only = [replace(each, sources={"weather": each.sources["weather"]}, fetched={}) for each in fed]
    fetch_with(run, weather_only, partial(fetch_days, today - timedelta(days=WEATHER_DAYS), today - FEED_HISTORY))
    while run.workers.is_busy:
        run.workers.poll()
    outcomes = [each.fetched["weather"] for each in weather_only]
    for site_run, outcome in zip(fed, outcomes, strict=True):
        if outcome.error:
            site_run.result.warn(f"Older weather could not be fetched, so the outlook has fewer years. {outcome.error}")
    return f"{sum(outcome.rows_added for outcome in outcomes):,} row(s) were added."
