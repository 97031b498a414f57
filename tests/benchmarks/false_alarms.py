"""How often plausibility checks change the status on sound data: python -m tests.benchmarks.false_alarms [RUN ...]

Every day of every set is forecast, from its first full month with 120 days of history. A set's archived weather
forecasts and operator's forecast are used where it has them. A day counts if it would be `ok` without these checks.
"""

import argparse
from collections import Counter

from threadpoolctl import threadpool_limits

from loadfc.data.inputs import with_hindsight
from loadfc.evaluation.backtesting import _Simulation
from loadfc.forecasting.status import YOUNG_DAYS
from loadfc.timekeeping.clock import DAY_US, date_of
from tests import datasets
from tests.benchmarks.markdown import print_header, print_row

RUNS = {
    "nyc": ("nyc", {"forecasts": True, "reference": True}),
    "postcovid": ("postcovid", {"forecasts": True}),
    "tepco": ("tepco", {"forecasts": True}),
    "eia_erco": ("eia_erco", {"reference": True}),
    "china": ("china", {"hourly": False}),
    **{name: (name, {}) for name in ("vic_elec", "uk_substation", "ausgrid_solar", "gb", "gefcom2014e", "gefcom2012")},
    **{f"cambridge_{name}": ("cambridge", {"building": name}) for name in datasets.BUILDINGS},
}


def changed_days(run, model):
    """Return the number of days, and the failed checks of each day whose status they changed."""
    name, options = RUNS[run]
    inputs = datasets.inputs(name, **{"hourly": True, "model": model} | options)
    first, last = (int(each // DAY_US) for each in inputs._load.time_us[[0, -1]])
    # Before a set's archive of weather forecasts begins, the observed weather takes their place.
    archived_from = inputs._weather_forecasts.span_us[0] // DAY_US + 2 if inputs._weather_forecasts else last
    simulations = [
        _Simulation(each, "monthly", keep_fits=False, span_minutes=0) for each in (with_hindsight(inputs), inputs)
    ]
    days, changed = range(first + YOUNG_DAYS + 31, last - 2), {}
    for day in days:
        made = simulations[int(day >= archived_from)].run_day_ahead(day)
        if made.implausible and all(cause.startswith("implausible:") for cause in made.causes):
            changed[date_of(day + 1)] = made.implausible
    return len(days), changed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", metavar="RUN", default=list(RUNS), help=f"any of {', '.join(RUNS)}")
    parser.add_argument("--model", default="adaptive")
    parser.add_argument("--reasons", action="store_true", help="also print each changed day's reason")
    arguments = parser.parse_args()
    print_header("Days whose status the checks change", "Run", "Days", "Changed", "%", "By check")
    for run in arguments.runs:
        count, changed = changed_days(run, arguments.model)
        subjects = Counter(each.subject for found in changed.values() for each in found)
        by_check = ", ".join(f"{subject} {days}" for subject, days in subjects.most_common())
        print_row(run, f"{count:,}", str(len(changed)), 100 * len(changed) / count, by_check)
        for day, found in changed.items() if arguments.reasons else ():
            print(f"  {day}: {found[0].reason}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
