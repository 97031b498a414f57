import pandas as pd
import pytest

from deployments.cli.commands.runs import print_results
from flows.daily import day_ahead
from loadfc.errors import InputError, LoadfcError
from storage.records.alerts import Alert
from tasks.report.alert_texts import listed_alerts
from tasks.report.stage import overview_markdown
from tasks.run.results import SiteResult
from tests.sites import results, run_flow, site_table, write_config, write_files
from tests.stores import configure, zone_where_it_is


def test_the_overview_of_thousands_of_sites_is_short_and_accounts_for_all():
    stale = (Alert("1", "stale_data", "weather", "warning", "It is old.", pd.Timestamp.now("UTC")),)
    results = [SiteResult(f"sound-{n}", summary="published", ran_on=f"process {n % 30}") for n in range(4000)]
    results += [
        SiteResult(f"stale-{n}", summary="published", status="fallback", alerts=stale, ran_on="x") for n in range(999)
    ]
    results += [SiteResult("*broken*", error=LoadfcError("No | file."), ran_on="x")]
    markdown, preview = overview_markdown(results, "")
    lines = markdown.splitlines()
    assert lines[0] == "**5,000 site(s): 1 failed, 999 fallback, 4,000 done.**"
    assert lines[2] == r"- **\*broken\***, failed. No \| file."
    assert r"| \*broken\* | failed | x |  |" in lines
    assert markdown.count("It is old.") == 1
    assert "| fallback (stale_data) | 950 |\n| done | 4,000 |" in markdown
    assert sum(int(line.split("|")[2].replace(",", "")) for line in lines[-21:]) == 5000
    assert (len(lines) < 100, preview.splitlines()[-1]) == (True, "- and 994 more")


def test_a_site_with_only_a_warning_comes_before_the_sound_ones():
    results = [
        SiteResult("sound", summary="published"),
        SiteResult("doubtful", summary="published", warnings=["No chart."]),
    ]
    lines = overview_markdown(results, "")[0].splitlines()
    assert lines[2] == "- **doubtful**, warning. No chart."
    assert lines[-2:] == ["| doubtful | done |  | warning |", "| sound | done |  | published |"]


def test_a_missing_file_is_named_once_above_the_table(tmp_path):
    config, _ = configure(tmp_path, ["a", "b"], zone_where_it_is(15))
    markdown, _ = overview_markdown(results(run_flow(day_ahead, config)), "")
    faults, table = markdown.split("| Site |")
    assert faults.splitlines()[2].startswith("- **a, b**, critical: source_error. ")
    assert (faults.count("no such file"), "There is no day-ahead forecast" in faults) == (1, True)
    assert "`path`" in faults
    assert max(map(len, table.splitlines())) < 100


def _alert(code, subject, message, *causes, severity="critical"):
    return Alert(code, code, subject, severity, message, pd.Timestamp.now("UTC"), causes=frozenset(causes))


def test_an_error_that_no_alert_states_is_listed():
    missing = _alert("forecast_missing", "forecast", "None. Too few days.", "2025-06-13")
    weather = _alert("source_error", "weather", "No unit.", "InputError", severity="warning")
    markdown, _ = overview_markdown([SiteResult("a", error=InputError("Too few days."), alerts=[missing, weather])], "")
    assert "- **a**, failed. Too few days.\n- **a**, critical: forecast_missing. There is no day-ahead" in markdown
    assert (markdown.count("Too few days."), markdown.count("No unit.")) == (1, 1)


@pytest.mark.parametrize(
    ("source_causes", "run_causes", "is_shortened"),
    [(["a"], ["a"], True), (["a"], ["b"], False), (["a", "b"], ["a"], False), ([], [], False)],
)
def test_a_failed_run_refers_to_its_cause_by_code_and_not_by_wording(source_causes, run_causes, is_shortened):
    failed = _alert("run_failed", "day-ahead", "It failed. Reworded.", *run_causes)
    source, listed = listed_alerts([failed, _alert("source_error", "load", "No file.", *source_causes)])
    assert source.message == "No file."
    assert listed.message == (
        "The day-ahead run failed because of the `source_error`." if is_shortened else failed.message
    )


def test_a_missing_forecast_keeps_its_advice_if_no_run_failed():
    missing = _alert("forecast_missing", "forecast", "None. Look at the run.", "2025-06-13")
    assert listed_alerts([missing]) == [missing]


def test_a_total_that_lacks_sites_still_names_them_if_the_run_failed():
    missing = _alert("forecast_missing", "forecast", "The total's forecast lacks a.", "sites_missing", "2025-06-13")
    assert listed_alerts([missing], has_failed=True) == [missing]


@pytest.mark.parametrize("absent", [["load"], ["weather"], ["load", "weather"]])
def test_the_terminal_names_each_missing_file_and_a_single_one_once(tmp_path, capsys, absent):
    write_files(tmp_path)
    paths = {name: f"{'absent_' * (name in absent)}{name}.csv" for name in ("load", "weather")}
    config = write_config(tmp_path, site_table(paths=paths))
    print_results(results(run_flow(day_ahead, config, as_of="2024-03-05T09:00")))
    printed = capsys.readouterr().err
    assert all(f"absent_{name}.csv" in printed for name in absent)
    assert printed.count("no such file") == (1 if len(absent) == 1 else 3)
