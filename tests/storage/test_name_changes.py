"""`forget` and `rename`, on made-up rows in every table and every kind of file."""

import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version

import pytest

import loadfc
from storage.files import manifest, parquet
from storage.files.locks import held, run_in_progress
from storage.maintenance.mentions import Mentions
from storage.records.meters import meters_folder
from storage.store import Store
from storage.tables import CONTRACTS, FORECASTS, LOADS, METER_LOADS, TABLES
from tasks.settings.ownership import claim_names
from tasks.settings.settings_file import read_settings
from tests.sites import site_table, write_config
from tests.storage.erasing import (
    NAME,
    OTHERS,
    READING,
    figures,
    files_with,
    full_store,
    kill_sweep,
    made_up_rows,
    stored_rows,
)


@pytest.fixture(autouse=True)
def _without_views(monkeypatch):
    monkeypatch.setattr("storage.views.build_database", lambda *_: None)


@pytest.fixture
def config(tmp_path):
    return full_store(tmp_path, [LOADS, FORECASTS], OTHERS[:1])


def test_forget_leaves_neither_name_nor_readings_and_keeps_similar_names(tmp_path, cli):
    config, root = full_store(tmp_path), tmp_path / "store"
    before, found = stored_rows(root), files_with(root, NAME, READING, besides=OTHERS)
    status, printed = cli("forget", NAME, "--config", config)
    assert (status, stored_rows(root), files_with(root, NAME, READING, besides=OTHERS)) == (0, before, found)
    assert all(f"of {table.name}\n" in printed for table in TABLES)

    for _ in range(2):  # repeating it is not an error
        status, printed = cli("forget", NAME, "--yes", "--config", config)
        assert (status, "backups" in printed, "delivered files" in printed) == (0, True, True), printed
    assert (files_with(root, NAME, READING, besides=OTHERS), manifest.missing_files(root)) == ([], [])
    after = stored_rows(root)
    assert figures(after) == figures(before, [NAME])
    totals = {(row["reason"], row["member_names"]) for key, row in after.items() if key[1] == "total_forecasts"}
    assert totals == {(f"It lacks [forgotten], and has {name}.", f'["[forgotten]", "{name}"]') for name in OTHERS}
    assert all(len(Store(root).site(name).other_files()) == 3 for name in OTHERS)
    assert set(json.loads((root / "owners").read_text())["owners"][0]["names"]) == set(OTHERS)


def test_rename_moves_every_row_and_file(tmp_path, cli):
    config, root, new = full_store(tmp_path, others=OTHERS[:2]), tmp_path / "store", "O'Neil/1"
    before = stored_rows(root)
    assert [cli("rename", NAME, new, "--config", config)[0] for _ in range(2)] == [0, 0]
    after, of_meters = stored_rows(root), [table.name for table in TABLES if table.owner != "site"]
    assert figures(after) == {
        (new if key[0] == NAME and key[1] not in of_meters else key[0], *key[1:]): row
        for key, row in figures(before).items()
    }
    assert {row.get("site") for row in after.values()} == {new, *OTHERS[:2], None}
    assert {json.loads(row["member_names"])[0] for row in after.values() if "member_names" in row} == {new}
    assert (Store(root).site(NAME).other_files(), len(Store(root).site(new).other_files())) == ([], 2)
    assert (new in json.loads((root / "owners").read_text())["owners"][0]["names"], manifest.missing_files(root)) == (
        True,
        [],
    )


@pytest.mark.parametrize("command", ["forget", "rename"])
def test_a_kill_loses_nothing_else_and_repeating_finishes_the_command(tmp_path, command):
    assert kill_sweep(tmp_path, command, 29) >= 3


@pytest.mark.parametrize(
    ("name", "sites", "meters"),
    [("m1", "farm city", "m2 m3 m4"), ("m2", "shop farm city", "m1 m3 m4"), ("farm", "shop city", "m1 m3 m4")],
)
def test_a_site_and_a_meter_go_together_if_neither_had_another(tmp_path, cli, name, sites, meters):
    config, store = write_config(tmp_path), Store.open(tmp_path / "store")
    for day, (meter, site) in enumerate(map(str.split, ["m1 shop", "m2 farm", "m3 farm", "m3 city", "m4 city"])):
        contract = made_up_rows(CONTRACTS, meter, day)
        contract = contract.set_column(contract.column_names.index("site"), "site", [[site]])
        parquet.add_file(meters_folder(store.folder, CONTRACTS), CONTRACTS, contract)
        parquet.add_file(meters_folder(store.folder, METER_LOADS), METER_LOADS, made_up_rows(METER_LOADS, meter, day))
        parquet.add_file(store.site(site).folder(LOADS), LOADS, made_up_rows(LOADS, site, day))
    assert cli("forget", name, "--yes", "--config", config)[0] == 0
    left = stored_rows(store.folder)
    owners = [{key[0] for key in left if key[1] == table} for table in ("loads", "meter_loads", "contracts")]
    assert owners == [set(sites.split()), set(meters.split()), set(meters.split())]


