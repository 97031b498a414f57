"""The explanation of a total whose sites have changed."""

import json
from datetime import date

import pytest

from deployments.pages.explaining.day import explain_day
from deployments.pages.explaining.sentences import change_sentences
from flows.daily import day_ahead
from tests.flows.projects import LOAD_ONLY, NAIVE, at
from tests.sites import site_table, write_config, write_files
from tests.stores import configure, put_forecast

DAY = date(2190, 3, 14)


def test_a_site_that_leaves_the_settings_is_a_cause_of_its_own(tmp_path, cli):
    write_files(tmp_path, date(2024, 3, 20), date(2024, 4, 20))
    for names, when in (("ab", "09T09:00"), ("a", "10T09:00")):
        sites = [site_table(name, keys=NAIVE, paths=LOAD_ONLY) for name in names]
        config = write_config(tmp_path, *sites, "[totals.sum]\nsites = 'all'")
        at(day_ahead, config, when)
    site, total = json.loads(cli("explain", "--config", config, "--date", "2024-04-11", "--format", "json")[1])
    assert total["change_baseline_mw"] == pytest.approx(site["change_baseline_mw"])
    assert total["change_membership_mw"] == pytest.approx(site["change_mw"] - site["forecast_mw"])
    assert site["change_membership_mw"] == 0
    assert any(each.endswith("MW: it no longer has b.") for each in total["sentences"])


def total_with(tmp_path, before, now, **columns):
    """A total of a and c. The forecasts of a, b and c average 25, 50 and 100 MW, and twice that on `DAY`."""
    _, subjects = configure(tmp_path, "abc", "Europe/Berlin", "[totals.sum]\nsites = ['a', 'c']")
    peaks_mw = {"a": 48, "b": 96, "c": 192}
    for factor, time, names in ((1, "2190-03-12T09:00", before), (2, "2190-03-13T09:00", now)):
        for name, peak_mw in peaks_mw.items():
            put_forecast(subjects[name], time, factor * peak_mw)
        recorded = {"member_names": json.dumps(list(names)), "members_id": names} | columns
        put_forecast(subjects["sum"], time, factor * sum(peaks_mw[name] for name in names), **recorded)
    return explain_day(subjects["sum"], DAY)


@pytest.mark.parametrize(
    ("before", "now", "baseline_mw", "membership_mw", "named"),
    [
        ("a", "ac", 25, 200, "adds 200.0 MW: it now has c."),
        ("ab", "ac", 25, 150, "adds 150.0 MW: it no longer has b and now has c."),
        ("ac", "a", 25, -100, "takes off 100.00 MW: it no longer has c."),  # its forecast came too late
        ("b", "ac", 0, 200, "it no longer has b and now has a, c."),
        ("ac", "ac", 125, 0, "The baseline"),
    ],
)
def test_the_parts_are_those_of_the_sites_in_both_totals(tmp_path, before, now, baseline_mw, membership_mw, named):
    explanation = total_with(tmp_path, before, now)
    parts_mw = explanation.comparison.change.parts_mw
    assert (parts_mw["baseline_mw"], parts_mw["membership_mw"]) == pytest.approx((baseline_mw, membership_mw))
    assert named in " ".join(change_sentences(explanation))


def test_a_change_is_not_split_if_an_older_release_did_not_record_the_sites(tmp_path):
    explanation = total_with(tmp_path, "abc", "ac", member_names=None)
    assert (explanation.comparison.change.change_mw, explanation.comparison.change.parts_mw) == (75, {})
    assert "The change is not split by cause" in " ".join(change_sentences(explanation))
