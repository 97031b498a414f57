"""Runs `normalize` or `savings` for each site, straight from its input files."""

from argparse import Namespace
from collections.abc import Callable
from datetime import timedelta
from functools import partial

import pandas as pd

from deployments.cli.file_inputs import read_input
from deployments.cli.long_term.output import Output, Result
from loadfc.data.input_kinds import kind_name
from loadfc.data.inputs import Inputs, assemble
from loadfc.long_term.periods import period_of
from storage.records.portfolios import read_whole_portfolio
from tasks.check import stored_kinds
from tasks.fetch.ingest import FEED_HISTORY
from tasks.fetch.meters.stage import with_meters_read
from tasks.run.context import SiteRun, make_site_runs
from tasks.settings.ownership import check_feeds
from tasks.settings.settings_file import read_settings
from tasks.sources.meter_load import has_meters

_USED = ("load", "weather", "events", "drivers")


def for_each_site(
    arguments: Namespace,
    compute: Callable[[str, Inputs], Result],
    *,
    weather_before: timedelta = FEED_HISTORY,
    after: timedelta = timedelta(0),
) -> int:
    """Return the exit status. Of a feed, the period is fetched with the usual history before it, and `after` it."""
    settings = with_meters_read(read_settings(arguments.config))
    check_feeds(settings, arguments.site)
    site_runs = make_site_runs(settings, arguments.site)
    periods = {run.name: period_of(run.site, arguments.start, arguments.end) for run in site_runs}
    output = Output(arguments, settings, list(periods))

    def result_of(run: SiteRun, start: pd.Timestamp, end: pd.Timestamp) -> Result:
        series = {
            kind: read_input(
                run, kind, start.date() - (weather_before if kind == "weather" else FEED_HISTORY), end.date() + after
            )
            for kind in stored_kinds(run)
            if kind_name(kind) in _USED
        }
        portfolio = read_whole_portfolio(run.store, start) if has_meters(run.sources) else None
        return compute(run.name, assemble(run.site, series, portfolio=portfolio))

    output.add_each((run.name, partial(result_of, run, *periods[run.name])) for run in site_runs)
    return output.finish()
