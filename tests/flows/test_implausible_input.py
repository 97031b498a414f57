"""Runs on inputs that contradict the stored record, and after the settings are corrected."""

import re
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from flows.daily import day_ahead
from flows.intraday import intraday
from tests.flows.projects import open_alerts
from tests.loadfc.forecasting.plant import events, plant
from tests.sites import results, run_flow, select, write_config

WORKS = plant("2023-11-01", "2024-03-20")
FIRST, SECOND, THIRD = (f"2024-03-13T{clock}Z" for clock in ("07:00", "07:30", "07:45"))


def configure(folder, keys="", load="", zone="Europe/Berlin"):
    site = f"[sites.a]\ntimezone = '{zone}'\ncountry = 'DE'\nmodel = 'naive'\n{keys}"
    return write_config(folder, site, f"[sites.a.load]\nsource = 'file'\npath = 'load.csv'\n{load}")


def write_load(folder, load=WORKS.load, header="load"):
    """In UTC, with no offsets."""
    load.rename(header).tz_convert("UTC").tz_localize(None).rename_axis("timestamp").to_csv(folder / "load.csv")


def newest_forecast(config):
    return select(config, "FROM forecasts WHERE issued_at = (SELECT max(issued_at) FROM forecasts)")


def stored_load(config):
    return select(config, "SELECT interval_start, load_mw FROM loads ORDER BY 1").set_index("interval_start")["load_mw"]


def open_messages(config):
    return " ".join(select(config, "SELECT message FROM alerts WHERE resolved_at IS NULL")["message"])


def advised(config):
    return re.search(r"`(accept_until.*?)`", open_messages(config))[1]


@pytest.fixture
def config(tmp_path):
    """A site that has had one run."""
    write_load(tmp_path)
    run_flow(day_ahead, config := configure(tmp_path, load=UTC), FIRST)
    return config


UTC = "timezone = 'UTC'\n"
WHOLESALE = {
    "in kW": WORKS.load * 1000,
    "energy by the half-hour": WORKS.load / 2,
    "with its sign turned": -WORKS.load,
    "an hour late": WORKS.load.shift(1).dropna(),
    "only the last week, in kW": WORKS.load["2024-03-06":] * 1000,
    "the last six weeks doubled": WORKS.load.mask(WORKS.load.index >= "2024-02-01", 2 * WORKS.load),
}


@pytest.mark.parametrize("change", WHOLESALE)
def test_a_wholesale_revision_is_not_stored_until_it_is_accepted(tmp_path, config, change):
    before, forecast = stored_load(config), newest_forecast(config)
    write_load(tmp_path, WHOLESALE[change])
    run_flow(day_ahead, config, SECOND)
    assert open_alerts(config) == [("source_error", "load")] and "load.csv" in open_messages(config)
    pd.testing.assert_series_equal(stored_load(config), before)
    made = newest_forecast(config)
    assert set(made["status"]) == {"degraded"} and made["load_mw"].sum() == pytest.approx(forecast["load_mw"].sum())

    run_flow(day_ahead, configure(tmp_path, advised(config), UTC), THIRD)
    assert open_alerts(config) == [] and set(newest_forecast(config)["status"]) == {"ok"}
    assert stored_load(config).iloc[-1] == pytest.approx(WHOLESALE[change][before.index[-1]])


def test_an_update_is_degraded_too_and_setting_the_unit_ends_that(tmp_path, config):
    write_load(tmp_path, WORKS.load * 1000)
    run_flow(intraday, config, SECOND)
    assert set(newest_forecast(config)["status"]) == {"degraded"} and newest_forecast(config)["load_mw"].max() < 20
    run_flow(intraday, configure(tmp_path, load=UTC + "unit = 'kW'"), THIRD)
    assert open_alerts(config) == [] and set(newest_forecast(config)["status"]) == {"ok"}


def test_a_backup_takes_over_from_a_source_that_was_refused(tmp_path, config):
    (tmp_path / "load.csv").rename(tmp_path / "spare.csv")
    write_load(tmp_path, WORKS.load * 1000)
    backup = "backup = [{ source = 'file', path = 'spare.csv', timezone = 'UTC' }]"
    run_flow(day_ahead, configure(tmp_path, load=UTC + backup), "2024-03-14T07:00Z")
    assert open_alerts(config) == [("fallback", "load")] and "contradicts what is stored" in open_messages(config)
    assert set(newest_forecast(config)["status"]) == {"ok"} and stored_load(config).max() < 20


NOISE = np.random.default_rng(0).normal(1, 0.05, len(WORKS.load))