@pytest.mark.parametrize("arguments", [["forget", NAME, "--yes"], ["rename", NAME, "new"]])
def test_what_a_run_in_progress_still_writes_is_included(config, cli, monkeypatch, arguments):
    store, is_waiting = Store(config.parent / "store"), threading.Event()
    monkeypatch.setattr(f"deployments.cli.commands.{arguments[0]}.say_waiting", is_waiting.set)
    with ThreadPoolExecutor() as pool, run_in_progress(store.folder), run_in_progress(store.folder):
        command = pool.submit(cli, *arguments, "--config", config)
        assert is_waiting.wait(60)
        parquet.add_file(store.site(NAME).folder(LOADS), LOADS, made_up_rows(LOADS, NAME, 9))
    assert command.result()[0] == 0
    counts = [len(store.site(name).current(LOADS)) for name in (NAME, "new")]
    assert counts == [0, 4 * (arguments[0] == "rename")]


def test_a_damaged_file_is_deleted_if_it_is_the_sites_own_and_reported_if_not(config, cli):
    store = Store(config.parent / "store")
    own, other = (store.site(name).files(FORECASTS)[-1] for name in (NAME, OTHERS[0]))
    for path in (own, other):
        path.write_bytes(b"broken")
    store.site(NAME).files(LOADS)[-1].unlink()
    status, printed = cli("forget", NAME, "--yes", "--config", config)
    assert (status, f"{other} is damaged" in printed, "has forgotten" in printed) == (1, True, False)
    assert (own.exists(), other.exists(), manifest.missing_files(store.folder)) == (False, True, [])


def test_a_rename_that_met_a_damaged_file_must_be_finished_first(config, cli):
    path = Store(config.parent / "store").site(NAME).files(LOADS)[-1]
    shutil.copy(path, copy := config.with_name("copy"))
    path.write_bytes(b"broken")
    assert cli("rename", NAME, "new", "--config", config)[0] == 1
    assert "Repeat it first" in cli("forget", NAME, "--yes", "--config", config)[1]
    shutil.copy(copy, path)
    assert cli("rename", NAME, "new", "--config", config)[0] == 0
    assert len(Store(config.parent / "store").site("new").current(LOADS)) == 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["forget", "lacks", "--yes"], "has no site, total or meter"),
        (["forget", "", "--yes"], "cannot name"),
        (["forget", "theirs", "--yes"], "belongs to"),
        (["rename", NAME, "theirs"], "belongs to"),
        (["rename", "nobody", "new"], "has no site or total"),
        (["rename", NAME, NAME], "are the same"),
        (["rename", NAME, OTHERS[0]], "would be mixed"),
        (["rename", OTHERS[0], "new"], "still forecasting"),
    ],
)
def test_a_wrong_name_is_refused_and_changes_nothing(config, cli, arguments, cause):
    (second := config.with_name("second.toml")).write_text(site_table("theirs"))
    claim_names(read_settings(second), None)
    before = stored_rows(root := config.parent / "store")
    with held(root / "locks" / "serve.lock", 0):
        status, printed = cli(*arguments, "--config", config)
    assert (status, cause in printed, stored_rows(root)) == (2, True, before), printed


@pytest.mark.parametrize(
    ("name", "text", "masked"),
    [
        ("m1", "m1, m10, xm1, m1-b and m1_load.csv", "#, m10, xm1, m1-b and #_load.csv"),
        ("12", "meter 12 at 12:00 on 2024-12-01: 12.5 or 0.12", "meter # at 12:00 on 2024-12-01: 12.5 or 0.12"),
        ('O\'Neil "Süd"', r"""'O\'Neil "Süd"' "O'Neil \"S\u00fcd\"" O%27Neil%20%22S%C3%BCd%22""", "'#' \"#\" #"),
        ("=1+1 *", r"| =1+1 \* |\n=1+1 * =1+11", r"| # |\n# =1+11"),
    ],
)
def test_a_name_is_found_in_each_spelling_but_not_within_another(name, text, masked):
    assert Mentions([name], ["m1-b"]).masked(text) == masked.replace("#", "[forgotten]")


def test_the_command_the_library_and_the_package_have_one_version(cli, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli("--version")
    assert capsys.readouterr().out.split() == ["loadfc", loadfc.__version__] == ["loadfc", version("loadfc")]
