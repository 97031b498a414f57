"""Small made-up series, and ways to read them."""

from datetime import UTC, datetime, timedelta
from glob import glob

import numpy as np
import pandas as pd

from loadfc import Site
from loadfc.data.schema import conform
from loadfc.io.options import ReadOptions
from loadfc.io.reader import read_series
from loadfc.io.request import ReadRequest

ZONE = "Europe/Berlin"
NOW = datetime(2026, 1, 1, tzinfo=UTC)
WINTER, SPRING, AUTUMN = "2024-01-12", "2024-03-30", "2024-10-26"  # the last two span a clock change


def read_raw(files, series="load", zone=ZONE, now=NOW, established=False, **settings):
    """Read a dictionary of file names and their text or bytes."""
    contents = [(name, data.encode() if isinstance(data, str) else data) for name, data in files.items()]
    request = ReadRequest(series, Site(timezone=zone, country="DE"), now, established, inherited=established)
    return read_series(contents, request, ReadOptions(**settings))


def read_rows(files, series="load", zone=ZONE, **settings):
    rows = read_raw(files, series, zone, **settings).rows.drop(columns="line", errors="ignore")
    return conform(rows, series, Site(timezone=zone, country="DE"), timedelta(0))


def read_path(folder, pattern, *arguments, **settings):
    files = {name: (folder / name).read_bytes() for name in sorted(glob(pattern, root_dir=folder))}  # noqa: PTH207
    return read_rows(files, *arguments, **settings)


def times(first_day=WINTER, minutes=30, days=3):
    first = pd.Timestamp(first_day)
    return pd.date_range(first, first + timedelta(days=days), freq=f"{minutes}min", tz=ZONE, inclusive="left")


def loads(count):
    return np.random.default_rng(1).integers(4_000, 20_000, count) / 4


def table(header, *columns, separator=","):
    rows = (separator.join(map(str, row)) for row in zip(*columns, strict=True))
    return "\n".join([header, *rows]) + "\n"


def iso(stamps):
    return [stamp.isoformat() for stamp in stamps]


def assert_loads(rows, stamps, values, minutes=30):
    assert list(rows["interval_start"]) == list(stamps)
    np.testing.assert_array_equal(rows["interval_minutes"], minutes)
    np.testing.assert_allclose(rows["load_mw"], values, rtol=1e-12)


def warning_codes(files, *arguments, **settings):
    return [code for _, code in read_raw(files, *arguments, **settings).warnings]
