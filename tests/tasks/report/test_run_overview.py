import pandas as pd

from flows.daily import day_ahead
from loadfc.errors import LoadfcError
from storage.records.alerts import Alert
from tasks.report.stage import overview_markdown
from tasks.run.results import SiteResult
from tests.sites import results, run_flow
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


def test_an_error_that_no_alert_states_is_listed():
    missing = Alert("1", "forecast_missing", "forecast", "critical", "None. Too few days.", pd.Timestamp.now("UTC"))
    markdown, _ = overview_markdown([SiteResult("a", error=LoadfcError("Too few days."), alerts=[missing])], "")
    assert "- **a**, failed. Too few days.\n- **a**, critical: forecast_missing. None.\n" in markdown
