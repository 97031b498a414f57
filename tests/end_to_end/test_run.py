"""The daily run, end to end, through the command line."""

import json
import re
import sqlite3
import subprocess
from datetime import date

import pandas as pd
import pytest

from tests.sites import LOADFC, command, environment, select, site_table, write_config, write_files

AS_OF = "2024-06-10T09:00"
FIGURES = "SELECT target_start, COLUMNS('_mw$') FROM forecasts ORDER BY target_start"


@pytest.fixture
def config(tmp_path):
    write_files(tmp_path, first=date(2024, 2, 5))
    return write_config(tmp_path)


def stored_files(config):
    return {path: path.read_bytes() for path in (config.parent / "store" / "data").rglob("*.parquet")}


def edit_load(config, change):
    path = config.parent / "load.csv"
    change(pd.read_csv(path)).to_csv(path, index=False)


@pytest.mark.parametrize("model", ["adaptive", "paper", "naive"])
def test_tokyo_is_the_same_from_cut_off_files_and_in_a_backtest(model, shared, tmp_path, cli):
    tepco, series = shared / "data" / "tepco", ("load", "weather", "weather_forecast")
    place = {"name": "tokyo", "timezone": "Asia/Tokyo", "country": "JP", "keys": f"model = '{model}'"}
    whole = write_config(
        tmp_path / "whole", site_table(**place, paths={name: tepco / f"{name}.csv" for name in series})
    )
    cut = write_config(tmp_path / "cut", site_table(**place))
    for name, first_unknown in zip(series, ("2023-01-16T08", "2023-01-16", "2023-01-16T09"), strict=True):
        rows = pd.read_csv(tepco / f"{name}.csv")
        rows[rows.iloc[:, 0] < first_unknown].to_csv(cut.with_name(f"{name}.csv"), index=False)
    for config in (whole, cut):
        assert cli("run", "--config", config, "--as-of", "2023-01-16T09:00")[0] == 0
    summary = "SELECT target_date::VARCHAR, model, status, count(*) FROM gate_forecasts GROUP BY ALL"
    assert select(whole, summary).to_numpy().tolist() == [["2023-01-17", model, "ok", 24]]
    published = select(whole, FIGURES)
    pd.testing.assert_frame_equal(published, select(cut, FIGURES), check_exact=True)

    out = tmp_path / "backtest.csv"
    status, printed = cli("backtest", "--config", whole, "--start", "2023-01-14", "--end", "2023-01-17", "--out", out)
    assert (status, "optimistic" in printed) == (0, False)
    replayed = pd.read_csv(out).tail(24)
    for column in ("load_mw", "lower_95_mw", "upper_80_mw"):
        assert replayed[column].tolist() == pytest.approx(published[column].tolist(), rel=0.005)
    columns = list(select(whole, "FROM forecasts"))
    assert list(replayed) == [*columns[:26], "actual_mw", *columns[26:]]  # newer columns follow all released ones
    assert len(select(whole, "FROM forecasts")) == 24


def test_melbourne_gets_46_and_50_rows_when_its_clocks_change(shared, tmp_path, cli):
    paths = {name: shared / "data" / "vic_elec" / f"{name}.csv" for name in ("load", "weather")}
    config = write_config(tmp_path, site_table("vic", "Australia/Melbourne", "AU", "subdivision = 'VIC'", paths))
    for as_of in ("2012-03-31T09:00", "2012-10-06T09:00"):
        assert cli("run", "--config", config, "--as-of", as_of)[0] == 0
    assert select(config, "SELECT count(*) n FROM forecasts GROUP BY target_date ORDER BY target_date")[
        "n"
    ].tolist() == [50, 46]


