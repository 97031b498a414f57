"""The operators' own forecasts, which name no issue time."""

import pandas as pd
import pytest

from tasks.sources.feeds.entsoe import parse_load
from tests.tasks.sources.feeds import made_up
from tests.tasks.sources.feeds.services import NOW, RESPONDENT, ZONE


def test_entsoes_forecast_of_a_past_day_counts_from_its_deadline(read):
    # 28 days and an hour: what is left over is less than the day that the service wants.
    rows = read("entsoe", "2025-10-01", "2025-10-29", "reference", "Europe/Paris", zone=ZONE)
    starts = pd.date_range("2025-10-01", "2025-10-29", freq="15min", tz="Europe/Paris", inclusive="left")
    assert list(rows["interval_start"]) == list(starts)
    assert list(rows["load_mw"]) == list(made_up.operator_forecast_mw(starts))
    due = pd.date_range("2025-09-30 10:00", periods=28, freq="D", tz="Europe/Paris")
    assert list(rows["available_at"]) == list(due[starts.day - 1])


@pytest.mark.parametrize(("clock", "known_at"), [("09:00", None), ("09:45", "09:45"), ("11:00", "10:00")])
def test_entsoes_forecast_of_tomorrow_is_known_once_it_is_seen(read, services, clock, known_at):
    services.frozen_now = pd.Timestamp(f"2026-04-15T{clock}+02:00")
    rows = read("entsoe", "2026-04-16", "2026-04-17", "reference", "Europe/Paris", zone=ZONE)
    assert list(rows["available_at"]) == ([pd.Timestamp(f"2026-04-15T{known_at}+02:00")] * 96 if known_at else [])


def test_repeats_at_the_end_of_a_forecast_count_though_they_lie_ahead():
    period = made_up.entsoe_period("2026-01-02T00:00Z", "2026-01-02T04:00Z", "PT60M", {1: 5, 2: 7})
    document = made_up.entsoe_document(period, created="2026-01-01T09:00:00Z", process="A01")
    assert list(parse_load(document, "A01")["load_mw"]) == [5, 7, 7, 7]


def test_eias_forecast_is_not_known_on_the_day_before_unless_it_was_seen(read):
    rows = read("eia", "2026-04-13", "2026-04-16", "reference", "America/Chicago", respondent=RESPONDENT)
    starts = pd.date_range("2026-04-13", periods=72, freq="h", tz="America/Chicago")
    assert list(rows["interval_start"]) == list(starts)
    assert list(rows["load_mw"]) == list(made_up.operator_forecast_mw(starts))
    mornings = [pd.Timestamp(f"2026-04-{day}T07:00-04:00") for day in (13, 14)]
    assert list(rows["available_at"]) == [known for known in (*mornings, NOW) for _ in range(24)]
    assert read("eia", "2026-04-13", "2026-04-16", "reference", respondent="X").empty
