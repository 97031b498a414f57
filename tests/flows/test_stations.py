"""Several stations and vendors in a run: what is stored, and what a fault in one of them costs."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from flows.daily import day_ahead
from flows.intraday import intraday
from loadfc.data import weather_read
from loadfc.weather.station_learning import learn_mix
from tests.flows.projects import NAIVE, at, open_alerts
from tests.sites import select, site_table, write_config, write_files

OFFSETS_C = {"hill": -3.0, "port": 1.0, "town": 5.0}
STATIONS = "weather = { source = 'file', path = 'stations/{station}.csv' }"
SINGLE = "weather = { source = 'file', path = 'weather.csv' }"


def vendors(*names):
    entries = (f"{{ name = '{name}', source = 'file', path = '{name}.csv' }}" for name in names)
    return f"weather_forecast = [{', '.join(entries)}]"


def configure(folder, *keys):
    return write_config(folder, site_table(keys="\n".join([NAIVE, *keys]), paths={"load": "load.csv"}))


def write_station(folder, name, rows):
    (folder / "stations").mkdir(exist_ok=True)
    rows.assign(temp=(rows["temp"] + OFFSETS_C[name]).round(1)).to_csv(folder / f"stations/{name}.csv", index=False)


def counts(config, view="station_weather", by="station"):
    return dict(select(config, f"SELECT {by}, count(*) FROM {view} GROUP BY ALL").to_numpy())


@pytest.fixture
def series(tmp_path):
    series = write_files(tmp_path, date(2024, 3, 1), date(2024, 4, 14))
    for name in OFFSETS_C:
        write_station(tmp_path, name, series["weather"])
    for name in ("a", "b", "default"):
        series["weather_forecast"].to_csv(tmp_path / f"{name}.csv", index=False)
    return series


def test_a_site_moves_to_stations_and_back_with_one_row_for_each_time(tmp_path, series):
    at(day_ahead, config := configure(tmp_path, SINGLE), "10T09:00")
    single = select(config, "SELECT valid_at, temp_c FROM weather ORDER BY ALL")
    for name in OFFSETS_C:
        write_station(tmp_path, name, series["weather"][240:])
    at(day_ahead, configure(tmp_path, STATIONS), "10T09:10")
    assert counts(config) == {"": 240, **dict.fromkeys(OFFSETS_C, len(single) - 240)}
    mean = select(config, "SELECT valid_at, temp_c - (stations = 3)::INT AS temp_c FROM weather ORDER BY ALL")
    pd.testing.assert_frame_equal(mean, single)
    at(day_ahead, configure(tmp_path, SINGLE), "10T09:20")
    assert (counts(config), open_alerts(config)) == ({"": len(single)}, [])


def test_a_station_is_revised_and_withdrawn_only_by_its_own_file(tmp_path, series):
    at(day_ahead, config := configure(tmp_path, STATIONS), "10T09:00")
    before = counts(config)["hill"]
    write_station(tmp_path, "hill", series["weather"][100:].drop(index=200))
    (tmp_path / "stations/port.csv").unlink()
    at(day_ahead, config, "11T09:00")
    assert counts(config) == {"hill": before + 23, "port": before, "town": before + 24}


@pytest.mark.parametrize(("fault", "code"), [("garbled", "doubtful_input"), ("fahrenheit", "source_error")])
def test_a_bad_file_holds_up_only_its_station(tmp_path, series, fault, code):
    at(day_ahead, config := configure(tmp_path, STATIONS), "10T09:00")
    before = select(config, "FROM station_weather WHERE station = 'hill' ORDER BY ALL")
    if fault == "garbled":
        (tmp_path / "stations/hill.csv").write_text("<html>Not found</html>")
    else:
        write_station(tmp_path, "hill", series["weather"].eval("temp = temp + 9"))
    at(day_ahead, config, "11T09:00")
    pd.testing.assert_frame_equal(select(config, "FROM station_weather WHERE station = 'hill' ORDER BY ALL"), before)
    assert counts(config)["port"] == len(before) + 24
    assert "station 'hill'" in select(config, f"SELECT message FROM alerts WHERE code = '{code}'")["message"].item()


def test_vendors_fail_separately_and_default_continues_the_unnamed_forecasts(tmp_path, series, cli):
    config = configure(tmp_path, SINGLE, "weather_forecast = { source = 'file', path = 'default.csv' }")
    at(day_ahead, config, "10T09:00")
    before = counts(config, "weather_forecasts", "vendor")[""]
    (tmp_path / "b.csv").unlink()
    at(day_ahead, configure(tmp_path, SINGLE, vendors("default", "a", "b")), "10T09:10")
    assert counts(config, "weather_forecasts", "vendor") == {"": before, "a": before}
    assert open_alerts(config) == [("source_error", "weather_forecast.b"), ("stale_data", "weather_forecast.b")]
    newest = [line.split() for line in cli("status", "--config", config)[1].splitlines() if "newest weather f" in line]
    assert [(words[2], words[3] != "none") for words in newest] == [
        ("forecast", True),
        ("forecast.a", True),
        ("forecast.b", False),
    ]
    at(day_ahead, configure(tmp_path, SINGLE, vendors("a")), "10T09:20")
    assert open_alerts(config) == []


@pytest.mark.parametrize(("names", "publishes"), [(("a", "lost"), True), (("lost",), False)])
def test_a_first_run_needs_only_one_of_its_vendors(tmp_path, series, names, publishes):
    at(day_ahead, config := configure(tmp_path, SINGLE, vendors(*names)), "10T09:00")
    assert select(config, "FROM forecasts").empty != publishes


def test_weights_are_learned_and_shown_and_lost_or_refused_stations_and_vendors_leave_the_status_ok(tmp_path, cli):
    series = write_files(tmp_path, date(2023, 12, 1), date(2024, 4, 14))
    weather, forecasts, random = series["weather"], series["weather_forecast"], np.random.default_rng(0)
    for name, error_c in {"town": 0, "hill": 3, "port": 3}.items():
        write_station(tmp_path, name, weather.assign(temp=weather["temp"] + daily_noise(random, weather, error_c)))
    for name, error_c in {"a": 1, "b": 1.5}.items():
        rows = forecasts.assign(temp=(forecasts["temp"] + daily_noise(random, forecasts, error_c)).round(1))
        rows.to_csv(tmp_path / f"{name}.csv", index=False)
    config = write_config(tmp_path, site_table(keys=f"{STATIONS}\n{vendors('a', 'b')}", paths={"load": "load.csv"}))
    at(day_ahead, config, "10T09:00")
    weights = select(
        config, "SELECT kind, arg_max(name, weight), sum(weight) FROM weather_weights GROUP BY 1 ORDER BY 1"
    )
    assert weights.to_numpy().tolist() == [["station", "town", pytest.approx(1)], ["vendor", "a", pytest.approx(1)]]
    assert open_alerts(config) == []

    write_station(tmp_path, "port", pd.read_csv(tmp_path / "stations/port.csv").eval("temp = temp + 8"))
    rows = pd.read_csv(tmp_path / "b.csv")
    pd.concat([rows.assign(station=name) for name in ("Town", "Hill")]).to_csv(tmp_path / "b.csv", index=False)
    (tmp_path / "stations/hill.csv").unlink()
    (tmp_path / "a.csv").unlink()
    at(day_ahead, config, "13T09:00")
    at(intraday, config, "13T12:00")
    assert select(config, "SELECT DISTINCT kind, status FROM forecasts ORDER BY 1").to_numpy().tolist() == [
        ["day_ahead", "ok"],
        ["intraday", "ok"],
    ]
    # The day is warmer than any before it, which the remaining vendor may or may not foresee.
    assert [each for each in open_alerts(config) if each[0] != "weather_out_of_range"] == [
        ("doubtful_input", "weather stations"),
        ("forecast_missing", "earlier gates"),
        ("missing_data", "weather stations"),
        ("source_error", "weather"),
        ("source_error", "weather_forecast.a"),
        ("stale_data", "weather_forecast.a"),
    ]
    assert "(3 stations; behind: hill, port)" in cli("status", "--config", config)[1]
    cli("report", "--config", config, "--out", tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    for name, weight in select(config, "SELECT name, weight FROM weather_weights").to_numpy():
        assert f'<td>{name}</td><td class="n">{100 * weight:.1f}%</td>' in page


def test_what_if_and_explain_use_the_weights_of_the_published_forecast(tmp_path, cli, monkeypatch):
    weather = write_files(tmp_path, date(2024, 1, 20), date(2024, 4, 14))["weather"]
    for seed, name in enumerate(OFFSETS_C):
        noise_c = daily_noise(np.random.default_rng(seed), weather, 1)
        write_station(tmp_path, name, weather.assign(temp=weather["temp"] + noise_c))
    paths = {name: f"{name}.csv" for name in ("load", "weather_forecast")}
    config = write_config(tmp_path, site_table(keys=STATIONS, paths=paths))
    for when in ("09T09:00", "10T09:00"):
        at(day_ahead, config, when)

    def answers():
        common = ("--config", config, "--date", "2024-04-11", "--format", "json")
        return [cli("what-if", "--temp-shift-c", "-3", *common), cli("explain", *common)]

    def learn_others(*arguments):
        mix = learn_mix(*arguments)
        return replace(mix, weights=np.eye(3)[mix.weights.argmin()])

    before = answers()
    monkeypatch.setattr(weather_read, "learn_mix", learn_others)
    assert answers() == before and [status for status, _ in before] == [0, 0]


def daily_noise(random, rows, deviation_c):
    return np.repeat(random.normal(0, deviation_c, len(rows)), 24)[: len(rows)]
