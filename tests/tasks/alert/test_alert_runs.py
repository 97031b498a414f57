from flows.daily import day_ahead
from loadfc.errors import LoadfcError
from storage.records.alerts import read_alerts
from tasks.alert.stopped_runs import report_stopped_run
from tasks.run.flow_kinds import INTRADAY
from tests.sites import run_flow
from tests.stores import configure


def test_an_alert_keeps_the_run_that_opened_it(tmp_path):
    config, subjects = configure(tmp_path, ["a"], "Europe/Berlin")

    def run_ids():
        return {(alert.code, alert.subject): alert.run_id for alert in read_alerts(subjects["a"].store)}

    run_flow(day_ahead, config)  # its load file is missing
    first = run_ids()["source_error", "load"]
    run_flow(day_ahead, config)
    report_stopped_run(INTRADAY, str(config), None, None, LoadfcError("Crashed."), run_id="crashed")
    assert first
    assert (run_ids()["source_error", "load"], run_ids()["run_failed", "intraday"]) == (first, "crashed")