@pytest.mark.slow
def test_without_a_server_two_runs_at_once_start_their_own_and_finish_cleanly(config):
    (config.parent / "tasks.py").write_text("raise SystemExit('the wrong tasks')")
    (config.parent / "flows").mkdir()
    (config.parent / "flows" / "__init__.py").write_text("raise SystemExit('the wrong flows')")
    arguments = [LOADFC, "run", "--as-of", AS_OF]
    options = {"cwd": config.parent, "env": environment(), "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    runs = [subprocess.Popen(arguments, text=True, **options) for _ in range(2)]
    printed = [run.communicate(timeout=400)[0] for run in runs]
    assert [run.returncode for run in runs] == [0, 0], [
        *printed,
        (config.parent / "store/prefect/server.log").read_text(),
    ]
    assert all(line.startswith("town: ") for text in printed for line in text.splitlines()), printed
    assert sum("published 24 intervals" in text for text in printed) == 1
    assert len(select(config, "FROM forecasts")) == 24
    assert len(select(config, "FROM load_versions")) == len(select(config, "FROM loads"))
    database = sqlite3.connect(config.parent / "store" / "prefect" / "prefect.db")
    assert database.execute("SELECT DISTINCT state_type FROM task_run").fetchall() == [("COMPLETED",)]
    assert database.execute("SELECT count(*) FROM task_run WHERE name LIKE 'forecast%'").fetchall() == [(2,)]
    assert database.execute("SELECT DISTINCT name FROM flow_run").fetchall() == [("town day-ahead 2024-06-11",)]


def test_running_twice_changes_nothing(config, cli):
    for name in ("run", "intraday", "tune", "check"):
        assert cli(name, "--config", config, "--as-of", AS_OF)[0] == 0
        before = stored_files(config)
        assert cli(name, "--config", config, "--as-of", AS_OF)[0] == 0
        assert stored_files(config) == before


def test_a_published_forecast_is_recomputed_after_its_inputs_were_revised(config, cli):
    cli("run", "--config", config, "--as-of", AS_OF)
    first = select(config, FIGURES)
    edit_load(
        config, lambda rows: rows.assign(load=rows["load"].where(rows["timestamp"] < "2024-06-08", rows["load"] * 1.05))
    )
    cli("run", "--config", config, "--as-of", "2024-06-11T09:00")
    assert len(select(config, "FROM load_versions")) == len(select(config, "FROM loads")) + 56
    pd.testing.assert_frame_equal(select(config, FIGURES).head(24), first)
    assert cli("recompute", "--config", config, "--as-of", AS_OF) == (
        0,
        "town: all 24 intervals come out as they were published\n",
    )
    write_config(config.parent, site_table(keys="days_off = ['06-11']"))
    assert cli("recompute", "--config", config, "--as-of", AS_OF)[0] == 1


def test_retuning_is_monthly_and_catches_up_after_downtime(tmp_path, cli):
    write_files(tmp_path, first=date(2023, 8, 1))
    config = write_config(tmp_path)
    for day in ("03-05", "03-20", "06-10"):
        cli("run", "--config", config, "--as-of", f"2024-{day}T09:00")
    chosen = select(
        config,
        "SELECT strftime(tuned_at + INTERVAL 2 HOUR, '%m-%d') AS day, note FROM tunings WHERE rank = 1 ORDER BY 1",
    )
    assert chosen["day"].tolist() == ["03-01", "06-01"]
    assert chosen["note"].str.contains("less than a year").all()
    assert len(select(config, "FROM tunings WHERE rank > 1 AND score_mape_pct > 0")) >= 2
    assert len(select(config, "FROM models JOIN tunings USING (site, tuning_id) WHERE rank = 1")) == 3
    assert select(config, "SELECT DISTINCT temp_max_c FROM weather_effects ORDER BY 1")["temp_max_c"].tolist() == [
        5,
        20,
        35,
    ]


def test_a_live_run_publishes_before_it_retunes_and_no_replay_poses_as_on_time(tmp_path, cli):
    now = pd.Timestamp.now("UTC")
    zone = f"Etc/GMT{(now.hour - 15 + 12) % 24 - 12:+}"  # where it is mid-afternoon
    today = now.tz_convert(zone).date()
    write_files(tmp_path, today - pd.Timedelta(days=260), today, zone)
    config = write_config(tmp_path, site_table(timezone=zone))
    cli("run", "--config", config, "--as-of", f"{today - pd.Timedelta(days=40)}T09:00")
    assert "published after the gate" in cli("run", "--config", config)[1]
    used = select(config, "SELECT tuning_id FROM models ORDER BY fitted_at")["tuning_id"]
    assert (used.nunique(), len(select(config, "FROM tunings WHERE rank = 1"))) == (1, 2)
    cli("run", "--config", config, "--as-of", f"{today}T09:00")
    assert len(select(config, f"FROM forecasts WHERE target_date > '{today}'")) == 48
    assert select(config, f"FROM gate_forecasts WHERE target_date > '{today}'").empty


def test_intraday_updates_what_is_ahead_without_a_refit_and_as_the_backtest_does(config, cli, tmp_path):
    cli("run", "--config", config, "--as-of", AS_OF)
    assert cli("intraday", "--config", config, "--as-of", "2024-06-11T06:00")[0] == 0
    rows = select(config, "FROM latest_forecasts ORDER BY target_start")
    assert rows["kind"].tolist() == ["day_ahead"] * 6 + ["intraday"] * 18
    assert (rows["model_id"].nunique(), len(select(config, "FROM models"))) == (1, 1)
    assert (rows["intraday_mw"] != 0).tolist() == [False] * 6 + [True] * 18
    assert set(select(config, "FROM gate_forecasts")["kind"]) == {"day_ahead"}
    out = tmp_path / "out.csv"
    cli(
        "backtest",
        "--config",
        config,
        "--start",
        "2024-06-11",
        "--end",
        "2024-06-11",
        "--kind",
        "intraday",
        "--lead",
        "2h",
        "--out",
        out,
    )
    assert pd.read_csv(out)["load_mw"][8] == pytest.approx(rows["load_mw"][8], rel=1e-3)


@pytest.mark.slow
def test_a_backtest_needs_no_server_leaves_no_store_and_discloses_observed_weather(tmp_path):
    write_files(tmp_path)
    write_config(tmp_path, site_table("=town", paths={"load": "load.csv", "weather": "weather.csv"}))
    done = command(
        "backtest", "--start", "2024-05-31", "--end", "2024-06-01", "--out", "b.csv", cwd=tmp_path, env=environment()
    )
    assert done.returncode == 0
    assert all(text in done.stdout for text in ("optimistic", "2024-05", "2024-06", "overall", "naive_mape_pct"))
    rows = pd.read_csv(tmp_path / "b.csv")
    assert (len(rows), rows["site"][0], rows["target_start"][0]) == (48, "'=town", "2024-05-31T00:00:00+02:00")
    assert not (tmp_path / "store").exists()


def test_backfill_stores_the_days_asked_for_once(config, cli):
    arguments = ("backfill", "--config", config, "--start", "2024-02-11", "--end", "2024-02-20")
    assert "240 rows of load" in cli(*arguments)[1]
    assert "added 0 rows of load" in cli(*arguments)[1]
    assert len(select(config, "FROM loads")) == 240


def test_query_prints_each_format_and_status_sums_up(config, cli):
    cli("run", "--config", config, "--as-of", AS_OF)
    sql = "SELECT min(target_start) AS first, count(*) AS n, max(reason) AS reason, 'nan'::DOUBLE AS x FROM forecasts"
    row = {"first": "2024-06-11T00:00:00+02:00", "n": 24, "reason": None, "x": None}
    assert json.loads(cli("query", "--config", config, "--format", "json", sql)[1]) == [row]
    assert (
        cli("query", "--config", config, "--format", "csv", sql)[1]
        == "first,n,reason,x\n2024-06-11T00:00:00+02:00,24,,\n"
    )
    assert cli("query", "--config", config, sql)[1].splitlines()[2].split() == ["2024-06-11", "00:00:00+02:00", "24"]
    assert cli("query", "--config", config, "DELETE FROM loads")[0] == 2
    printed = cli("status", "--config", config)[1]
    assert "2024-06-10 07:00" in printed
    assert re.search(r"for 2024-06-11 +for the gate: peak .* issued 2024-06-10 09:00 \(adaptive, ok\)", printed)


@pytest.mark.parametrize("arguments", [["--help"], ["status"], ["query", "SELECT 1"]])
def test_quick_commands_do_not_import_prefect(config, arguments):
    done = command(*arguments, cwd=config.parent, env=environment(PYTHONPROFILEIMPORTTIME="1"))
    assert done.returncode == 0
    assert "argparse" in done.stderr
    assert " prefect" not in done.stderr
