"""`loadfc report`."""

from argparse import Namespace
from pathlib import Path

from deployments.cli.console import check_writable, write_text
from storage.store import Store
from tasks.config.settings import Settings
from tasks.config.settings_file import read_settings
from tasks.reports.page import report_html
from tasks.reports.site_state import subjects_of


def report(arguments: Namespace) -> int:
    print(f"Wrote {write_report(read_settings(arguments.config), arguments.site, arguments.out)}")
    return 0


def write_report(settings: Settings, names: list[str] | None = None, path: Path | None = None) -> Path:
    if path:
        settings.own_files.refuse(path, "--out")
    path = path or settings.path.with_name("report.html")
    check_writable(path)
    subjects = subjects_of(settings, Store(settings.store.resolve()), names)
    selected = [settings.sites[subject.name] for subject in subjects if not subject.is_total]
    sources = [
        source for one in selected for series, main in one.sources.items() for source in (main, *one.backups[series])
    ]
    credits = [source.credit for source in sources if source.credit]
    write_text(path, report_html(Store.open(settings.store, to_read=True), subjects, credits, bool(names), settings))
    return path
