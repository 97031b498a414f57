"""Several weather stations in files: a `{station}` in the path, or a column."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

from loadfc import Site
from loadfc.data.schema import conform
from loadfc.errors import InputError
from tasks.fetch.read_record import ReadRecord
from tasks.sources.base import Request
from tasks.sources.files.source import FileSource
from tasks.sources.files.stations import files_by_station
from tasks.sources.files.tables import inspect
from tasks.sources.http.client import Client

SITE = Site(timezone="Europe/Berlin", country="DE")
NOW = datetime(2024, 11, 1, tzinfo=UTC)
HOURS = pd.date_range("2024-10-26", "2024-10-28", freq="h", tz=SITE.timezone)  # the clocks go back


def station(name, offset_c=0.0):
    temp_c = offset_c + np.arange(len(HOURS)) / 10
    return pd.DataFrame({"timestamp": HOURS.tz_localize(None), "station": name, "temp": temp_c})


@pytest.fixture
def read(tmp_path):
    def read_files(files, path="w.csv", series="weather", has_stations=False, **options):
        for name, rows in files.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(rows if isinstance(rows, str) else rows.to_csv(index=False))
        request = Request(series, SITE, NOW, has_stations=has_stations, start=NOW, end=NOW, folder=tmp_path)
        source = FileSource(path=path, **options)
        rows = conform(source.read(request, Client()), series, SITE, source.known_after(series))
        rows.attrs = {"warnings": request.warnings, "inspected": "\n".join(inspect(source, request, Client()))}
        rows.attrs["interpretation"] = request.interpretation
        return rows

    return read_files


def assert_stations(rows, **offsets_c):
    assert set(rows["station"]) == set(offsets_c)
    for name, own in rows.groupby("station"):
        assert list(own["valid_at"]) == list(HOURS)
        np.testing.assert_allclose(own["temp_c"], station(name, offsets_c[name])["temp"])


@pytest.mark.parametrize("by_time", [False, True])
def test_a_column_gives_stations_through_a_change_of_the_clocks(read, by_time):
    table = pd.concat([station("a"), station("b", 3)])
    rows = read({"w.csv": table.sort_index(kind="stable") if by_time else table})
    assert_stations(rows, a=0, b=3)
    assert "b: 2024-10-26 00:00 to 2024-10-28 00:00, 50 rows; temp 3 to 7.9 °C" in rows.attrs["inspected"]


def test_forecasts_have_stations_in_each_issue(read):
    issues = [station(name, day).assign(issued_at=f"2024-10-{day}T06:00") for day in (24, 25) for name in "ab"]
    rows = read({"w.csv": pd.concat(issues)}, series="weather_forecast")
    for day, (_, issue) in zip((24, 25), rows.groupby("issued_at"), strict=True):
        assert_stations(issue, a=day, b=day)


@pytest.mark.parametrize(
    ("table", "options", "offset_c"),
    [
        (station("a"), {}, 0),
        (pd.concat([station("a")[:9], station("b")[9:]]), {}, 0),
        (pd.concat([station("a"), station("b", 3)]), {"where": {"station": "b"}}, 3),
        (pd.concat([station("a"), station("b", 3)]).assign(timestamp=[*HOURS, *HOURS]), {"duplicates": "mean"}, 1.5),
    ],
)
def test_what_a_release_read_as_one_series_stays_one(read, table, options, offset_c):
    assert_stations(read({"w.csv": table}, **options), **{"": offset_c})


def test_the_last_station_left_keeps_its_name(read):
    assert_stations(read({"w.csv": station("a")}, has_stations=True), a=0)


def test_any_column_can_be_named_and_then_duplicates_apply_within_a_station(read):
    table = pd.concat([station("a", 9), station("b", 3), station("a")]).assign(timestamp=[*HOURS] * 3)
    files = {"w.csv": table.rename(columns={"station": "Ort"})}
    assert_stations(read(files, columns={"station": "Ort"}, duplicates="last"), a=0, b=3)


def test_the_advice_on_a_corrected_row_keeps_the_stations_apart(read):
    table = pd.concat([station("a"), station("b\u00a0", 3), station("b", 4)[:1]])
    with pytest.raises(InputError, match=r'Set duplicates = "last" and columns = \{ station = "station" \}'):
        read({"w.csv": table})


def test_a_row_without_a_station_is_refused_with_its_line(read):
    with pytest.raises(InputError, match=r"w\.csv, line 52: This row has no usable name of a station"):
        read({"w.csv": pd.concat([station("a"), station("", 3)])})


def test_each_stations_files_are_read_on_their_own(read):
    fahrenheit = station("x", 3).eval("temp = temp * 1.8 + 32").rename(columns={"temp": "Temp (°F)"})
    files = {"a/1.csv": station("x")[:9], "a/2.csv": station("x")[9:], "b/1.csv": fahrenheit}
    assert_stations(read(files, "./{station}/**/*.csv"), a=0, b=3)


def test_a_change_in_how_any_station_is_read_can_be_noticed(read):
    usual = read({"a.csv": station("x"), "b.csv": station("x")}, "{station}.csv").attrs["interpretation"]
    in_utc = station("x").assign(timestamp=HOURS.tz_convert(None)).rename(columns={"timestamp": "Time (UTC)"})
    now = read({"a.csv": in_utc}, "{station}.csv").attrs["interpretation"]
    assert [key for key in usual if now[key] != usual[key]] == ["timezone at 'a'"]
    last, record = (ReadRecord({"times": "same"}, SITE.timezone, each) for each in (usual, now))
    assert len(record.changes(last)) == 1 and [str(new) for _, new in record.zone_changes(last)] == ["UTC"]
    assert ReadRecord({"times": "corrected"}, SITE.timezone, now).changes(last) == []


def test_a_bad_file_costs_only_its_station(read):
    rows = read({"a.csv": station("x"), "b.csv": "", "c.csv": "timestamp,temp\n2024-10-26,warm\n"}, "{station}.csv")
    assert_stations(rows, a=0)
    assert all(f"from the station {name!r}" in " ".join(rows.attrs["warnings"]) for name in "bc")
    with pytest.raises(InputError, match=r"a\.csv"):
        read({"a.csv": ""}, "{station}.csv")


@pytest.mark.parametrize(
    ("path", "name", "expected"),
    [
        ("/home/wx/{station}.csv", "/home/wx/St. Gallen.csv", "St. Gallen"),
        ("/wx/{station}_*.csv", "/wx/new_york_2024.csv", "new_york"),
        ("/wx/*_{station}.csv", "/wx/2024_new_york.csv", "new_york"),
        ("s3://wx/{station}/**/*.csv", "s3://wx/a/2024/01/x.csv", "a"),
        ("/wx/{station}/**/*.csv", "/wx/a/x.csv", "a"),
        ("/wx/{station}/{station}-[0-9][!x].csv", "/wx/a-1/a-1-24.csv", "a-1"),
        ("/wx/a[[]1]_{station}+.csv", "/wx/a[1]_b+.csv", "b"),
    ],
)
def test_a_station_is_the_text_that_the_placeholder_matches(path, name, expected):
    assert list(files_by_station([(name, b"")], path)) == [expected]


def test_a_station_in_another_unit_is_told_to_name_it_in_its_header(read):
    hours = pd.date_range("2024-06-01", "2024-10-01", freq="h", tz=SITE.timezone)
    celsius = pd.DataFrame({"timestamp": hours, "temp": 20 - 6 * np.cos(hours.hour * np.pi / 12)}).round({"temp": 1})
    files = {"a.csv": celsius, "b.csv": celsius.eval("temp = temp * 1.8 + 32")}
    (warning,) = read(files, "{station}.csv").attrs["warnings"]
    assert "station 'b'" in warning and "apply to every station" in warning and '"temp (°F)"' in warning
    rows = read({"b.csv": files["b.csv"].rename(columns={"temp": "temp (°F)"})}, "{station}.csv")
    assert rows.groupby("station")["temp_c"].max().tolist() == pytest.approx([26, 26])
