"""`adaptive` beside Chronos-2 and their blend: python -m tests.benchmarks.second_opinion [RUN ...] [--every-day]

Prints Markdown, and needs the extra `chronos`. Each run is `loadfc.backtest` with the second opinion and monthly
refits, scored against the file's own readings. Errors are in % of the mean absolute load. `--costs` measures the
model's time and memory instead.
"""

import argparse
import hashlib
import os
import resource
from functools import partial
from pathlib import Path
from time import process_time
from unittest.mock import patch

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import loadfc
from loadfc.data.inputs import known_history, with_hindsight
from loadfc.forecasting import second_opinion
from loadfc.forecasting.opinion_forecasts import model_input
from loadfc.models.chronos import chronos_forecast
from tests import datasets
from tests.benchmarks import kinds_of_load
from tests.benchmarks.accuracy import against_the_file
from tests.benchmarks.markdown import print_header, print_row

MODEL = "chronos-2"
RUNS = {
    **kinds_of_load.RUNS,
    "uk_substation": ("uk_substation", kinds_of_load.year(2019), {}),
    "gefcom2012_zone09": ("gefcom2012", kinds_of_load.year(2007), {"building": "zone09"}),
    **{name: (name, days, {}) for name, days in datasets.SCORED_DAYS.items()},
}


def cached_forecast(folder, source, given):
    """The model's forecast, kept in a file that is named after a digest of its input."""
    arrays = (np.nan_to_num(each, nan=np.inf).astype(np.float32) for each in (given.load_mw, given.covariates))
    path = folder / f"{hashlib.sha256(b''.join([source.encode(), *map(np.ndarray.tobytes, arrays)])).hexdigest()}.npy"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path.with_suffix(".new.npy"), chronos_forecast(source, given))
        path.with_suffix(".new.npy").replace(path)
    return np.load(path)


def inputs_of(run):
    name, _, options = RUNS[run]
    inputs = datasets.inputs(name, **{"hourly": True} | options, second_opinion=MODEL)
    return inputs if options.get("forecasts") else with_hindsight(inputs)


def alone_mw(inputs, rows, forecaster):
    """Chronos-2's own forecast of each row, also on the days on which it has no weight."""
    load_mw = pd.Series(np.nan, rows.index)
    for issued_at, day in rows.groupby("issued_at"):
        history = known_history(inputs, issued_at)
        slots = (day["target_local"].dt.hour * 60 + day["target_local"].dt.minute) // history.slot_minutes
        load_mw[day.index] = forecaster(MODEL, model_input(history))[-history.slot_count :][slots]
    return load_mw


def backtest(run, forecaster, every_day):
    name, days, options = RUNS[run]
    inputs, step = inputs_of(run), 1 if every_day else second_opinion.STEP_DAYS
    # The forecasts of the last two days are for intraday updates. Without them, a sample of days needs no other days.
    with (
        patch("loadfc.models.chronos.chronos_forecast", forecaster),
        patch.object(second_opinion, "RECENT_DAYS", second_opinion.RECENT_DAYS * every_day),
    ):
        rows = loadfc.backtest(inputs, *days, refit="monthly", progress=partial(filter, lambda day: day % step == 0))
    rows = against_the_file(rows, name, f"loads/{options['building']}" if "building" in options else "load")
    return rows.assign(chronos_mw=alone_mw(inputs, rows, forecaster))


def print_accuracy(runs, forecaster, every_day, out):
    print_header("Error, in %", "Run", "Days", "Without", "Chronos-2", "Blend", "Days with weight, %", "In 80", "In 95")
    for run in runs:
        rows = backtest(run, forecaster, every_day)
        forecasts_mw = rows["load_mw"] - rows["second_opinion_mw"], rows["chronos_mw"], rows["load_mw"]
        scores, has_weight = loadfc.score(rows), rows.groupby("target_date")["second_opinion_mw"].any()
        print_row(
            run,
            str(len(has_weight)),
            *(100 * (each - rows["actual_mw"]).abs().mean() / rows["actual_mw"].abs().mean() for each in forecasts_mw),
            f"{100 * has_weight.mean():.0f}",
            *(scores[f"coverage_{level}_pct"] for level in (80, 95)),
        )
        if out:
            out.mkdir(parents=True, exist_ok=True)
            rows.to_csv(out / f"{run}.csv", index=False)


def print_costs(run):
    """The first call imports and loads the model, so its time is given less that of an ordinary call."""
    inputs, day = inputs_of(run), pd.Timestamp(RUNS[run][1][1]).date()
    given = model_input(known_history(inputs, inputs.site.issue_at(day)))
    before_kb, seconds = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, []
    for _ in range(6):
        started = process_time()
        chronos_forecast(MODEL, given)
        seconds.append(process_time() - started)
    added_mb = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before_kb) / 1024
    print_header("Cost", "Run", "Covariates", "Start, CPU s", "A forecast, CPU s", "Peak memory, MB")
    usual = float(np.median(seconds[1:]))
    print_row(run, str(len(given.covariates)), seconds[0] - usual, usual, f"{added_mb:.0f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", nargs="*", metavar="RUN", help=f"any of {', '.join(RUNS)}")
    parser.add_argument("--every-day", action="store_true", help="default: every fourth day")
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keep the model's forecasts there, and reuse them")
    parser.add_argument("--out", type=Path, metavar="DIR", help="also write each run's forecasts there, as RUN.csv")
    parser.add_argument("--costs", action="store_true", help="of the first run")
    arguments = parser.parse_args()
    if unknown := set(arguments.runs) - set(RUNS):
        parser.error(f"there is no run {unknown.pop()}")
    runs = arguments.runs or list(RUNS)
    if arguments.costs:
        print_costs(runs[0])
    else:
        forecaster = partial(cached_forecast, arguments.cache) if arguments.cache else chronos_forecast
        print_accuracy(runs, forecaster, arguments.every_day, arguments.out)


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"  # for PyTorch, which is imported later
    with threadpool_limits(1):
        main()
