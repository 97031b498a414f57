"""`loadfc export` writes one day's gate forecasts to a file, in the format of a delivery."""

from argparse import Namespace

from pydantic import ValidationError

from deployments.cli.console import check_writable, warn
from loadfc.errors import InputError, LoadfcError, some_names
from storage.files.atomic import write_whole
from storage.store import Store
from tasks.deliver.contents import INCOMPLETE, file_content, stale_notes
from tasks.deliver.files import gate_forecast, with_stale_marked
from tasks.report.wording import counted
from tasks.run.context import make_site_runs, make_total_runs
from tasks.settings.destinations import FORMATS
from tasks.settings.keys import suggestion
from tasks.settings.settings_file import read_settings
from tasks.settings.shape import Shape


def export(arguments: Namespace) -> int:
    path, day, shape = arguments.out, arguments.date, _shape(arguments)
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path} has no known format. End --out in {', '.join(FORMATS)}.")
    check_writable(path)
    settings = read_settings(arguments.config)
    settings.own_files.refuse(path, "--out")
    site_runs = make_site_runs(settings, None)
    runs = {run.name: run for run in (*site_runs, *make_total_runs(settings, site_runs))}
    if unknown := [name for name in arguments.site or () if name not in runs]:
        raise InputError(f"{settings.path} has no site or total {unknown[0]!r}. {suggestion(unknown[0], runs)}")
    Store.open(settings.store, to_read=True)

    names = arguments.site or [name for name, run in runs.items() if day in run.site.supply] or runs
    if idle := next((runs[name] for name in names if day not in runs[name].site.supply), None):
        raise LoadfcError(f"{idle.name} is {idle.site.supply.gap_text(day)}. No file is written. Check --date.")
    found = {name: gate_forecast(runs[name], day) for name in names}
    days, absent = [each for each in found.values() if each], [name for name, each in found.items() if not each]
    lack = f"No forecast for {day} was published before the gate for {some_names(absent, 10)}."
    if not days or (absent and arguments.site):
        views = dict.fromkeys("`total_forecasts`" if runs[name].members else "`latest_forecasts`" for name in absent)
        raise LoadfcError(f"{lack} No file is written. Check --date; a late forecast is in {' or '.join(views)}.")
    days = with_stale_marked(days, "day_ahead", day)
    write_whole(path.resolve(), file_content(days, shape, path.suffix.lower()))
    what = f"the {shape.quantile:g} quantile of " if shape.quantile else ""
    steps = f" at {shape.resolution}" if shape.resolution else ""
    print(f"Wrote {path}: {what}{counted(len(days), 'forecast')} for {day}, in {shape.unit}{steps}.")
    if absent:
        warn(f"warning: {lack} The file has only the others.")
    warn(*(f"warning: {note}" for note in stale_notes(str(path), days)))
    for each in days:
        if each.is_incomplete:
            warn(f"warning: The total {each.run.name} lacks a site, so its status is {INCOMPLETE}.")
    return 0


def _shape(arguments: Namespace) -> Shape:
    try:
        return Shape(unit=arguments.unit, quantile=arguments.quantile, resolution=arguments.resolution)
    except ValidationError as error:
        problem = error.errors()[0]
        remedy = problem["msg"].replace("Input should", "It should")
        raise InputError(f"--{problem['loc'][0]} cannot be {problem['input']!r}. {remedy}.") from None
