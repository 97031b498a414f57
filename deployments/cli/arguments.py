"""The commands and their flags."""

import argparse
from datetime import date
from pathlib import Path

from loadfc import __version__
from loadfc.data.input_kinds import INPUT_KINDS
from loadfc.models.registry import MODELS

_FLOW = "runs:run_flow"  # the handler of the commands that run a flow once


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="loadfc", description="Scheduled electricity load forecasts, with prediction intervals and explanations."
    )
    parser.add_argument("--version", action="version", version=f"loadfc {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, summary: str, flags: str = "", handler: str = "") -> argparse.ArgumentParser:
        """Add a command with these shared flags. Its default handler is the function `name` in the module `name`."""
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(command=name, handler=handler or f"{name}:{name}")
        shared = flags.split()
        if "config" in shared:
            own.add_argument("--config", default="loadfc.toml", metavar="PATH", help="default: ./loadfc.toml")
        if "site" in shared:
            own.add_argument("--site", action="append", metavar="NAME", help="may be repeated; default: all")
        if "as-of" in shared:
            own.add_argument(
                "--as-of", metavar="T", help="replay a run at this time, which is local unless it has an offset"
            )
        if "date" in shared:
            own.add_argument("--date", type=_day, required=True, metavar="D", help="the delivery day, as YYYY-MM-DD")
        if "span" in shared:
            own.add_argument("--start", type=_day, required=True, metavar="D", help="the first day, as YYYY-MM-DD")
            own.add_argument("--end", type=_day, required=True, metavar="D", help="the last day, included")
        return own

    demo = command("demo", "Make two synthetic sites and run the real flows on them")
    demo.add_argument("folder", nargs="?", type=Path, default=Path("demo"), metavar="DIR", help="default: ./demo")
    _init_arguments(command("init", "Write a settings file for a public grid or for your own files"))
    command("run", "Publish tomorrow's forecast", "config site as-of", _FLOW)
    command("intraday", "Update the forecast with the newest readings", "config site as-of", _FLOW)
    command("check", "Exit 1 if data is stale or the forecast is missing", "config site as-of", _FLOW)
    command("backfill", "Fetch history; safe to interrupt and repeat", "config site span", _FLOW)
    command("tune", "Choose each model's settings again now", "config site as-of", _FLOW)
    upkeep = command("upkeep", "Merge small files, and delete old raw replies and Prefect runs", "config site", _FLOW)
    upkeep.add_argument(
        "--accept-missing", action="store_true", help="continue without the files that the store has lost"
    )
    backup = command("backup", "Make a complete, verified copy of the store, even while it is in use", "config")
    backup.add_argument("folder", type=Path, metavar="DIR", help="a new or empty folder outside the store")
    rename = command("rename", "Move a site's history and track record to a new name", "config")
    rename.add_argument("old", metavar="OLD", help="the name of a site or total in the store")
    rename.add_argument("new", metavar="NEW")
    forget = command("forget", "Delete what is stored about a site or a meter", "config")
    forget.add_argument("name", metavar="NAME")
    forget.add_argument("--yes", action="store_true", help="delete it; without this, only list what would go")

    serve = command("serve", "Run the Prefect server, its UI and all schedules", "config site")
    serve.add_argument("--port", type=_port, default=4200, metavar="N", help="default: 4200")
    serve.add_argument("--host", default="127.0.0.1", help="any host but loopback needs PREFECT_SERVER_API_AUTH_STRING")
    deploy = command("deploy", "Register the schedules for Prefect workers to run", "config", "serve:deploy")
    deploy.add_argument("--work-pool", required=True, metavar="NAME", help="a process pool at PREFECT_API_URL")

    status = command("status", "Show what needs attention, and each site's state", "config site")
    status.add_argument("--format", choices=["text", "json"], default="text")
    ack = command("ack", "Acknowledge an open alert: it stays visible, and is not notified again", "config")
    ack.add_argument("--site", required=True, metavar="NAME", help="the site or total that has the alert")
    ack.add_argument("--code", required=True, metavar="C", help="the alert's code, such as stale_data")
    ack.add_argument("--reason", required=True, metavar="R", help="why it needs no more attention")
    ack.add_argument("--by", metavar="NAME", help="default: your account's name")
    ack.add_argument("--until", metavar="T", help="when to notify again; local time unless it has an offset")
    _override_arguments(command("override", "Correct a forecast for a span of time, or take that back", "config as-of"))
    export = command("export", "Write the gate forecast for a day to a file", "config site date")
    export.add_argument("--out", type=Path, required=True, metavar="F", help=".csv, .xlsx, .json or .parquet")
    export.add_argument("--unit", default="MW", metavar="U", help="MW, kW, MWh or kWh; default: MW")
    export.add_argument("--quantile", metavar="Q", help="give this quantile as `value`; from 0.025 to 0.975")
    export.add_argument("--resolution", metavar="R", help="5min, 15min, 30min or 1h; default: the forecast's own")
    explain = command(
        "explain", "Explain a day's forecast: its change from the day before, and its error", "config site date"
    )
    explain.add_argument("--format", choices=["text", "json"], default="text")
    command("inspect", "Show how each input is read, without storing anything", "config site")
    report = command("report", "Write a self-contained HTML report", "config site")
    report.add_argument("--out", type=Path, metavar="F", help="default: report.html beside the settings file")
    query = command("query", "Run read-only SQL on the store", "config")
    query.add_argument("sql", metavar="SQL")
    query.add_argument("--format", choices=["table", "csv", "json"], default="table")
    query.add_argument(
        "--timezone", metavar="Z", help="the zone of the times shown; default: the sites' zone, or UTC if they differ"
    )
    _backtest_arguments(command("backtest", "Forecast past days and score them", "config site span"))
    _long_term_arguments(
        command("outlook", "Forecast the months ahead, with each month's energy and peak", "config site as-of"),
        command(
            "what-if", "Show a published day's forecast under other weather", "config site date", "what_if:what_if"
        ),
        command("normalize", "Restate past load for normal weather", "config site span"),
        command("savings", "Measure load against a baseline that is fitted on what came before", "config site"),
    )
    recompute = command("recompute", "Make a published forecast again, and check that it is the same", "config site")
    recompute.add_argument("--as-of", required=True, metavar="T", help="the issued_at of a day-ahead forecast")
    return parser


def _init_arguments(init: argparse.ArgumentParser) -> None:
    init.add_argument("folder", nargs="?", type=Path, metavar="DIR", help="without it, the presets are listed")
    init.add_argument("--preset", metavar="NAME", help="a public grid")
    for name, kind in INPUT_KINDS.items():
        if not kind.named:
            stations = "; {station} in a path stands for each station's name" * kind.is_weather
            init.add_argument(
                f"--{name.replace('_', '-')}", metavar="F", help=f"your {kind.noun}s: a path, glob or URL{stations}"
            )
    init.add_argument(
        "--weather-feed",
        choices=["open_meteo", "met_norway"],
        help="the feed for weather that has no file. "
        "open_meteo, the presets' default, is free for non-commercial use only; "
        "met_norway, with Meteostat's observations, is free for companies too",
    )
    init.add_argument("--contact", metavar="C", help="your email address or website, which met_norway asks for")
    init.add_argument("--latitude", type=float, metavar="N", help="your site's latitude, in degrees north")
    init.add_argument("--longitude", type=float, metavar="E", help="your site's longitude, in degrees east")
    init.add_argument("--timezone", metavar="Z", help="such as Europe/Paris")
    init.add_argument("--country", metavar="C", help="such as FR, for public holidays")
    init.add_argument("--subdivision", metavar="S", help="a state or province, for its holidays")
    init.add_argument(
        "--unit", metavar="U", help="the load's unit: MW, kW, GW, kWh or MWh; default: the header's, or MW"
    )


def _override_arguments(override: argparse.ArgumentParser) -> None:
    override.add_argument("--site", metavar="NAME", help="a site or a total")
    override.add_argument("--start", metavar="T", help="such as 2025-01-17T08:00; local time unless it has an offset")
    override.add_argument("--end", metavar="T", help="exclusive")
    change = override.add_mutually_exclusive_group(required=True)
    change.add_argument("--add-mw", type=float, metavar="X", help="add this load; it may be negative")
    change.add_argument("--set-mw", type=float, metavar="X", help="replace the forecast with this load")
    change.add_argument("--scale", type=float, metavar="X", help="multiply the forecast, as by 1.1 for 10%% more")
    change.add_argument("--withdraw", metavar="ID", help="take back the override with this id")
    override.add_argument("--reason", metavar="R", help="what you know that the model does not")
    override.add_argument("--by", metavar="NAME", help="default: your account's name")
    override.add_argument("--yes", action="store_true", help="confirm an override that is out of proportion")


def _long_term_arguments(*commands: argparse.ArgumentParser) -> None:
    outlook, what_if, normalize, savings = commands
    outlook.add_argument("--months", type=int, metavar="N", help="up to 24; default: outlook_months, or else 12")
    what_if.add_argument(
        "--temp-shift-c", type=float, required=True, metavar="X", help="added to the day's temperatures"
    )
    savings.add_argument("--start", required=True, metavar="D", help="the first day, or a time: 2025-01-16T17:00")
    savings.add_argument("--end", required=True, metavar="D", help="the last day, included, or a time, not included")
    for each in (outlook, savings):
        each.add_argument("--out", type=Path, metavar="F.csv", help="where to write every interval")
    for each in (what_if, normalize, savings):
        each.add_argument("--format", choices=["text", "json"], default="text")
    for each in commands:
        each.add_argument("--chart", type=Path, metavar="F.png", help="where to write a chart; may contain {site}")


def _backtest_arguments(backtest: argparse.ArgumentParser) -> None:
    backtest.add_argument("--out", type=Path, metavar="F.csv", help="where to write the forecasts")
    backtest.add_argument("--report", type=Path, metavar="F.html", help="where to write a page on the errors")
    backtest.add_argument("--against", type=Path, metavar="OTHER.toml", help="other settings to compare with")
    backtest.add_argument("--model", choices=list(MODELS), help="default: the site's")
    backtest.add_argument("--refit", choices=["daily", "monthly"], default="daily")
    backtest.add_argument("--kind", choices=["day_ahead", "intraday"], default="day_ahead")
    backtest.add_argument("--lead", metavar="1h", help="how long before its start an intraday interval is forecast")


def _day(text: str) -> date:
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date; write it like 2025-01-16") from None
    if not 1971 <= day.year <= 2200:
        raise argparse.ArgumentTypeError(f"{text} is outside the years 1971 to 2200")
    return day


def _port(text: str) -> int:
    if not (text.isdecimal() and int(text) < 65_536):
        raise argparse.ArgumentTypeError(f"{text!r} is not a port; give a number up to 65535")
    return int(text)
