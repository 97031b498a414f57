"""`loadfc init`: write a settings file for a preset or for the user's own files."""

import os
import shlex
from argparse import Namespace
from pathlib import Path

from deployments.cli.commands.init_meters import METERS_KEYS, has_many_meters
from deployments.cli.console import write_text
from deployments.presets import grids as presets
from deployments.presets.weather import DEFAULT_FEED, WEATHER_FEEDS, WeatherChoice
from loadfc.data.input_kinds import INPUT_KINDS, InputKind
from loadfc.errors import InputError
from loadfc.io.errors import as_toml
from tasks.fetch.meters.summary import meter_tables
from tasks.run.context import make_site_runs
from tasks.settings.settings_file import parse_settings
from tasks.sources.files.source import FileSource
from tasks.sources.files.tables import inspect
from tasks.sources.http.client import Client

_OWN_FILE_FLAGS = ("load", "weather", "timezone", "country")
_PLACE_FLAGS = ("latitude", "longitude")
_INPUT_FLAGS = [name for name, kind in INPUT_KINDS.items() if not kind.named]
_SITE_FLAGS = (*_OWN_FILE_FLAGS, *_INPUT_FLAGS, "subdivision", "unit", *_PLACE_FLAGS)  # a preset sets all of these
_NO_WEATHER_FILE_NOTE = "With no weather file, use --weather-feed met_norway --latitude N --longitude E."
_NO_FORECAST_NOTE = (
    "There is no weather forecast, so runs assume normal weather and say so. For real accuracy, "
    "fill in the weather_forecast table in the settings file."
)


def init(arguments: Namespace) -> int:
    given = [flag for flag in _SITE_FLAGS if _is_given(arguments, flag)]
    if not arguments.preset and not given:
        if arguments.weather_feed:
            raise InputError("--weather-feed gives only the weather. Add --preset NAME, or --load F for your own load.")
        print("Presets, for `loadfc init DIR --preset NAME`:")
        print("\n".join(f"  {name:<20} {preset.description}" for name, preset in presets.PRESETS.items()))
        print("For your own files: loadfc init DIR --load F --weather F --timezone Z --country C")
        print(_NO_WEATHER_FILE_NOTE)
        return 2 if arguments.folder else 0
    if arguments.folder is None:
        raise InputError("Name the folder to set up: loadfc init DIR ...")
    path = arguments.folder.absolute() / "loadfc.toml"
    if path.exists():
        raise InputError(f"{path} exists already. Edit it, or choose another folder.")
    if arguments.contact and arguments.weather_feed != "met_norway":
        raise InputError("Only MET Norway asks for --contact. Leave it out, or add --weather-feed met_norway.")
    weather = WeatherChoice(arguments.weather_feed or DEFAULT_FEED, arguments.contact)
    if arguments.preset:
        if given:
            raise InputError(
                f"--preset sets everything. Leave out --{given[0].replace('_', '-')}, and edit the file later."
            )
        text = presets.settings_text(arguments.preset, weather)
        parse_settings(text, path)
        write_text(path, text)
        print("\n".join([f"Wrote {path}", *presets.notes(arguments.preset, weather)]))
    else:
        _init_own_files(arguments, path, weather)
    print(f"Next: loadfc run --config {shlex.quote(str(path))}")
    return 0


def _is_given(arguments: Namespace, flag: str) -> bool:
    return getattr(arguments, flag) not in (None, "")  # A longitude of 0 counts as given.


def _fed_kinds(arguments: Namespace) -> list[InputKind]:
    """Return the weather inputs that come from the chosen feed because no file is given for them."""
    return [kind for kind in WEATHER_FEEDS.get(arguments.weather_feed, ()) if not getattr(arguments, kind)]


