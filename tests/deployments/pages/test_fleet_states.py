import subprocess
import sys

import pandas as pd
import psutil
import pytest

from deployments.pages.fleet_states import read_states
from tests.stores import configure, damage, put_alert, put_days, zone_where_it_is


def test_states_that_other_processes_read_are_the_same(tmp_path, monkeypatch):
    delivery = "[[delivery]]\nto = 'out/{site}.csv'"
    subjects = list(configure(tmp_path, list("abcd"), zone_where_it_is(15), delivery)[1].values())
    for subject in subjects[:3]:
        put_days(subject)
    put_alert(subjects[1], "stale_data", "The weather is overdue.")
    damage(subjects[2], subjects[2].table)
    here = read_states(subjects, now := pd.Timestamp.now("UTC"))
    assert [state.condition for state in here] == ["unreadable", "missing", "warning", "ok"]
    assert len(here[-1].deliveries) == 1

    monkeypatch.setattr("deployments.pages.fleet_states.usable_cores", lambda: 2)
    monkeypatch.setattr("tasks.report.site_state.read_alerts", None)  # so that none can be read in this process
    assert read_states(subjects, now, sites_per_process=2) == here


STUCK = """
import os, time
from deployments.pages import fleet_states

def read_state(subject, **options):
    os.write(1, f"{os.getpid()}{os.linesep}".encode())
    time.sleep(100)

if __name__ == "__main__":
    fleet_states.read_state, fleet_states.usable_cores = read_state, lambda: 2
    fleet_states.read_states([None] * 400, None)
"""


@pytest.mark.slow
def test_the_readers_end_when_their_command_is_killed(tmp_path):
    (tmp_path / "stuck.py").write_text(STUCK)
    with subprocess.Popen([sys.executable, tmp_path / "stuck.py"], stdout=subprocess.PIPE) as parent:
        readers = [psutil.Process(int(parent.stdout.readline())) for _ in range(2)]
        parent.kill()
        try:
            parent.communicate(timeout=20)  # the pipe closes once every process that holds it has ended
        except subprocess.TimeoutExpired:
            for reader in readers:
                reader.kill()
            pytest.fail("The readers outlived their command.")
