"""How overrides change a forecast's rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from loadfc import Site
from loadfc.forecasting.intervals import BOUNDS
from loadfc.forecasting.overrides import Override, with_overrides

SITE = Site(timezone="UTC", country="GB")
START, HOUR = pd.Timestamp("2024-01-01", tz="UTC"), pd.Timedelta(hours=1)
FIGURES = ["load_mw", "override_mw", *BOUNDS]


def forecast(load_mw=(10.0, 10.0, 10.0, 10.0)):
    rows = pd.DataFrame({"load_mw": load_mw, "override_mw": 0.0, "interval_minutes": 60})
    bounds = {name: rows["load_mw"] + offset for name, offset in zip(BOUNDS, (-3, -2, -1, 1, 2, 3), strict=True)}
    return rows.assign(target_start=pd.date_range(START, periods=len(rows), freq="h"), **bounds)


def override(action, amount, start=0, end=4, entered=-1, withdrawn=None):
    start, end, entered, withdrawn = (
        at if at is None else START + at * HOUR for at in (start, end, entered, withdrawn)
    )
    return Override(action, action, amount, start, end, "why", "who", entered, withdrawn)


@pytest.mark.parametrize(
    ("overrides", "limits", "load_mw"),
    [
        ([override("set", 4, 1, 3), override("add", 1, 2), override("scale", 2, 2, 3)], {}, [10, 4, 10, 11]),
        ([override("add", 1), override("set", 4, 1, 3)], {}, [11, 4, 4, 11]),
        ([override("set", 2, 0.5, 2.25)], {}, [6, 2, 8, 10]),
        ([override("add", 1, entered=0.5, withdrawn=2.5)], {}, [10, 11, 11, 10]),
        ([override("add", -15, 0, 1), override("set", -5, 1, 2)], {}, [0, -5, 10, 10]),
        ([override("set", -5, 0, 1), override("scale", 2, 1, 2)], {"min_mw": 1, "max_mw": 14}, [1, 14, 10, 10]),
    ],
    ids=["in order", "a later set wins", "part of an interval", "the past stays", "zero floor", "limits"],
)
def test_the_load_that_results(overrides, limits, load_mw):
    rows = with_overrides(forecast(), overrides, replace(SITE, **limits))
    assert (rows["load_mw"].tolist(), (rows["override_mw"] + 10).tolist()) == (load_mw, load_mw)


def test_bounds_move_with_the_load_and_stop_at_the_floor():
    rows = with_overrides(forecast(), [override("scale", 2, 0, 1), override("set", 0, 1, 2)], SITE)
    assert rows[list(BOUNDS)][:3].to_numpy().tolist() == [
        [17, 18, 19, 21, 22, 23],
        [0, 0, 0, 1, 2, 3],
        [7, 8, 9, 11, 12, 13],
    ]


@pytest.mark.parametrize("seed", range(20))
def test_earlier_overrides_leave_no_trace_and_the_bounds_stay_in_order(seed):
    dice = np.random.default_rng(seed)

    def some():
        actions = dice.choice(["add", "set", "scale"], 3)
        return [
            override(each, dice.uniform(0 if each == "scale" else -20, 20), *sorted(dice.uniform(0, 12, 2)))
            for each in actions
        ]

    rows, first, second = forecast(dice.uniform(seed % 5, 20, 12)), some(), some()
    once = with_overrides(rows, first, SITE)
    assert with_overrides(once, second, SITE)[FIGURES].equals(with_overrides(rows, second, SITE)[FIGURES])
    assert with_overrides(once, [], SITE)[FIGURES].equals(rows[FIGURES])
    assert (np.diff(once[[*BOUNDS[:3], "load_mw", *BOUNDS[3:]]].to_numpy()) >= 0).all()
    np.testing.assert_allclose(once["load_mw"] - once["override_mw"], rows["load_mw"])
