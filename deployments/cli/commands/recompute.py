"""`loadfc recompute` repeats a published day-ahead forecast from the stored inputs, and compares the two."""

from argparse import Namespace

import numpy as np
import pandas as pd

from loadfc.errors import InputError
from loadfc.evaluation.weather_error import largest_difference_mw
from loadfc.forecasting.overrides import with_overrides
from storage.store import Store
from storage.tables import FORECASTS
from tasks.forecast.remake import Knowledge
from tasks.run.context import SiteRun, make_site_runs
from tasks.run.flow_kinds import NO_FLOW
from tasks.run.meter_sites import as_known_at
from tasks.settings.settings_file import read_settings


def recompute(arguments: Namespace) -> int:
    """Return 1 if the recomputed forecast differs from the published one."""
    settings = as_known_at(read_settings(arguments.config), arguments.as_of, NO_FLOW)
    site_runs = make_site_runs(settings, arguments.site, arguments.as_of)
    Store.open(settings.store, to_read=True)
    status = 0
    for run in site_runs:
        published = _published(run, run.now())
        knowledge = Knowledge.behind(published, run.store, run.site, run.sources)
        again = knowledge.refitted().rows
        again = again[pd.to_datetime(again["target_date"]).isin(published["target_date"])]  # only supplied days
        again = with_overrides(again, knowledge.overrides, run.site)
        if difference_mw := largest_difference_mw(published, again) if len(published) == len(again) else np.inf:
            print(f"{run.name}: differs by up to {difference_mw:.4g} MW. The settings or loadfc have changed since.")
            status = 1
        else:
            print(f"{run.name}: all {len(published)} intervals come out as they were published")
    return status


def _published(run: SiteRun, issued_at: pd.Timestamp) -> pd.DataFrame:
    stored = run.store.current(FORECASTS, issued_at)
    published = stored[(stored["issued_at"] == issued_at) & (stored["kind"] == "day_ahead")]
    if published.empty:
        raise InputError(f"No day-ahead forecast was issued at {issued_at}. Pass an issued_at from `forecasts`.")
    return published
