"""An intraday run does only what is new, in batches, and gives what reading everything would."""

import shutil
from dataclasses import replace
from datetime import date, timedelta
from itertools import chain
from pathlib import Path

import pandas as pd
import pytest
import tasks.forecast.steps

import loadfc
import tasks.check
from flows.daily import day_ahead
from flows.intraday import intraday
from flows.upkeep import upkeep
from loadfc.forecasting.pipeline import brief_update, issue_forecast
from loadfc.models.registry import MODELS
from storage.files.layout import parquet_files
from storage.files.parquet import damaged
from storage.records.inputs import read_series
from tasks.sources.files.source import FileSource
from tests.benchmarks.meters import SITE, ZONE, Fleet
from tests.sites import command, environment, select, write_files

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
    day_ahead(str(fleet.config), as_of=MORNING.isoformat())
    return fleet


def update(fleet, hours):
    fleet.advance(MORNING + hours * HOUR)
    return intraday(str(fleet.config), as_of=(MORNING + hours * HOUR).isoformat(), return_state=True)


def twin_of(fleet, folder):
    """The settings of a copy of the fleet as it is now."""
    return shutil.copytree(fleet.folder, folder) / "loadfc.toml"


@pytest.fixture
def read(monkeypatch):
    """The most lines that have been parsed of a file, and the most rows that a forecast has been given of a series."""

    def read_files(self, files, request):
        most["lines"] = max(most["lines"], files[0][1].count(b"\n"))
        return parse(self, files, request)

    def counting(site, known):
        most["rows"] = max(most["rows"], len(known["load"]), len(known["weather"]))
        return assemble(site, known)

    most, parse, assemble = {"lines": 0, "rows": 0}, FileSource.read_files, tasks.check.assemble
    monkeypatch.setattr(FileSource, "read_files", read_files)
    for module in (tasks.check, tasks.forecast.steps):
        monkeypatch.setattr(module, "assemble", counting)
    return most


@pytest.fixture
def parsed(monkeypatch):
    """Each parse: the site, the series, and whether it was of the whole file."""

    def read_files(self, files, request):
        path = Path(request.folder, self.path)
        parses.append((path.parent.name, path.stem, files[0][1] == path.read_bytes()))
        return parse(self, files, request)

    parses, parse = [], FileSource.read_files
    monkeypatch.setattr(FileSource, "read_files", read_files)
    return parses


def test_an_update_reads_only_the_last_weeks_and_losing_its_state_changes_no_figure(
    series, tmp_path, prefect_server, read
):
    fleet = in_service(tmp_path / "kept", series)
    fleet.advance(MORNING + 22 * HOUR)  # with tomorrow's weather forecast, of which the first update must see nothing
    lost = twin_of(fleet, tmp_path / "lost")
    whole, times = dict(read), [(MORNING + hours * HOUR).isoformat() for hours in (2, 22)]
    read.update(lines=0, rows=0)
    for now in times:
        intraday(str(fleet.config), as_of=now)
    assert (read["lines"] < 500 < 3000 < whole["lines"], read["rows"] < 90 * 24 < whole["rows"]) == (True, True)
    for now in times:
        shutil.rmtree(lost.parent / "store" / "state")
        (result,) = intraday(str(lost), as_of=now)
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


def test_whatever_is_done_to_a_file_its_end_alone_gives_what_the_whole_does(series, tmp_path, prefect_server, parsed):
    fleet = in_service(tmp_path / "brief", series, len(EDITS), "naive")
    update(fleet, 3)
    fleet.advance(now := MORNING + 4 * HOUR)
    for name, edit in zip(fleet.names, EDITS.values(), strict=True):
        path = fleet.folder / name / "load.csv"
        path.write_text("\n".join([*edit(path.read_text().splitlines()), ""]))
    whole = twin_of(fleet, tmp_path / "whole")
    for path in whole.parent.glob("store/state/*/read_*"):
        path.write_text("spoilt")
    for config, sufficed in ((fleet.config, {"nothing", "a spike comes"}), (whole, set())):
        parsed.clear()
        intraday(str(config), as_of=now.isoformat())
        ends = {edit for name, edit in zip(fleet.names, EDITS, strict=True) if (name, "load", True) not in parsed}
        assert ends == sufficed
    for sql in (FIGURES, READINGS, "SELECT site, code, subject FROM alerts ORDER BY ALL"):
        pd.testing.assert_frame_equal(select(whole, sql), select(fleet.config, sql), check_exact=True)
    assert len(select(whole, "FROM loads WHERE load_mw = 444.444 OR flag IS NOT NULL")) == 4
    assert len(select(whole, "FROM alerts WHERE code = 'source_error'")) == 2


