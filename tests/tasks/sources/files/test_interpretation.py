"""The record of how a source was read, which later runs compare."""

import pandas as pd
import pytest

from tasks.sources.files.source import FileSource
from tasks.sources.http.client import Client
from tests.tasks.sources.files.reading import request


def interpretation(folder, header, series="load", hours=48, stamp="%Y-%m-%d %H:%M", separator=",", **settings):
    times = pd.date_range("2024-01-15", periods=hours, freq="h")
    rows = [header, *([f"{time:{stamp}}", *[str(3 + time.hour % 2)] * (len(header) - 1)] for time in times)]
    (folder / "data.csv").write_text("".join(separator.join(row) + "\n" for row in rows))
    asked = request(folder, series, "Europe/Berlin")
    FileSource(path="data.csv", **settings).read(asked, Client())
    return asked.interpretation


@pytest.mark.parametrize(
    ("header", "options", "expected"),
    [
        (["timestamp", "load"], {}, ("load", "MW", "Europe/Berlin")),
        (["timestamp", "load"], {"unit": "kW", "scale": 10, "timezone": "+01:00"}, ("load", "10 kW", "+01:00")),
        (["Time (UTC)", "Import kWh", "Export kWh"], {}, ("-export, import", "kWh", "UTC")),
        (["timestamp", "load"], {"stamp": "%Y-%m-%dT%H:%MZ"}, ("load", "MW", "as stated in each row")),
        (["timestamp", "Temp (°C)", "humidity"], {"series": "weather"}, ("temp", "°C", "Europe/Berlin")),
    ],
)
def test_the_request_records_the_column_unit_and_zone(tmp_path, header, options, expected):
    found = interpretation(tmp_path, header, **options)
    assert (found["column"], found["unit"], found["timezone"]) == expected


def test_growing_or_saving_again_changes_nothing(tmp_path):
    before = interpretation(tmp_path, ["Time", "Demand (kW)"])
    after = interpretation(tmp_path, ["TIME", "demand [kW]"], hours=96, stamp="%d.%m.%Y %H:%M", separator=";")
    assert before == after == {"column": "demand", "unit": "kW", "timezone": "Europe/Berlin"}
