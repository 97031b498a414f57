import errno
import os
import shutil
import sqlite3
from contextlib import closing
from datetime import timedelta
from itertools import count

import duckdb
import pytest

from loadfc.errors import InputError, LoadfcError
from storage.files import manifest
from storage.files.atomic import StoreError
from storage.files.locks import held
from storage.files.run_files import Batch
from storage.maintenance import backup, retirement
from storage.maintenance.backup import back_up
from storage.maintenance.compaction import fold_run_files, merge_small_files
from storage.maintenance.migration import migrate
from storage.store import Store
from storage.tables import FETCHES, FORECASTS, LOADS
from tests.promises.recordings import FORMAT_1_RELEASE
from tests.storage.writer import START, forecast_rows, readings

build_database = backup.views.build_database


@pytest.fixture(autouse=True)
def no_database(monkeypatch):
    """Building the views takes half a second for each backup."""
    monkeypatch.setattr("storage.views.build_database", lambda path, definitions: None)


def fill(store):
    for number in (0, 1):
        store.site("a").append(FORECASTS, forecast_rows(number))
        batch = Batch(store.folder)
        for name in "ab":
            batch.append(name, FORECASTS, forecast_rows(2 + number))
        batch.write()


def days(folder):
    return [sorted(set(Store(folder).site(name).versions(FORECASTS)["load_mw"])) for name in "ab"]


def before_each_copy(monkeypatch, action):
    copy, steps = backup.Backup._copy, count()
    monkeypatch.setattr(backup.Backup, "_copy", lambda self, path: (action(next(steps)), copy(self, path)))