def test_a_file_is_parsed_again_only_when_it_has_grown(series, tmp_path, prefect_server, parsed):
    fleet = in_service(tmp_path, series, model="naive")
    for hours, grown in ((1, {"load", "weather"}), (1.5, set()), (2, {"load", "weather"})):
        parsed.clear()
        assert update(fleet, hours).is_completed()
        assert {(name, is_whole) for _, name, is_whole in parsed} == {(name, False) for name in grown}


def test_a_fleets_files_are_read_whole_once_a_week_or_when_stored_rows_have_gone(
    series, tmp_path, prefect_server, parsed
):
    def read_whole_on(days):
        parsed.clear()
        fleet.advance(now := MORNING + timedelta(days))
        assert all(each.published and not each.warnings for each in day_ahead(str(fleet.config), as_of=now.isoformat()))
        return [site for site, name, is_whole in parsed if is_whole and name == "load"]

    fleet = Fleet(tmp_path / "fleet", series, 6, 6, model="naive")
    assert read_whole_on(-7) == fleet.names
    turns = [read_whole_on(days) for days in (-5, -2, 0)]  # with downtime between
    assert (sorted(chain(*turns)), all(turns)) == (fleet.names, True)

    parquet_files(fleet.folder / "store" / "data" / "loads" / f"@{turns[-1][0]}")[0].unlink()
    fleet.advance(now := MORNING + timedelta(1))
    anew = twin_of(fleet, tmp_path / "anew")
    shutil.rmtree(anew.parent / "store")
    assert turns[-1][0] in read_whole_on(1)
    day_ahead(str(anew), as_of=now.isoformat())
    for sql in (
        f"SELECT COLUMNS('_mw$') FROM forecasts WHERE issued_at = '{now}' ORDER BY site, target_start",
        "SELECT site, interval_start, load_mw FROM loads ORDER BY ALL",
    ):
        pd.testing.assert_frame_equal(select(anew, sql), select(fleet.config, sql), check_exact=True)


def test_a_fleet_writes_a_few_files_for_each_run_and_upkeep_changes_no_row(series, tmp_path, prefect_server):
    def files():
        return {path for folder in tmp_path.glob("store/data/*/*") for path in parquet_files(folder)}

    fleet = in_service(tmp_path, series, 7, "naive")
    before = files()
    for hours in (1, 2):
        assert update(fleet, hours).message == "7 site(s): 7 done."
    assert sorted(path.parts[-3:-1] for path in files() - before) == [
        (table, "+runs") for table in ("fetches", "forecasts", "loads", "weather") for _ in range(2)
    ]
    rows = [select(fleet.config, sql) for sql in (FIGURES, READINGS)]
    upkeep(str(fleet.config), sites=fleet.names[:1])
    assert not any(path.parent.name == "+runs" for path in files())
    for sql, expected in zip((FIGURES, READINGS), rows, strict=True):
        pd.testing.assert_frame_equal(select(fleet.config, sql), expected, check_exact=True)


def test_a_batch_that_cannot_be_stored_fails_its_sites_and_the_next_run_makes_up_for_it(
    series, tmp_path, prefect_server
):
    fleet = in_service(tmp_path, series, 6, "naive")
    path = tmp_path / fleet.names[0] / "load.csv"
    path.write_text("\n".join([*EDITS["an old reading is revised"](path.read_text().splitlines()), ""]))
    (in_the_way := tmp_path / "store" / "data" / "loads" / "+runs").write_text("")
    state = update(fleet, 1)
    assert (state.is_failed(), state.message[:20], "Cannot write" in state.message) == (
        True,
        "6 site(s): 6 failed.",
        True,
    )
    assert len(select(fleet.config, "FROM alerts WHERE code = 'run_failed'")) == 6
    in_the_way.unlink()
    assert update(fleet, 1).message == "6 site(s): 6 done."
    assert len(select(fleet.config, "FROM loads WHERE load_mw = 444.444")) == 1

    shutil.rmtree(in_the_way := tmp_path / "store" / "data" / "fetches" / "+runs")
    in_the_way.write_text("")
    assert update(fleet, 2).message == "6 site(s): 6 done."
    assert len(select(fleet.config, "FROM alerts WHERE code = 'source_error' AND resolved_at IS NULL")) == 6


