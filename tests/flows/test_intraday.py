"""An intraday run does only what is new, in batches, and gives what reading everything would."""

import json
import shutil
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path

import pandas as pd
import pytest

import loadfc
import tasks.check
import tasks.forecast.intraday
from flows.daily import day_ahead
from flows.intraday import intraday
from flows.upkeep import upkeep
from loadfc.forecasting.pipeline import incremental_update, issue_forecast
from loadfc.models.registry import MODELS
from storage.files import manifest
from storage.files.layout import parquet_files
from storage.files.parquet import damaged
from storage.records.inputs import read_series
from tasks.sources.files.source import FileSource
from tests.benchmarks.meters import SITE, ZONE, Fleet
from tests.flows.projects import broken
from tests.sites import results, run_flow, select, write_files

MORNING = pd.Timestamp("2024-06-10 09:00", tz=ZONE)
HOUR = timedelta(hours=1)
FIGURES = "SELECT site, issued_at, target_start, model_id, status, COLUMNS('_mw$') FROM forecasts ORDER BY ALL"
READINGS = "SELECT site, interval_start, load_mw, flag, available_at FROM loads ORDER BY ALL"


@pytest.fixture(scope="module")
def series(tmp_path_factory):
    return write_files(tmp_path_factory.mktemp("series"), date(2024, 1, 20), date(2024, 6, 12))


def in_service(folder, series, count=1, model="adaptive"):
    fleet = Fleet(folder, series, count, count, model)
    fleet.advance(MORNING)
    run_flow(day_ahead, fleet.config, MORNING)
    return fleet


def update(fleet, hours):
    fleet.advance(MORNING + hours * HOUR)
    return run_flow(intraday, fleet.config, MORNING + hours * HOUR)


def twin_of(fleet, folder):
    """The settings of a copy of the fleet as it is now."""
    return shutil.copytree(fleet.folder, folder) / "loadfc.toml"


class Log:
    """A list that forked workers can append to."""

    def __init__(self, path):
        self.path = path
        self.clear()

    def append(self, *item):
        with self.path.open("a") as file:
            print(json.dumps(item), file=file)

    def clear(self):
        self.path.write_text("")

    def __iter__(self):
        return (tuple(json.loads(line)) for line in self.path.read_text().splitlines())


@pytest.fixture
def rows_used(monkeypatch, tmp_path):
    """The number of rows of load and of weather that each forecast was given."""

    def counting(site, known, *more):
        counts.append(len(known["load"]), len(known["weather"]))
        return assemble(site, known, *more)

    counts, assemble = Log(tmp_path / "rows.log"), tasks.check.assemble
    monkeypatch.setattr(tasks.check, "assemble", counting)
    return counts


@pytest.fixture
def parsed(monkeypatch, tmp_path):
    """Each parse: the site, the series, and whether it was of the whole file."""

    def read_files(self, files, request):
        path = Path(request.folder, self.path)
        parses.append(path.parent.name, path.stem, files[0][1] == path.read_bytes())
        return parse(self, files, request)

    parses, parse = Log(tmp_path / "parses.log"), FileSource.read_files
    monkeypatch.setattr(FileSource, "read_files", read_files)
    return parses


def test_an_update_reads_only_the_last_weeks_and_losing_its_state_changes_no_figure(
    series, tmp_path, rows_used, parsed
):
    fleet = in_service(tmp_path / "kept", series)
    fleet.advance(MORNING + 22 * HOUR)  # with tomorrow's weather forecast, of which the first update must see nothing
    lost = twin_of(fleet, tmp_path / "lost")
    full_rows, times = max(map(max, rows_used)), [(MORNING + hours * HOUR).isoformat() for hours in (2, 22)]
    rows_used.clear()
    parsed.clear()
    for now in times:
        run_flow(intraday, fleet.config, now)
    assert max(map(max, rows_used)) < 90 * 24 < full_rows
    assert {is_full for _, _, is_full in parsed} == {False}
    for now in times:
        shutil.rmtree(lost.parent / "store" / "state")
        (result,) = results(run_flow(intraday, lost, now))
        assert "was made again" in result.warnings[0]
    for sql in (FIGURES, READINGS, "SELECT model_id FROM models"):
        pd.testing.assert_frame_equal(select(lost, sql), select(fleet.config, sql), check_exact=True)

    frames = {name: pd.read_csv(fleet.folder / fleet.names[0] / f"{name}.csv") for name in series}
    again = loadfc.backtest(loadfc.Inputs.from_frames(SITE, **frames), "2024-06-10", "2024-06-10", kind="intraday")
    both = select(fleet.config, "FROM forecasts WHERE kind = 'intraday'").merge(again, on=["issued_at", "target_start"])
    assert len(both) == 1
    for name in ("load_mw", "upper_80_mw"):
        assert both[f"{name}_x"].item() == pytest.approx(both[f"{name}_y"].item(), rel=1e-9)