def test_it_has_the_rows_state_replies_and_runs_and_nothing_of_the_running_service(store, tmp_path, monkeypatch):
    monkeypatch.setattr("storage.views.build_database", build_database)
    fill(store)
    retirement.retire(merge_small_files(store.site("a")))
    kept = ["state/a/fit.npz", "raw/2025-01-01/reply.gz", "damaged/a/models/x.parquet", "owners"]
    left_out = ["serve.json", "state/a/.1.partial", "prefect/ui/index.html", "lost+found/#12", ".snapshot/1/owners"]
    for name in [*kept, *left_out]:
        (path := store.folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(name)
        os.utime(path, (1e9, 1e9))
    with closing(sqlite3.connect(store.folder / "prefect/prefect.db")) as prefect:
        prefect.executescript("PRAGMA journal_mode = WAL; CREATE TABLE runs (n); INSERT INTO runs VALUES (1)")
        prefect.execute("INSERT INTO runs VALUES (2)")  # not committed, so it holds the write lock
        with store.site("a").lock("forecasts"), store.site("a").lock("compaction"):
            back_up(store.folder, copy := tmp_path / "new" / "it's a [copy]")
    assert [((copy / name).read_text(), (copy / name).stat().st_mtime) for name in kept] == [(n, 1e9) for n in kept]
    assert not [path for path in copy.rglob("*") if path.is_symlink()]
    assert not any((copy / name).exists() for name in (*left_out, "retired"))
    with closing(sqlite3.connect(copy / "prefect/prefect.db")) as prefect:
        assert prefect.execute("SELECT n FROM runs").fetchall() == [(1,)]
    assert Store(copy).identity == store.identity
    with duckdb.connect() as client:
        client.execute(f"ATTACH '{str(copy).replace(chr(39), chr(39) * 2)}/loadfc.duckdb' AS copy (READ_ONLY)")
        assert client.sql("SELECT count(*) FROM copy.forecasts").fetchall() == [(6 * 24,)]
        next(manifest.data_files(copy)).unlink()
        with pytest.raises(duckdb.Error, match="is incomplete"):
            client.sql("FROM copy.forecasts").fetchall()


@pytest.mark.parametrize("keeps_links", [True, False])
@pytest.mark.parametrize("step", range(4))
def test_upkeep_at_any_moment_costs_no_row(store, tmp_path, monkeypatch, step, keeps_links):
    def upkeep(number):
        if number == step:
            fold_run_files(store)
            retirement.retire(merge_small_files(store.site("a")))
            if not keeps_links:
                shutil.rmtree(store.folder / "retired")

    fill(store)
    before_each_copy(monkeypatch, upkeep)
    back_up(store.folder, tmp_path / "copy")
    assert (len(store.site("a").files(FORECASTS)), days(tmp_path / "copy")) == (1, [[0, 1, 2, 3], [2, 3]])


def test_a_migration_meanwhile_costs_no_row(tmp_path, monkeypatch):
    folder = FORMAT_1_RELEASE.unpack(tmp_path) / "store"
    expected = Store(folder).site("town").current(LOADS)
    plain_count = sum(path.is_file() for path in folder.glob("state/*/*"))
    before_each_copy(monkeypatch, lambda number: number == plain_count + 1 and migrate(Store.open(folder)))
    back_up(folder, copy := tmp_path / "copy")
    assert list(copy.glob("data/loads/@town/*"))
    assert Store(copy).site("town").current(LOADS).equals(expected)
    assert '"format_version": 3' in (copy / "store.json").read_text()


def test_a_fetch_is_never_in_the_copy_without_its_rows(store, tmp_path, monkeypatch):
    """Otherwise a restored service would not ask for them again."""

    def fetch(number):
        at = START + timedelta(hours=number)
        site.append(LOADS, readings([1.0], at).assign(fetched_at=at))
        row = {"asked_as_of": at, "series": "load", "source_id": "", "finished_month": None, "written_at": at}
        site.append(FETCHES, [row])

    site = store.site("a")
    fetch(-1)
    before_each_copy(monkeypatch, fetch)
    back_up(store.folder, tmp_path / "copy")
    copy = Store(tmp_path / "copy").site("a")
    assert set() < set(copy.versions(FETCHES)["written_at"]) < set(copy.versions(LOADS)["fetched_at"])


def test_a_folder_in_use_or_inside_the_store_is_refused_and_an_empty_one_is_not(store, tmp_path):
    (tmp_path / "link").symlink_to(store.folder)
    (tmp_path / "file").write_text("mine")
    (tmp_path / "empty").mkdir()
    back_up(store.folder, tmp_path / "empty")
    before = sorted(tmp_path.rglob("*"))
    for folder in (store.folder, store.folder / "a" / "b", tmp_path / "link" / "b"):
        with pytest.raises(InputError, match="is inside the store"):
            back_up(store.folder, folder)
    for folder in (tmp_path / "empty", tmp_path / "file", tmp_path):
        with pytest.raises(InputError, match="already in use"):
            back_up(store.folder, folder)
    with pytest.raises(InputError, match="There is no store"):
        back_up(tmp_path / "stroe", tmp_path / "copy")
    assert sorted(tmp_path.rglob("*")) == before


def spoil_a_page(path):
    content = bytearray(path.read_bytes())
    content[30] ^= 0xFF
    path.write_bytes(content)


@pytest.mark.parametrize("fault", ["damaged", "incomplete", "disk is full", "did not read back", "store's own disk"])
def test_a_backup_that_fails_says_why_and_leaves_nothing(store, tmp_path, monkeypatch, fault):
    def fill_up(descriptor):
        if len(list(tmp_path.glob("backups/*/data/*/*/*.parquet"))) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    fill(store)
    path = store.site("a").files(FORECASTS)[0]
    {
        "damaged": lambda: spoil_a_page(path),
        "incomplete": path.unlink,
        "disk is full": lambda: monkeypatch.setattr("os.fsync", fill_up),
        "did not read back": lambda: monkeypatch.setattr(backup, "_read_from_disk", lambda path: b""),
        "store's own disk": lambda: monkeypatch.setattr(backup, "_SPARE_BYTES", 10**18),
    }[fault]()
    with pytest.raises(LoadfcError, match=fault):
        back_up(store.folder, tmp_path / "backups" / "copy")
    assert list(tmp_path.glob("backups/*")) == []


def test_a_damaged_prefect_database_is_left_out_with_a_warning(store, tmp_path):
    (store.folder / "prefect").mkdir()
    (store.folder / "prefect/prefect.db").write_bytes(b"not a database" * 100)
    (warning,) = back_up(store.folder, tmp_path / "copy").warnings
    assert ("prefect.db is damaged" in warning, (tmp_path / "copy/prefect").exists()) == (True, False)


def test_a_killed_backup_does_not_look_like_one_and_the_next_removes_it(store, tmp_path, monkeypatch):
    def stop(number):
        if number == 2:
            raise StoreError("killed")

    fill(store)
    with monkeypatch.context() as patch:
        before_each_copy(patch, stop)
        patch.setattr("shutil.rmtree", lambda *arguments, **options: None)  # a kill leaves no time to clean up
        with pytest.raises(StoreError):
            back_up(store.folder, tmp_path / "backups" / "monday")
    (left,) = (tmp_path / "backups").iterdir()
    assert (left.name.endswith(".unfinished-backup"), Store.open(left, to_read=True).is_incomplete) == (True, True)
    with held(left.with_name(f"{left.name}.lock"), 0):  # as if it were still running
        back_up(store.folder, tmp_path / "backups" / "tuesday")
    assert left.exists()
    back_up(store.folder, tmp_path / "backups" / "wednesday")
    assert sorted(path.name for path in (tmp_path / "backups").iterdir()) == ["tuesday", "wednesday"]
