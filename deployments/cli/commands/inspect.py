"""`loadfc inspect`: show how each input is read, without storing anything."""

from argparse import Namespace
from collections.abc import Callable
from datetime import timedelta
from functools import partial

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.data.schema import conform
from loadfc.errors import LoadfcError
from loadfc.io.series.summary import describe
from tasks.fetch.meters.summary import meter_tables
from tasks.run.context import SiteRun, make_site_runs
from tasks.secrets import redact
from tasks.settings.settings_file import read_settings
from tasks.sources.base import Source
from tasks.sources.files import tables
from tasks.sources.http.client import Client
from tasks.sources.meter_load import MeterLoad

_FEED_DAYS = 7


def inspect(arguments: Namespace) -> int:
    """Print how each input is interpreted. Returns 1 if any input cannot be read."""
    settings = read_settings(arguments.config)
    client = Client(settings.fetch)  # A client without a folder stores no replies.
    failed = False
    for title, describe_table in meter_tables(settings, client).items():
        failed |= _show(f"{title}:", describe_table)
    for run in make_site_runs(settings, arguments.site) if settings.sites else ():
        print(f"{run.name} ({run.site.timezone})")
        for series, main in run.sources.items():
            for number, source in enumerate((main, *run.backups.get(series, ()))):
                if not isinstance(source, MeterLoad):
                    title = f"  {series}{f', backup {number}' if number else ''} ({source.source}):"
                    failed |= _show(title, partial(_describe_source, run, series, source, client))
    return int(failed)


def _show(title: str, describe_input: Callable[[], list[str]]) -> bool:
    """Return True if the input cannot be read."""
    try:
        lines, failed = describe_input(), False
    except LoadfcError as error:
        lines, failed = f"Cannot be read: {error}".splitlines(), True
    print(redact("\n    ".join([title, *lines])), flush=True)
    return failed


def _describe_source(run: SiteRun, series: InputKind, source: Source, client: Client) -> list[str]:
    today, kind = run.now().date(), kind_of(series)
    first_day = (
        today if kind.is_issued else (run.now() - source.known_after(series)).date() - timedelta(days=_FEED_DAYS)
    )
    last_day = today + timedelta(days=run.site.lead_days if kind.is_issued else 0)
    request = run.request(series, first_day, last_day)
    if isinstance(source, tables.TableSource):
        return tables.inspect(source, request, client)
    rows = conform(source.read(request, client), series, run.site, source.known_after(series))
    return [
        f"Asked for {first_day} to {last_day}.",
        *describe(rows, series, run.site.timezone),
        *filter(None, [source.credit]),
        *(f"Warning: {text}" for text in request.warnings),
    ]