SETTLED = {
    "higher": WORKS.load * 1.04,
    "lower": WORKS.load * 0.92,
    "every reading": WORKS.load * NOISE,
    "one reading a day": WORKS.load.mask(WORKS.load.index.hour == 3, 0.8 * WORKS.load),
    "a week of estimates": WORKS.load["2024-03-06":] * (0.8 * NOISE[-15 * 24 :]),
}


@pytest.mark.parametrize("change", SETTLED)
def test_a_settlement_revision_is_stored(tmp_path, config, change):
    write_load(tmp_path, revised := SETTLED[change])
    run_flow(day_ahead, config, SECOND)
    stored = stored_load(config)[revised.index[0] :]
    assert np.allclose(stored, revised[stored.index])
    if len(revised) == len(WORKS.load):  # otherwise the revision begins with a step, which is reported
        assert open_alerts(config) == [] and set(newest_forecast(config)["status"]) == {"ok"}


def test_a_large_correction_of_faulty_readings_is_stored(tmp_path):
    write_load(tmp_path, WORKS.load.mask(WORKS.load.index >= "2024-03-06", 1000 * WORKS.load))
    run_flow(day_ahead, config := configure(tmp_path, load=UTC), FIRST)
    write_load(tmp_path, WORKS.load["2024-03-06":])
    run_flow(day_ahead, config, SECOND)
    assert open_alerts(config) == [] and stored_load(config).max() < 20


def test_weather_that_is_revised_wholesale_is_refused(tmp_path):
    write_load(tmp_path)
    config = configure(tmp_path, "weather = { source = 'file', path = 'weather.csv' }", UTC)
    for as_of, added_c in ((FIRST, 0), (SECOND, 1), (THIRD, 9)):
        (WORKS.temp + added_c).rename("temp").rename_axis("timestamp").to_csv(tmp_path / "weather.csv")
        run_flow(day_ahead, config, as_of)
        assert open_alerts(config) == [("source_error", "weather")] * (added_c == 9)


@pytest.mark.parametrize(("header", "factor", "named"), [("load_kw", 1000, "unit"), ("demand_mw", 1, "column")])
def test_a_file_that_is_read_differently_is_reported_once(tmp_path, config, header, factor, named):
    write_load(tmp_path, WORKS.load * factor, header)
    run_flow(day_ahead, config, SECOND)
    assert open_alerts(config) == [("doubtful_input", "load")] and f"its {named} is now" in open_messages(config)
    run_flow(day_ahead, config, THIRD)
    assert open_alerts(config) == []


@pytest.mark.parametrize("kept", [slice(None), slice("2024-03-08", None)], ids=["whole file", "last days"])
@pytest.mark.parametrize(
    "mistake",
    [
        UTC + "unit = 'kW'",
        UTC + "scale = 0.95",
        "timezone = 'Asia/Kolkata'",
        "timezone = '-05:00'",
        UTC + "stamps = 'end'",
    ],
)
def test_a_corrected_setting_replaces_the_rows_that_were_read_the_old_way(tmp_path, mistake, kept):
    write_load(tmp_path, WORKS.load[:"2024-03-12"])
    run_flow(day_ahead, configure(tmp_path, load=mistake), FIRST)
    write_load(tmp_path, WORKS.load[kept])
    (result,) = results(run_flow(day_ahead, config := configure(tmp_path, load=UTC), SECOND))
    assert any("stored row(s) were replaced" in warning for warning in result.warnings)
    stored = stored_load(config)
    assert stored.index.tolist() == WORKS.load[: stored.index[-1]].index.tolist()
    assert np.allclose(stored, WORKS.load[stored.index])
    assert open_alerts(config) == [] and set(newest_forecast(config)["status"]) == {"ok"}


@pytest.mark.parametrize("change", ["unit", "zone"])
def test_rows_from_before_an_export_changed_stay_as_they_are_when_the_setting_follows(tmp_path, config, change):
    newest = WORKS.load["2024-03-11":]
    write_load(tmp_path, newest * 1000 if change == "unit" else newest.shift(-5, freq="h"))
    run_flow(day_ahead, config, SECOND)
    run_flow(
        day_ahead, configure(tmp_path, load=UTC + "unit = 'kW'" if change == "unit" else "timezone = '-05:00'"), THIRD
    )
    stored = stored_load(config)
    assert np.allclose(stored[:"2024-03-09"], WORKS.load[stored[:"2024-03-09"].index]) and len(stored) > 3000
    assert np.allclose(stored["2024-03-11":], WORKS.load[stored["2024-03-11":].index])