def _init_own_files(arguments: Namespace, path: Path, weather: WeatherChoice) -> None:
    fed = _fed_kinds(arguments)
    if arguments.weather_feed and not fed:
        raise InputError("Both kinds of weather have a file, so --weather-feed has nothing to give. Leave it out.")
    needed = [flag for flag in (*_OWN_FILE_FLAGS, *(_PLACE_FLAGS if fed else ())) if flag not in fed]
    if missing := [f"--{flag}" for flag in needed if not _is_given(arguments, flag)]:
        hint = f" {_NO_WEATHER_FILE_NOTE}" if "--weather" in missing else ""
        raise InputError(f"Your own files need {' and '.join(missing)} too. For a public grid, use --preset.{hint}")
    text = _settings_text(arguments, path.parent, weather)
    (run,) = make_site_runs(parse_settings(text, path), None)
    files = {series: source for series, source in run.sources.items() if isinstance(source, FileSource)}
    made_folder = not path.parent.exists()
    write_text(path, text)
    try:
        for series, source in files.items():
            try:
                understood = inspect(source, run.request(series, run.now().date(), run.now().date()), Client())
            except InputError:
                if not (series == "load" and has_many_meters(run, source)):
                    raise
                write_text(path, text := _settings_text(arguments, path.parent, weather, of_meters=True))
                (describe,) = meter_tables(parse_settings(text, path), Client()).values()
                understood = ["The file has many meters, and each becomes a site.", *describe()]
            print("\n  ".join([f"{series}:", *understood]))
    except InputError as error:
        # The remedy is often a setting, so keep the settings file unless an input file does not exist.
        if all(_may_exist(getattr(arguments, series)) for series in files):
            raise InputError(f"{error}\nThe settings are in {path}.", code=error.code) from None
        path.unlink()
        if made_folder:
            path.parent.rmdir()
        raise
    print("\n".join([f"Wrote {path}", *weather.notes(fed)]))
    if not (arguments.weather_forecast or arguments.weather_feed):
        print(_NO_FORECAST_NOTE)


def _settings_text(arguments: Namespace, folder: Path, weather: WeatherChoice, *, of_meters: bool = False) -> str:
    name = "".join(letter for letter in folder.resolve().name if letter.isprintable()).strip()[:100] or "site"
    table = f"sites.{name if name.isascii() and name.replace('-', '').replace('_', '').isalnum() else as_toml(name)}"
    table = "defaults" if of_meters else table
    lines = [
        'store = "store"          # relative paths start from this file',
        "",
        f"[{table}]",
        f"timezone = {as_toml(arguments.timezone)}",
        f"country = {as_toml(arguments.country)}           # public holidays; also days_off and working_days",
        *([f"subdivision = {as_toml(arguments.subdivision)}"] if arguments.subdivision else []),
        *(f"{flag} = {getattr(arguments, flag)}" for flag in _PLACE_FLAGS if _is_given(arguments, flag)),
        'issue_time = "09:00"     # the day-ahead run, on the day before delivery',
        'gate = "10:00"           # market closure',
        'model = "adaptive"       # or paper, or naive',
        "horizon_days = 1         # up to 7",
    ]
    for series in _INPUT_FLAGS:
        if location := getattr(arguments, series):
            heading = "meters" if of_meters and series == "load" else f"{table}.{series}"
            lines += ["", f"[{heading}]", 'source = "file"', f"path = {as_toml(_located(location, folder))}"]
        if series == "load":
            unit = f"unit = {as_toml(arguments.unit)}" if arguments.unit else '# unit = "MW"'
            lines += [f"{unit:<24} # also kW, GW, and kWh or MWh per interval"]
            lines += ['delay = "1h"             # a reading is known this long after its interval ends']
            lines += METERS_KEYS if of_meters else []
    for kind in _fed_kinds(arguments):
        lines += ["", *(f"# {note}" for note in weather.notes([kind]))]
        lines += weather.table(table, kind, [("", arguments.latitude, arguments.longitude)])
    if not (arguments.weather_forecast or arguments.weather_feed):
        lines += [
            "",
            "# Without a weather forecast, runs assume normal weather. Open-Meteo is free for non-commercial use;",
            '# MET Norway, source = "met_norway", is free for companies too.',
            f"# [{table}.weather_forecast]",
            '# source = "open_meteo"',
            "# points = [{ latitude = 48.86, longitude = 2.35 }]",
        ]
    return "\n".join([*lines, "", *presets.ALERTS_TABLE, ""])


def _located(location: str, folder: Path) -> str:
    """Make the path of a file inside the folder relative, so that the folder can be moved."""
    if "://" in location or location.startswith("${"):
        return location
    path = Path(os.path.normpath(Path(location).expanduser().absolute()))
    return str(path.relative_to(folder) if path.is_relative_to(folder) else path)


def _may_exist(location: str) -> bool:
    return "://" in location or any(mark in location for mark in "*?${") or Path(location).expanduser().is_file()
