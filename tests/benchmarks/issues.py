"""A year of day-ahead issues, each with the hindcast that stood then. They are kept on disk, as a year takes a minute.

The folder is LOADFC_BENCHMARK_CACHE, or `loadfc-benchmarks` among the temporary files. Empty it when a model changes.
"""

import os
import pickle
import tempfile
from pathlib import Path

import pandas as pd

from loadfc.data.inputs import with_hindsight
from loadfc.evaluation.backtesting import _Production
from loadfc.forecasting.limits import limits_mw
from loadfc.timekeeping.clock import day_number
from tests import datasets
from tests.benchmarks.accuracy import against_the_file

CACHE = Path(os.environ.get("LOADFC_BENCHMARK_CACHE") or Path(tempfile.gettempdir()) / "loadfc-benchmarks")


def issues(name, first, last, **options):
    """The site, and for each delivery day its rows with `actual_mw`, the hindcast and the physical limits.

    Refits are monthly. Without `forecasts`, the weather is the observed one.
    """
    path = CACHE / f"{'_'.join([name, first, last, *(f'{key}-{value}' for key, value in options.items())])}.pickle"
    if not path.exists():
        CACHE.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.with_suffix(".partial").write_bytes(pickle.dumps(_backtest(name, first, last, options)))
        path.with_suffix(".partial").replace(path)
    return pickle.loads(path.read_bytes())


def _backtest(name, first, last, options):
    inputs = datasets.inputs(name, **options)
    production = _Production(inputs if options.get("forecasts") else with_hindsight(inputs), "monthly")
    rows, rest = [], []
    for day in pd.date_range(first, last):
        made = production.run_day_ahead(day_number(day.date()) - 1)
        rows.append(made.rows)
        rest.append((made.fitted.hindcast, limits_mw(made.history, made.fitted.hindcast)))
    file = f"loads/{options['building']}" if "building" in options else "load"
    days = against_the_file(pd.concat(rows, ignore_index=True), name, file).groupby("target_date")
    return inputs.site, [(own, *more) for (_, own), more in zip(days, rest, strict=True)]
