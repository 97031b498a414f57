"""The step that reads a site's inputs as they stand, flags bad readings, and looks for faults."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadfc.data.events import in_event
from loadfc.data.inputs import Inputs, assemble
from loadfc.errors import InputError, LoadfcError
from loadfc.quality import FLAGS, flag_load
from loadfc.timekeeping.clock import microseconds
from storage.forecast_log import has_published
from storage.inputs import Failures, Known, read_known
from storage.tables import LOAD_FLAGS, LOADS
from tasks.alerts.findings import Findings
from tasks.alerts.input_faults import data_faults, source_faults
from tasks.context import SiteRun
from tasks.fetch import Fetched
from tasks.prefect_task import step


@dataclass(frozen=True)
class Checked:
    """A site's inputs at the run's time, and what is amiss with them."""

    as_of: pd.Timestamp  # in a live run, when the fetch had ended
    inputs: Inputs
    findings: Findings
    blocker: LoadfcError | None

    def usable_inputs(self) -> Inputs:
        """Raises the error that rules out a forecast, if there is one."""
        if self.blocker:
            raise self.blocker
        return self.inputs


@step
def check(run: SiteRun, fetched: Fetched) -> Checked:
    """Read what is known at the run's time, flag bad readings, and look for faults."""
    as_of = run.now()
    damage: Failures = {}
    known = read_known(run.store, run.sources, as_of, damage)
    readings = _flagged_readings(known)
    with run.storing("flags"):  # the models flag readings for themselves
        _store_flags(run, readings, as_of)
    blockers = [fetched.failures.get("load")] if readings.empty else []
    # Before a site's first forecast, a bad file is a mistake in setting up, and not a fault to work around.
    if not has_published(run.store):
        blockers += [error for error in fetched.failures.values() if isinstance(error, InputError)]
    findings = (
        source_faults(run, fetched.failures | damage) | fetched.findings | data_faults(run, known, readings, as_of)
    )
    return Checked(as_of, assemble(run.site, known), findings, next(filter(None, blockers), None))


def _flagged_readings(known: Known) -> pd.DataFrame:
    """The current readings with their `flag`, as the models see them."""
    readings = known["load"]
    if (np.diff(microseconds(readings["interval_start"])) <= 0).any():
        readings = (
            readings.drop_duplicates("interval_start", keep="last")
            .sort_values("interval_start", ignore_index=True)
            .dropna(subset="load_mw", ignore_index=True)
        )
    # In a listed event, load may do anything.
    judged = ~in_event(readings, known["events"]) if "events" in known else np.ones(len(readings), bool)
    codes = np.zeros(len(readings), np.int64)
    codes[judged] = flag_load(
        microseconds(readings["interval_start"])[judged],
        readings["interval_minutes"].to_numpy()[judged],
        readings["load_mw"].to_numpy()[judged],
    )
    return readings.assign(flag=pd.Categorical.from_codes(codes - 1, list(FLAGS[1:])))


def _store_flags(run: SiteRun, readings: pd.DataFrame, as_of: pd.Timestamp) -> None:
    """Store the flags that have changed. A replay of an earlier time knew less, so it changes none."""
    if readings.empty:
        return
    with run.store.lock("inputs"):
        newer = run.store.versions(LOADS, readings["interval_start"].iloc[-1], ("available_at",))
        if (newer["available_at"] > as_of).any():
            return
        stored = run.store.current(LOAD_FLAGS, readings["interval_start"].iloc[0]).dropna(subset="flag")
        if stored.empty and readings["flag"].isna().all():
            return
        places = pd.Index(stored["interval_start"]).get_indexer(pd.Index(readings["interval_start"]))
        stored_codes = np.append(pd.Index(FLAGS[1:]).get_indexer(stored["flag"]), -1)[places]
        changed = readings[stored_codes != readings["flag"].cat.codes.to_numpy()]
        run.store.append(
            LOAD_FLAGS, changed.assign(flag=changed["flag"].astype("str"), written_at=pd.Timestamp.now("UTC"))
        )
