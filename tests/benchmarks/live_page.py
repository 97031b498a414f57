"""The live page and `status` with a fleet: `python -m tests.benchmarks.live_page [SITES]`.

Each site has the rows of a day of hourly runs up to 15:00, and one in fifty has an alert.
"""

import shutil
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
import psutil
from playwright.sync_api import expect

from deployments.service.prefect_server.connection import LivePage, page_server
from storage.store import Store
from tests.benchmarks.copies import copy_site
from tests.benchmarks.markdown import print_header, print_row
from tests.browser import keep_screenshot, open_page
from tests.sites import command
from tests.stores import configure, put_alert, put_days, put_forecast, zone_where_it_is

PATIENT = {"timeout": 900_000}


def make_fleet(folder, count):
    names = [f"meter-{number:04}" for number in range(count)]
    config, subjects = configure(folder, names, zone_where_it_is(15))
    first, *others = subjects.values()
    put_days(first)
    for hour in range(3, 15):
        put_forecast(first, f"{pd.Timestamp.now(first.site.timezone).date()}T{hour:02}:00", kind="intraday")
    copy_site(first.store, [subject.store for subject in others])
    for subject in others[::50]:
        put_alert(subject, "stale_data", "The newest weather forecast is overdue.")
    return config, subjects


@contextmanager
def timed(what):
    began = time.monotonic()
    yield
    print_row(what, f"{time.monotonic() - began:.1f} s")


def cpu_seconds(processes):
    return sum(sum(process.cpu_times()[:2]) for process in processes)


def main(folder, count):
    config, subjects = make_fleet(folder, count)
    print_header(f"{count:,} sites", "What", "Measured")
    with (
        page_server(Store(folder / "store"), "127.0.0.1", 0, LivePage(config, None)) as server,
        open_page(shutil.which("chromium")) as page,
    ):
        cards = page.locator("article")
        with timed("First opening, until every site is shown"):
            with timed("First opening, until the first cards"):
                page.goto(f"{server.ui_url}/live/")
                expect(cards.first).to_contain_text("stale_data", **PATIENT)
            expect(cards).to_have_count(count, **PATIENT)
        with timed("A later opening, until every site is shown"):
            page.reload()
            expect(cards).to_have_count(count, **PATIENT)
        expect(cards.nth(5).locator("img")).to_be_visible(**PATIENT)
        last = list(subjects.values())[-1]
        with timed("Finding a site"):
            page.get_by_role("searchbox").fill(last.name)
            expect(page.locator("article:visible")).to_have_count(1, **PATIENT)
        page.get_by_role("searchbox").fill("")
        with timed("A new alert, until it is at the top"):
            put_alert(last, "run_failed", "The day-ahead run failed.", "critical")
            expect(cards.first).to_contain_text(last.name, **PATIENT)
        page.wait_for_timeout(10_000)
        keep_screenshot(page, f"live-{count}-sites")
        processes = [web := psutil.Process(server.process.pid), *web.children()]
        before = cpu_seconds(processes)
        page.wait_for_timeout(20_000)
        print_row("Watching, with no news", f"{(cpu_seconds(processes) - before) / 20:.1%} of a core")
        print_row("Processor time of the server in all", f"{cpu_seconds(processes):.0f} s")
        print_row("Memory of the reading process", f"{max(each.memory_info().rss for each in processes) / 1e6:.0f} MB")
        print_row("Charts drawn", str(page.locator("article img[src]").count()))
    with timed("`loadfc status`"):
        lines = command("status", "--config", config).stdout.splitlines()
    print_row("Its lines", str(len(lines)))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
