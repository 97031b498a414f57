"""The retuning flow."""

import json
import math
import os
from datetime import timedelta
from functools import partial

from prefect.client.schemas.objects import State
from prefect.runtime import deployment

from flows.fan_out import run_sites
from flows.flow_runs import expired, loadfc_flow
from loadfc.data.inputs import known_history
from loadfc.training.retuning_due import is_due
from tasks.check import check
from tasks.fetch.steps import fetch
from tasks.retune import retune as retune_step
from tasks.retune import standing_tuning
from tasks.run.context import SiteResult, SiteRun

_NICENESS = 10


@loadfc_flow("retune")
def retune(config: str, sites: list[str] | None = None, as_of: str | None = None, only_if_due: bool = False) -> State:
    """Choose each site's model settings afresh. `only_if_due` passes over the sites that have this month's."""
    if deployment.id:
        os.nice(_NICENESS)  # the process is this run's own, and forecasts come first
    return expired(timedelta(hours=24)) or run_sites(
        partial(retune_site, only_if_due=only_if_due), config, sites, as_of
    )


def retune_site(run: SiteRun, only_if_due: bool) -> SiteResult:
    """One site's steps."""
    fetched = fetch(run)
    checked = check(run, fetched)
    inputs = checked.usable_inputs()
    history = known_history(inputs, checked.as_of)
    run.warnings.extend(str(error) for error in fetched.failures.values() if error)
    if only_if_due and not is_due(standing_tuning(run, history), history):
        return SiteResult(run.name, "no retuning is due")
    tuning = retune_step(run, inputs, history, for_period=only_if_due)
    summary = f"chose {json.dumps(tuning.hyperparameters)} for {tuning.model}"
    if not math.isnan(mape_pct := tuning.ranking[0].mape_pct):
        summary += f", with a MAPE of {mape_pct:.2f}% over {tuning.scored_days} days"
    return SiteResult(run.name, summary, (tuning.note,) if tuning.note else ())
