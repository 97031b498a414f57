"""From sources to the store: backups, withdrawn rows, and which months of a feed are asked for."""

import time
from datetime import date, timedelta
from typing import ClassVar
from unittest.mock import patch

import pandas as pd
import pytest

from flows.daily import day_ahead
from flows.watchdog import watchdog
from loadfc import InputError
from loadfc.data.inputs import known_history
from storage.records.inputs import add_series, read_known
from storage.tables import FORECASTS
from tasks.check import check_inputs
from tasks.fetch import ingest
from tasks.fetch.chunks import fetch_new_rows
from tasks.fetch.ingest import Ingest
from tasks.run.flow_kinds import DAY_AHEAD, INTRADAY
from tasks.run.state import open_run
from tasks.sources.base import Source
from tasks.sources.errors import SourceError
from tasks.sources.files.source import FileSource
from tasks.sources.registry import SOURCES
from tasks.timeouts import TimedOutError
from tests.sites import run_flow, write_config
from tests.storage.direct import no_database, select  # noqa: F401
from tests.storage.writer import forecast_rows
from tests.storage.writer import readings as stored_readings

HOURS = pd.date_range("2024-05-01", "2024-05-12", freq="h", tz="UTC")
PLACE = "[sites.a]\ntimezone = 'UTC'\ncountry = 'GB'\nmodel = 'naive'\n"
LOAD = "load = { source = 'file', path = 'load.csv' }\n"
WITH_BACKUP = "load = { source = 'file', path = 'load.csv', backup = [{ source = 'file', path = 'spare.csv' }] }\n"


def site_run(config, as_of, flow=DAY_AHEAD):
    return open_run(flow, config, None, as_of).sites[0]


def fetch(run):
    """Do a fetch worker's job in this process, where `Meter` can record its requests. Return the load's outcome."""
    items = {(run.name, series): run for series in run.sources}
    run.fetched = {series: outcome for (_, series), outcome in fetch_new_rows(items, lambda key: None)}
    return run.fetched["load"]


def fetch_and_check(config, as_of):
    fetch(run := site_run(config, as_of))
    return check_inputs(run)


def known_events(config, as_of):
    fetch(run := site_run(config, as_of))
    return read_known(run.store, ["events"], run.now())["events"]


def found(checked):
    return {key: finding.message for key, finding in checked.findings.items() if finding}


def readings(stamps=HOURS, level=50.0):
    return pd.DataFrame({"timestamp": stamps, "load": level + stamps.hour % 7 + stamps.day / 10})


def sources_in(config):
    return select(config, "SELECT source, count(*) AS n FROM loads GROUP BY 1").set_index("source")["n"].to_dict()


@pytest.mark.parametrize("fault", ["missing", "stopped"])
def test_a_backup_carries_on_for_as_long_as_the_main_source_fails(tmp_path, fault):
    config = write_config(tmp_path, PLACE + WITH_BACKUP)
    readings(HOURS[:120]).to_csv(tmp_path / "load.csv", index=False)
    readings(level=51.0).to_csv(tmp_path / "spare.csv", index=False)
    assert found(fetch_and_check(config, "2024-05-06T01:00")) == {}
    assert sources_in(config) == {"file": 120}

    if fault == "missing":
        (tmp_path / "load.csv").unlink()
    for hour in (9, 10):  # the backup's fresh rows must not hide that the main source is still out
        messages = found(fetch_and_check(config, f"2024-05-08T{hour:02}:00"))
        assert list(messages) == [("fallback", "load")]
        assert "is taken from backup 1: file. Main source: " in messages["fallback", "load"]
        assert sources_in(config) == {"file": 120, "backup 1: file": 48 + hour - 1}
    assert len(select(config, "FROM load_versions")) == 120 + 57

    pd.concat([readings(HOURS[:150]), readings(HOURS[150:], 51.0)]).to_csv(tmp_path / "load.csv", index=False)
    recovered = fetch_and_check(config, "2024-05-08T11:00")
    assert (found(recovered), recovered.findings["fallback", "load"]) == ({}, None)
    assert sources_in(config) == {"file": 178}


def test_when_every_source_fails_each_cause_is_reported(tmp_path):
    checked = fetch_and_check(write_config(tmp_path, PLACE + WITH_BACKUP), "2024-05-08T09:00")
    with pytest.raises(InputError, match=r"(?s)Main source: .*load\.csv.*Backup 1: .*spare\.csv"):
        checked.usable_inputs()