def _revised(lines, place):
    return [*lines[:place], lines[place].rsplit(",", 1)[0] + ",444.444", *lines[place + 1 :]]


EDITS = {
    "nothing": lambda lines: lines,
    "an old reading is revised": lambda lines: _revised(lines, 100),
    "a new reading is revised": lambda lines: _revised(lines, -2),
    "a new reading is blanked": lambda lines: [*lines[:-2], lines[-2].rsplit(",", 1)[0] + ",", lines[-1]],
    "an older reading is appended": lambda lines: [*lines, "2024-01-19 23:00:00+01:00,444.444"],
    "an old reading is appended again": lambda lines: [*lines, lines[100].rsplit(",", 1)[0] + ",444.444"],
    "a spike comes": lambda lines: [*lines[:-1], lines[-1].rsplit(",", 1)[0] + ",44444"],
    "a line is no reading": lambda lines: [*lines, "2024-13-45 10:00,1"],
}


def test_an_incremental_parse_equals_a_full_parse_after_any_edit(series, tmp_path, parsed):
    fleet = in_service(tmp_path / "incremental", series, len(EDITS), "naive")
    update(fleet, 3)
    fleet.advance(now := MORNING + 4 * HOUR)
    for name, edit in zip(fleet.names, EDITS.values(), strict=True):
        path = fleet.folder / name / "load.csv"
        path.write_text("\n".join([*edit(path.read_text().splitlines()), ""]))
    whole = twin_of(fleet, tmp_path / "whole")
    for path in whole.parent.glob("store/state/*/read_[!a]*"):  # the bookmarks, and not the `read_as` records
        path.write_text("spoilt")
    for config, sufficed in ((fleet.config, {"nothing", "a spike comes"}), (whole, set())):
        parsed.clear()
        run_flow(intraday, config, now)
        ends = {edit for name, edit in zip(fleet.names, EDITS, strict=True) if (name, "load", True) not in parsed}
        assert ends == sufficed
    for sql in (FIGURES, READINGS, "SELECT site, code, subject FROM alerts ORDER BY ALL"):
        pd.testing.assert_frame_equal(select(whole, sql), select(fleet.config, sql), check_exact=True)
    assert len(select(whole, "FROM loads WHERE load_mw = 444.444 OR flag IS NOT NULL")) == 4
    assert len(select(whole, "FROM alerts WHERE code = 'source_error'")) == 2


def test_a_file_is_parsed_again_only_when_it_has_grown(series, tmp_path, parsed):
    fleet = in_service(tmp_path, series, model="naive")
    for hours, grown in ((1, {"load", "weather"}), (1.5, set()), (2, {"load", "weather"})):
        parsed.clear()
        assert update(fleet, hours).is_completed()
        assert {(name, is_whole) for _, name, is_whole in parsed} == {(name, False) for name in grown}


def test_a_fleets_files_are_read_whole_once_a_week_or_when_stored_rows_have_gone(series, tmp_path, parsed):
    def read_whole_on(days):
        parsed.clear()
        fleet.advance(now := MORNING + timedelta(days))
        assert all(each.published and not each.warnings for each in results(run_flow(day_ahead, fleet.config, now)))
        return [site for site, name, is_whole in parsed if is_whole and name == "load"]

    fleet = Fleet(tmp_path / "fleet", series, 2, 2, model="naive")
    assert read_whole_on(-7) == fleet.names
    assert [read_whole_on(days) for days in (-2, 0)] == [[], fleet.names]

    parquet_files(fleet.folder / "store" / "data" / "loads" / f"@{fleet.names[0]}")[0].unlink()
    fleet.advance(now := MORNING + timedelta(1))
    anew = twin_of(fleet, tmp_path / "anew")
    shutil.rmtree(anew.parent / "store")
    assert read_whole_on(1) == fleet.names[:1]
    manifest.rebuild(fleet.folder / "store")  # accept the loss, or the views refuse the queries
    run_flow(day_ahead, anew, now)
    for sql in (
        f"SELECT COLUMNS('_mw$') FROM forecasts WHERE issued_at = '{now}' ORDER BY site, target_start",
        "SELECT site, interval_start, load_mw FROM loads ORDER BY ALL",
    ):
        pd.testing.assert_frame_equal(select(anew, sql), select(fleet.config, sql), check_exact=True)


def test_a_fleet_writes_a_few_files_for_each_run_and_upkeep_changes_no_row(series, tmp_path):
    def files():
        return {path for folder in tmp_path.glob("store/data/*/*") for path in parquet_files(folder)}

    fleet = in_service(tmp_path, series, 3, "naive")
    before = files()
    for hours in (1, 2):
        assert update(fleet, hours).message == "3 site(s): 3 done."
    assert sorted(path.parts[-3:-1] for path in files() - before) == [
        (table, "+runs") for table in ("fetches", "forecasts", "loads", "weather") for _ in range(2)
    ]
    rows = [select(fleet.config, sql) for sql in (FIGURES, READINGS)]
    run_flow(upkeep, fleet.config, sites=fleet.names[:1])
    assert not any(path.parent.name == "+runs" for path in files())
    for sql, expected in zip((FIGURES, READINGS), rows, strict=True):
        pd.testing.assert_frame_equal(select(fleet.config, sql), expected, check_exact=True)


