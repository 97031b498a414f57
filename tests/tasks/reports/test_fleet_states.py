import pandas as pd

from tasks.reports.fleet_states import read_states
from tests.tasks.reports.stores import configure, damage, put_alert, put_days, zone_where_it_is


def test_states_that_other_processes_read_are_the_same(tmp_path, monkeypatch):
    delivery = "[[delivery]]\nto = 'out/{site}.csv'"
    subjects = list(configure(tmp_path, list("abcd"), zone_where_it_is(15), delivery)[1].values())
    for subject in subjects[:3]:
        put_days(subject)
    put_alert(subjects[1], "stale_data", "The weather is overdue.")
    damage(subjects[2], subjects[2].table)
    here = read_states(subjects, now := pd.Timestamp.now("UTC"))
    assert [state.standing for state in here] == ["unreadable", "missing", "warning", "ok"]
    assert len(here[-1].arrivals) == 1

    monkeypatch.setattr("tasks.reports.fleet_states.usable_cores", lambda: 2)
    monkeypatch.setattr("tasks.reports.fleet_states._SITES_FOR_A_PROCESS", 2)
    monkeypatch.setattr("tasks.reports.site_state.read_alerts", None)  # so that none can be read in this process
    assert read_states(subjects, now) == here
