"""The outlook flow, and the commands `outlook`, `what-if`, `normalize` and `savings`."""

import json
import threading
from datetime import date
from unittest.mock import patch

import pandas as pd
import pytest
from matplotlib.image import imread

from deployments.cli import main
from deployments.service.schedules import deployments_for
from flows.daily import day_ahead
from flows.outlook import outlook
from storage.files.locks import held
from storage.tables import FORECASTS
from tasks.run.context import make_site_runs
from tasks.settings.settings_file import read_settings
from tests.sites import run_flow, select, site_table, write_config, write_files

AS_OF = "2024-03-20T09:00"
BOTH = "[totals.both]\nsites = ['town', 'plant']"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")
    series = write_files(folder, date(2022, 1, 1), date(2024, 6, 30))
    series["load"] = load = series["load"].set_index("timestamp")["2023-03":]
    load.to_csv(folder / "load.csv")
    load["2024-02":].to_csv(folder / "young.csv")
    return folder


@pytest.fixture
def project(files, tmp_path, monkeypatch):
    """Writes settings with `town`, and with `plant`, which has no weather."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *arguments: None)

    def write(*more, plant_load="load.csv", town_keys="outlook_months = 2"):
        town = site_table(
            keys=f"model = 'naive'\n{town_keys}", paths={n: files / f"{n}.csv" for n in ("load", "weather")}
        )
        plant = site_table("plant", keys="model = 'naive'\noutlook_months = 1", paths={"load": files / plant_load})
        return write_config(tmp_path, town, plant, *more)

    return write


@pytest.fixture
def as_json(capsys):
    def run(command):
        capsys.readouterr()
        status = main([*command.split(), "--format", "json"])
        return status, {each["site"]: each for each in json.loads(capsys.readouterr().out)}

    return run


def test_the_flow_stores_sites_and_totals_and_the_report_scores_them(project, cli, files, tmp_path, prefect_server):
    config = project(BOTH)
    town, _, both = outlook(str(config), as_of=AS_OF)
    assert "2 months from April 2024" in town.summary and both.is_total
    stored = select(config, "FROM outlooks ORDER BY site, month").set_index("site")
    assert stored.index.tolist() == ["both", "plant", "town", "town"]
    assert stored["energy_mwh"].iloc[0] == pytest.approx(stored["energy_mwh"].iloc[1:3].sum())
    assert "plant: the site has no weather" in stored["reason"].iloc[0]

    run_flow(outlook, config, "2024-05-02T09:00", months=1)
    assert cli("report")[0] == 0
    page = (tmp_path / "report.html").read_text()
    assert page.count("Months ahead") == 3 and "could not be shown" not in page
    assert "Note: town: the scenarios" in page
    assert page.count("Over 1 month in 1 outlook, the energy") == 3
    load_mw = pd.read_csv(files / "load.csv").set_index("timestamp")["load"]
    june_gwh = load_mw[load_mw.index.str.startswith("2023-06")].sum() / 1000
    assert f'energy" class="n">{june_gwh:.0f}<' in page


def test_a_site_that_is_refused_is_alerted_and_leaves_its_total_incomplete(project, cli, tmp_path):
    config = project(BOTH, plant_load="young.csv")
    assert run_flow(outlook, config, AS_OF).is_failed()
    total = select(config, "FROM outlooks WHERE site = 'both'").iloc[0]
    assert (total["status"], total["sites_missing"], total["reason"][:17]) == ("fallback", 1, "plant: no outlook")
    assert select(config, "SELECT site, code, subject FROM alerts").to_numpy().tolist() == [
        ["plant", "run_failed", "outlook"]
    ]
    assert run_flow(outlook, config, AS_OF, months=25).name == "Refused"

    run_flow(outlook, config, "2024-05-05T09:00", months=1)  # by then, April is over and the plant has enough load
    assert cli("report", "--site", "both")[0] == 0
    assert "Over 1 month" not in (tmp_path / "report.html").read_text().split("How earlier outlooks")[1][:500]


def test_no_site_is_started_during_a_day_ahead_run(project, tmp_path):
    config, states, waiting = project(), [], threading.Event()
    thread = threading.Thread(target=lambda: states.append(run_flow(outlook, config, AS_OF, sites=["plant"])))
    with patch("tasks.forecast.outlook.time") as clock, held(tmp_path / "store/locks/runs/gate-x.lock", 1):
        clock.sleep = lambda seconds: waiting.set()
        thread.start()
        assert waiting.wait(120) and select(config, "FROM outlooks").empty
    thread.join()
    assert states[0].is_completed() and len(select(config, "FROM outlooks")) == 1


def test_only_sites_with_outlook_months_are_scheduled(project, tmp_path):
    def deployment(config):
        site_runs = make_site_runs(read_settings(config), None)
        found = deployments_for(site_runs, str(config), "tag", {run.name: 60 for run in site_runs})
        (own,) = (each for each in found if each.flow_name == "outlook")
        return own.parameters.get("sites"), [each.schedule.cron for each in own.schedules]

    assert deployment(project(town_keys="")) == (["plant"], ["10 11 * * 0"])
    assert deployment(write_config(tmp_path)) == (None, [])


def test_older_weather_is_fetched_from_a_feed_once(files, tmp_path, services, monkeypatch):
    monkeypatch.setattr("tasks.fetch.older_weather.WEATHER_DAYS", 6 * 365)
    feed = f"[sites.town.weather]\nsource = 'open_meteo'\nbase_url = '{services.url}'"
    points = "points = [{ latitude = 52.5, longitude = 13.4 }]"
    config = write_config(tmp_path, site_table(paths={"load": files / "load.csv"}), feed, points)
    run_flow(outlook, config, AS_OF, months=1)
    first_count = len(services.weather_calls)
    assert run_flow(outlook, config, AS_OF, months=1).is_completed()
    assert len(services.weather_calls) - first_count == 1
    assert select(config, "SELECT year(min(date)) AS first FROM weather")["first"][0] == 2018
    assert select(config, "FROM outlooks")["reason"].isna().all()


def test_the_outlook_command_prints_and_writes_a_total(project, cli, tmp_path):
    config = project(BOTH)
    status, printed = cli("outlook", "--site", "both", "--as-of", AS_OF, "--out", "o.csv", "--chart", "o.png")
    rows = pd.read_csv(tmp_path / "o.csv")
    assert (status, "2024-04" in printed, set(rows["site"]), len(rows)) == (0, True, {"both"}, 41 * 24 - 1)
    assert set(rows) <= {"site", *FORECASTS.columns}
    stored_mwh = select(config, "FROM outlooks WHERE site = 'both'")["energy_mwh"][0]
    assert rows["load_mw"][rows["target_date"] >= "2024-04"].sum() == pytest.approx(stored_mwh)
    assert imread(tmp_path / "o.png").shape[:2] == (1120, 1440)


def test_what_if_changes_sites_and_totals_and_stores_nothing(project, as_json, tmp_path):
    config = project(BOTH)
    run_flow(day_ahead, config, "2024-01-16T09:00")
    before = set((tmp_path / "store").rglob("*.parquet"))
    status, colder = as_json("what-if --date 2024-01-17 --temp-shift-c -3 --chart {site}.png")
    assert (status, list(colder)) == (2, ["town", "both"])  # the plant has no weather
    assert 300 < colder["town"]["change_energy_mwh"] < 600 and colder["town"]["change_peak_mw"] > 0
    assert colder["both"]["change_energy_mwh"] == pytest.approx(colder["town"]["change_energy_mwh"])
    assert "leaves out plant" in colder["both"]["warnings"][-1] and (tmp_path / "both.png").exists()

    status, same = as_json("what-if --date 2024-01-17 --temp-shift-c 0 --site both")
    published_mw = select(config, "FROM gate_totals ORDER BY target_start")["load_mw"].tolist()
    assert (status, [each["what_if_mw"] for each in same["both"]["intervals"]]) == (0, published_mw)
    assert as_json("what-if --date 2024-01-18 --temp-shift-c 1 --site town") == (1, {})
    assert set((tmp_path / "store").rglob("*.parquet")) == before


def test_what_if_says_that_the_forecast_is_flawed(project, as_json):
    run_flow(day_ahead, project(), "2024-07-03T09:00", sites=["town"])  # the readings have stopped
    (warning,) = as_json("what-if --date 2024-07-04 --temp-shift-c 2 --site town")[1]["town"]["warnings"]
    assert "the published forecast has the status degraded: " in warning


def test_what_if_applies_the_overrides_to_the_changed_load(project, as_json, cli):
    config = project(BOTH)
    run_flow(day_ahead, config, "2024-01-16T09:00")

    def changes_mw(shift_c):
        found = as_json(f"what-if --date 2024-01-17 --temp-shift-c {shift_c} --site town --site both")[1]
        rows = {name: pd.DataFrame(each["intervals"]) for name, each in found.items()}
        return pd.DataFrame({name: own["what_if_mw"] - own["load_mw"] for name, own in rows.items()})

    expected_mw = changes_mw(-3)
    assert (expected_mw > 1).all(axis=None)
    for site, hour, change in (("town", 8, "--set-mw 700"), ("town", 9, "--scale 0.5"), ("both", 10, "--set-mw 1500")):
        span = f"--start 2024-01-17T{hour:02}:00 --end 2024-01-17T{hour + 1:02}:00"
        assert cli(*f"override --site {site} {span} {change} --reason x --yes --as-of 2024-01-16T09:30".split())[0] == 0
    expected_mw.loc[8], expected_mw.loc[10, "both"] = 0.0, 0.0
    expected_mw.loc[9] *= 0.5
    pd.testing.assert_frame_equal(changes_mw(-3), expected_mw)
    assert not changes_mw(0).any(axis=None)


def test_outlooks_are_backed_up_renamed_and_forgotten(project, cli, tmp_path):
    config = project(BOTH)
    run_flow(outlook, config, AS_OF, months=1)
    stored = select(config, "FROM outlooks ORDER BY site")
    assert cli("backup", "copy/store")[0] == 0
    pd.testing.assert_frame_equal(select(tmp_path / "copy/loadfc.toml", "FROM outlooks ORDER BY site"), stored)

    config.write_text(config.read_text().replace('"plant"', '"quarry"').replace("'plant'", "'quarry'"))
    assert cli("rename", "plant", "quarry")[0] == 0
    renamed = select(config, "FROM outlooks ORDER BY site")
    assert renamed["site"].tolist() == ["both", "quarry", "town"]
    assert renamed["energy_mwh"].tolist() == stored["energy_mwh"].tolist()

    assert [cli("forget", name, "--yes")[0] for name in ("quarry", "plant")] == [0, 0]
    left = select(config, "FROM outlooks ORDER BY site")
    assert left["site"].tolist() == ["both", "town"] and left["reason"][0].count("[forgotten]: ") == 1


def test_normalize_and_savings_work_from_the_files(project, as_json, cli, files, tmp_path):
    project()
    load_mw = pd.read_csv(files / "load.csv").set_index("timestamp")["load"]
    april_mwh = load_mw[load_mw.index.str.startswith("2024-04")].sum()
    status, normal = as_json("normalize --site town --start 2024-04-01 --end 2024-04-30 --chart n.png")
    assert (status, normal["town"]["actual_mwh"]) == (0, pytest.approx(april_mwh))
    assert 0 < abs(normal["town"]["normalized_mwh"] / april_mwh - 1) < 0.05 and "2 years" in normal["town"]["normal"]

    status, found = as_json("savings --site town --start 2024-04-01 --end 2024-04-30 --out s.csv --chart s.png")
    town, rows = found["town"], pd.read_csv(tmp_path / "s.csv")
    assert (status, town["actual_mwh"]) == (0, pytest.approx(april_mwh))
    assert town["saved_lower_80_mwh"] < town["saved_mwh"] < town["saved_upper_80_mwh"]
    assert (rows["baseline_mw"] - rows["actual_mw"]).sum() == pytest.approx(town["saved_mwh"])
    status, printed = cli(
        *["savings", "--site", "town", "--start", "2024-04-09T17:00", "--end", "2024-04-09T19:00", "--chart", "e.png"]
    )
    assert (status, "CV(RMSE)" in printed) == (0, True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["e.png", "loadfc.toml", "n.png", "s.csv", "s.png"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("outlook --months 0", "from 1 to 24"),
        ("outlook --chart o.png", "Put {site} in --chart"),
        ("outlook --site town --chart o.svg", "ends in .png"),
        ("outlook --site nowhere", "no site 'nowhere'"),
        ("savings --start 2024-04-01 --end 2024-04-30 --out loadfc.toml", "the settings file"),
        ("savings --start April --end 2024-04-30", "not a date or a time"),
        ("normalize --start 2024-04-02 --end 2024-04-01", "not after the start"),
        ("what-if --date 2024-01-17 --temp-shift-c inf", "from -20 to 20"),
    ],
)
def test_bad_arguments_are_refused(project, cli, command, message):
    project()
    status, printed = cli(*command.split())
    assert status == 2 and message in printed, printed
