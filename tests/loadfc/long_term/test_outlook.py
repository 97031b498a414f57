import re
from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import loadfc
from loadfc.long_term.outlook import added, month_rows, project_site
from loadfc.long_term.projection import ALL_PARTS
from loadfc.long_term.resampling import error_days, weather_days
from tests.loadfc.data.portfolios import portfolio_of
from tests.loadfc.long_term import town

AS_OF = pd.Timestamp("2023-12-20 09:00", tz=town.ZONE)
TEMPS_C = town.temperatures_c()
LOAD_MW = town.load_mw(TEMPS_C)["2022-11":]
BOUNDS = ["lower_95_mw", "lower_80_mw", "lower_50_mw", "load_mw", "upper_50_mw", "upper_80_mw", "upper_95_mw"]


def outlook(load=LOAD_MW, temps_c=TEMPS_C["2020":], months=2, of=None, **frames):
    return loadfc.outlook(town.inputs(load, temps_c, of, **frames), AS_OF, months=months)


def by_time(made, column="load_mw"):
    return made.rows.set_index("target_start")[column]


def relative_width(months):
    return (months["energy_upper_80_mwh"] - months["energy_lower_80_mwh"]) / months["energy_mwh"]


@pytest.fixture(scope="module")
def year():
    return outlook(temps_c=TEMPS_C, months=12)


@pytest.fixture(scope="module")
def plain():
    return outlook()


def test_it_has_every_interval_and_each_whole_month(year):
    expected = pd.date_range("2023-12-21", "2024-12-31 23:00", freq="h", tz=town.ZONE)
    assert year.rows["target_start"].tolist() == expected.tolist()
    assert year.months["month"].tolist() == [date(2024, month, 1) for month in range(1, 13)]
    assert set(year.rows["status"]) == {"ok"}


def test_the_parts_and_the_energy_add_up(year):
    rows = year.rows
    np.testing.assert_allclose(rows[list(ALL_PARTS)].sum(axis=1), rows["load_mw"])
    assert (np.diff(rows[BOUNDS].to_numpy()) >= 0).all() and (rows["weather_mw"] >= 0).all()
    np.testing.assert_allclose(by_time(year)["2024":].resample("MS").sum(), year.months["energy_mwh"])


def test_it_finds_the_seasons_and_covers_the_outcome(year):
    expected_mw = town.weather_mw(TEMPS_C[:"2023"]).groupby(lambda time: time.month).mean()
    found_mw = by_time(year, "weather_mw")["2024":].resample("MS").mean()
    assert np.corrcoef(expected_mw, found_mw)[0, 1] > 0.98
    scores = loadfc.score(year.rows.assign(actual_mw=LOAD_MW["2023-12-21":].to_numpy()))
    assert 72 < scores["coverage_80_pct"] < 90 and scores["mape_pct"] < 5


def test_nothing_after_the_issue_time_matters(plain):
    later_mw = LOAD_MW.mask(LOAD_MW.index >= AS_OF - timedelta(hours=1), 5.0)
    later_c = TEMPS_C["2020":].mask(lambda temps: temps.index >= AS_OF, 35.0)
    events = pd.DataFrame(
        [{"start": "2024-01-05", "end": "2024-01-06", "name": "x", "mw": 9, "announced_at": "2023-12-21"}]
    )
    known = pd.DataFrame({"timestamp": later_mw.index, "load": later_mw.to_numpy()})
    known["available_at"] = known["timestamp"] + timedelta(hours=2)
    revised = known[known["timestamp"] < AS_OF][-500:].assign(load=50.0, available_at=AS_OF + timedelta(days=1))
    plan = pd.DataFrame({"timestamp": LOAD_MW.index, "value": LOAD_MW.to_numpy(), "issued_at": "2023-12-21"})
    changed = loadfc.outlook(
        loadfc.Inputs.from_frames(
            town.site(),
            load=pd.concat([known, revised]),
            weather=pd.DataFrame({"timestamp": later_c.index, "temp": later_c.to_numpy()}),
            events=events,
            drivers={"plan": plan},
        ),
        AS_OF,
        months=2,
    )
    pd.testing.assert_frame_equal(changed.rows, plain.rows, check_exact=True)
    pd.testing.assert_frame_equal(changed.months, plain.months, check_exact=True)


