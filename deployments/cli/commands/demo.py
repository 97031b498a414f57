"""`loadfc demo`."""

import shlex
import shutil
import sys
from argparse import Namespace
from datetime import timedelta
from pathlib import Path

import pandas as pd

from deployments.cli.commands.report import write_report
from deployments.cli.commands.runs import print_results
from deployments.cli.console import csv_text, text_table, write_text
from deployments.demo.synthetic import synthetic_series
from deployments.service.prefect_server.connection import serving_url
from deployments.service.prefect_server.launching import launcher
from loadfc import InputError, Site
from storage.query import query
from storage.store import Store
from tasks.settings.settings_file import read_settings

# For each site, this holds the folder of its files, its days of history, and the factor on its load.
_SITES = {"synthetic": (".", 2 * 365, 1.0), "village": ("village", 365, 0.25)}
# The files go on into the future, so that `run` and `serve` keep working. A run sees only what is known by then.
_FUTURE = timedelta(days=60)
_REPLAYED_DAYS = 7
_MARK = "# Made by `loadfc demo`. The data is synthetic: nothing here was measured."
_FIRST_SITE = f"""{_MARK}
store = "store"

[sites.synthetic]
timezone = "Europe/Berlin"
country = "DE"

[sites.synthetic.load]
source = "file"
path = "load.csv"

[sites.synthetic.weather]
source = "file"
path = "weather.csv"

[sites.synthetic.weather_forecast]
source = "file"
path = "weather_forecast.csv"
"""
_SETTINGS = f"""{_FIRST_SITE}
[sites.village]
timezone = "Europe/Berlin"
country = "DE"
load = {{ source = "file", path = "village/load.csv" }}
weather = {{ source = "file", path = "village/weather.csv" }}
weather_forecast = {{ source = "file", path = "village/weather_forecast.csv" }}

[totals.portfolio]
sites = "all"

[[delivery]]
to = "out/{{site}}-{{date}}.csv"
unit = "MWh"
sites = ["portfolio"]
"""
_FIRST_NAMES = ("loadfc.toml", "store", "load.csv", "weather.csv", "weather_forecast.csv", "report.html")
_OWN_NAMES = (*_FIRST_NAMES, "village", "out")
# The files that a demo may overwrite, by the settings that it finds. An earlier release's demo had only one site.
_REPLACEABLE = {_SETTINGS.encode(): _OWN_NAMES, _FIRST_SITE.encode(): _FIRST_NAMES}
_HOURS = """
    SELECT strftime(target_local, '%H:%M') AS time, load_mw, lower_80_mw, upper_80_mw,
        baseline_mw, weather_mw, calendar_mw
    FROM gate_totals WHERE target_date = ? ORDER BY target_start
"""
_DAY = """
    SELECT site, energy_mwh, peak_mw, strftime(peak_start, '%H:%M') AS peak_start, peak_start_pct
    FROM (FROM daily_forecasts UNION ALL BY NAME FROM daily_totals) WHERE target_date = ? ORDER BY energy_mwh
"""
_DELIVERED_LINES = 3


def demo(arguments: Namespace) -> int:
    folder: Path = arguments.folder.absolute()
    _clear_earlier_demo(folder)
    write_text(folder / "loadfc.toml", _SETTINGS)
    settings = read_settings(folder / "loadfc.toml")
    site = settings.sites["synthetic"].site
    now = site.instant(pd.Timestamp.now("UTC"))
    print(f"Making two synthetic sites in {folder}, and running their last week of forecasts.", flush=True)
    for seed, (subfolder, days, size) in enumerate(_SITES.values()):
        # A weather forecast issued at midnight ensures that the demo has a current one at any hour.
        span = now.date() - timedelta(days=days), now.date() + _FUTURE
        series = synthetic_series(site, *span, seed=seed, issue_hours=(0, 6))
        series["load"]["load"] = (size * series["load"]["load"]).round(2)
        for name, rows in series.items():
            write_text(folder / subfolder / f"{name}.csv", csv_text(rows))

    launch = launcher(settings)
    for flow, as_of in _runs(site, now):
        if status := print_results(launch(flow, as_of=as_of)):
            return status
    report = write_report(settings)
    store, tomorrow = Store.open(settings.store), now.date() + timedelta(days=1)
    print(f"\nTomorrow, {tomorrow}, for the total of both:")
    for sql in (_HOURS, _DAY):
        print(f"\n{text_table(query(store, sql, [tomorrow], site.timezone).to_pandas())}")
    delivered = folder / "out" / f"portfolio-{tomorrow}.csv"
    print(f"\nDelivered to {delivered}:\n", *delivered.read_text().splitlines()[:_DELIVERED_LINES], "...", sep="\n")
    command = "loadfc" if shutil.which("loadfc") == sys.argv[0] else shlex.quote(sys.argv[0])
    config = f"--config {shlex.quote(str(settings.path))}"
    print(f"\nReport:   {report}\nDatabase: {store.database}\n\nTry next:")
    print(f"  {command} status {config}")
    print(f"  {command} explain {config} --date {now.date() - timedelta(days=1)}")
    print(f'  {command} query {config} "SELECT * FROM accuracy ORDER BY target_date"')
    print(f"  {command} serve {config}    # the schedules, the Prefect UI and the live page")
    return 0


def _runs(site: Site, now: pd.Timestamp) -> list[tuple[str, str | None]]:
    earlier = [site.at(now.date() - timedelta(days=back), site.issue_time) for back in range(_REPLAYED_DAYS, 0, -1)]
    today = min(site.at(now.date(), site.issue_time), now.floor("s"))
    return [*(("daily.day_ahead", when.isoformat()) for when in (*earlier, today)), ("intraday.intraday", None)]


def _clear_earlier_demo(folder: Path) -> None:
    config = folder / "loadfc.toml"
    replaceable = _REPLACEABLE.get(config.read_bytes(), ()) if config.is_file() else ()
    if taken := [name for name in _OWN_NAMES if name not in replaceable and (folder / name).exists()]:
        raise InputError(f"{folder / taken[0]} exists, and the demo would overwrite it. Choose another folder.")
    if replaceable:
        if serving_url(Store(folder / "store")):
            raise InputError(f"`loadfc serve` is running in {folder}. Stop it, or choose another folder.")
        shutil.rmtree(folder / "store", ignore_errors=True)
