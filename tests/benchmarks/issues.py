"""A year of a site's issues, each with the hindcast that stood then. They are kept on disk, as a year takes a minute.

The folder is LOADFC_BENCHMARK_CACHE, or `loadfc-benchmarks` in ~/.cache. A file is made again when the source
of the package `loadfc` has changed.
"""

import hashlib
import os
import pickle
from datetime import timedelta
from pathlib import Path

import pandas as pd

import loadfc
from loadfc.data.inputs import with_hindsight
from loadfc.forecasting.pipeline import issue_forecast
from tests import datasets
from tests.benchmarks.accuracy import against_the_file

CACHE = Path(os.environ.get("LOADFC_BENCHMARK_CACHE") or Path.home() / ".cache" / "loadfc-benchmarks")


def issues(name, first, last, retune_months=1, **options):
    """The site; the rows of each morning's forecast, with `actual_mw` and its `place`; and each morning's hindcast.

    A zone also has an intraday update on every fifth day, 1 to 14 hours after the morning's forecast. The model is
    refitted only when it is retuned. Without `forecasts`, the weather is the observed one.
    """
    key = [name, first, last, str(retune_months), *(f"{key}-{value}" for key, value in options.items())]
    sources = sorted(Path(loadfc.__file__).parent.rglob("*.py"))
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]
    path = CACHE / f"{'_'.join(key)}.{digest}.pickle"
    if not path.exists():
        for outdated in CACHE.glob(f"{'_'.join(key)}.*pickle"):
            outdated.unlink()
        CACHE.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.with_suffix(".partial").write_bytes(pickle.dumps(_backtest(name, first, last, retune_months, options)))
        path.with_suffix(".partial").replace(path)
    return pickle.loads(path.read_bytes())


def _backtest(name, first, last, retune_months, options):
    inputs = datasets.inputs(name, **options)
    inputs = inputs if options.get("forecasts") else with_hindsight(inputs)
    fitted, cache, rows, hindcasts = None, {}, [], []
    for place, eve in enumerate(pd.date_range(first, last) - timedelta(days=1)):
        as_of, due = inputs.site.issue_at(eve.date()), eve.day == 1 and eve.month % retune_months == 0
        made = issue_forecast(inputs, as_of, "day_ahead", previous=fitted, keep_fit=not due, cache=cache)
        fitted = made.fitted
        assert fitted.tuning.model == inputs.site.model, made.rows["reason"].iloc[0]
        rows.append(made.rows.assign(place=place))
        hindcasts.append(fitted.hindcast)
        if "building" in options and place % 5 == 4:
            later = as_of + timedelta(hours=1 + place % 14)
            update = issue_forecast(inputs, later, "intraday", previous=fitted, keep_fit=True)
            rows.append(update.rows.assign(place=place))
    file = f"loads/{options['building']}" if "building" in options else "load"
    return inputs.site, against_the_file(pd.concat(rows, ignore_index=True), name, file), hindcasts
