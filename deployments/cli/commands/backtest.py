"""`loadfc backtest`."""

from argparse import Namespace
from dataclasses import replace
from datetime import date, timedelta
from functools import partial
from pathlib import Path
from traceback import format_exception

import pandas as pd
from tqdm import tqdm

import loadfc
from deployments.cli.console import check_writable, csv_text, text_table, warn, write_text
from loadfc.data.input_kinds import InputKind
from loadfc.data.inputs import assemble, flagged_readings, has_weather_forecasts, with_load_only, with_supplied_load
from loadfc.errors import InputError, is_unexpected
from loadfc.evaluation.backtesting import run_backtest
from loadfc.evaluation.review import Review, backtest_measure, review_backtest
from loadfc.numerics.metrics import Measure
from loadfc.timekeeping.clock import check_span
from loadfc.timekeeping.durations import parse_duration
from storage.records.inputs import read_series
from storage.records.portfolios import read_whole_portfolio
from storage.store import Store
from storage.tables import FORECASTS
from tasks.check import stored_kinds
from tasks.fetch.ingest import FEED_HISTORY, Ingest
from tasks.run.context import SiteRun, make_site_runs
from tasks.secrets import redact
from tasks.settings.ownership import check_feeds
from tasks.settings.settings_file import read_settings
from tasks.sources.feeds.feed import credit_links
from tasks.sources.meter_load import has_meters

_OPTIMISTIC = "No weather forecasts are archived for these days. Observed weather is used, so errors are optimistic."


def backtest(arguments: Namespace) -> int:
    if arguments.lead and arguments.kind != "intraday":
        raise InputError("--lead is for intraday forecasts. Add --kind intraday, or leave it out.")
    check_span(arguments.start, arguments.end)
    settings = read_settings(arguments.config)
    if arguments.out:
        check_writable(arguments.out)
        settings.own_files.refuse(arguments.out, "--out")
    if arguments.report:
        _check_report_path(arguments.report, arguments.out)
    check_feeds(settings, arguments.site)
    site_runs = make_site_runs(settings, arguments.site)
    results = {run.name: _backtest_site(run, arguments) for run in site_runs}
    if arguments.out:
        rows = pd.concat([rows for rows, _ in results.values()], ignore_index=True)
        write_text(arguments.out, csv_text(rows))
        print(f"Wrote {len(rows):,} rows to {arguments.out}")
    if arguments.report:
        from deployments.pages.backtest.page import backtest_html  # only now, since it imports matplotlib

        reviews = {name: review for name, (_, review) in results.items() if review}
        credits = credit_links(source for run in site_runs for source in run.sources.values())
        write_text(arguments.report, backtest_html(reviews, arguments.refit, credits))
        print(f"Wrote {arguments.report}")
    return 0


def _check_report_path(path: Path, out: Path | None) -> None:
    if path.suffix.lower() not in (".html", ".htm"):  # this also keeps an input or the settings from being overwritten
        raise InputError(f"{path} is not an HTML file name. Give --report a file name that ends in .html.")
    if out and out.resolve() == path.resolve():
        raise InputError(f"--out and --report are both {path}. Give each a file of its own.")
    check_writable(path, "--report")


