"""Invariants of the grid of meters, on odd mixtures of meters, gaps and contracts."""

import numpy as np
import pandas as pd
import pytest

import loadfc
from loadfc.data.inputs import assemble, known_meters
from loadfc.timekeeping.clock import instant_us, microseconds
from tests.loadfc.data.portfolios import portfolio_of


@pytest.mark.parametrize("seed", range(40))
def test_readings_are_kept_and_estimates_are_in_proportion(seed):
    random = np.random.default_rng(seed)
    zone = ["Europe/Berlin", "Asia/Kolkata", "America/Santiago"][seed % 3]
    starts = pd.date_range("2024-03-20", periods=random.choice([30, 200, 900]), freq="h", tz=zone)
    sun = np.sin((starts.hour.to_numpy() - 6) * np.pi / 12).clip(0)
    shapes = [1 + sun, -sun, 0.3 - sun, 0 * sun, 1 + 0 * sun, 1.0 * (starts.day_of_week < 5)]
    loads, contracts, supplied = pd.DataFrame(index=starts), [], {}
    for name in "abcd"[: random.integers(2, 5)]:
        load_mw = shapes[random.integers(len(shapes))] * random.lognormal(0, 2) * random.normal(1, 0.05, len(starts))
        load_mw[slice(*np.sort(random.integers(-len(starts), 2 * len(starts), 2).clip(name == "a")))] = np.nan
        first, last = np.sort(random.choice(starts.date, 2))
        loads[name], supplied[name] = load_mw, (starts.date >= first) & (starts.date <= last)
        contracts.append({"meter": name, "start": first, "end": last})
    site = loadfc.Site(timezone=zone, country="DE", model="naive")
    inputs = assemble(site, {}, portfolio=portfolio_of(loads, contracts))
    as_of = starts[-1] + pd.Timedelta(hours=2)
    meters = known_meters(inputs, instant_us(as_of))

    given_mw = loads.to_numpy().T[:, : len(meters.starts_us)]
    np.testing.assert_array_equal(meters.load_mw[meters.flags == 0], given_mw[meters.flags == 0])
    assert np.nanmax(np.abs(meters.load_mw)) <= 3 * np.nanmax(np.abs(given_mw))
    assert np.isfinite(meters.errors_mw).all()

    rows = meters.supplied()
    scored, supplied = rows.take(rows["flag"] == 0), pd.DataFrame(supplied, starts)
    places = microseconds(starts).searchsorted(scored.time_us)
    whole = scored["estimated_mw"] == 0
    np.testing.assert_allclose(scored["load_mw"][whole], loads.where(supplied, 0).sum(axis=1).iloc[places[whole]])
    assert supplied.iloc[places].any(axis=1).all()
    assert whole[loads.where(supplied, 0).isna().any(axis=1).iloc[places]].sum() == 0