def test_the_level_does_not_come_from_the_last_days(plain):
    dipped = outlook(LOAD_MW * np.where(LOAD_MW.index >= AS_OF - timedelta(days=3), 0.85, 1))
    np.testing.assert_allclose(dipped.months["energy_mwh"], plain.months["energy_mwh"], rtol=0.02)


def test_a_trend_is_damped_and_the_level_grows_less_certain():
    years = (LOAD_MW.index - AS_OF).days.to_numpy() / 365
    months = outlook(town.load_mw(0 * TEMPS_C + 17)["2022-11":] + 10 * years, None, months=24).months
    growth_mw = (months["energy_mwh"][12:].sum() / 365 - months["energy_mwh"][:12].sum() / 366) / 24
    assert 1 < growth_mw < 6
    assert relative_width(months)[12] > 1.5 * relative_width(months)[0]
    assert "no weather" in months["reason"][0]


def test_an_extreme_year_reaches_the_upper_bound_of_the_peak(plain):
    temps_c = TEMPS_C["2020":].copy()
    temps_c["2021-01-10":"2021-01-20"] -= 14
    january, usual = outlook(temps_c=temps_c).months.iloc[0], plain.months.iloc[0]
    assert january["peak_upper_95_mw"] > usual["peak_upper_95_mw"] + 10
    assert january["peak_lower_80_mw"] < usual["peak_lower_80_mw"] + 3


def test_events_count(plain):
    days = ["2023-03-07", "2023-09-12", "2024-01-16"]
    events = [{"start": f"{day} 08:00", "end": f"{day} 18:00", "name": "fair"} for day in days]
    events += [{"start": "2024-02-05 00:00", "end": "2024-02-06 00:00", "name": "test", "mw": -30.0}]
    events += [{"start": "2024-02-20 00:00", "end": "2024-02-21 00:00", "name": "new"}]
    events += [{"start": "2024-02-22 00:00", "end": "2024-02-23 00:00", "name": "other"}]
    at_fair = LOAD_MW.index.strftime("%Y-%m-%d").isin(days) & (LOAD_MW.index.hour >= 8) & (LOAD_MW.index.hour < 18)
    made = outlook(LOAD_MW + 20 * at_fair, events=pd.DataFrame(events).assign(announced_at="2023-01-01"))
    change_mw = by_time(made) - by_time(plain)
    assert change_mw["2024-01-16 12:00"] == pytest.approx(20, abs=3)
    assert change_mw["2024-02-05"].mean() == pytest.approx(-30, abs=1)
    assert (by_time(made, "upper_80_mw") - by_time(plain, "upper_80_mw"))["2024-02-05"].mean() < -28
    # An unknown effect triples the errors, of about 3 MW, and not the spread of the weather, which is twice that.
    assert 2 < (by_time(made, "upper_80_mw") - by_time(plain, "upper_80_mw"))["2024-02-20"].mean() < 8
    assert all(f"no effect is known for the event '{name}'" in made.months["reason"][0] for name in ("new", "other"))


def test_a_planned_driver_counts_and_an_unplanned_one_widens():
    plan = pd.Series(np.random.default_rng(0).uniform(0, 40, 900), pd.date_range("2022-11-01", periods=900))
    plan["2024-01"] = 40.0
    load_mw = LOAD_MW + plan.reindex(LOAD_MW.index.tz_localize(None).normalize()).to_numpy()
    given = plan[:"2024-01"]
    drivers = {"plan": pd.DataFrame({"date": given.index, "value": given.to_numpy(), "issued_at": "2022-10-01"})}
    made = outlook(load_mw, drivers=drivers)
    widths_mw = by_time(made, "upper_80_mw") - by_time(made, "lower_80_mw")
    assert by_time(made, "drivers_mw")["2024-01"].mean() == pytest.approx(20, abs=2)
    assert widths_mw["2024-02"].mean() > 1.5 * widths_mw["2024-01"].mean()


def test_the_model_setting_does_not_matter_and_supply_does(plain):
    made = outlook(of=town.site(model="paper", end=date(2024, 1, 15)))
    pd.testing.assert_frame_equal(made.rows, plain.rows[plain.rows["target_date"] <= date(2024, 1, 15)])
    assert made.months["energy_mwh"].tolist() == [pytest.approx(by_time(plain)["2024-01-01":"2024-01-15"].sum())]


