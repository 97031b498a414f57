"""A site of meters: each day is forecast for its own members, and what is not metered is estimated."""

from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd
import pytest

import loadfc
from deployments.demo.synthetic import synthetic_series
from loadfc.data.from_frames import standardise
from loadfc.data.inputs import assemble, flagged_readings, known_history, with_hindsight, with_supplied_load
from loadfc.data.portfolio.versions import Portfolio
from loadfc.forecasting.pipeline import incremental_update, issue_forecast
from loadfc.timekeeping.clock import instant_us
from tests.loadfc.data.portfolios import contract_rows, portfolio_of, reading_rows

ZONE = "Europe/Berlin"
EVE, DAY = "2024-04-16", "2024-04-17"
ISSUE = f"{EVE} 09:00"
TOWNS = ["a", "b", "c"]


def site_with(model="naive", **keys):
    return loadfc.Site(timezone=ZONE, country="DE", model=model, **keys)


@cache
def _series():
    return synthetic_series(site_with(), date(2023, 11, 20), date(2024, 4, 25))


def meters():
    """Three meters that follow the weather, of 1 to 3 MW, and a plant of 40 MW that works nights."""
    load, random = _series()["load"], np.random.default_rng(0)
    starts = pd.DatetimeIndex(pd.to_datetime(load["timestamp"], utc=True)).tz_convert(ZONE)
    shape = (load["load"] / load["load"].mean()).to_numpy()
    columns = {name: size * shape for size, name in enumerate(TOWNS, 1)}
    columns["plant"] = 40 + 15 * np.cos(starts.hour.to_numpy() * np.pi / 12)
    return pd.DataFrame(columns, starts) * random.normal(1, 0.01, (len(starts), 4))


def inputs_of(portfolio, **keys):
    site = site_with(**keys)
    weather = {} if site.model == "naive" else {name: _series()[name] for name in ("weather", "weather_forecast")}
    return assemble(site, {name: standardise(rows, name, site) for name, rows in weather.items()}, portfolio=portfolio)


def with_plant(**contract):
    return [*({"meter": name} for name in TOWNS), {"meter": "plant", **contract}]


def error(rows, names, loads=None):
    """The mean absolute error against the sum of these meters, as a share of that."""
    actual_mw = (meters() if loads is None else loads)[names].sum(axis=1)[rows["target_start"]].to_numpy()
    return np.abs(rows["load_mw"] - actual_mw).mean() / actual_mw.mean()


def on(rows, day):
    return rows[rows["target_date"] == date.fromisoformat(day)]


def width(rows):
    return (rows["upper_80_mw"] - rows["lower_80_mw"]).mean()


@pytest.mark.parametrize("as_of", [ISSUE, "2024-04-19 09:00"])
@pytest.mark.parametrize(("contract", "names"), [({"start": DAY}, [*TOWNS, "plant"]), ({"end": EVE}, TOWNS)])
def test_after_a_change_the_forecast_is_that_of_a_site_that_always_had_those_meters(contract, names, as_of):
    loads = meters()
    rows = loadfc.forecast(inputs_of(portfolio_of(loads, with_plant(**contract))), as_of).rows
    summed = loads[names].sum(axis=1).rename_axis("timestamp").rename("load").reset_index()
    plain = loadfc.forecast(loadfc.Inputs.from_frames(site_with(), load=summed), as_of).rows
    columns = ["load_mw", "lower_80_mw", "upper_95_mw", "status", "reason"]
    pd.testing.assert_frame_equal(rows[columns], plain[columns])
    assert set(rows["status"]) == {"ok"}


@pytest.mark.parametrize("joins", [True, False])
def test_each_day_of_a_horizon_and_of_an_update_has_its_own_members(joins):
    contracts = with_plant(start="2024-04-18") if joins else with_plant(end=DAY)
    before, after = [TOWNS, [*TOWNS, "plant"]][:: 1 if joins else -1]
    inputs = with_hindsight(inputs_of(portfolio_of(meters(), contracts), model="adaptive", horizon_days=2))
    first = issue_forecast(inputs, ISSUE, "day_ahead")
    second = issue_forecast(inputs, f"{DAY} 09:00", "day_ahead", tunings=[first.fitted.tuning])
    assert second.fitted.tuning.signature != first.fitted.tuning.signature
    update = incremental_update(inputs, f"{DAY} 15:00", second.fitted)
    for rows in (first.rows, update.rows):
        assert set(rows["status"]) == {"ok"}
        assert error(on(rows, DAY), before) < 0.08
        assert error(on(rows, "2024-04-18"), after) < 0.08
        np.testing.assert_allclose(rows["load_mw"], rows.filter(regex="^(?!load|lower|upper).*_mw$").sum(axis=1), 1e-6)


