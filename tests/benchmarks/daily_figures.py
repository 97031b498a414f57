"""Whether daily bands and chances hold over a year: python -m tests.benchmarks.daily_figures [SET ...]

Prints Markdown. Forecasts go through `site_days`, as a run's do, and are scored on the days whose readings are whole.
Each day is asked about three limits that were known at its issue: the median, the upper quartile and the highest of
the last 28 days' peaks.
"""

import argparse
from dataclasses import replace
from itertools import pairwise, product

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from loadfc.forecasting.daily_figures import site_days
from loadfc.numerics.metrics import LEVELS
from tests.benchmarks.accuracy import FORECAST_DAYS
from tests.benchmarks.issues import issues
from tests.benchmarks.markdown import print_header, print_row

# Without `forecasts`, the weather is the observed one.
SETS = {
    "nyc": (("2019-01-01", "2019-12-31"), {"hourly": True, "forecasts": True}),
    "vic_elec": (("2014-01-01", "2014-12-30"), {"hourly": True}),
    "tepco": (FORECAST_DAYS, {"forecasts": True}),
}
_HOUR_BINS_PCT = (0, 40, 60, 80, 100)
_LIMIT_BINS_PCT = (0, 5, 20, 50, 80, 95, 100)


def scored_days(name, retune_months):
    """A row for each day and limit: the figures, and what happened."""
    span, options = SETS[name]
    site, rows, hindcasts = issues(name, *span, retune_months, **options)
    days = []
    for place, own in rows.groupby("place"):
        if own["actual_mw"].isna().any():
            continue
        peaks_mw = hindcasts[place].actual_mw.max(axis=1)
        for limit_mw in np.quantile(peaks_mw[np.isfinite(peaks_mw)][-28:], [0.5, 0.75, 1]):
            day = site_days(own, hindcasts[place], replace(site, limit_mw=limit_mw)).iloc[0].to_dict()
            peak = own.iloc[own["actual_mw"].argmax()]
            day["mwh"], day["mw"] = own["actual_mw"] @ own["interval_minutes"] / 60, peak["actual_mw"]
            day["in_hour"] = 0 <= (peak["target_start"] - day["peak_start"]).total_seconds() < 3600
            days.append(day | {"over": day["mw"] > limit_mw})
    return pd.DataFrame(days)


def print_reliability(title, sets, stated, happened, edges_pct):
    print_header(f"{title}: mean stated chance / share that happened, in % (cases)", "Stated", *sets, "All")
    everything = [*sets.values(), pd.concat(sets.values())]
    for low, high in [*pairwise(edges_pct), (0, 100)]:
        parts = (days[days[stated].between(low, high, inclusive="right" if low else "both")] for days in everything)
        cells = (f"{part[stated].mean():.0f} / {100 * part[happened].mean():.0f} ({len(part)})" for part in parts)
        print_row(f"{low} to {high}", *cells)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", help=f"any of {', '.join(SETS)}")
    parser.add_argument("--retune-months", type=int, default=1, help="3 nearly halves the time; a live site's is 1")
    arguments = parser.parse_args()
    if unknown := set(arguments.sets) - set(SETS):
        parser.error(f"there is no set {unknown.pop()}")
    cases = {name: scored_days(name, arguments.retune_months) for name in arguments.sets or SETS}
    sets = {name: days.drop_duplicates("target_date") for name, days in cases.items()}
    bands = [(figure, unit, level) for figure, unit in (("energy", "mwh"), ("peak", "mw")) for level in LEVELS]
    print_header("Coverage, in %", "Set", "Days", *(f"{figure} in {level}" for figure, _, level in bands))
    for name, days in sets.items():
        inside = (days[u].between(days[f"{f}_lower_{n}_{u}"], days[f"{f}_upper_{n}_{u}"]) for f, u, n in bands)
        print_row(name, str(len(days)), *(100 * each.mean() for each in inside))
    print_reliability("The peak's hour", sets, "peak_start_pct", "in_hour", _HOUR_BINS_PCT)
    print_reliability("Passing a limit", cases, "over_limit_pct", "over", _LIMIT_BINS_PCT)
    for (name, days), (figure, unit) in product(sets.items(), (("energy", "mwh"), ("peak", "mw"))):
        inside = days[unit].between(days[f"{figure}_lower_80_{unit}"], days[f"{figure}_upper_80_{unit}"])
        assert 0.75 <= inside.mean() <= 0.85, (name, figure)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
