"""A site's place and limits, and a market on another clock."""

from datetime import date, time, timedelta

import numpy as np
import pandas as pd
import pytest

import loadfc
from deployments.demo.synthetic import synthetic_series

# Each site's zone, its market's, and a delivery day on which the clocks change.
MARKETS = [
    ("Europe/Helsinki", "CET", date(2024, 3, 31)),
    ("Europe/Lisbon", "CET", date(2024, 10, 27)),
    ("America/Chicago", "Etc/GMT+5", date(2024, 11, 3)),
]


def inputs(zone, market, day, model):
    site = loadfc.Site(timezone=zone, market_timezone=market, country="DE", model=model)
    return loadfc.Inputs.from_frames(site, **synthetic_series(site, day - timedelta(days=17), day + timedelta(days=3)))


def market_hours(market, first, last):
    return list(pd.date_range(first, last + timedelta(days=1), freq="h", tz=market, inclusive="left"))


@pytest.mark.parametrize(("zone", "market", "day"), MARKETS)
@pytest.mark.parametrize("model", ["adaptive", "naive"])
def test_a_day_ahead_forecast_covers_the_markets_day(zone, market, day, model):
    last = day + timedelta(days=1)
    rows = loadfc.backtest(inputs(zone, market, day, model), day, last, refit="monthly")
    assert list(rows["target_start"]) == market_hours(market, day, last)
    assert list(rows["target_date"]) == list(rows["target_start"].dt.tz_convert(market).dt.date)
    assert set(rows["issued_at"].dt.tz_convert(market).dt.time) == {time(9)}
    assert set(rows["model"]) == {model}
    assert not rows["reason"].str.contains("late|weather").any()
    assert np.abs(rows["load_mw"] / rows["actual_mw"] - 1).mean() < 0.12


@pytest.mark.parametrize(("zone", "market", "day"), MARKETS)
@pytest.mark.parametrize(("clock", "days_ahead"), [(time(0, 30), 0), (time(12), 1), (time(23, 30), 1)])
def test_an_intraday_forecast_runs_to_the_end_of_the_markets_day(zone, market, day, clock, days_ahead):
    given = inputs(zone, market, day, "naive")
    as_of = given.site.market_at(day, clock)
    rows = loadfc.forecast(given, as_of, kind="intraday").rows
    assert list(rows["target_start"]) == [
        h for h in market_hours(market, day, day + timedelta(days_ahead)) if h >= as_of
    ]


def test_the_gate_is_on_the_markets_clock():
    site = loadfc.Site(timezone="Europe/Helsinki", market_timezone="CET", country="FI", gate=time(12))
    assert site.gate_for(date(2024, 7, 2)) == pd.Timestamp("2024-07-01 10:00Z")
    assert [site.due_day(site.instant(f"2024-07-01 {clock}")).day for clock in ("09:30", "10:00")] == [1, 2]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"latitude": 52.0}, "Give both"),
        ({"latitude": 152.0, "longitude": 52.0}, "between -90 and 90"),
        ({"min_mw": 5, "max_mw": 5}, "not below max_mw"),
        ({"max_mw": float("nan")}, "Give a number"),
        ({"min_mw": "0"}, "Give a number"),
        ({"market_timezone": "Europe/Berln"}, "Did you mean"),
        ({"market_timezone": "Pacific/Auckland"}, "it is another day"),
    ],
)
def test_a_wrong_place_limit_or_market_is_refused(keys, message):
    with pytest.raises(loadfc.InputError, match=message):
        loadfc.Site(timezone="Europe/Berlin", country="DE", **keys)