def test_a_day_without_members_has_no_load():
    contracts = [{"meter": "a", "start": "2024-04-18"}]
    rows = loadfc.forecast(inputs_of(portfolio_of(meters()[["a"]], contracts), horizon_days=2), ISSUE).rows
    assert not on(rows, DAY)[["load_mw", "upper_95_mw"]].any(axis=None)
    assert error(on(rows, "2024-04-18"), ["a"]) < 0.1


def test_a_meter_without_history_is_estimated_and_the_forecast_says_so():
    loads = meters()[TOWNS]
    known = loadfc.forecast(inputs_of(portfolio_of(loads)), ISSUE).rows
    widths = [width(known)]
    for annual_mwh, size_mw, share in ((3 * 8766, 3, "50%"), (np.nan, 1.5, "33%")):
        contracts = [{"meter": "a"}, {"meter": "b"}, {"meter": "new", "start": DAY, "annual_mwh": annual_mwh}]
        rows = loadfc.forecast(inputs_of(portfolio_of(loads[["a", "b"]], contracts)), ISSUE).rows
        np.testing.assert_allclose(rows["load_mw"], known["load_mw"] * (3 + size_mw) / 6, rtol=0.03)
        assert set(rows["reason"]) == {f"{share} of the load is estimated, for 1 meter with little or no history"}
        assert set(rows["status"]) == {"degraded"}
        widths.append(width(rows))
    assert widths == sorted(widths)


@pytest.mark.parametrize("last_day", ["2024-03-15", EVE])
def test_a_large_customer_who_leaves_neither_shapes_nor_prevents_the_estimates_of_others(last_day):
    loads = meters().drop(columns="c")
    loads["plant"] = 3 * loads["plant"].loc[:last_day]
    new = {"meter": "c", "start": DAY, "annual_mwh": 3 * 8766}
    contracts = [{"meter": "a"}, {"meter": "b"}, {"meter": "plant", "end": last_day}, new]
    portfolio = portfolio_of(loads, contracts, late_hours=np.array([72, 1, 1]))
    rows = loadfc.forecast(inputs_of(portfolio, stale_after=timedelta(days=5)), ISSUE).rows
    assert error(rows, TOWNS) < 0.03
    assert "1 meter with late" in rows["reason"][0]


def test_a_large_new_customer_has_its_own_shape_after_a_week():
    loads = meters()
    loads.loc[:"2024-04-08", "plant"] = np.nan
    history = known_history(inputs_of(portfolio_of(loads, with_plant(start="2024-04-09"))), ISSUE)
    misses = history.load_mw / known_history(inputs_of(portfolio_of(meters())), ISSUE).load_mw - 1
    assert np.nanmean(np.abs(misses[-35:])) < 0.08


def test_zeros_before_a_new_connections_contract_are_no_history():
    contracts = [{"meter": "a"}, {"meter": "b"}, {"meter": "c", "start": DAY, "annual_mwh": 3 * 8766}]
    rows = loadfc.forecast(inputs_of(portfolio_of(meters()[TOWNS].assign(c=0.0), contracts)), ISSUE).rows
    assert error(rows, TOWNS) < 0.03
    assert set(rows["status"]) == {"degraded"}


def test_a_later_day_with_a_meter_that_exports_may_be_below_zero():
    loads = meters() * [1, 1, 1, -1]
    rows = loadfc.forecast(inputs_of(portfolio_of(loads, with_plant(start="2024-04-18")), horizon_days=2), ISSUE).rows
    assert on(rows, "2024-04-18")["load_mw"].mean() == pytest.approx(-34, rel=0.05)