@pytest.mark.parametrize("edit", ["blank", "remove"])
def test_a_reading_that_leaves_its_file_leaves_the_table_and_the_model_until_it_is_back(tmp_path, edit):
    config, rows = write_config(tmp_path, PLACE + LOAD), readings()
    rows.to_csv(tmp_path / "load.csv", index=False)
    fetch_and_check(config, "2024-05-08T09:00")
    edited = rows.drop(30) if edit == "remove" else rows.assign(load=rows["load"].mask(rows.index == 30))
    edited.to_csv(tmp_path / "load.csv", index=False)
    inputs = fetch_and_check(config, "2024-05-08T09:30").inputs
    wrong = "FROM loads WHERE interval_start = '2024-05-02 06:00Z'"
    assert select(config, wrong).empty
    assert pd.isna(known_history(inputs, "2024-05-08T09:30").load_mw[1, 6])
    assert known_history(inputs, "2024-05-08T09:00").load_mw[1, 6] == rows["load"][30]
    rows.to_csv(tmp_path / "load.csv", index=False)
    fetch_and_check(config, "2024-05-08T09:40")
    assert select(config, wrong)["load_mw"].tolist() == [rows["load"][30]]


def test_a_file_of_the_last_days_or_of_a_few_corrections_withdraws_nothing(tmp_path):
    config, rows = write_config(tmp_path, PLACE + LOAD), readings()
    for part, warned in ((rows, False), (rows[120:], False), (rows.iloc[[10, 11, 12, 150, 151, 152]], True)):
        part.to_csv(tmp_path / "load.csv", index=False)
        messages = found(fetch_and_check(config, "2024-05-08T09:00"))
        assert ("partial export" in messages.get(("doubtful_input", "load"), "")) == warned
        assert sources_in(config) == {"file": 176}


def test_an_observation_that_leaves_its_file_is_no_longer_used(tmp_path):
    config = write_config(tmp_path, PLACE + LOAD + "weather = { source = 'file', path = 'weather.csv' }")
    readings().to_csv(tmp_path / "load.csv", index=False)
    weather = pd.DataFrame({"timestamp": HOURS, "temp": 12.0})
    weather.loc[38, "temp"] = 19.0
    for rows, expected_c in ((weather, 19.0), (weather.drop(38), 12.0)):
        rows.to_csv(tmp_path / "weather.csv", index=False)
        history = known_history(fetch_and_check(config, "2024-05-08T09:00").inputs, "2024-05-08T09:00")
        assert history.weather.values["temp_c"][1, 14] == expected_c
        assert select(config, "SELECT max(temp_c) AS most FROM weather")["most"][0] == expected_c


def test_a_cancelled_event_is_withdrawn_and_a_stale_driver_is_named(tmp_path):
    plans = "".join(f"drivers.{name} = {{ source = 'file', path = '{name}.csv' }}\n" for name in ("output", "guests"))
    config = write_config(tmp_path, PLACE + LOAD + plans + "events = { source = 'file', path = 'events.csv' }")
    readings().to_csv(tmp_path / "load.csv", index=False)
    (tmp_path / "output.csv").write_text("date,value\n2024-05-08,3\n2024-05-09,4\n")
    (tmp_path / "guests.csv").write_text("date,value\n2024-05-07,70\n2024-05-08,80\n")
    (tmp_path / "events.csv").write_text("start,end,name,mw\n2024-05-09,2024-05-10,repair,-20\n")
    assert list(found(fetch_and_check(config, "2024-05-08T09:00"))) == [("stale_data", "drivers.guests")]
    assert select(config, "SELECT name, duration_h, event_mw FROM events").to_numpy().tolist() == [["repair", 48, -20]]
    stored = select(config, "SELECT name, sum(value) FROM drivers GROUP BY 1 ORDER BY 1")
    assert stored.to_numpy().tolist() == [["guests", 150], ["output", 7]]

    (tmp_path / "events.csv").write_text("start,end,name,mw\n")
    assert known_events(config, "2024-05-08T09:30").empty
    assert select(config, "FROM events").empty


