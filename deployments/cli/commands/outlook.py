"""`loadfc outlook`. It runs the flow's stages itself, so it needs no Prefect server."""

from argparse import Namespace
from contextlib import closing
from dataclasses import replace

import pandas as pd

from deployments.cli.console import text_table, warn
from deployments.cli.long_term.output import Output, Result, in_unit
from deployments.pages.long_term.months import with_last_year
from loadfc.long_term.outlook import interval_rows
from loadfc.long_term.projection import Projection
from loadfc.site import check_outlook_months
from storage.files.locks import run_in_progress
from tasks.fetch.meters.stage import open_run_with_meters
from tasks.fetch.older_weather import fetch_older_weather
from tasks.fetch.stage import fetch
from tasks.forecast.outlook import make_outlooks
from tasks.report.site_state import Subject, subjects_of
from tasks.run.context import SiteRun
from tasks.run.flow_kinds import OUTLOOK
from tasks.secrets import redact
from tasks.settings.settings_file import read_settings


def outlook(arguments: Namespace) -> int:
    if arguments.months is not None:
        check_outlook_months(arguments.months, "--months")
    totals, chosen = read_settings(arguments.config).totals, arguments.site
    sites = chosen and [site for name in chosen for site in (totals[name].sites if name in totals else [name])]
    run = open_run_with_meters(OUTLOOK, arguments.config, sites, arguments.as_of, run_id=None, is_scheduled=False)
    subjects = {each.name: each for each in subjects_of(run.settings, run.store, chosen)}
    output = Output(arguments, run.settings, list(subjects))
    results: dict[str, Result] = {}

    def on_outlook(site_run: SiteRun, projection: Projection, months: pd.DataFrame) -> None:
        if (subject := subjects.get(site_run.name)) and len(months):
            rows = interval_rows(projection, site_run.site, months["issued_at"].iloc[0]) if arguments.out else None
            results[subject.name] = replace(_result(subject, months), rows=rows)

    with run_in_progress(run.store.folder), closing(run.workers):
        fetch(run)
        fetch_older_weather(run)
        make_outlooks(run, arguments.months, on_outlook)
    for result in run.results:
        if result.site in results:
            output.add(result.site, results[result.site])
        elif result.error:
            output.fail(result.site, result.error)
        elif result.site in subjects:
            print(f"{result.site}: {result.summary}")
        warn(*(redact(f"{result.site}: warning: {each}") for each in result.warnings))
    warn(*(f"warning: {each}" for each in run.warnings))
    return output.finish()


def _result(subject: Subject, months: pd.DataFrame) -> Result:
    months, first = with_last_year(subject, months), months.iloc[0]
    tables = [pd.DataFrame({"month": [f"{month:%Y-%m}" for month in months["month"]]})]
    for figure, suffix in (("energy", "mwh"), ("peak", "mw")):
        names = ["{}_{}", "{}_lower_80_{}", "{}_upper_80_{}", "last_{}_{}"]
        headings = [f"{figure} {{}}", "80% from", "to", "last year"]
        columns = {name.format(figure, suffix): heading for name, heading in zip(names, headings, strict=True)}
        tables.append(in_unit(months, suffix, columns))
    title = f"{subject.name}: outlook as of {first['issued_at']:%Y-%m-%d %H:%M} ({first['status']})"
    return Result(
        f"{title}\n{text_table(pd.concat(tables, axis=1))}",
        lambda charts: [
            charts.months_chart(charts.FILE_SIZE, months, figure, months[f"last_{figure}_{suffix}"])
            for figure, suffix in charts.FIGURES.items()
        ],
        warnings=() if pd.isna(first["reason"]) else (first["reason"],),
    )