def test_a_new_meters_own_readings_soon_replace_a_wrong_annual_figure():
    loads = meters()[TOWNS]
    loads.loc[:"2024-04-12", "c"] = np.nan
    contracts = [{"meter": "a"}, {"meter": "b"}, {"meter": "c", "start": "2024-04-13", "annual_mwh": 8766}]
    made = issue_forecast(inputs_of(portfolio_of(loads, contracts)), ISSUE, "day_ahead")
    known = loadfc.forecast(inputs_of(portfolio_of(meters()[TOWNS])), ISSUE).rows
    np.testing.assert_allclose(made.rows["load_mw"], known["load_mw"], rtol=0.03)
    assert not made.implausible


def test_an_update_from_recent_data_sizes_a_new_meter_as_the_whole_history_does():
    loads = meters()[["a", "b"]]
    loads = loads.mul(np.linspace(1.5, 0.8, len(loads)), axis=0)
    contracts = [{"meter": "a"}, {"meter": "b"}, {"meter": "new", "start": DAY, "annual_mwh": 3 * 8766}]
    inputs = inputs_of(portfolio_of(loads, contracts))
    made = issue_forecast(inputs, ISSUE, "day_ahead")
    recent = incremental_update(inputs, ISSUE, made.fitted).history
    np.testing.assert_allclose(recent.load_mw[-10:], made.history.load_mw[-10:], rtol=0.01)


@pytest.mark.parametrize(("stale_days", "status"), [(4, "ok"), (2, "degraded")])
def test_a_late_meter_is_estimated_from_what_the_others_did_meanwhile(stale_days, status):
    loads = meters()[TOWNS]
    loads.loc["2024-04-14":] *= 1.1
    inputs = inputs_of(portfolio_of(loads, late_hours=np.array([1, 1, 72])), stale_after=timedelta(days=stale_days))
    made, complete = issue_forecast(inputs, ISSUE, "day_ahead"), known_history(inputs_of(portfolio_of(loads)), ISSUE)
    np.testing.assert_allclose(made.history.load_mw, complete.load_mw, rtol=0.03)
    assert set(made.rows["status"]) == {status}
    assert "21% of the load is estimated, for 1 meter with late" in made.rows["reason"][0]


@pytest.mark.parametrize("fault", ["spike", "stuck", "dead", "unit"])
def test_a_faulty_meter_costs_only_itself_and_is_not_scored(fault):
    loads, sound = meters()[TOWNS], meters()[TOWNS]
    span = slice("2024-04-14 10:00", "2024-04-14 11:00" if fault == "spike" else "2024-04-16 12:00")
    loads.loc[span, "a"] = {"stuck": 1.0, "dead": 0.0, "spike": 9.0, "unit": 1000 * loads.loc[span, "a"]}[fault]
    inputs = inputs_of(portfolio_of(loads))
    history, expected = (known_history(each, ISSUE) for each in (inputs, inputs_of(portfolio_of(sound))))
    np.testing.assert_allclose(history.load_mw, expected.load_mw, rtol=0.03)
    flags = flagged_readings(with_supplied_load(inputs)).set_index("interval_start")["flag"]
    assert set(flags[loads[span].index[1:]]) == {"estimated"}
    assert flags.drop(loads[span].index).isna().all()


def test_a_site_of_one_meter_is_an_ordinary_site():
    loads = meters()[["a"]].drop(meters().loc["2024-04-09"].index)
    loads.loc["2024-04-10 12:00"] = 4.0
    inputs = with_supplied_load(inputs_of(portfolio_of(loads)))
    plain = loadfc.Inputs.from_frames(site_with(), load=loads["a"].rename_axis("timestamp").reset_index(name="load"))
    pd.testing.assert_frame_equal(flagged_readings(inputs), flagged_readings(plain))
    assert "spike" in set(flagged_readings(inputs)["flag"])
    rows, expected = (loadfc.forecast(each, ISSUE).rows.drop(columns="model_id") for each in (inputs, plain))
    pd.testing.assert_frame_equal(rows, expected)