def test_an_update_does_not_clear_a_fault_that_lies_in_older_rows(series, tmp_path, prefect_server):
    fleet = in_service(tmp_path, series)
    path = tmp_path / fleet.names[0] / "weather.csv"
    path.write_text("\n".join([*_revised(path.read_text().splitlines(), 100), ""]))
    day_ahead(str(fleet.config), as_of=(MORNING + HOUR / 2).isoformat())
    update(fleet, 1)
    assert len(select(fleet.config, "FROM alerts WHERE code = 'outlier' AND resolved_at IS NULL")) == 1


def test_the_fits_weather_statistics_give_what_the_whole_record_does(series):
    inputs = loadfc.Inputs.from_frames(SITE, **series)
    fitted = issue_forecast(inputs, MORNING, "day_ahead").fitted
    for hours in (3, 20):
        brief, whole = (
            brief_update(inputs, MORNING + hours * HOUR, each, []) for each in (fitted, replace(fitted, weather=None))
        )
        assert (brief.history.weather.is_brief, whole.history.weather.is_brief) == (True, False)
        pd.testing.assert_frame_equal(brief.rows, whole.rows, rtol=0, atol=5e-4)


def test_an_update_says_when_it_took_the_slow_way(series, tmp_path, prefect_server, monkeypatch):
    def fail(history, fitted, *others):
        return [][0] if fitted.tuning.model == "adaptive" else real(history, fitted, *others)

    fleet, real = in_service(tmp_path, series), loadfc.forecasting.user_parts.forecast_intraday
    assert not update(fleet, 1).result()[0].warnings
    monkeypatch.setattr("loadfc.forecasting.updates.predict_bases", lambda *arguments: [][0])
    (result,) = update(fleet, 2).result()
    assert (result.status, ["quick way to an update failed (IndexError" in each for each in result.warnings]) == (
        "ok",
        [True],
    )
    monkeypatch.setattr("loadfc.forecasting.user_parts.forecast_intraday", fail)
    (result,) = update(fleet, 3).result()
    assert (result.status, result.warnings) == ("fallback", ())


def test_the_backtest_command_says_for_each_model_when_it_took_the_slow_way(series, tmp_path, cli, monkeypatch):
    fleet = Fleet(tmp_path, series, 1)
    fleet.advance(MORNING)
    monkeypatch.setattr("loadfc.forecasting.intraday_base._has_same_past", lambda *arguments: [][0])
    days = ("--start", "2024-06-08", "--end", "2024-06-08")
    status, printed = cli("backtest", "--config", fleet.config, "--kind", "intraday", *days)
    told = [printed.count(f"{model}: warning: The quick way") for model in ("adaptive", "naive")]
    assert (status, told) == (0, [1, 1])


def test_the_sites_of_a_batch_that_dies_run_one_by_one(series, tmp_path, prefect_server, monkeypatch):
    def stop(work):
        raise SystemError

    fleet = in_service(tmp_path, series, 6, "naive")
    monkeypatch.setattr("flows.site_task._in_batches", stop)
    assert update(fleet, 1).message == "6 site(s): 6 done."
    assert not (tmp_path / "store" / "data" / "forecasts" / "+runs").exists()


def test_an_update_tells_of_old_damage_and_of_state_that_it_cannot_keep(series, tmp_path, prefect_server, monkeypatch):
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
        patch.setattr("tasks.forecast.steps.brief_update", lambda *arguments: None)
        (result,) = update(fleet, 1).result()
    assert ("source_error", "weather") in {(each.code, each.subject) for each in result.alerts}

    for path in [*state.glob("fit_*"), state / "read_load.json"]:
        path.unlink()
    (state / "read_load.json").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(MODELS["adaptive"], "fit", fail)
        (result,) = update(fleet, 2).result()
    for words in ("could not be made again. The attempt fell back", "The next run reads the load whole"):
        assert words in " ".join(result.warnings)


def test_a_command_with_its_own_server_does_not_wait_for_a_task_run_of_each_site_in_a_batch(series, tmp_path):
    fleet = Fleet(tmp_path, series, 6, model="naive")
    fleet.advance(MORNING)
    done = command("intraday", "--config", fleet.config, "--as-of", MORNING.isoformat(), env=environment())
    assert (done.returncode, done.stdout.count("updated"), "did not record" in done.stderr) == (0, 6, False), done
