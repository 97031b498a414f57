"""`loadfc explain`, on stores that are filled without a flow."""

import json
import re
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from deployments.cli import main
from deployments.demo.synthetic import synthetic_series
from deployments.pages.explaining.sentences import change_sentences, miss_sentences
from deployments.pages.explaining.site import Comparison, Earlier, Explanation
from loadfc import Site
from loadfc.data.from_frames import standardise
from loadfc.data.inputs import assemble
from loadfc.evaluation.differences import change_by_part, split_miss
from loadfc.evaluation.weather_error import WeatherError
from loadfc.forecasting.day_forecast import PARTS, USER_PARTS
from loadfc.numerics.metrics import Measure
from storage.records.inputs import add_series
from storage.store import Store
from storage.tables import FORECASTS, TOTAL_FORECASTS
from tasks.settings.settings_file import read_settings
from tests.sites import site_table, write_config
from tests.stores import TOWN, Town, configure, put_forecast

ALL_PARTS = [*PARTS, *USER_PARTS]
COLD_DAY, LONG_DAY = "2025-10-23", "2025-10-26"  # the first is forecast 6 °C too cold; the second has 25 hours
NOW = "2025-10-27T14:10"


@pytest.fixture
def explain(capsys, monkeypatch):
    """Gives the command's records by name, each with its sentences as one `text`."""
    monkeypatch.setattr("signal.signal", lambda *arguments: None)

    def run(config, day, *names, status=0):
        sites = [word for name in names for word in ("--site", name)]
        assert main(["explain", "--config", str(config), "--date", str(day), "--format", "json", *sites]) == status
        records = json.loads(capsys.readouterr().out)
        return {each["site"]: each | {"text": " ".join(each["sentences"])} for each in records}

    return run


def found(settings, name, change=lambda series: None, **options):
    """A town whose weather forecasts are exact, but for `COLD_DAY`."""
    site, store = settings.sites[name].site, Store.open(settings.store).site(name)
    given = synthetic_series(site, date(2025, 7, 1), date(2025, 10, 27), **options)
    forecasts = given["weather_forecast"]
    exact_c = forecasts["timestamp"].map(given["weather"].set_index("timestamp")["temp"]).fillna(forecasts["temp"])
    forecasts["temp"] = exact_c - 6 * (forecasts["timestamp"].dt.strftime("%F") == COLD_DAY)
    change(given)
    series = {kind: standardise(rows, kind, site) for kind, rows in given.items()}
    for kind, rows in series.items():
        add_series(store, kind, rows, site.timezone, site.instant(NOW), None)
    return Town(store, site, assemble(site, series))


def put_total(store, parts, **columns):
    """Store the hourly sum of sites' rows."""
    hourly = [rows.groupby(rows["target_start"].dt.tz_convert("UTC").dt.floor("h")) for rows in parts]
    sums = {name: sum(each[name].mean().to_numpy() for each in hourly) for name in ("load_mw", *ALL_PARTS)}
    facts = {"run_id": "", "published_at": pd.Timestamp.now("UTC"), "replayed": True, "before_gate": True}
    store.append(TOTAL_FORECASTS, parts[0].assign(**sums | facts | {"sites_missing": 0, "temp_c": None} | columns))


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    """An hourly town, a half-hourly village and their total. Nothing is published for the 22nd or the 25th."""
    tables = site_table("town"), site_table("village", keys="model = 'paper'"), "[totals.both]\nsites = 'all'"
    path = write_config(tmp_path_factory.mktemp("explain"), *tables)
    settings = read_settings(path)
    sites = found(settings, "town"), found(settings, "village", interval_minutes=30, seed=1)
    for day in (22, 23, 25, 26, 27):
        parts = [each.publish(f"2025-10-{day}T09:00").rows for each in sites]
        put_total(Store(settings.store).site("both"), parts)
    return path


