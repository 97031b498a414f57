import pytest

from flows.daily import day_ahead
from tests.benchmarks.backups import TOTAL_AND_DELIVERY, restored, take_backups
from tests.flows.projects import live_project
from tests.sites import run_flow


@pytest.mark.slow
def test_backups_taken_during_runs_and_upkeep_are_whole_and_the_service_continues_from_one(tmp_path):
    config = live_project(tmp_path, "town", more=TOTAL_AND_DELIVERY, days=10)
    folders, tally = take_backups(config, 3)
    assert (tally["Backups that opened whole"], tally["Backups during which files were added"] > 0) == (3, True)
    with restored(config, folders[0]):
        assert run_flow(day_ahead, config).is_completed()
