"""Baselines, savings and restated load: python -m tests.benchmarks.baselines [buildings] [placebo] [synthetic]

Prints Markdown.
"""

import argparse
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import loadfc
from loadfc.timekeeping.clock import instant_us
from tests import datasets
from tests.benchmarks.markdown import print_header, print_row
from tests.loadfc.long_term import town

# Where nothing is known to have been done: a set, its building or zone, the earliest start and the latest end.
QUIET = [
    *(("cambridge", name, "2018-10-01", "2020-02-29") for name in datasets.BUILDINGS),
    *(("gefcom2012", f"zone{number:02}", "2006-01-01", "2007-12-31") for number in (5, 12, 19)),
    ("uk_substation", None, "2018-09-01", "2020-02-27"),
    ("vic_elec", None, "2013-01-01", "2014-12-30"),
    ("nyc", None, "2017-06-01", "2020-02-29"),
]
HOURS = {"2 hours": 2, "6 hours": 6, "1 day": 24, "1 week": 168, "30 days": 720, "90 days": 2160, "1 year": 8760}
_PLANTED_SHARE = 0.1


@cache
def inputs_of(name, building):
    return datasets.inputs(name, hourly=True, building=building)


def buildings():
    print_header("Fitted on 2018 and scored on 2019, in %", "Building", "CV(RMSE)", "Bias", "Zero in the 80% interval")
    found = []
    for name in datasets.BUILDINGS:
        made = loadfc.savings(inputs_of("cambridge", name), "2019-01-01", "2019-12-31")
        rows = made.rows.dropna()
        errors_pct = 100 * (rows["baseline_mw"] - rows["actual_mw"]) / rows["actual_mw"].mean()
        found.append(float(np.sqrt((errors_pct**2).mean())))
        print_row(name, found[-1], errors_pct.mean(), str(made.saved_lower_80_mwh <= 0 <= made.saved_upper_80_mwh))
    print_row("Mean", float(np.mean(found)), "", "")
    assert np.mean(found) <= 17.5


def with_saving(inputs, start):
    load = inputs._load
    load_mw = load["load_mw"] * np.where(load.time_us >= instant_us(start), 1 - _PLANTED_SHARE, 1)
    return replace(inputs, _load=replace(load, columns={**load.columns, "load_mw": load_mw}))


def placebo(rounds=3):
    """Each round has a period of each length at each place. The baseline cannot see the saving, so one does both."""
    rng, trials = np.random.default_rng(1), []
    for name, building, first, last in QUIET * rounds:
        inputs = inputs_of(name, building)
        for label, hours in HOURS.items():
            room_hours = (pd.Timestamp(last) - pd.Timestamp(first)).days * 24 - hours
            start = inputs.site.instant(first) + pd.Timedelta(hours=int(rng.integers(room_hours)))
            try:
                made = loadfc.savings(with_saving(inputs, start), start, start + pd.Timedelta(hours=hours))
            except loadfc.InputError:  # it fell in a gap
                continue
            planted_mwh = made.actual_mwh * _PLANTED_SHARE / (1 - _PLANTED_SHARE)
            inside = made.saved_lower_80_mwh <= planted_mwh <= made.saved_upper_80_mwh
            trials.append((label, 100 * inside, 100 * made.saved_mwh / made.baseline_mwh))
    trials = pd.DataFrame(trials, columns=["length", "inside", "saved"])
    print_header("Placebo trials, in %", "Length", "Trials", "Zero in the 80% interval", "A saving of 10 is found as")
    for label, own in [*trials.groupby("length", sort=False), ("All", trials)]:
        print_row(label, str(len(own)), own["inside"].mean(), own["saved"].mean())
    assert len(trials) >= 200 and 72 <= trials["inside"].mean() <= 88 and abs(trials["saved"].mean() - 10) <= 1


def synthetic():
    print_header("The share of a known response that is recovered", "Command", "Days", "Shift, °C", "Share")
    found = []
    for day, shift_c in (("2024-07-17", 3), ("2024-07-21", -3), ("2024-01-17", -3), ("2024-01-21", 3)):
        found.append(town.what_if_recovered(day, shift_c))
        print_row("`what-if`", day, str(shift_c), found[-1])
    for start, end, shift_c in (("2024-06-01", "2024-08-31", 3), ("2024-01-01", "2024-02-28", -3)):
        found.append(town.normalize_recovered(start, end, shift_c))
        print_row("`normalize`", f"{start} to {end}", str(shift_c), found[-1])
    assert np.allclose(found, 1, atol=0.1)


if __name__ == "__main__":
    parts = {"buildings": buildings, "placebo": placebo, "synthetic": synthetic}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    with threadpool_limits(1):
        for part in parser.parse_args().parts or parts:
            parts[part]()