def test_a_batch_that_cannot_be_stored_alerts_for_each_site_and_the_next_run_makes_up_for_it(series, tmp_path):
    def update_while_blocked(table, hours):
        shutil.rmtree(folder := tmp_path / "store" / "data" / table / "+runs", ignore_errors=True)
        folder.write_text("")
        state = update(fleet, hours)
        folder.unlink()
        sql = "SELECT code, subject FROM alerts WHERE resolved_at IS NULL AND message LIKE '%Cannot write%' "
        return state.message, set(select(fleet.config, sql + "GROUP BY ALL HAVING count(*) = 2").itertuples(False))

    fleet = in_service(tmp_path, series, 2, "naive")
    path = tmp_path / fleet.names[0] / "load.csv"
    path.write_text("\n".join([*EDITS["an old reading is revised"](path.read_text().splitlines()), ""]))
    message, alerts = update_while_blocked("loads", 1)
    assert (message, ("source_error", "load") in alerts) == ("2 site(s): 2 with a critical alert.", True)
    message, alerts = update_while_blocked("forecasts", 2)
    assert (message[:20], alerts) == ("2 site(s): 2 failed.", {("run_failed", "intraday")})
    assert len(select(fleet.config, "FROM loads WHERE load_mw = 444.444")) == 1
    assert update_while_blocked("fetches", 3) == ("2 site(s): 2 done.", {("source_error", "fetch log")})


def test_an_update_does_not_clear_a_fault_that_lies_in_older_rows(series, tmp_path):
    fleet = in_service(tmp_path, series)
    path = tmp_path / fleet.names[0] / "weather.csv"
    path.write_text("\n".join([*_revised(path.read_text().splitlines(), 100), ""]))
    run_flow(day_ahead, fleet.config, MORNING + HOUR / 2)
    update(fleet, 1)
    assert len(select(fleet.config, "FROM alerts WHERE code = 'outlier' AND resolved_at IS NULL")) == 1


def test_the_fits_weather_statistics_give_what_the_whole_record_does(series):
    inputs = loadfc.Inputs.from_frames(SITE, **series)
    fitted = issue_forecast(inputs, MORNING, "day_ahead").fitted
    for hours in (3, 20):
        incremental, whole = (
            incremental_update(inputs, MORNING + hours * HOUR, each) for each in (fitted, replace(fitted, weather=None))
        )
        assert incremental.history.weather.statistics and not whole.history.weather.statistics
        pd.testing.assert_frame_equal(incremental.rows, whole.rows, rtol=0, atol=5e-4)


def test_a_failed_incremental_update_is_reported_by_a_run_and_by_a_backtest(series, tmp_path, cli):
    fleet = in_service(tmp_path, series, model="naive")
    assert not results(update(fleet, 1))[0].warnings
    with broken("loadfc.forecasting.pipeline.needs_older_days", error=IndexError):
        (result,) = results(update(fleet, 2))
        days = ("--start", "2024-06-08", "--end", "2024-06-08")
        status, printed = cli("backtest", "--config", fleet.config, "--kind", "intraday", *days)
    assert (result.status, len(result.warnings), status) == ("ok", 1, 0)
    assert all("An incremental update failed (IndexError" in text for text in (result.warnings[0], printed))


def test_an_update_reports_old_damage_and_state_that_it_cannot_store(series, tmp_path, monkeypatch):
    def fail(*arguments, **options):
        raise loadfc.FitError("No fit today.")

    def in_the_older_rows(store, series, since, *others):
        if series == "weather" and since < MORNING - timedelta(365):
            raise damaged("old.parquet")
        return read_series(store, series, since, *others)

    fleet = in_service(tmp_path, series)
    state = tmp_path / "store" / "state" / fleet.names[0]
    with monkeypatch.context() as patch:
        patch.setattr("storage.records.inputs.read_series", in_the_older_rows)
        patch.setattr("tasks.forecast.intraday.incremental_update", lambda *arguments: None)
        (result,) = results(update(fleet, 1))
    assert ("source_error", "weather") in {(each.code, each.subject) for each in result.alerts}

    for path in [*state.glob("fit_*"), state / "read_load.json"]:
        path.unlink()
    (state / "read_load.json").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(MODELS["adaptive"], "fit", fail)
        (result,) = results(update(fleet, 2))
    for words in ("could not be made again. The attempt fell back", "must parse the load file in full"):
        assert words in " ".join(result.warnings)