def test_no_reading_is_missed_when_a_site_is_shut_or_in_a_listed_event(tmp_path):
    config = write_config(tmp_path, PLACE + LOAD + "events = { source = 'file', path = 'events.csv' }")
    hours = pd.date_range("2024-02-05", "2024-05-16", freq="h", tz="UTC")
    rows = readings(hours[(hours.hour >= 7) & (hours.hour < 17)])
    rows["load"] += rows.index % 3
    in_repair = rows["timestamp"].between("2024-05-14 09:00Z", "2024-05-14 14:00Z")
    rows.assign(load=rows["load"].mask(in_repair, 900))[~in_repair | (rows.index % 2 == 0)].to_csv(
        tmp_path / "load.csv", index=False
    )
    (tmp_path / "events.csv").write_text("start,end,name\n2024-05-14 09:00,2024-05-14 15:00,repair\n")
    assert found(fetch_and_check(config, "2024-05-15T06:00")) == {}
    (tmp_path / "events.csv").write_text("start,end,name\n")
    messages = found(fetch_and_check(config, "2024-05-15T06:10"))
    assert (set(messages), messages["missing_data", "load"][:3]) == (
        {("missing_data", "load"), ("outlier", "load")},
        "3 h",
    )
    assert ("stale_data", "load") in found(fetch_and_check(config, "2024-05-16T13:00"))


def test_a_sites_name_in_a_path_is_no_pattern(tmp_path):
    for name, level in (("plant[1]", 50.0), ("plant1", 90.0)):
        (tmp_path / name).mkdir()
        readings(level=level).to_csv(tmp_path / name / "load.csv", index=False)
    table = PLACE.replace("sites.a", "sites.'plant[1]'") + LOAD.replace("load.csv", "{site}/*.csv")
    config = write_config(tmp_path, table)
    fetch_and_check(config, "2024-05-08T09:00")
    assert select(config, "FROM loads")["load_mw"].between(50, 60).all()


class Meter(Source):
    """A feed of hourly load that notes what it is asked for."""

    provides: ClassVar = ("load", "weather")
    asked: ClassVar[list] = []
    lacking: ClassVar[list] = []
    source: str = "meter"

    def known_after(self, series):
        return self.delay or timedelta(days=1)

    def read(self, request, client):
        self.asked.append(f"{request.start:%Y-%m-%d}")
        starts = pd.date_range(
            request.start, min(request.end, request.now - timedelta(hours=1)), freq="h", inclusive="left"
        )
        rows = pd.DataFrame({"interval_start": starts, "interval_minutes": 60, "load_mw": 50.0})
        return rows[~starts.strftime("%Y-%m-%d").isin(self.lacking)]


@pytest.fixture
def metered(tmp_path, monkeypatch):
    """Gives a run whose load comes from a `Meter`, which has not been asked for anything yet."""
    monkeypatch.setattr(ingest, "FEED_HISTORY", timedelta(days=190))
    monkeypatch.setattr(Meter, "lacking", [])
    config = write_config(tmp_path, PLACE + LOAD)

    def run_at(as_of, flow=DAY_AHEAD, backups=(), **keys):
        Meter.asked.clear()
        run = site_run(config, as_of, flow)
        run.sources, run.backups = {"load": Meter(**keys)}, {"load": backups}
        if flow.is_incremental:  # only a site that has published is fetched incrementally
            run.store.append(FORECASTS, forecast_rows(0))
        return run

    return run_at


def test_a_month_with_a_gap_is_asked_for_again_daily_while_recent_and_by_backfill_always(metered):
    Meter.lacking += ["2024-02-10", "2024-06-10"]
    fetch(metered("2024-07-20T09:00"))
    assert Meter.asked == [f"2024-0{month}-01" for month in range(7, 0, -1)]
    Meter.lacking.clear()
    for day, again in ((21, ["2024-06-01"]), (22, [])):
        fetch(metered(f"2024-07-{day}T09:00"))
        assert Meter.asked[1:] == again
    for added, again in ((24, ["2024-02-01"]), (0, [])):
        assert Ingest(metered("2024-07-22T09:00"), "load").fetch_span(date(2024, 1, 1), date(2024, 6, 30)) == added
        assert Meter.asked == again


def test_a_provisional_month_is_fetched_weekly_until_it_is_final(metered, monkeypatch):
    monkeypatch.setattr(Meter, "final_after_days", 40)
    fetch(metered("2024-07-20T09:00"))
    for day, again in (
        ("07-22", []),
        ("07-27", ["2024-06-01"]),
        ("08-02", []),
        ("08-09", ["2024-06-01"]),
        ("08-17", []),
    ):
        fetch(metered(f"2024-{day}T09:00"))
        assert [month for month in Meter.asked if month < "2024-07"] == again, day


def test_a_feed_that_prefers_large_requests_gets_them(metered, monkeypatch):
    monkeypatch.setattr(Meter, "months_per_request", 12)
    fetch(metered("2024-04-20T09:00"))
    assert Meter.asked == ["2024-04-01", "2024-01-01", "2023-10-01"]
    fetch(metered("2024-04-21T09:00"))
    assert len(Meter.asked) == 1