@pytest.mark.slow
def test_a_miss_is_put_down_to_the_weather_forecast_only_where_that_was_wrong(config, explain):
    cold, exact = (explain(config, day, "town")["town"] for day in (COLD_DAY, "2025-10-24"))
    assert cold["error_mw"] > 15
    assert cold["from_weather_mw"] == pytest.approx(cold["error_mw"], rel=0.35)
    assert abs(exact["from_weather_mw"]) < 0.1 * cold["from_weather_mw"]
    observed_c, expected_c = map(float, re.search(r"([\d.]+) °C against ([\d.]+) °C expected", cold["text"]).groups())
    assert observed_c - expected_c == pytest.approx(6, abs=0.5)
    assert exact["change_weather_mw"] < -10
    assert re.search("The weather takes off [^:]*because of a higher [a-z]+ temperature: ", exact["text"])
    assert cold["worst_error_mw"] >= cold["mae_mw"]
    assert f"The worst hour began at {cold['worst_start'][11:16]}" in cold["text"]


@pytest.mark.parametrize("day", [COLD_DAY, "2025-10-24", LONG_DAY])
@pytest.mark.slow
def test_a_total_is_the_sum_of_its_sites(config, explain, day):
    records = explain(config, day)
    for name in ["forecast_mw", "change_mw", *(f"change_{part}" for part in ALL_PARTS), "actual_mw", "from_weather_mw"]:
        assert records["both"][name] == pytest.approx(records["town"][name] + records["village"][name]), name
    for each in records.values():
        assert each["error_mw"] == pytest.approx(each["forecast_mw"] - each["actual_mw"])
        assert each["error_mw"] == pytest.approx(each["from_weather_mw"] + each["other_mw"])
        assert each["change_mw"] == pytest.approx(sum(each[f"change_{part}"] for part in ALL_PARTS))
    assert re.search(r"By site: .*village, [\d.]+ MW too", records["both"]["text"])
    if day == COLD_DAY:
        assert re.search(
            "less load than expected, mainly because of [^:]*: at (town|village), ", records["both"]["text"]
        )


@pytest.mark.slow
def test_a_day_of_25_hours_after_one_without_a_forecast_and_nothing_is_stored(config, explain):
    def files():
        return {path: path.stat().st_mtime_ns for path in config.parent.rglob("*") if path.is_file()}

    before = files()
    both = explain(config, LONG_DAY, "both")["both"]
    assert (both["intervals"], both["scored_intervals"], both["compared_published"]) == (25, 25, False)
    assert "No forecast was published for Sat 25 Oct 2025, so one was made" in both["text"]
    assert "The day has 25 hours, against 24" in both["text"]
    assert files() == before


@pytest.mark.slow
def test_it_says_which_readings_and_observations_are_not_yet_in(config, explain):
    for each in explain(config, "2025-10-27", "town", "both").values():
        assert (each["scored_intervals"], each["from_weather_mw"], each["other_mw"]) == (13, None, None)
        assert "Only 13 of the day's 24 intervals" in each["text"]
        assert "temperature has not been observed" in each["text"]
    records = explain(config, "2025-10-28")
    assert [each["error_mw"] for each in records.values()] == [None] * 3
    assert "no accepted reading of the day is stored yet for town, village" in records["both"]["text"]


@pytest.mark.slow
def test_changed_settings_give_no_false_share(config, explain):
    other = config.with_name("other.toml")
    other.write_text("\n".join([site_table("town", keys="max_mw = 500"), "[totals.both]\nsites = 'all'"]))
    records = explain(other, COLD_DAY)
    assert (records["town"]["error_mw"] > 0, records["town"]["from_weather_mw"]) == (True, None)
    assert "the forecast does not come out the same" in records["town"]["text"]
    assert records["both"]["error_mw"] is None
    assert "do not add up to it" in records["both"]["text"]


@pytest.mark.slow
def test_weather_that_was_never_forecast_and_a_late_correction(tmp_path, explain):
    def cold_and_unforecast(given):
        del given["weather_forecast"]
        given["weather"].loc[given["weather"]["timestamp"].dt.strftime("%F") == COLD_DAY, "temp"] -= 10

    path = write_config(tmp_path)
    town = found(read_settings(path), "town", cold_and_unforecast)
    town.publish("2025-10-22T09:00")
    first = explain(path, COLD_DAY)["town"]
    assert first["from_weather_mw"] < -15
    assert (first["status"] != "ok", first["compared_date"]) == (True, None)
    assert "There is no forecast for the 7 days before it" in first["text"]

    starts = pd.date_range("2025-10-20", "2025-10-23", freq="h", tz=town.site.timezone, inclusive="left")
    corrected = standardise(pd.DataFrame({"timestamp": starts, "load": 600.0 + starts.hour}), "load", town.site)
    assert add_series(town.store, "load", corrected, town.site.timezone, town.site.instant(NOW), None)
    assert explain(path, COLD_DAY)["town"] == first


