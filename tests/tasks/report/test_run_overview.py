import pandas as pd

from loadfc.errors import LoadfcError
from storage.records.alerts import Alert
from tasks.report.stage import overview_markdown
from tasks.run.results import SiteResult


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
    assert lines[4] == r"| \*broken\* | failed | No \| file. | x |"
    assert "| fallback (stale_data) | 950 |\n| done | 4,000 |" in markdown
    assert sum(int(line.split("|")[2].replace(",", "")) for line in lines[-21:]) == 5000
    assert (len(lines) < 100, preview.splitlines()[-1]) == (True, "- and 994 more")


def test_a_site_with_only_a_warning_comes_before_the_sound_ones():
    results = [
        SiteResult("sound", summary="published"),
        SiteResult("doubtful", summary="published", warnings=["No chart."]),
    ]
    assert overview_markdown(results, "")[0].splitlines()[4].startswith("| doubtful | done | published. warning: No")