def _backtest_site(run: SiteRun, arguments: Namespace) -> tuple[pd.DataFrame, Review | None]:
    """Print the scores. Returns the rows for --out, and what --report needs if it is given."""
    start, end = arguments.start, arguments.end
    series = {name: _series(run, name, start, end) for name in stored_kinds(run)}
    portfolio = read_whole_portfolio(run.store, run.site.at(start)) if has_meters(run.sources) else None
    site = replace(run.site, model=arguments.model or run.site.model)
    inputs = with_supplied_load(assemble(site, series, portfolio=portfolio))
    _require_readings(run, flagged_readings(inputs), start, end)
    observed = not has_weather_forecasts(inputs, site.at(start), site.at(end + timedelta(days=1)))
    lead = parse_duration(arguments.lead or "1h")
    run_days = partial(run_backtest, start=start, end=end, kind=arguments.kind, lead=lead, observed_weather=observed)

    progress = partial(tqdm, desc=f"{run.name} {site.model}", unit="day")
    made = run_days(inputs, refit=arguments.refit, progress=progress, keep_fits=bool(arguments.report))
    benchmark = made
    if site.model != "naive":
        naive_inputs = with_load_only(inputs, replace(site, model="naive"))
        progress = partial(tqdm, desc=f"{run.name} naive", unit="day")
        benchmark = run_days(naive_inputs, refit="monthly", progress=progress)
    rows, naive = made.rows, benchmark.rows

    print(f"\n{run.name}: {site.model}, {arguments.kind}, refitted {arguments.refit}, {start} to {end}")
    if site.model != "naive":
        print(_OPTIMISTIC if observed else "Archived weather forecasts are used.")
    measure = backtest_measure(made)
    if not measure.in_percent:
        print("The load comes near zero, where percentage errors mislead, so errors are in MW.")
    print(text_table(_scores(rows, naive, measure, by_lead=arguments.kind == "day_ahead" and site.horizon_days > 1)))
    for status, labelled in rows[rows["status"] != "ok"].groupby("status"):
        warn(f"{len(labelled):,} of {len(rows):,} rows are {status}; the first because: {labelled['reason'].iloc[0]}")
    for model, problems in {site.model: made.problems, "naive": benchmark.problems}.items():
        for problem in problems:
            warn(f"{run.name} {model}: warning: {problem.message}")
            if is_unexpected(problem.error):
                warn(redact("".join(format_exception(problem.error)).rstrip()))
    unpublished = {
        "run_id": "backtest",
        "published_at": None,
        "replayed": True,
        "before_gate": arguments.kind == "day_ahead",
    }
    released = [name for name in ("site", *FORECASTS.columns) if name not in FORECASTS.stand_ins]
    written = rows.assign(site=run.name, **unpublished)[[*released, "actual_mw", *dict(FORECASTS.added)]]
    return written, review_backtest(made, naive, series) if arguments.report else None


def _series(run: SiteRun, series: InputKind, start: date, end: date) -> pd.DataFrame:
    """A file is read as it is now. A feed's history is kept in the store, so that it is fetched only once."""
    ingest, first_day = Ingest(run, series), start - FEED_HISTORY
    if ingest.source.windowed:
        Store.open(run.store.root)
        ingest.fetch_span(first_day, end, partial(tqdm, desc=f"{run.name} {series}", unit="request"))
        rows = read_series(run.store, series)
    else:
        rows = ingest.read(first_day, end)
    for warning in ingest.warnings:
        warn(redact(f"{run.name}: warning: {warning}"))
    return rows


def _require_readings(run: SiteRun, load: pd.DataFrame, start: date, end: date) -> None:
    if len(load):
        first, last = (run.site.instant(stamp).date() for stamp in load["interval_start"].agg(["min", "max"]))
        if start > last + timedelta(days=7) or end > last + timedelta(days=366):
            raise InputError(f"The load of {run.name} runs from {first} to {last}. Choose days in that span.")


def _scores(rows: pd.DataFrame, naive: pd.DataFrame, measure: Measure, by_lead: bool) -> pd.DataFrame:
    def groups(frame: pd.DataFrame) -> dict[str, pd.DataFrame]:
        days = pd.to_datetime(frame["target_date"])
        found = dict(list(frame.groupby(days.dt.strftime("%Y-%m"))))
        if by_lead:
            leads = (days - frame["issued_at"].dt.tz_localize(None).dt.normalize()).dt.days
            found |= {f"day +{lead}": part for lead, part in frame.groupby(leads)}
        return found | {"overall": frame}

    def error(part: pd.DataFrame) -> float:
        return float(measure.errors(part, ["load_mw"])["load_mw"].mean())

    name, naive_groups, lines = "mape_pct" if measure.in_percent else "mae_mw", groups(naive), []
    for period, part in groups(rows).items():
        scores = loadfc.score(part)
        first = {"intervals": scores["intervals"], name: error(part), f"naive_{name}": error(naive_groups[period])}
        others = {key: value for key, value in scores.items() if key not in (*first, "mape_pct")}
        lines.append({"period": period} | first | others)
    return pd.DataFrame(lines)