@pytest.mark.parametrize(("flow", "parameters"), [(day_ahead, {}), (watchdog, {"rescue": True})])
def test_a_slow_feeds_history_is_fetched_and_tuned_on_after_the_forecast(tmp_path, monkeypatch, flow, parameters):
    monkeypatch.setitem(SOURCES, "meter", Meter)
    monkeypatch.setattr(ingest, "FEED_HISTORY", timedelta(days=190))
    monkeypatch.setattr("tasks.fetch.chunks.LONGEST_HISTORY_FETCH", timedelta(0))
    config = write_config(tmp_path, PLACE + "issue_time = '00:00'\nload = { source = 'meter' }")
    (result,) = run_flow(flow, config, **parameters).data
    assert (result.published, result.retune_due) == (True, True)
    published_at = select(config, "FROM forecasts")["published_at"].max()
    days_later = select(config, "FROM loads")["fetched_at"].gt(published_at).sum() / 24
    assert days_later > 100
    assert "The rest is fetched afterwards" in " ".join(result.warnings)
    assert select(config, "FROM tunings")["tuning_id"].nunique() == 2


def test_a_bug_in_a_source_costs_no_forecast_and_its_backup_is_used(tmp_path, monkeypatch):
    monkeypatch.setitem(SOURCES, "meter", Meter)
    readings().to_csv(tmp_path / "load.csv", index=False)
    pd.DataFrame({"timestamp": HOURS, "temp": 10 + HOURS.hour / 3}).to_csv(tmp_path / "spare.csv", index=False)
    for backup, alerts in (
        ("", {"source_error"}),
        (", backup = [{ source = 'file', path = 'spare.csv' }]", {"fallback"}),
    ):
        config = write_config(tmp_path, f"{PLACE}{LOAD}weather = {{ source = 'meter'{backup} }}")
        with patch.object(Meter, "read", side_effect=ZeroDivisionError):
            (result,) = run_flow(day_ahead, config, f"2024-05-1{bool(backup):d}T09:00").data
        assert result.published
        assert {alert.code for alert in result.alerts if alert.subject == "weather"} - {"stale_data"} == alerts
    assert set(select(config, "FROM weather")["source"]) == {"backup 1: file"}


def test_an_intraday_run_skips_a_weather_feed_that_has_just_answered_but_not_one_that_failed(metered, monkeypatch):
    def read(self, request, client):
        self.asked.append(request.series)
        if is_down:
            raise SourceError("It is down.")
        return pd.DataFrame({"valid_at": HOURS[:200], "temp_c": 10.0, "daily": False})

    monkeypatch.setattr(Meter, "read", read)
    for minute, is_down, is_asked in ((0, True, True), (15, False, True), (30, False, False)):
        run = metered(f"2024-05-10T09:{minute:02}", INTRADAY)
        run.sources, run.backups = {"weather": Meter()}, {"weather": ()}
        ((_, outcome),) = fetch_new_rows({(run.name, "weather"): run}, lambda key: None)
        assert (bool(Meter.asked), outcome.error is not None) == (is_asked, is_down)


def test_an_intraday_run_waits_for_a_silent_source_only_briefly(metered, monkeypatch):
    monkeypatch.setattr("tasks.fetch.chunks.LONGEST_INTRADAY_TIMEOUT_SECONDS", 0.1)
    monkeypatch.setattr(Meter, "read", lambda *arguments: time.sleep(3))
    assert isinstance(fetch(metered("2024-05-10T09:00", INTRADAY)).error, TimedOutError)


@pytest.mark.parametrize("keys", [{}, {"delay": "1d"}])
def test_a_feeds_early_readings_are_kept_whatever_the_delay(metered, keys):
    run = metered(None, INTRADAY, **keys)
    fetch(run)
    newest = select(run.folder / "loadfc.toml", "SELECT max(interval_start) AS at FROM loads")["at"][0]
    assert 1 <= (run.now() - newest) / timedelta(hours=1) < 2.1


def test_a_feeds_warning_is_an_alert_that_an_incremental_fetch_does_not_clear(metered, monkeypatch):
    read = Meter.read

    def with_faulty_history(self, request, client):
        if request.start.month == 3:
            request.warn("The archive is closed to this plan.")
        if request.start.month == 2:
            raise SourceError("Down.")
        return read(self, request, client)

    monkeypatch.setattr(Meter, "read", with_faulty_history)
    fetched = fetch(metered("2024-04-20T09:00"))
    assert fetched.findings["doubtful_input"].message == "The archive is closed to this plan."
    assert str(fetched.error) == "Down."
    assert "doubtful_input" not in fetch(metered("2024-04-20T10:00", INTRADAY)).findings


