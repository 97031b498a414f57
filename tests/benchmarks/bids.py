"""Quantiles and resolutions over a year: python -m tests.benchmarks.bids

Prints Markdown. The forecasts are those of `daily_figures` and `totals`, and go through the functions that a delivery
uses. The imbalance cost is the energy short times the price ratio, plus the energy long.
"""

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from loadfc.forecasting.reshaping import at_resolution, quantile_mw, site_correlation
from loadfc.numerics.metrics import LEVELS
from tests.benchmarks.daily_figures import SETS
from tests.benchmarks.issues import issues
from tests.benchmarks.markdown import print_header, print_row
from tests.benchmarks.totals import ZONES, totals

QUANTILES, RATIOS = (0.025, 0.05, 0.33, 0.5, 0.67, 0.9, 0.975), (2, 3)
SUB_HOURLY = {
    "vic_elec": SETS["vic_elec"],
    "china": (("2014-01-01", "2014-12-31"), {}),
    "ausgrid_solar": (("2012-07-01", "2013-06-29"), {"hourly": True}),
}


def imbalance_cost(rows, bid_mw, ratio):
    short_mw = rows["actual_mw"].to_numpy() - bid_mw
    return np.maximum(ratio * short_mw, -short_mw).sum()


def print_quantiles(name, rows):
    rows = rows.dropna(subset="actual_mw")
    exceeded_pct = {level: 100 * (rows["actual_mw"] > quantile_mw(rows, level)).mean() for level in QUANTILES}
    saved_pct = [
        100 - 100 * imbalance_cost(rows, quantile_mw(rows, r / (r + 1)), r) / imbalance_cost(rows, rows["load_mw"], r)
        for r in RATIOS
    ]
    print_row(name, *(f"{each:.1f}" for each in (*exceeded_pct.values(), *saved_pct)))
    return max(abs(exceeded_pct[level] - 100 * (1 - level)) for level in (0.33, 0.67, 0.9))


def coverage(rows):
    bounds = ([rows[f"{side}_{level}_mw"] for side in ("lower", "upper")] for level in LEVELS)
    return " / ".join(f"{100 * rows['actual_mw'].between(*each).mean():.1f}" for each in bounds)


def print_resolutions(name, span, options):
    """Merge each day to hours, with the learned correlation and with both extremes; and split the hours again."""
    site, rows, hindcasts = issues(name, *span, 1, **options)
    minutes, cases, errors_mw = int(rows["interval_minutes"].iloc[0]), {"own": [], "learned": [], 1: [], 0: []}, []
    for place, day in rows.groupby("place"):
        if day["actual_mw"].isna().any():
            continue
        learned = site_correlation(day, hindcasts[place], site)
        day = day.select_dtypes(exclude=[object, "str"]).assign(target_date=pd.to_datetime(day["target_date"]))
        day = day.assign(override_mw=0.0, is_set=False)
        hourly_mw = day["actual_mw"].to_numpy().reshape(-1, 60 // minutes).mean(1)
        cases["own"].append(day)
        for case, correlation in {"learned": learned, 1: 1.0, 0: 0.0}.items():
            hours = at_resolution(day.assign(error_correlation=correlation), 60, site)
            cases[case].append(hours.assign(actual_mw=hourly_mw))
        split = at_resolution(cases["learned"][-1], minutes, site).assign(actual_mw=day["actual_mw"].to_numpy())
        cases.setdefault("split", []).append(split)
        steps_mw = hours["load_mw"].to_numpy().repeat(60 // minutes)
        errors_mw.append(np.array([split["load_mw"], steps_mw]) - day["actual_mw"].to_numpy())
    smooth_mw, stepped_mw = np.abs(np.hstack(errors_mw)).mean(axis=1)
    gain = f"{100 * (1 - smooth_mw / stepped_mw):.1f}"
    print_row(f"{name}, {minutes} min", *(coverage(pd.concat(days)) for days in cases.values()), gain)


def main():
    saved = (f"Cost saved at {ratio}:1, %" for ratio in RATIOS)
    print_header("How often each quantile is exceeded, in %", "Set", *map(str, QUANTILES), *saved)
    misses = [print_quantiles(name, issues(name, *span, 1, **options)[1]) for name, (span, options) in SETS.items()]
    total = totals(2007, 3, ZONES[:10])[0]
    misses.append(print_quantiles("The total of 10 zones", total[total["kind"] == "day_ahead"]))
    for name in ("china", "ausgrid_solar"):
        span, options = SUB_HOURLY[name]
        misses.append(print_quantiles(name, issues(name, *span, 1, **options)[1]))
    columns = ("As forecast", "Hourly", "If correlated", "If independent", "Split again", "MAE below steps, %")
    print_header("Coverage of the 50, 80 and 95% prediction intervals, in %", "Set", *columns)
    for name, (span, options) in SUB_HOURLY.items():
        print_resolutions(name, span, options)
    assert max(misses) <= 3


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