@pytest.mark.parametrize("factors", [1.04, 3 * NOISE[-15 * 24 :]], ids=["settled", "another meter"])
def test_accepting_a_revision_leaves_older_rows_alone(tmp_path, config, factors):
    before = stored_load(config)[:"2024-03-04"]
    write_load(tmp_path, revised := WORKS.load["2024-03-06":] * factors)
    run_flow(day_ahead, configure(tmp_path, "accept_until.load = 2024-03-13", UTC), SECOND)
    stored = stored_load(config)
    pd.testing.assert_series_equal(stored[:"2024-03-04"], before)
    assert stored.iloc[-1] == pytest.approx(revised[stored.index[-1]])


def test_older_rows_that_an_accepted_revision_may_not_concern_are_kept_and_reported(tmp_path, config):
    before = stored_load(config)[:"2024-03-04"]
    write_load(tmp_path, WORKS.load["2024-03-06":] * 1.2)
    run_flow(day_ahead, config, SECOND)
    run_flow(day_ahead, configure(tmp_path, advised(config), UTC), THIRD)
    pd.testing.assert_series_equal(stored_load(config)[:"2024-03-04"], before)
    assert "were left as they are" in open_messages(config)


def test_a_partial_export_withdraws_nothing_when_a_setting_changes_too(tmp_path, config):
    count = len(stored_load(config))
    write_load(tmp_path, pd.concat([WORKS.load[:24], WORKS.load["2024-03-06":] * 1.02]))
    run_flow(day_ahead, configure(tmp_path, load=UTC + "unit = 'MW'"), SECOND)
    assert len(stored_load(config)) >= count and "partial export" in open_messages(config)


def test_a_setting_for_the_times_does_not_vouch_for_a_new_unit(tmp_path, config):
    write_load(tmp_path, WORKS.load * 1000)
    run_flow(day_ahead, configure(tmp_path, load=UTC + "date_order = 'ymd'"), SECOND)
    assert open_alerts(config) == [("source_error", "load")] and stored_load(config).max() < 20


def test_a_zone_can_be_corrected_in_a_store_that_has_no_record_of_how_the_file_was_read(tmp_path):
    write_load(tmp_path)
    run_flow(day_ahead, configure(tmp_path, load="timezone = '+05:00'"), FIRST)
    next((tmp_path / "store").rglob("read_as_load.json")).unlink()
    write_load(tmp_path, WORKS.load["2024-03-01":])
    run_flow(day_ahead, config := configure(tmp_path, load=UTC), SECOND)
    run_flow(day_ahead, configure(tmp_path, advised(config), UTC), THIRD)
    stored = stored_load(config)
    assert stored.index[0] == WORKS.load.index[0] and np.allclose(stored, WORKS.load[stored.index])


def test_a_corrected_site_zone_leaves_each_weather_issue_once(tmp_path):
    write_load(tmp_path)
    days = pd.date_range("2024-03-01", "2024-03-13")
    rows = [
        (day + timedelta(hours=5), day + timedelta(hours=hour), 5 + hour % 24 / 4)
        for day in days
        for hour in range(6, 48)
    ]
    pd.DataFrame(rows, columns=["issued_at", "timestamp", "temp"]).to_csv(tmp_path / "issues.csv", index=False)
    for zone, as_of in (("UTC", FIRST), ("Europe/Berlin", SECOND)):
        config = configure(tmp_path, "weather_forecast = { source = 'file', path = 'issues.csv' }", UTC, zone)
        run_flow(day_ahead, config, as_of)
    issued = select(config, "SELECT DISTINCT issued_at FROM weather_forecasts ORDER BY 1")["issued_at"]
    assert issued.tolist() == (days + timedelta(hours=4)).tz_localize("UTC").tolist()
    assert open_alerts(config) == []


def test_blanked_readings_are_not_fresh(tmp_path, config):
    write_load(tmp_path, WORKS.load.mask(WORKS.load.index >= "2024-03-12 18:00+01:00"))
    run_flow(day_ahead, config, SECOND)
    assert ("stale_data", "load") in open_alerts(config) and "2024-03-12 17:00" in open_messages(config)


@pytest.mark.parametrize(("blanked", "code"), [("temp", "stale_data"), ("humidity", "missing_data")])
def test_a_weather_variable_that_has_ended_is_reported(tmp_path, blanked, code):
    write_load(tmp_path)
    weather = WORKS.temp.rename_axis("timestamp").to_frame("temp").assign(humidity=70 - WORKS.temp)
    weather.loc["2024-03-09":, blanked] = np.nan
    weather.to_csv(tmp_path / "weather.csv")
    run_flow(
        day_ahead, config := configure(tmp_path, "weather = { source = 'file', path = 'weather.csv' }", UTC), FIRST
    )
    assert open_alerts(config) == [(code, "weather")]