def test_known_contracts_count(plain):
    loads = pd.DataFrame({"a": 0.68 * LOAD_MW, "b": 0.3 * LOAD_MW, "c": 0.02 * LOAD_MW})
    contracts = [
        {"meter": "a", "end": "2024-02-20"},
        {"meter": "b", "start": "2024-02-01", "end": "2024-02-20"},
        {"meter": "c", "end": "2024-01-15"},
        {"meter": "c", "start": "2024-02-01", "available_at": pd.Timestamp("2024-01-02", tz="UTC")},
    ]
    inputs = replace(town.inputs(LOAD_MW[:1], TEMPS_C["2020":]), _portfolio=portfolio_of(loads, contracts))
    shares = by_time(loadfc.outlook(inputs, AS_OF, months=2)) / by_time(plain)
    np.testing.assert_allclose(
        shares[[f"2024-{day} 12:00" for day in ("01-15", "01-16", "02-01", "02-21")]], [0.7, 0.68, 0.98, 0], atol=1e-3
    )


def test_a_meter_without_history_widens_the_months_that_it_is_in(plain):
    contracts = [{"meter": "a"}, {"meter": "new", "start": "2024-02-01", "annual_mwh": 1e6}]
    portfolio = portfolio_of(pd.DataFrame({"a": LOAD_MW}), contracts)
    inputs = replace(town.inputs(LOAD_MW[:1], TEMPS_C["2020":]), _portfolio=portfolio)
    months = loadfc.outlook(inputs, AS_OF, months=2).months
    january, february = relative_width(months) / relative_width(plain.months)
    assert january == pytest.approx(1, abs=0.05) and february > 1.5
    assert re.search(r"from 2024-02-01, \d+% of the load is estimated", months["reason"][0])


def test_a_total_adds_its_sites_scenario_by_scenario():
    def projected(load_mw, temps_c):
        return project_site(town.inputs(load_mw, temps_c["2020":]), AS_OF, 1)

    def width_mwh(projection):
        months = month_rows(projection, town.site(), AS_OF)
        return (relative_width(months) * months["energy_mwh"])[0]

    first, twin = projected(LOAD_MW, TEMPS_C), projected(LOAD_MW.resample("30min").ffill(), TEMPS_C)
    opposite = projected(300 - LOAD_MW, TEMPS_C)
    assert added(first, twin).interval_minutes == 60
    np.testing.assert_allclose(added(first, twin).load_mw, 2 * first.load_mw, rtol=0.01)
    assert width_mwh(added(first, twin)) == pytest.approx(2 * width_mwh(first), rel=0.05)
    assert width_mwh(added(first, opposite)) < 0.2 * width_mwh(first)


def test_a_short_history_is_named_and_widens(plain):
    young = outlook(LOAD_MW["2023-08-15":], TEMPS_C["2022-06":])
    assert set(young.rows["status"]) == {"degraded"}
    assert "days of load" in young.rows["reason"][0] and "1.6 years of weather" in young.rows["reason"][0]
    assert (relative_width(outlook(LOAD_MW["2023-08-15":]).months) > relative_width(plain.months)).all()


def test_hours_that_are_never_reported_are_named():
    months = outlook(LOAD_MW.between_time("06:00", "17:00")).months
    assert months["status"][0] == "degraded" and "nothing for 50% of the time" in months["reason"][0]


@pytest.mark.parametrize(
    ("load_days", "weather_from", "months", "message"),
    [
        (slice("2023-11", None), "2020", 2, "90 days with load and observed weather are needed, and there are 49"),
        (slice("2023-08", None), "2023-08", 6, "no earlier year was observed around"),
        (slice("2022-11-30"), "2020", 2, "days old"),
        (slice(None), "2020", 25, "from 1 to 24"),
    ],
)
def test_refusals(load_days, weather_from, months, message):
    with pytest.raises(loadfc.LoadfcError, match=message):
        outlook(LOAD_MW[load_days], TEMPS_C[weather_from:], months)


def test_scenarios_draw_only_on_usable_days_of_the_same_season_or_weekday():
    usable = (np.random.default_rng(0).random(2200) > 0.1) & (np.arange(2200) < 1461)
    days = np.arange(1461, 2200)
    weather, errors = weather_days(days, usable), error_days(days, usable)
    assert usable[weather].all() and usable[errors].all()
    assert (np.abs((days - weather + 182) % 365.25 - 182) < 33).all() and not ((days - errors) % 7).any()
    assert set(np.round((days[100] - weather[:, 100]) / 365.25)) == {1, 2, 3, 4}
