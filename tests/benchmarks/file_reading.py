"""The cost of reading files, and of refusing them: python -m tests.benchmarks.file_reading

The usual size is a year of half hours. Each reading runs in a child process, and memory is its peak above its start
(Linux only).
"""

import gzip
import io
import multiprocessing
import tempfile
import time
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from loadfc.errors import InputError
from loadfc.io import limits
from tests.benchmarks.markdown import print_header, print_row
from tests.loadfc.io.portals import cycle, lines, span
from tests.loadfc.io.standards import green_button, gzipped, mscons, nem12, nem12_channel, zipped
from tests.tasks.sources.files.reading import read_path

USUAL_DAYS = 365


def files_of(days):
    starts = span("Etc/GMT-10", "2014-01-01", 30, days)
    kwh, stamps = cycle(starts, 6, 3), starts.tz_convert("UTC").strftime("%Y-%m-%dT%H:%MZ")
    plain = lines("timestamp,load", "{},{}", stamps, kwh)
    yield "CSV", plain
    yield "Running total", lines("time,kWh", "{},{:.3f}", stamps, kwh.cumsum())
    yield "Import and export in rows", lines("time,Flow,kWh", "{0},Import,{1}\n{0},Export,0.1", stamps, kwh)
    yield "Zip", zipped({"load.csv": plain})
    yield "NEM12", nem12(nem12_channel("E1", kwh, starts=starts), nem12_channel("B1", kwh / 2, starts=starts))
    yield "Green Button", green_button(starts, [(kwh * 1000, 1, 72, 0, 1)])
    yield "MSCONS", mscons(starts, [("1.29.0", kwh)])


def hostile_files():
    zeros = gzip.compress(bytes(10_000_000))
    yield "Gzip of 10 GB", zeros * 1000
    with zipfile.ZipFile(saved := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("load.csv", bytes(limits.MAX_UNPACKED_BYTES + 1))
    yield "Zip of over 200 MB", saved.getvalue()
    yield "Zip of 60,000 files", zipped(dict.fromkeys(map(str, range(60_000)), ""), zipfile.ZIP_STORED)
    yield "Archives three deep", gzipped(gzipped(gzipped("a")))
    yield "XML a million deep", '<feed xmlns="http://naesb.org/espi">' + "<a>" * 1_000_000
    yield "XML of 21 million tags", '<feed xmlns="http://naesb.org/espi">' + "<a/>" * 21_000_000
    starts = span("Etc/GMT-10", "2014-01-01", 30, 1)
    channel, day = nem12_channel("E1", np.ones(48, int), starts=starts).splitlines(keepends=True)
    yield "NEM12 of 3.4 million readings", nem12(channel + day * 70_000)
    yield (
        "MSCONS of 3.1 million readings",
        mscons(starts[:1], [("1.29.0", [1])]).replace("UNT", "QTY+220:1'" * 3_100_000 + "UNT"),
    )


def measure(folder, results):
    Path("/proc/self/clear_refs").write_text("5")  # forget the parent's peak
    before_kb, started = _status_kb("VmRSS"), time.process_time()
    try:
        outcome = f"{len(read_path(folder, 'data', now=pd.Timestamp('2030', tz='UTC'))):,} rows"
    except InputError as error:
        outcome = str(error).partition(": ")[2].partition(", which is")[0]
    results.put((time.process_time() - started, (_status_kb("VmHWM") - before_kb) / 1000, outcome))


def _status_kb(name):
    return int(Path("/proc/self/status").read_text().partition(f"{name}:")[2].split()[0])


def serve(folder, requests, results):
    """Forks each reading from a process that has never held a large file."""
    read_path(folder, "warm")
    while requests.get():
        child = multiprocessing.get_context("fork").Process(target=measure, args=(folder, results))
        child.start()
        child.join()


def main():
    context = multiprocessing.get_context("fork")
    requests, results = context.SimpleQueue(), context.SimpleQueue()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "warm").write_text(next(files_of(3))[1])
        server = context.Process(target=serve, args=(folder, requests, results))
        server.start()

        def cost(content):
            (folder / "data").write_bytes(content.encode() if isinstance(content, str) else content)
            requests.put(True)
            return results.get()

        try:
            columns = ("CPU s", "at ten times", "ratio", "MB", "at ten times", "ratio")
            print_header("Reading a year of half hours, and ten years", "File", *columns)
            for (title, usual), (_, large) in zip(files_of(USUAL_DAYS), files_of(10 * USUAL_DAYS), strict=True):
                (seconds, mb, rows), (more_seconds, more_mb, more_rows) = cost(usual), cost(large)
                assert rows.endswith("rows") and more_rows.endswith("rows"), (rows, more_rows)
                print_row(
                    title, seconds, more_seconds, more_seconds / seconds, f"{mb:.0f}", f"{more_mb:.0f}", more_mb / mb
                )
            print_header("Files past a limit", "File", "CPU s", "MB", "Answer")
            for title, content in hostile_files():
                seconds, mb, outcome = cost(content)
                print_row(title, seconds, f"{mb:.0f}", outcome)
        finally:
            requests.put(False)
            server.join()


if __name__ == "__main__":
    main()
