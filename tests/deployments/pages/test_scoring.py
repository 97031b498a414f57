"""A day has one score, whichever page shows it."""

import re
from datetime import date, timedelta

import pytest

from deployments.pages.explaining.day import explain_day
from deployments.pages.report import report_html
from storage.query import query
from tasks.report.run_summary import run_markdown
from tests.stores import Town

NOW = "2025-06-12T09:00"


def test_load_that_crosses_zero_is_scored_in_kw_on_every_page(store):
    town = Town.found(store.site("solar"), NOW, change=lambda load: load.assign(load=(load["load"] - 480) / 1000))
    town.publish("2025-06-10T09:00")
    issued_at = town.publish(NOW).history.as_of
    (view,) = query(store, "SELECT mape_pct, mae_mw FROM accuracy").to_pylist()
    miss = explain_day(town.subject, date(2025, 6, 11)).miss
    assert (miss.mape_pct, miss.mae_mw) == pytest.approx((view["mape_pct"], view["mae_mw"]))
    html, markdown = report_html(store, [town.subject]), run_markdown(town.subject, "day_ahead", issued_at, [])[0]
    scores = re.findall(r"(MAPE|MAE)\s([\d.]+)", html + markdown)
    assert scores == [("MAE", f"{1000 * view['mae_mw']:.2f}")] * 4  # overview, explanation, chart and artifact
    assert "MAPE" not in re.sub(r"base64,[^\"]*", "", html)
    assert re.search(r"(?s)Error relative to the best.*?chosen.*?>100.0%<", html)


@pytest.mark.parametrize(("delay_h", "day"), [(1, "Wed 11"), (24, "Tue 10"), (36, "Tue 10"), (120, "Fri 6")])
def test_with_late_load_the_last_day_with_readings_is_explained(store, delay_h, day):
    town = Town.found(store.site("town"), NOW, delay=timedelta(hours=delay_h))
    for issue_day in (5, 9, 10, 11, 12):
        town.publish(f"2025-06-{issue_day:02}T09:00")
    html = report_html(store, [town.subject])
    assert re.search(f"The error on {day} Jun 2025.*The load averaged.*The worst hour began", html)
    assert re.search(f"Forecast and readings, {day} Jun 2025.*MAPE", html)
