"""`loadfc report`."""

from argparse import Namespace
from pathlib import Path

from deployments.cli.console import check_writable, write_text
from deployments.pages.report import report_html
from deployments.service.prefect_server.connection import serving_url
from storage.store import Store
from tasks.report.site_state import credits_of, subjects_of
from tasks.settings.settings import Settings
from tasks.settings.settings_file import read_settings


def report(arguments: Namespace) -> int:
    print(f"Wrote {write_report(read_settings(arguments.config), arguments.site, arguments.out)}")
    return 0


def write_report(settings: Settings, names: list[str] | None = None, path: Path | None = None) -> Path:
    if path:
        settings.own_files.refuse(path, "--out")
    path = path or settings.path.with_name("report.html")
    check_writable(path)
    subjects = subjects_of(settings, Store(settings.store.resolve()), names)
    store = Store.open(settings.store, to_read=True)
    write_text(
        path, report_html(store, subjects, credits_of(settings, subjects), bool(names), bool(serving_url(store)))
    )
    return path