def test_a_fallback_to_naive_owes_nothing_to_the_weather(tmp_path, explain):
    path = write_config(tmp_path)
    town = Town.found(Store.open(tmp_path / "store").site("town"), NOW, days=12, model="adaptive")
    town.publish("2025-10-22T09:00")
    record = explain(path, COLD_DAY)["town"]
    assert (record["status"], record["from_weather_mw"], record["other_mw"]) == ("fallback", 0, record["error_mw"])
    assert "It is a fallback: naive is used" in record["text"]
    assert "None of it came from the weather forecast: naive uses no weather." in record["text"]


def test_it_explains_the_gate_forecast(tmp_path, explain):
    path, subjects = configure(tmp_path, ["a", "b"], "Europe/Berlin", "[totals.both]\nsites = 'all'")
    for time, peak_mw in (("10T09:00", 100), ("13T09:00", 200), ("13T10:00", 240), ("13T15:00", 900), ("14T15:00", 48)):
        put_forecast(subjects["a"], f"2190-03-{time}", peak_mw)
    put_forecast(subjects["a"], "2190-03-14T01:00", 700, "intraday")
    record = explain(path, "2190-03-14", "a")["a"]
    assert (record["forecast_mw"], record["before_gate"], record["compared_date"]) == (125, True, "2190-03-11")
    assert "the last day that has one is compared" in record["text"]
    assert "the day has not begun" in record["text"]
    assert "Mon 15 Mar 2190 has no gate forecast" in explain(path, "2190-03-15", "a")["a"]["text"]
    assert list(explain(path, "2190-03-14", status=1)) == ["a"]

    late = {"published_at": pd.Timestamp("2190-03-13T15:00Z"), "before_gate": False}
    put_forecast(subjects["both"], "2190-03-13T10:00", 240)
    put_forecast(subjects["both"], "2190-03-13T10:00", 480, **late)
    assert explain(path, "2190-03-14", "both")["both"]["forecast_mw"] == 125


def test_a_replay_is_marked_and_never_displaces_a_live_forecast(tmp_path, explain):
    path, subjects = configure(tmp_path, ["a"], "Europe/Berlin")
    put_forecast(subjects["a"], "2190-03-13T09:30", 480, replayed=True)
    record = explain(path, "2190-03-14")["a"]
    assert (record["forecast_mw"], record["replayed"], "09:30 in a replay" in record["text"]) == (250, True, True)
    put_forecast(subjects["a"], "2190-03-13T09:00", 240)
    record = explain(path, "2190-03-14")["a"]
    assert (record["forecast_mw"], record["replayed"], "replay" in record["text"]) == (125, False, False)


def test_a_total_that_lacks_a_site_says_so(tmp_path, explain):
    path, subjects = configure(tmp_path, ["a", "b"], "Europe/Berlin", "[totals.both]\nsites = 'all'")
    a, b = (Town.found(subjects[name].store, NOW) for name in "ab")
    put_total(subjects["both"].store, [a.publish("2025-10-22T09:00").rows], sites_missing=1)
    b.publish("2025-10-22T09:00")  # too late for the total
    assert len(b.store.files(FORECASTS)) == 1
    records = explain(path, COLD_DAY)
    assert records["both"]["error_mw"] == pytest.approx(records["a"]["error_mw"])
    assert "The total lacks 1 site" in records["both"]["text"]
    assert (records["both"]["sites_missing"], records["a"]["sites_missing"]) == (1, 0)


