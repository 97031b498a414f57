import shutil

import pytest

from flows.daily import day_ahead
from tests.benchmarks.backups import TOTAL_AND_DELIVERY, restored, take_backups
from tests.flows.projects import LOAD_ONLY, NAIVE, live_project
from tests.sites import run_flow, site_table, write_config, write_files
from tests.storage.direct import select


def test_a_lost_file_is_reported_by_commands_and_runs_until_it_is_accepted(tmp_path, cli, monkeypatch):
    def is_reported_by(*words):
        status, printed = cli(*words)
        return status, "is incomplete" in printed

    def open_subjects():
        return list(select(config, "FROM alerts WHERE resolved_at IS NULL AND code = 'source_error'")["subject"])

    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.nice", lambda increment: 0)
    write_files(tmp_path)
    config = write_config(tmp_path, site_table(keys=NAIVE, paths=LOAD_ONLY))
    cli("run", "--as-of", "2024-04-10T09:00")
    shutil.rmtree(tmp_path / "store" / "state")
    assert is_reported_by("status") == (0, False)
    (lost,) = tmp_path.glob("store/data/forecasts/@town/*")
    lost.unlink()
    commands = [["status"], ["query", "FROM forecasts"], ["backup", "copy"]]
    assert [is_reported_by(*words) for words in commands] == [(1, True), (0, True), (1, True)]
    assert is_reported_by("run", "--as-of", "2024-04-11T09:00") == (0, True)
    assert (len(select(config, "FROM gate_forecasts")), open_subjects()) == (24, ["missing files"])
    assert str(lost) in cli("upkeep", "--accept-missing")[1]
    assert ([is_reported_by(*words) for words in commands], open_subjects()) == ([(0, False)] * 3, [])


@pytest.mark.slow
def test_backups_taken_during_runs_and_upkeep_are_whole_and_the_service_continues_from_one(tmp_path):
    config = live_project(tmp_path, "town", more=TOTAL_AND_DELIVERY, days=10)
    folders, tally = take_backups(config, 3)
    assert (tally["Backups that opened whole"], tally["Backups during which files were added"] > 0) == (3, True)
    with restored(config, folders[0]):
        assert run_flow(day_ahead, config).is_completed()
