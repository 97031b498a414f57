"""The view `total_accuracy`, on made-up forecasts and readings."""

import json
from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from storage.published import counted_issue
from storage.tables import LOAD_FLAGS, TOTAL_FORECASTS
from tasks.report.scoring import with_actual_load
from tests.storage.direct import no_database, select  # noqa: F401
from tests.stores import configure, put_forecast, put_load

DAY, EVE = date(2024, 10, 27), "2024-10-26T09:00"  # the clocks go back, so the day has 25 hours
ODD = "b\"'=1+1,\\ 東"


@pytest.fixture
def project(tmp_path):
    """The sites' loads are 10, 20 and 40 MW. The second has quarter-hourly readings."""
    config, subjects = configure(tmp_path, ["a", ODD, "c"], "Europe/Berlin", "[totals.sum]\nsites = ['a']")
    put_load(subjects["a"], DAY, [10] * 25)
    put_load(subjects[ODD], DAY, [17, 19, 21, 23] * 25, minutes=15)
    put_load(subjects["c"], DAY, [40] * 25)
    return config, subjects


def publish(total, issued_at, load_mw, *lists, **columns):
    """Store a total for `DAY`, with one list of sites or with one for each interval."""
    names = [each and json.dumps(each) for each in lists]
    names = names if len(names) > 1 else names[0]
    put_forecast(total, issued_at, day=DAY, load_mw=load_mw, member_names=names, **columns)


def scores(config, kind="day_ahead"):
    rows = select(config, f"SELECT intervals, mae_mw, mape_pct FROM total_accuracy WHERE kind = '{kind}'")
    return rows.to_numpy().round(6).tolist()


def test_the_total_that_counts_is_scored_against_the_sites_that_it_added_up(project):
    config, subjects = project
    publish(subjects["sum"], "2024-10-26T08:00", 99.0, ["a", "c"])
    publish(subjects["sum"], EVE, 33.0, ["a", ODD], override_mw=2.0)
    publish(subjects["sum"], "2024-10-26T11:00", 70.0, ["a", ODD, "c"])  # after the gate
    assert scores(config) == [[25, 3, 10]]
    found = select(config, "FROM total_accuracy")
    assert found[["site", "bias_mw", "mae_without_overrides_mw"]].to_numpy().tolist() == [["sum", 3, 1]]
    assert list(found) == list(select(config, "FROM accuracy"))


@pytest.mark.parametrize("names", [["a", "[forgotten]"], ["a", "[forgotten]", "[forgotten]"], None])
def test_a_total_with_an_unknown_site_is_not_scored(project, names):
    config, subjects = project
    publish(subjects["sum"], EVE, 33.0, names)
    assert scores(config) == []


def test_an_interval_needs_every_reading_in_sql_and_in_python(project):
    config, subjects = project
    total, site = subjects["sum"], subjects[ODD]
    flag = {
        "interval_start": [site.site.instant(f"{DAY}T05:15")],
        "flag": "spike",
        "written_at": pd.Timestamp.now("UTC"),
    }
    site.store.append(LOAD_FLAGS, pd.DataFrame(flag))
    put_load(replace(site, store=replace(site.store, name="unlisted")), DAY, [5] * 20)
    publish(total, EVE, 36.0, *[["a", ODD]] * 10, *[["a", ODD, "unlisted"]] * 15)
    rows = counted_issue(total.store.versions(TOTAL_FORECASTS, None, (*TOTAL_FORECASTS.columns, "member_names")))
    actual_mw = with_actual_load(total, rows, pd.Timestamp.now("UTC"))["actual_mw"]
    np.testing.assert_allclose(actual_mw, [30] * 6 + [np.nan] + [30] * 3 + [35] * 10 + [np.nan] * 5)
    assert scores(config)[0][:2] == pytest.approx([19, (36 - actual_mw).mean()])


def test_an_update_keeps_its_sites_until_it_names_others(project):
    config, subjects = project
    publish(subjects["sum"], f"{DAY}T18:00", 51.0, ["a", "c"], *[None] * 5, kind="intraday")
    later = {"kind": "intraday", "published_at": pd.Timestamp.now("UTC")}
    publish(subjects["sum"], f"{DAY}T20:00", 0.0, ["c"], *[None] * 3, kind="intraday")
    publish(subjects["sum"], f"{DAY}T20:00", np.array([11.0, 11, 41, 41]), ["a"], None, ["c"], None, **later)
    assert scores(config, "intraday")[0][:2] == [6, 1]
