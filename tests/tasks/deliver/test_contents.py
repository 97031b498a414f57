"""What a delivered file holds, and `loadfc export`."""

from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest

from deployments.cli import main
from tasks.deliver.contents import file_content
from tasks.deliver.files import BOUNDS, gate_forecast
from tasks.settings.shape import Shape
from tests.tasks.deliver.desk import Desk

READERS = {".csv": pd.read_csv, ".xlsx": pd.read_excel, ".json": pd.read_json, ".parquet": pd.read_parquet}
TOTAL = "[totals.all]\nsites = 'all'"


@pytest.fixture
def export(capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *arguments: None)

    def run(desk, out, *arguments, day=None):
        words = ["export", "--config", desk.config, "--date", day or desk.tomorrow, "--out", out, *arguments]
        return main(list(map(str, words))), "".join(capsys.readouterr())

    return run


@pytest.mark.parametrize(
    ("day", "hours", "minutes"),
    [(date(2024, 3, 31), 23, 30), (date(2024, 6, 5), 24, 60), (date(2024, 10, 27), 25, 15)],
)
def test_delivered_energy_equals_the_stored_energy_in_every_unit_and_format(tmp_path, minutes, day, hours):
    desk = Desk(tmp_path, timezone="Europe/Berlin")
    desk.publish(-3, day=day, days=2, minutes=minutes)
    columns = ", ".join(f"sum({name}_mw * interval_minutes / 60)" for name in ("load", *BOUNDS))
    energies_mwh = desk.select(f"SELECT {columns} FROM gate_forecasts WHERE target_date = '{day}'").iloc[0]
    issued = gate_forecast(desk.everyone["town"], day)
    for unit, to_mwh in {"MW": minutes / 60, "kW": minutes / 60_000, "MWh": 1, "kWh": 0.001}.items():
        for suffix, read in READERS.items():
            (path := tmp_path / f"file{suffix}").write_bytes(file_content([issued], Shape(unit=unit), suffix))
            rows = read(path)
            assert list(rows) == ["site", "start_local", "start_utc", "value", *BOUNDS, "unit", "status", "issued_at"]
            np.testing.assert_allclose(rows[["value", *BOUNDS]].sum() * to_mwh, energies_mwh, rtol=1e-12)
            assert (len(rows), set(rows["unit"])) == (hours * 60 // minutes, {unit})
            starts = pd.to_datetime(rows["start_local"], utc=True)
            assert starts.tolist() == pd.to_datetime(rows["start_utc"]).tolist()
            assert set(starts.diff().dropna()) == {pd.Timedelta(minutes=minutes)}
            assert rows["start_local"].str.startswith(str(day)).all()
            assert rows["start_local"].str.contains("T02:00").sum() == hours - 23


def test_a_name_that_looks_like_a_formula_stays_text(tmp_path):
    for suffix in READERS:
        desk = Desk(tmp_path, f"to = 'file{suffix}'", sites=["=1+1"])
        desk.publish(-3, "=1+1")
        desk.attempt()
    cell = openpyxl.load_workbook(tmp_path / "file.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    line = (tmp_path / "file.csv").read_text().splitlines()[1].split(",")
    assert (line[0], line[3]) == ("'=1+1", "-3.0")
    assert {READERS[suffix](tmp_path / f"file{suffix}")["site"][0] for suffix in (".json", ".parquet")} == {"=1+1"}


@pytest.mark.parametrize("to", ["out/{site}/{date}.json", "out/{site}.json"])
def test_no_site_name_leads_outside_the_folder_or_to_another_sites_file(tmp_path, to):
    names = ["..", ".", "../up", "..%2Fup", "..\\up", f"{tmp_path}/x"[-100:], "~", "${HOME}", "{date}", "東京 (a)"]
    desk = Desk(tmp_path / "desk", f"to = '{to}'", sites=names)
    for name in names:
        desk.publish(10, name, minutes=60)
    assert desk.attempt().errors == {}
    files = [path for path in tmp_path.rglob("*.json") if path.name != "store.json"]
    assert {len(path.relative_to(tmp_path / "desk" / "out").parts) for path in files} == {to.count("/")}
    assert sorted(pd.read_json(path)["site"][0] for path in files) == sorted(names)
    assert any("東京 (a)" in str(path) for path in files)


@pytest.mark.parametrize("suffix", [".csv", ".json", ".parquet"])
def test_export_writes_the_file_that_is_delivered(tmp_path, export, suffix):
    desk = Desk(tmp_path, f"to = 'sent{suffix}'\nunit = 'kWh'", sites=["town", "mill"], more=TOTAL)
    for first_mw, name in ((1, "town"), (10, "town"), (20, "mill"), (30, "all")):
        desk.publish(first_mw, name, sites_missing=0)
    desk.publish(99, before_gate=False)
    desk.attempt()
    assert export(desk, out := tmp_path / f"by hand{suffix}", "--unit", "kWh")[0] == 0
    assert out.read_bytes() == (tmp_path / f"sent{suffix}").read_bytes()
    assert READERS[suffix](out).groupby("site")["value"].first().to_dict() == {"town": 2500, "mill": 5000, "all": 7500}


def test_export_writes_no_file_without_a_forecast_from_before_the_gate(tmp_path, export):
    desk, out = Desk(tmp_path, sites=["town", "mill"]), tmp_path / "file.csv"
    desk.publish(10, before_gate=False)
    assert export(desk, out)[0] == 1
    desk.publish(10, "mill")
    assert export(desk, out, "--site", "mill", "--site", "town")[0] == 1
    assert [export(desk, out, *words)[0] for words in (["--unit", "GW"], ["--site", "twon"])] == [2, 2]
    assert (export(desk, tmp_path / "file.txt")[0], list(tmp_path.glob("file.*"))) == (2, [])
    assert (export(desk, tmp_path / "load.csv")[0], (tmp_path / "load.csv").exists()) == (2, False)
    status, printed = export(desk, out)
    assert (status, "before the gate for town" in printed, set(pd.read_csv(out)["site"])) == (0, True, {"mill"})


def test_an_incomplete_total_is_marked_and_sent_again_once_it_is_complete(tmp_path, export):
    desk, path = Desk(tmp_path, "to = 'all.csv'\nsites = ['all']", more=TOTAL), tmp_path / "all.csv"
    issued_at = desk.publish(10, "all", sites_missing=1, status="fallback")
    desk.attempt()
    assert set(pd.read_csv(path)["status"]) == {"incomplete"}
    assert "all lacks a site" in export(desk, tmp_path / "by hand.csv", "--site", "all")[1]
    desk.publish(30, "all", sites_missing=0, issued_at=issued_at, minutes=60)
    desk.attempt()
    rows = pd.read_csv(path)
    assert (set(rows["status"]), rows["value"][0], len(rows)) == ({"ok"}, 30, 24)
