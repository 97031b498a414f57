"""The HTTP API with a fleet of 15-minute sites: python -m tests.benchmarks.api [SITES]

The fleet is that of `fleet`. It times one site's day from the API and from SQL, and then a day-ahead run with and
without 20 clients that poll with no pause, on the same cores and the same server. Prints Markdown.
"""

import statistics
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import duckdb
import psutil
import requests

from deployments.service.prefect_server.connection import LivePage, configure_prefect, own_server
from storage.store import Store
from tests.benchmarks.fleet import DAY, KINDS, QUARTER, published, tuned
from tests.benchmarks.markdown import print_header, print_row
from tests.benchmarks.meters import FIRST_RUN, Fleet, series_of

CLIENTS, SAMPLES, SECONDS_TO_GATE = 20, 30, 3600


def timed(function, *arguments):
    began = time.perf_counter()
    return function(*arguments), time.perf_counter() - began


def get(session, url):
    reply = session.get(url, timeout=1800)
    reply.raise_for_status()
    return reply.json()


def compare_with_sql(fleet, url, which, day):
    """Each sample is another site. The SQL client keeps its connection open."""
    api_seconds, sql_seconds = [], []
    sql = f"FROM {which}_forecasts WHERE site = ? AND target_date = ? ORDER BY target_start"
    with (
        requests.Session() as session,
        duckdb.connect(fleet.folder / "store/loadfc.duckdb", read_only=True) as database,
    ):
        for name in fleet.names[:: max(len(fleet.names) // SAMPLES, 1)]:
            rows, seconds = timed(get, session, f"{url}/forecasts?site={name}&date={day}&which={which}")
            api_seconds.append(seconds)
            stored, seconds = timed(lambda *values: database.execute(sql, values).df(), name, day)
            sql_seconds.append(seconds)
            assert len(rows) == 96 and [row["value"] for row in rows] == stored["load_mw"].tolist()
    api_ms, sql_ms = (1000 * statistics.median(each) for each in (api_seconds, sql_seconds))
    print_row(f"One site's day, `which={which}`", f"{api_ms:.0f} ms, against {sql_ms:.0f} ms for SQL")
    return api_ms / sql_ms


def poll(number, fleet, url, day, stop):
    """One client asks for all states and one for all alerts. The others go through the sites."""
    seconds = []
    with requests.Session() as session:
        while not stop.is_set():
            name = fleet.names[(number + CLIENTS * len(seconds)) % len(fleet.names)]
            route = {0: "sites", 1: "alerts"}.get(number, f"forecasts?site={name}&date={day}&quantile=0.67")
            seconds.append(timed(get, session, f"{url}/{route}")[1])
    return seconds


def measure(fleet, server):
    url, morning = f"{server.ui_url}/v1", FIRST_RUN + DAY
    day = (morning + DAY).date()
    alone = published(fleet, "run", morning)[0]
    published(fleet, "intraday", morning + 3 * QUARTER)
    ratios = [compare_with_sql(fleet, url, which, day) for which in ("gate", "latest")]
    for route in ("alerts", "sites"):
        first, again = (timed(get, requests, f"{url}/{route}")[1] for _ in range(2))
        print_row(f"`/v1/{route}`", f"{first:.2f} s, and {again:.2f} s with no change")
    stop = threading.Event()
    with ThreadPoolExecutor(CLIENTS) as pool:
        clients = [pool.submit(poll, number, fleet, url, day, stop) for number in range(CLIENTS)]
        try:
            polled = published(fleet, "run", morning + DAY)[0]
        finally:
            stop.set()
    waits = [seconds for client in clients[2:] for seconds in client.result()]
    print_row("`run`, alone", f"{alone:.0f} s, of {SECONDS_TO_GATE:,} s to the gate")
    print_row(f"`run`, with {CLIENTS} clients", f"{polled:.0f} s, or {polled / alone:.2f} times as long")
    print_row("Forecasts served meanwhile", f"{len(waits):,}, in a median of {statistics.median(waits):.2f} s")
    readers = psutil.Process(server.process.pid).children()
    print_row("Memory of the larger reading process", f"{max(each.memory_info().rss for each in readers) / 1e6:.0f} MB")
    assert max(ratios) <= 2 and polled < SECONDS_TO_GATE


def main(folder, site_count):
    series, home = series_of(15), Store(folder / "server")
    configure_prefect(home)
    with own_server(home, page=LivePage(folder / "fleet" / "loadfc.toml", None)) as server:
        first = Fleet(folder / "originals", series, KINDS, KINDS)
        first.configure("workers = 2")
        published(first, "run", FIRST_RUN)
        fleet = tuned(folder / "fleet", series, site_count, Store(first.folder / "store"))
        fleet.configure("")
        print_header(f"The HTTP API with {site_count:,} sites", "What", "Measured")
        measure(fleet, server)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), int(sys.argv[1]) if len(sys.argv) > 1 else 2000)