def test_without_a_store_it_makes_none(tmp_path, capsys, explain):
    assert main(["explain", "--config", str(write_config(tmp_path)), "--date", COLD_DAY]) == 1
    assert f"town: no day-ahead forecast was published for {COLD_DAY}" in capsys.readouterr().err
    assert not (tmp_path / "store").exists()


def random_rows(random, site, day, size_mw):
    minutes = int(random.choice([15, 30, 60]))
    starts = pd.date_range(site.at(day), site.at(day + timedelta(days=1)), freq=f"{minutes}min", inclusive="left")
    scales_mw = size_mw * 10 ** random.uniform(-3, 0, len(ALL_PARTS)) * (random.random(len(ALL_PARTS)) < 0.8)
    rows = pd.DataFrame(scales_mw * random.normal(0.5, 1, (len(starts), len(ALL_PARTS))), columns=ALL_PARTS)
    return rows.assign(load_mw=rows.sum(axis=1), target_start=starts, interval_minutes=minutes).assign(
        issued_at=starts[0], before_gate=True, replayed=False, status="ok", model="adaptive"
    )


def figures(pattern, text):
    """The signed amounts in sentences, from groups that are named `size` and `way`."""
    return [
        float(each["size"].replace(",", "")) * (-1 if each["way"] in ("below", "takes off", "took off", "low") else 1)
        for each in re.finditer(pattern.replace("SIZE", r"(?P<size>[\d,.]+) .?W"), text)
    ]


@pytest.mark.parametrize("seed", range(40))
def test_the_parts_add_up_to_the_whole_as_figures_and_as_printed(seed):
    random, site = np.random.default_rng(seed), Site(**TOWN)
    day = date.fromisoformat(random.choice(["2025-03-30", "2025-03-31", LONG_DAY, "2025-10-27", "2025-12-25"]))
    size_mw, before = 10 ** random.uniform(-2, 5), day - timedelta(days=1)
    rows, earlier = (random_rows(random, site, each, size_mw) for each in (day, before))
    rows["actual_mw"] = (rows["load_mw"] + size_mw * random.normal(0, 0.3, len(rows))).where(
        random.random(len(rows)) < 0.9
    )
    change, measure = change_by_part(rows, earlier), Measure(size_mw, True)
    miss = split_miss(rows, WeatherError(size_mw * random.normal(0, 0.3, len(rows))), measure)
    assert sum(change.parts_mw.values()) == pytest.approx(rows["load_mw"].mean() - earlier["load_mw"].mean())
    assert miss.from_weather_mw + miss.other_mw == pytest.approx((rows["load_mw"] - rows["actual_mw"]).mean())

    explanation = Explanation(
        "town", site, day, rows, measure, Comparison(Earlier(before, earlier, True), change), miss
    )
    text = " ".join(change_sentences(explanation))
    whole = sum(figures(r"on average SIZE (?P<way>above|below)", text))
    assert sum(figures(r"(?P<way>adds|takes off) SIZE", text)) == pytest.approx(whole, abs=1e-9)
    text = " ".join(miss_sentences(explanation))
    text = re.split("The worst|Without the pull|Without its overrides", text)[0]
    whole, *rest = figures(r"SIZE too (?P<way>high|low)", text)
    shares = figures(r"SIZE (?P<way>\(|from other)", text)
    parts = np.copysign(shares, whole) if shares else rest + figures(r"(?P<way>added|took off) SIZE", text)
    if "none of it" in text:
        assert abs(miss.from_weather_mw) < 0.01 * size_mw
    else:
        assert (len(parts), sum(parts)) == (2 + text.count("the pull towards"), pytest.approx(whole, abs=1e-9))


@pytest.mark.slow
def test_a_delivery_day_in_another_zone_has_its_weather_variable(tmp_path, explain):
    path = write_config(tmp_path, site_table("town", "Europe/London", "GB", "market_timezone = 'Europe/Berlin'"))
    town = found(read_settings(path), "town")
    for day in (21, 22):
        town.publish(f"2025-10-{day}T08:00")
    text = explain(path, COLD_DAY)["town"]["text"]
    assert re.search("The weather adds [^:]*because of a lower [a-z]+ temperature: ", text)
    assert re.search("less load than expected, mainly because of a higher [a-z]+ temperature: ", text)