def test_a_suppliers_estimate_is_used_and_not_scored_until_the_reading_replaces_it():
    loads, day = meters()[TOWNS], "2024-04-14"
    estimates = reading_rows(loads.loc[day:day, ["c"]] * 1.05, estimated=True)
    settled = reading_rows(loads, late_hours=1 + 72 * np.outer(loads.index.date == date.fromisoformat(day), [0, 0, 1]))
    rows = pd.concat([estimates, settled]).astype({"meter": "category"})
    rows = rows.sort_values(["meter", "interval_start", "available_at"])
    inputs = inputs_of(Portfolio.of(rows, contract_rows([{"meter": name} for name in TOWNS])))
    for as_of, factor, flags in ((ISSUE, 1.05, 24), ("2024-04-19", 1, 0)):
        known = flagged_readings(with_supplied_load(inputs, instant_us(inputs.site.instant(as_of))))
        known = known.set_index("interval_start").tz_convert(ZONE)
        np.testing.assert_allclose(known.loc[day, "load_mw"], loads.loc[day] @ [1, 1, factor])
        assert (known["flag"] == "estimated").sum() == flags


def test_meters_may_differ_in_their_intervals():
    loads = meters()[TOWNS]
    quarters = loads[["a"]].resample("15min").ffill() * np.random.default_rng(0).normal(
        1, 0.002, (4 * len(loads) - 3, 1)
    )
    rows = pd.concat([reading_rows(quarters, minutes=15), reading_rows(loads[["b", "c"]])]).astype(
        {"meter": "category"}
    )
    history = known_history(inputs_of(Portfolio.of(rows, contract_rows([{"meter": name} for name in TOWNS]))), ISSUE)
    np.testing.assert_allclose(
        history.load_mw, known_history(inputs_of(portfolio_of(loads)), ISSUE).load_mw, rtol=0.002
    )


def test_what_became_known_after_the_issue_time_changes_nothing():
    loads, later = meters(), pd.Timestamp(ISSUE, tz=ZONE) + timedelta(seconds=1)
    revisions = reading_rows(loads.loc["2024-04-01":EVE, ["b"]] * 1.1).assign(available_at=later.tz_convert("UTC"))
    revisions = revisions[revisions["interval_start"] < later - timedelta(hours=3)]
    rows = pd.concat([reading_rows(loads), revisions]).astype({"meter": "category"})
    rows = rows.sort_values(["meter", "interval_start", "available_at"])
    news = [{"meter": "plant", "start": DAY}, {"meter": "a", "end": EVE}]
    contracts = [*({"meter": name} for name in TOWNS), *(each | {"available_at": later} for each in news)]
    inputs = inputs_of(Portfolio.of(rows, contract_rows(contracts)))
    expected = loadfc.forecast(inputs_of(portfolio_of(loads[TOWNS])), ISSUE).rows
    pd.testing.assert_frame_equal(loadfc.forecast(inputs, ISSUE).rows, expected)
    assert error(loadfc.forecast(inputs, later).rows, ["b", "c", "plant"]) < 0.03


def test_a_backtest_through_a_change_scores_what_was_under_contract_and_agrees_with_a_single_forecast():
    inputs = with_supplied_load(inputs_of(portfolio_of(meters(), with_plant(start=DAY))))
    rows = loadfc.backtest(inputs, EVE, "2024-04-18")
    np.testing.assert_allclose(on(rows, EVE)["actual_mw"], meters().loc[EVE, TOWNS].sum(axis=1))
    np.testing.assert_allclose(on(rows, DAY)["actual_mw"], meters().loc[DAY].sum(axis=1))
    single = loadfc.forecast(inputs, f"{DAY} 09:00").rows
    pd.testing.assert_frame_equal(on(rows, "2024-04-18")[single.columns].reset_index(drop=True), single)


def test_an_ordinary_site_is_not_degraded_within_stale_after_and_its_intervals_follow_the_real_lag():
    def forecast(late, **keys):
        load = _series()["load"]
        load = load.assign(available_at=pd.to_datetime(load["timestamp"], utc=True) + timedelta(hours=1) + late)
        site = site_with("adaptive", **keys)
        return loadfc.forecast(loadfc.Inputs.from_frames(site, **_series() | {"load": load}), ISSUE).rows

    late, expected = timedelta(days=3), forecast(timedelta(days=3), delay=timedelta(days=3))
    allowed, overdue = forecast(late, stale_after=timedelta(days=4)), forecast(late)
    assert (set(allowed["status"]), set(overdue["status"])) == ({"ok"}, {"degraded"})
    assert abs(width(allowed) - width(expected)) < abs(width(overdue) - width(expected))
