"""A store that lacks files is recognized by commands, runs and queries, and a complete one never is."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import duckdb
import pytest

from storage.files import manifest
from storage.files.run_files import Batch
from storage.maintenance.compaction import fold_run_files, merge_small_files
from storage.maintenance.migration import migrate
from storage.maintenance.retirement import retire
from storage.store import Store
from storage.tables import FORECASTS
from tests.promises.recordings import RELEASES
from tests.storage.writer import forecast_rows


@pytest.fixture
def filled(store):
    """Two forecasts in a site's folder, and one in a shared file."""
    for number in (0, 1):
        store.site("Plant A").append(FORECASTS, forecast_rows(number))
    batch = Batch(store.folder)
    batch.append("Plant A", FORECASTS, forecast_rows(2))
    batch.write()
    return store


@pytest.fixture
def no_database(monkeypatch):
    monkeypatch.setattr("storage.store.keep_database_current", lambda folder: None)


def upkeep(store):
    fold_run_files(store)
    retire(merge_small_files(store.site("Plant A")))


def day_count(folder):
    with duckdb.connect(folder / "loadfc.duckdb", read_only=True) as client:
        return client.sql("SELECT count(DISTINCT target_date) FROM forecasts WHERE site = 'Plant A'").fetchall()[0][0]


def assert_detected(folder, caplog):
    assert Store.open(folder, to_read=True).is_incomplete
    assert "is incomplete" in caplog.text
    with pytest.raises(duckdb.Error, match=r"copy of the store is incomplete.*Restore the store"):
        day_count(folder)


@pytest.mark.parametrize("is_manifest_first", [True, False])
def test_a_copy_that_upkeep_overtook_is_detected(filled, tmp_path, caplog, is_manifest_first):
    early, late = (shutil.copytree(filled.folder, tmp_path / "early", symlinks=True), tmp_path / "late")
    upkeep(filled)
    shutil.copytree(filled.folder, late, symlinks=True)
    assert (day_count(early), day_count(late), manifest.missing_files(late)) == (3, 3, [])
    # The site's folder was copied before upkeep, and the shared files after it.
    for part in (
        filled.site("Plant A").folder(FORECASTS).relative_to(filled.folder),
        *["manifest"] * is_manifest_first,
    ):
        shutil.rmtree(late / part)
        shutil.copytree(early / part, late / part)
    assert_detected(late, caplog)


@pytest.mark.parametrize(
    "lost",
    [["data/forecasts/@P*/*"], ["data/forecasts/@P*"], ["data"], ["manifest"], ["manifest", "store.json"]],
    ids=" ".join,
)
def test_a_lost_file_or_an_interrupted_copy_is_detected_until_it_is_accepted(filled, caplog, lost):
    for path in (next(filled.folder.glob(pattern)) for pattern in lost):
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    assert_detected(filled.folder, caplog)
    Store.open(filled.folder).site("Plant A").append(FORECASTS, forecast_rows(3))
    assert manifest.missing_files(filled.folder)
    assert day_count(filled.folder) > 0  # once a run has taken the store over, the desk can read new forecasts
    manifest.rebuild(filled.folder)
    assert manifest.missing_files(filled.folder) == []


def test_a_kill_at_any_step_of_a_write_or_of_upkeep_is_not_reported(store, monkeypatch):
    """What a kill would leave is the folder as it is between any two changes."""
    checks = []

    def checking(change):
        def checked(*arguments, **options):
            result = change(*arguments, **options)
            checks.append(manifest.missing_files(store.folder))
            return result

        return checked

    for name in ("replace", "unlink", "touch"):
        monkeypatch.setattr(type(store.folder), name, checking(getattr(type(store.folder), name)))
    for number in (0, 1):
        store.site("Plant A").append(FORECASTS, forecast_rows(number))
    upkeep(store)
    assert (len(checks) > 10, any(checks), len(store.site("Plant A").files(FORECASTS))) == (True, False, 1)


def test_a_file_that_is_merged_during_the_check_is_not_reported(filled, monkeypatch):
    def list_after_upkeep(folder):
        upkeep(filled)
        return list_names(folder)

    list_names = manifest.parquet_names
    monkeypatch.setattr(manifest, "parquet_names", list_after_upkeep)
    assert manifest.missing_files(filled.folder) == []


def test_a_client_at_another_path_gets_no_error_during_upkeep(filled, tmp_path):
    """Links stand in for a network mount, and empty folders make its listing slow."""
    (mount := tmp_path / "mount").mkdir()
    shutil.copy(filled.database, mount)
    for name in ("data", "manifest"):
        (mount / name).symlink_to(filled.folder / name)
    for number in range(1000):
        filled.site(f"site{number}").folder(FORECASTS).mkdir()
    with ThreadPoolExecutor(1) as pool:
        counts = pool.submit(lambda: [day_count(mount) for _ in range(5)])
        while not counts.done():
            filled.site("other").append(FORECASTS, forecast_rows(0))
            retire(merge_small_files(filled.site("other")))
    assert counts.result() == [3] * 5


def test_a_damaged_file_can_be_moved_out_as_its_error_advises(filled):
    site = filled.site("Plant A")
    (path := site.files(FORECASTS)[0]).write_bytes(b"PAR1")
    with pytest.raises(Exception, match="move it out of the store"):
        site.versions(FORECASTS)
    path.unlink()
    assert (manifest.missing_files(filled.folder), day_count(filled.folder)) == ([], 2)


@pytest.mark.usefixtures("no_database")
@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.commit)
def test_a_released_store_is_not_reported_and_gets_a_manifest_from_its_first_run(release, tmp_path):
    folder = release.unpack(tmp_path) / "store"
    assert not Store.open(folder, to_read=True).is_incomplete
    assert not (folder / "manifest").exists()
    migrate(Store.open(folder))
    assert manifest.missing_files(folder) == []
    (path := next(manifest.data_files(folder))).unlink()
    assert manifest.missing_files(folder) == [path]


@pytest.mark.usefixtures("no_database")
def test_what_an_older_release_merged_after_a_downgrade_is_not_reported(filled):
    filled.site("Plant A").files(FORECASTS)[0].unlink()
    (filled.folder / "views.sha256").write_text("0123456789abcdef" * 4)
    assert not Store.open(filled.folder, to_read=True).is_incomplete
    Store.open(filled.folder)
    assert json.loads((filled.folder / "store.json").read_text())["has_manifest"]
    assert manifest.missing_files(filled.folder) == []