@pytest.mark.parametrize(("last_days", "code"), [(0.0, "flatline"), (np.nan, "stale_data")])
def test_a_small_lasting_event_does_not_turn_off_the_meter_alerts(tmp_path, last_days, code):
    write_load(tmp_path, WORKS.load.mask(WORKS.load.index >= "2024-03-10", last_days))
    events(("2024-03-01", "2025-12-31", "new pump", 0.1)).to_csv(tmp_path / "events.csv", index=False)
    run_flow(day_ahead, config := configure(tmp_path, "events = { source = 'file', path = 'events.csv' }", UTC), FIRST)
    assert open_alerts(config) == [(code, "load")] and set(newest_forecast(config)["status"]) == {"degraded"}


def test_the_alert_for_a_rejected_input_names_it_and_its_advice_works(tmp_path):
    write_load(tmp_path)
    events((date(2024, 3, 14), date(2024, 3, 14), "furnace", 25)).to_csv(tmp_path / "events.csv", index=False)
    listed = "events = { source = 'file', path = 'events.csv' }\n"
    run_flow(day_ahead, config := configure(tmp_path, listed, UTC), FIRST)
    run_flow(intraday, config, SECOND)  # it covers only today, and leaves the alert open
    assert open_alerts(config) == [("implausible", "events")] and "'furnace' states 25 MW" in open_messages(config)
    run_flow(day_ahead, configure(tmp_path, listed + advised(config), UTC), THIRD)
    made = newest_forecast(config)
    assert open_alerts(config) == [] and set(made["status"]) == {"ok"} and set(made["events_mw"]) == {25}


def test_a_new_column_is_reported_although_a_setting_changed_too(tmp_path, config):
    write_load(tmp_path, header="demand_mw")
    run_flow(day_ahead, configure(tmp_path, load=UTC + "date_order = 'ymd'"), SECOND)
    assert "its column is now" in open_messages(config)


def test_a_damaged_record_of_how_the_file_was_read_is_reported_once(tmp_path, config):
    (record,) = (tmp_path / "store").rglob("read_as_load.json")
    record.write_text("{")
    write_load(tmp_path, WORKS.load["2023-11-02":])  # an unchanged file is not parsed again
    run_flow(day_ahead, config, SECOND)
    assert open_alerts(config) == [("doubtful_input", "load")] and record.name in open_messages(config)
    run_flow(day_ahead, config, THIRD)
    assert open_alerts(config) == []


def test_correcting_a_backups_unit_replaces_its_rows(tmp_path):
    write_load(tmp_path)
    (tmp_path / "load.csv").rename(tmp_path / "spare.csv")
    for as_of, unit in ((FIRST, "kW"), (SECOND, "MW")):
        backup = f"backup = [{{ source = 'file', path = 'spare.csv', timezone = 'UTC', unit = '{unit}' }}]"
        run_flow(day_ahead, config := configure(tmp_path, load=UTC + backup), as_of)
    stored = stored_load(config)
    assert len(stored) > 3000 and np.allclose(stored, WORKS.load[stored.index])


def test_correcting_a_backups_unit_leaves_the_main_sources_rows_alone(tmp_path):
    write_load(tmp_path, WORKS.load * 1.02)
    (tmp_path / "load.csv").rename(tmp_path / "spare.csv")
    write_load(tmp_path, main := WORKS.load[:"2024-03-09"])
    for as_of, unit in ((FIRST, "kW"), (SECOND, "MW")):
        backup = f"backup = [{{ source = 'file', path = 'spare.csv', timezone = 'UTC', unit = '{unit}' }}]"
        run_flow(day_ahead, config := configure(tmp_path, load=UTC + backup), as_of)
    stored = stored_load(config)
    assert np.allclose(stored[: len(main)], main)
    assert len(later := stored[len(main) :]) > 48 and np.allclose(later, 1.02 * WORKS.load[later.index])
    assert len(select(config, "FROM loads WHERE source = 'file'")) == len(main)


def test_plausibility_checks_that_fail_open_an_alert_and_clear_none(tmp_path, monkeypatch):
    write_load(tmp_path, WORKS.load.mask(WORKS.load.index >= "2024-03-01", WORKS.load.shift(5).ffill()))
    run_flow(day_ahead, config := configure(tmp_path, load=UTC), FIRST)
    before = open_alerts(config)
    with monkeypatch.context() as patched:
        patched.setattr("loadfc.forecasting.plausibility._time_shift", lambda record: [][0])
        run_flow(day_ahead, config, SECOND)
    assert ("implausible", "load") in before
    assert set(open_alerts(config)) == {*before, ("run_failed", "plausibility checks")}
    run_flow(day_ahead, config, THIRD)
    assert open_alerts(config) == before
