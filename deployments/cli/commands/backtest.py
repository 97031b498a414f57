"""`loadfc backtest`."""

from argparse import Namespace
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd

from deployments.cli.backtesting.comparing import common_names, compare, setup_names
from deployments.cli.backtesting.scores import print_comparison, print_scores
from deployments.cli.backtesting.scratch import scratch_stores
from deployments.cli.backtesting.setups import Outcome, SetUp
from deployments.cli.console import check_writable, csv_text, warn, write_text
from loadfc.errors import InputError, some_names
from loadfc.timekeeping.clock import check_span
from storage.tables import FORECASTS
from tasks.fetch.meters.stage import with_meters_read
from tasks.settings.ownership import check_feeds
from tasks.settings.settings_file import read_settings
from tasks.sources.feeds.feed import credit_links


def backtest(arguments: Namespace) -> int:
    if arguments.lead and arguments.kind != "intraday":
        raise InputError("--lead is for intraday forecasts. Add --kind intraday, or leave it out.")
    check_span(arguments.start, arguments.end)
    settings, other = read_settings(arguments.config), arguments.against and read_settings(arguments.against)
    if arguments.out:
        check_writable(arguments.out)
        for each in filter(None, (settings, other)):
            each.own_files.refuse(arguments.out, "--out")
    if arguments.report:
        _check_report_path(arguments.report, arguments.out)
    if not other:
        settings = with_meters_read(settings)
        setup = SetUp(settings, list(dict.fromkeys(arguments.site or settings.sites)), arguments, arguments.model)
        check_feeds(settings, list(setup.runs))
        _run([setup], [], [], arguments)
        return 0
    with TemporaryDirectory(prefix="loadfc-backtest-") as folder:
        first, second = scratch_stores(settings, other, Path(folder))
        labels = setup_names(settings, other, arguments.model)
        names, notes = common_names(first.settings, second.settings, arguments.site, labels)
        setups = [
            SetUp(first.settings, names, arguments, arguments.model, first, f"{labels[0]}, "),
            SetUp(second.settings, names, arguments, None, second, f"{labels[1]}, "),
        ]
        _run(setups, labels, notes, arguments)
    return 0


def _run(setups: list[SetUp], labels: list[str], notes: list[str], arguments: Namespace) -> None:
    """Backtest one set-up, or two. The files are about the first, and the page adds the comparison."""
    names = [name for name in setups[0].names if all(setup.sites_in(name) for setup in setups)]
    if idle := some_names(name for name in dict.fromkeys(setups[0].names) if name not in names):
        notes = [*notes, f"Left out, because they are not supplied on these days: {idle}."]
    if not names:
        raise InputError(f"Nothing is supplied on these days: {idle}. Choose other days, or change `start` and `end`.")
    warn(*notes)
    written, reviews, comparisons = [], {}, {}
    for name in dict.fromkeys(names):
        outcomes = []
        for setup in setups:
            outcomes.append(setup.backtest(name))
            print_scores(outcomes[-1], arguments, setup.label)
        if labels:
            comparisons[name] = compare(setups, outcomes, labels)
            print_comparison(name, comparisons[name])
        if arguments.out:
            written.append(_rows_to_write(outcomes[0]))
        if arguments.report:
            reviews[name] = outcomes[0].review()
    if arguments.out:
        rows = pd.concat(written, ignore_index=True)
        write_text(arguments.out, csv_text(rows))
        print(f"Wrote {len(rows):,} rows to {arguments.out}")
    if arguments.report:
        from deployments.pages.backtest.page import backtest_html  # only now, since it imports matplotlib

        credits = credit_links(
            source for each in setups for run in each.runs.values() for source in run.sources.values()
        )
        write_text(arguments.report, backtest_html(reviews, arguments.refit, credits, comparisons, notes))
        print(f"Wrote {arguments.report}")


def _rows_to_write(outcome: Outcome) -> pd.DataFrame:
    rows = outcome.rows.assign(
        site=outcome.name,
        run_id="backtest",
        published_at=None,
        replayed=True,
        before_gate=outcome.rows["kind"] == "day_ahead",
    )
    released = [name for name in ("site", *FORECASTS.columns) if name not in FORECASTS.stand_ins]
    return rows[[*released, "actual_mw", *dict(FORECASTS.added), *["sites_missing"] * outcome.is_total]]


def _check_report_path(path: Path, out: Path | None) -> None:
    if path.suffix.lower() not in (".html", ".htm"):  # this also keeps an input or the settings from being overwritten
        raise InputError(f"{path} is not an HTML file name. Give --report a file name that ends in .html.")
    if out and out.resolve() == path.resolve():
        raise InputError(f"--out and --report are both {path}. Give each a file of its own.")
    check_writable(path, "--report")
