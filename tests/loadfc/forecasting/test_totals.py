"""Adding up forecasts, against what Gaussian errors must give."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from loadfc.errors import InputError
from loadfc.forecasting.intervals import BOUNDS
from loadfc.forecasting.totals import Member, add_forecasts
from tests.loadfc.forecasting.made_up import DAY, Z_80, errors, hindcast, rows, site

BERLIN = site()


def member(name, errors_mw, own=BERLIN, day=DAY, **options):
    return Member(name, own, rows(own, day=day, **options), None if errors_mw is None else hindcast(errors_mw, day))


def added(*members, kind="day_ahead"):
    return add_forecasts(members, BERLIN, kind, pd.Timestamp("2024-06-14T09:00+02:00"))


def spread_mw(total):
    """The standard deviation that the 80% band stands for."""
    return (total.rows["upper_80_mw"] - total.rows["lower_80_mw"]).mean() / (2 * Z_80)


@pytest.mark.parametrize("correlation", [-0.8, 0.0, 0.5, 1.0])
def test_the_bounds_depend_on_the_correlation_of_the_sites_errors(correlation):
    first = errors(1, 0.3)
    second = correlation * first + np.sqrt(1 - correlation**2) * errors(2, 0.3)
    total = added(member("a", first), member("b", second))
    assert spread_mw(total) == pytest.approx(np.sqrt(2 + 2 * correlation), rel=0.06)
    assert (np.diff(total.rows[[*BOUNDS[:3], "load_mw", *BOUNDS[3:]]]) >= 0).all()


def test_a_total_of_one_site_is_that_site_however_it_was_widened():
    alone = member("a", errors(1, 0.3), load_mw=np.arange(100, 124), error_mw=3.0)
    names = ["load_mw", *BOUNDS]
    np.testing.assert_allclose(added(alone).rows[names], alone.rows[names], atol=0.05)


def test_a_new_site_keeps_its_correlation_and_does_not_shorten_the_others_samples():
    old = errors(1)
    alike, unlike = (added(member("young", own[-60:]), member("old", old)) for own in (old, errors(2)))
    assert len(alike.scenarios_mw) == 364
    assert spread_mw(alike) == pytest.approx(2, rel=0.1)
    assert spread_mw(unlike) == pytest.approx(np.sqrt(2), rel=0.2)
    assert set(alike.rows["status"]) == {"ok"}


@pytest.mark.parametrize("other", [errors(1), None])
def test_a_site_without_past_errors_adds_its_full_interval_and_degrades_the_total(other):
    total = added(member("new", None), member("other", other))
    assert spread_mw(total) == pytest.approx(2, rel=0.02)
    assert set(total.rows["status"]) == {"degraded"}
    assert total.rows["reason"][0].startswith("new: too few" if other is not None else "new, other: too few")


@pytest.mark.parametrize(("day", "hours"), [(date(2024, 3, 31), 23), (DAY, 24), (date(2024, 10, 27), 25)])
def test_intervals_and_zones_add_up_by_the_instant(day, hours):
    london = site("Europe/London", market_timezone="Europe/Berlin")
    quarters_mw = 100.0 + np.arange(4 * hours)
    total = added(
        member("a", errors(1), day=day),
        member("b", errors(2, slots=96), london, day, minutes=15, load_mw=quarters_mw),
    ).rows
    np.testing.assert_allclose(total["load_mw"], 201.5 + 4 * np.arange(hours))
    np.testing.assert_allclose(total["baseline_mw"] + total["weather_mw"], total["load_mw"])
    assert (set(total["interval_minutes"]), set(total["target_date"]), set(total["temp_c"])) == ({60}, {day}, {20})


def test_errors_in_two_zones_are_matched_by_the_instant():
    shared = errors(1, 0.0)
    an_hour_earlier = np.roll(shared.ravel(), -1).reshape(shared.shape)
    london = site("Europe/London", market_timezone="Europe/Berlin")
    assert spread_mw(added(member("a", shared), member("b", an_hour_earlier, london))) == pytest.approx(2, rel=0.02)


def test_intraday_scenarios_exclude_the_error_that_the_update_has_corrected():
    def update(name, seed):
        """The sites share a level that lasts all day, and nothing else."""
        own = member(name, 2 * errors(0) + errors(seed, 0.0))
        own.rows[["kind", "issued_at"]] = ["intraday", BERLIN.instant("2024-06-15 12:00")]
        return Member(name, site(delay=pd.Timedelta(0)), own.rows[12:13], own.hindcast)

    assert spread_mw(added(update("a", 1), update("b", 2), kind="intraday")) == pytest.approx(np.sqrt(2), rel=0.12)


def test_intervals_that_straddle_are_refused():
    india = site("Asia/Kolkata", market_timezone="Europe/Berlin")
    hourly = member("pune", errors(1), india)
    hourly.rows["target_start"] += pd.Timedelta(minutes=30)  # whole hours there
    with pytest.raises(InputError, match=r"60-minute intervals of 'pune'.*finer resolution"):
        added(member("a", errors(1)), hourly)


def test_each_interval_lists_its_sites_reasons_with_the_worst_first():
    late, partial = member("late", errors(1)), member("partial", errors(2, slots=48), minutes=30)
    late.rows[["status", "reason"]] = ["degraded", "readings are late"]
    total = added(late, Member("partial", BERLIN, partial.rows[1:], partial.hindcast))
    assert total.lacking == ["partial"]
    assert total.rows[["load_mw", "sites_missing", "status", "reason"]][:2].to_numpy().tolist() == [
        [100, 1, "fallback", "partial: no forecast, so the total is incomplete; late: readings are late"],
        [200, 0, "degraded", "late: readings are late"],
    ]
    assert added(Member("none", BERLIN, late.rows[:0], None)) is None
