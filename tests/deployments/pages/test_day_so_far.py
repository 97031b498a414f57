from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest

from deployments.pages.day_so_far import day_so_far
from storage.tables import LOAD_FLAGS
from tasks.report.charts import CHART_SIZE
from tasks.report.site_state import read_state
from tests.stores import configure, put_forecast, put_load

TODAY = date(2025, 6, 12)


@pytest.fixture
def subjects(tmp_path):
    return configure(tmp_path, ["a", "b"], "Europe/Berlin", "[totals.both]\nsites = 'all'")[1]


@pytest.fixture
def drawn(monkeypatch):
    """Gives the label and the MW of each line in a subject's chart."""
    monkeypatch.setattr("tasks.report.charts.picture", lambda axes, description: axes)

    def lines(subject):
        axes = day_so_far(read_state(subject, subject.site.instant(f"{TODAY}T12:00")), CHART_SIZE)
        return [(line.get_label(), np.atleast_1d(line.get_ydata())) for line in axes.lines]

    return lines


def test_both_days_are_drawn_with_their_gate_forecasts_and_the_accepted_readings(subjects, drawn):
    site = subjects["a"]
    for issued_at, peak_mw in [("11T09:00", 500.0), ("12T09:00", 600.0), ("12T11:00", 700.0)]:
        put_forecast(site, f"2025-06-{issued_at}", peak_mw)
    put_load(site, TODAY, [10, 20, 9999, 40, 50])
    flag = {
        "interval_start": site.site.instant(f"{TODAY}T02:00"),
        "flag": "spike",
        "written_at": pd.Timestamp.now("UTC"),
    }
    site.store.append(LOAD_FLAGS, pd.DataFrame([flag]))
    lines = drawn(site)
    assert [load_mw.max() for _, load_mw in lines if len(load_mw) > 24] == [500, 600]
    np.testing.assert_array_equal(dict(lines)["Readings"], [10, 20, np.nan, 40, 50])


@pytest.mark.parametrize("is_first_day", [False, True])
def test_a_totals_load_is_the_sum_where_every_site_has_all_its_readings(subjects, drawn, is_first_day):
    put_forecast(subjects["both"], "2025-06-12T09:00" if is_first_day else "2025-06-11T09:00")
    put_load(subjects["a"], TODAY, [100, 200, 300, 400])
    put_load(subjects["b"], TODAY, [10, 30, 50, 70, 90], minutes=30)
    np.testing.assert_allclose(dict(drawn(subjects["both"]))["Readings"], [120, 260, *[np.nan] * 22])


@pytest.mark.parametrize(("limit_mw", "is_drawn"), [(100.0, True), (620.0, True), (1000.0, True), (50_000.0, False)])
def test_the_limit_is_drawn_unless_that_would_flatten_the_forecast(subjects, monkeypatch, limit_mw, is_drawn):
    monkeypatch.setattr("tasks.report.charts.picture", lambda axes, description: axes)
    subject = replace(subjects["a"], site=replace(subjects["a"].site, limit_mw=limit_mw))
    put_forecast(subject, "2025-06-12T09:00")
    axes = day_so_far(read_state(subject, subject.site.instant(f"{TODAY}T12:00")), CHART_SIZE)
    (low, high), (label,) = axes.get_ylim(), axes.texts
    assert [line.get_ydata()[0] for line in axes.lines if line.get_label() == "_limit"] == [limit_mw] * is_drawn
    assert label.get_text() == f"Limit {limit_mw:,.0f} MW" + ", above the chart" * (not is_drawn)
    assert low < label.xy[1] < high < 1500
