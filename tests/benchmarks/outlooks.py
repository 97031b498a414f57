"""Outlooks a year ahead, on real data: python -m tests.benchmarks.outlooks [five] [all] [cost]

Prints Markdown. Each outlook is made at 09:00 on 31 December, with hourly weather where the set has it.
"""

import argparse
import resource
import time

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import loadfc
from loadfc.data.inputs import actual_load, known_history
from loadfc.training.tuning import tune_for_period
from tests import datasets
from tests.benchmarks.markdown import print_header, print_row

# No constant of `long_term` was chosen on these years.
FIVE = {"gefcom2014e": 2014, "tepco": 2023, "vic_elec": 2014, "eia_erco": 2019, "nyc": 2019}
# Every year of a grid or substation that has about a year of load before it, the lockdowns included.
YEARS = {
    "gefcom2014e": range(2007, 2015),
    "tepco": range(2017, 2025),
    "vic_elec": range(2013, 2015),
    "eia_erco": range(2017, 2020),
    "nyc": range(2016, 2020),
    "gefcom2012": range(2005, 2008),
    "china": range(2013, 2015),
    "uk_substation": range(2019, 2020),
    "gb": range(2020, 2023),
    "postcovid": range(2018, 2021),
    "ausgrid_solar": range(2012, 2013),
}
_COLUMNS = ("Pinball", "Hours in 80%", "Energy error", "Energy in 80%", "Peak error", "Peak in 80%")
_KNOWN_SHARE = 0.95  # of a month's readings, for it to be scored


def inputs_of(name):
    return datasets.inputs(name, hourly=name != "china")


def scores(inputs, year):
    """The `_COLUMNS`, in %. A month's missing readings are taken to be at the mean of the others."""
    made = loadfc.outlook(inputs, f"{year - 1}-12-31 09:00")
    minutes = int(made.rows["interval_minutes"].iloc[0])
    rows = made.rows.assign(actual_mw=actual_load(inputs, made.rows["target_start"], minutes))
    by_month = rows.groupby(rows["target_date"].map(lambda day: day.replace(day=1)))["actual_mw"]
    actual = {"mwh": by_month.mean() * by_month.size() * minutes / 60, "mw": by_month.max()}
    months = made.months.set_index("month").assign(**actual)[by_month.count() >= _KNOWN_SHARE * by_month.size()]
    found = [loadfc.score(rows)[name] for name in ("pinball_pct", "coverage_80_pct")]
    for figure, unit in (("energy", "mwh"), ("peak", "mw")):
        inside = months[unit].between(months[f"{figure}_lower_80_{unit}"], months[f"{figure}_upper_80_{unit}"])
        found += [100 * (months[f"{figure}_{unit}"] / months[unit] - 1).abs().mean(), 100 * inside.mean()]
    return found


def five():
    print_header("A year ahead, in %", "Set", *_COLUMNS)
    found = []
    for name, year in FIVE.items():
        found.append(scores(inputs_of(name), year))
        print_row(f"`{name}` {year}", *found[-1])
    pinball, coverage, _, _, peak_error, _ = means = np.mean(found, axis=0).tolist()
    print_row("Mean", *means)
    assert pinball <= 1.30 and 73 <= coverage <= 87 and peak_error <= 5.7


def every_year():
    print_header("Every set and year, in %", "Set", "Years", *_COLUMNS)
    found = []
    for name, years in YEARS.items():
        inputs = inputs_of(name)
        own = [scores(inputs, year) for year in years]
        print_row(f"`{name}`", f"{years[0]} to {years[-1]}", *np.mean(own, axis=0).tolist())
        found += own
    *_, energy_coverage, _, peak_coverage = means = np.mean(found, axis=0).tolist()
    print_row("Mean", str(len(found)), *means)
    assert 70 <= energy_coverage <= 90 and 70 <= peak_coverage <= 90


def cost():
    print_header("A year's outlook beside a retuning", "Set", "Outlook, CPU s", "Retuning, CPU s", "Peak memory, MB")
    for name in ("gefcom2014e", "nyc"):
        inputs, as_of = inputs_of(name), pd.Timestamp(FIVE[name] - 1, 12, 31, 9)
        loadfc.outlook(inputs, as_of)  # both then find the calendar cached
        started = time.process_time()
        loadfc.outlook(inputs, as_of)
        outlook_s, memory_mb = time.process_time() - started, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        started = time.process_time()
        tune_for_period(inputs, known_history(inputs, as_of))
        print_row(f"`{name}`", outlook_s, tuning_s := time.process_time() - started, f"{memory_mb:.0f}")
        assert outlook_s <= tuning_s and memory_mb < 1000


if __name__ == "__main__":
    parts = {"cost": cost, "five": five, "all": every_year}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(parts)}")
    with threadpool_limits(1):
        for part in parser.parse_args().parts or parts:
            parts[part]()
