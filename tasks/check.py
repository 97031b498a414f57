"""The step that reads a site's inputs as they stand, flags bad readings, and looks for faults."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.data.events import in_event
from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.data.inputs import Inputs, assemble
from loadfc.errors import InputError, LoadfcError
from loadfc.forecasting.intraday import INTRADAY_SPAN_DAYS
from loadfc.quality import FLAGS, flag_load
from loadfc.timekeeping.clock import instant_us, microseconds
from storage.records.forecasts import has_published
from storage.records.inputs import Failures, Known, read_known
from storage.tables import LOAD_FLAGS, LOADS
from tasks.alerts.findings import Findings
from tasks.alerts.input_faults import data_faults, source_faults
from tasks.fetch.steps import Fetched
from tasks.run.context import SiteRun
from tasks.run.prefect_task import step

# What an update looks back on, from a reading that may be a week old. A series must have a row in the spare days.
_BRIEF_SPARE = timedelta(days=5)
_BRIEF_SPAN = timedelta(days=INTRADAY_SPAN_DAYS + 12) + _BRIEF_SPARE
_JUDGED_SPAN = timedelta(days=35)  # the checks need the weeks before it to know the site's habits


@dataclass(frozen=True)
class Checked:
    """A site's inputs at the run's time, and what is amiss with them."""

    as_of: pd.Timestamp  # in a live run, when the fetch had ended
    inputs: Inputs
    findings: Findings
    blocker: LoadfcError | None
    brief: tuple[InputKind, ...] = ()  # the series of which `inputs` has only the last weeks

    def usable_inputs(self) -> Inputs:
        """Raises the error that rules out a forecast, if there is one."""
        if self.blocker:
            raise self.blocker
        return self.inputs


@step
def check(run: SiteRun, fetched: Fetched, brief: tuple[InputKind, ...] = ()) -> Checked:
    """Read what is known at the run's time, flag bad readings, and look for faults.

    Of the `brief` series only the last weeks are read, unless these leave a doubt.
    """
    as_of = run.now()
    damage: Failures = {}
    known = read_known(run.store, [series for series in brief if series in run.sources], as_of, damage, _BRIEF_SPAN)
    start = as_of - _BRIEF_SPAN + _BRIEF_SPARE
    known = {series: rows for series, rows in known.items() if rows[kind_of(series).time_column].min() <= start}
    brief = tuple(known)
    known |= read_known(run.store, [series for series in run.sources if series not in known], as_of, damage)
    readings = _flagged_readings(known)
    if "load" in brief and len(_changed_flags(run, readings, as_of - _JUDGED_SPAN)):  # only years can settle a flag
        brief = tuple(series for series in brief if series != "load")
        known |= read_known(run.store, ["load"], as_of)
        readings = _flagged_readings(known)
    with run.storing("flags"):  # the models flag readings for themselves
        if "load" not in brief:
            _store_flags(run, readings, as_of)
    blockers = [fetched.failures.get("load")] if readings.empty else []
    # Before a site's first forecast, a bad file is a mistake in setting up, and not a fault to work around.
    if not has_published(run.store):
        blockers += [error for error in fetched.failures.values() if isinstance(error, InputError)]
    findings = (
        source_faults(run, fetched.failures | damage) | fetched.findings | data_faults(run, known, readings, as_of)
    )
    return Checked(as_of, assemble(run.site, known), findings, next(filter(None, blockers), None), brief)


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
        if len(changed := _changed_flags(run, readings, readings["interval_start"].iloc[0])):
            flags = changed["flag"].astype("str")
            run.store.append(LOAD_FLAGS, changed.assign(flag=flags, written_at=pd.Timestamp.now("UTC")))


def _changed_flags(run: SiteRun, readings: pd.DataFrame, since: pd.Timestamp) -> pd.DataFrame:
    """The readings from this time on whose flag is not the stored one."""
    stored, codes = run.store.current(LOAD_FLAGS, since), readings["flag"].cat.codes.to_numpy()
    stored_codes = np.full(len(readings), -1)
    if len(stored):
        places = pd.Index(stored["interval_start"]).get_indexer(pd.Index(readings["interval_start"]))
        stored_codes = np.append(pd.Index(FLAGS[1:]).get_indexer(stored["flag"]), -1)[places]
    return readings.take(
        np.flatnonzero((stored_codes != codes) & (microseconds(readings["interval_start"]) >= instant_us(since)))
    )