@pytest.mark.parametrize("warned", [False, True])
def test_an_old_empty_month_is_asked_for_again_only_if_the_feed_warned(metered, monkeypatch, warned):
    read = Meter.read

    def without_last_year(self, request, client):
        rows = read(self, request, client)
        if request.start.year == 2023 and warned:
            request.warn("The archive is closed to this plan.")
        return rows[rows["interval_start"].dt.year == 2024]

    monkeypatch.setattr(Meter, "read", without_last_year)
    for day in (20, 21):
        fetch(metered(f"2024-04-{day}T09:00"))
    assert ("2023-11-01" in Meter.asked) == warned


def test_days_that_roll_out_of_one_file_of_a_glob_stay(tmp_path):
    config = write_config(tmp_path, PLACE + LOAD.replace("load.csv", "*.csv"))
    rows = readings()
    rows[:120].to_csv(tmp_path / "archive.csv", index=False)
    for day in (7, 8):
        rows[24 * (day - 2) : 24 * day].to_csv(tmp_path / "latest.csv", index=False)
        fetch_and_check(config, f"2024-05-0{day + 1}T01:00")
    assert sources_in(config) == {"file": 24 * 8}


def test_an_event_that_only_the_backup_had_goes_when_the_main_list_is_back(tmp_path):
    events = "events = { source = 'file', path = 'own.csv', backup = [{ source = 'file', path = 'spare.csv' }] }"
    config = write_config(tmp_path, PLACE + LOAD + events)
    readings().to_csv(tmp_path / "load.csv", index=False)
    (tmp_path / "spare.csv").write_text("start,end,name,mw\n2024-05-09,2024-05-10,repair,-20\n")
    assert len(known_events(config, "2024-05-08T08:00")) == 1
    (tmp_path / "own.csv").write_text("start,end,name,mw\n")
    assert known_events(config, "2024-05-08T09:00").empty


def test_a_reference_that_ends_with_todays_delivery_day_is_late(tmp_path):
    place = PLACE.replace("'UTC'", "'Europe/Helsinki'") + "market_timezone = 'CET'\n"
    config = write_config(tmp_path, place + LOAD + "reference = { source = 'file', path = 'theirs.csv' }")
    readings().to_csv(tmp_path / "load.csv", index=False)
    readings(HOURS[HOURS < "2024-05-08 22:00Z"]).to_csv(tmp_path / "theirs.csv", index=False)
    assert list(found(fetch_and_check(config, "2024-05-08T10:30"))) == [("stale_data", "reference")]


def test_the_use_of_a_backup_is_reported_even_if_it_is_stale(tmp_path):
    readings(HOURS[:60]).to_csv(tmp_path / "load.csv", index=False)
    readings(HOURS[:130]).to_csv(tmp_path / "spare.csv", index=False)
    messages = found(fetch_and_check(write_config(tmp_path, PLACE + WITH_BACKUP), "2024-05-10T09:00"))
    assert set(messages) == {("fallback", "load"), ("stale_data", "load")}


def test_a_feed_that_is_back_replaces_all_of_a_long_outages_rows(metered, tmp_path):
    readings(pd.date_range("2024-07-01", "2024-07-30", freq="h", tz="UTC")).to_csv(tmp_path / "spare.csv", index=False)
    backups = (FileSource(path="spare.csv"),)
    for day, outage, sources in ((10, (), 1), (24, range(10, 25), 2), (25, (), 1)):
        Meter.lacking[:] = [f"2024-07-{number}" for number in outage]
        fetch(metered(f"2024-07-{day}T09:00", backups=backups, delay="1h"))
        assert len(sources_in(tmp_path / "loadfc.toml")) == sources


@pytest.mark.parametrize("by_first_release", [False, True])
def test_an_inference_is_an_alert_only_where_the_first_release_stored_rows(tmp_path, by_first_release):
    config, rows = write_config(tmp_path, PLACE + LOAD), readings()
    net = pd.DataFrame({"timestamp": HOURS, "Import (MW)": rows["load"] + 3, "Export (MW)": 3.0 + rows.index % 2})
    net.to_csv(tmp_path / "load.csv", index=False)
    if by_first_release:
        add_series(site_run(config, None).store, "load", stored_readings([50.0]), "UTC", HOURS[0], None)
    messages = [found(fetch_and_check(config, f"2024-05-08T{hour}:00")) for hour in (10, 11)]
    assert [("doubtful_input", "load") in each for each in messages] == [by_first_release] * 2
