"""Reads a site's inputs as they were known at the run's time, flags bad readings, and looks for faults in them."""

from dataclasses import dataclass
from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.data.inputs import Inputs, assemble, flagged_readings
from loadfc.errors import InputError, LoadfcError
from loadfc.forecasting.intraday import INTRADAY_SPAN_DAYS
from loadfc.quality import FLAGS
from loadfc.quality.implausible import Implausible
from loadfc.timekeeping.clock import instant_us, microseconds
from storage.records.forecasts import has_published
from storage.records.inputs import Failures, Known, read_known
from storage.tables import LOAD_FLAGS, LOADS
from tasks.alert.implausible import refused_series
from tasks.alert.input_faults import data_faults, source_faults
from tasks.run.context import SiteRun
from tasks.run.findings import Findings

# An intraday update looks back this far, allowing for a last reading that is a week old. A series is read in full
# unless it has a row within the margin at the start of that span.
_RECENT_MARGIN = timedelta(days=5)
_RECENT_SPAN = timedelta(days=INTRADAY_SPAN_DAYS + 12) + _RECENT_MARGIN
_FLAGGED_SPAN = timedelta(days=35)  # the checks need the weeks before this span to learn the site's usual pattern


@dataclass(frozen=True)
class Checked:
    as_of: pd.Timestamp  # in a live run, the time after the fetch
    inputs: Inputs
    findings: Findings
    blocker: LoadfcError | None  # the error that rules out a forecast
    recent_only: tuple[InputKind, ...] = ()  # the series of which `inputs` holds only the last weeks

    def usable_inputs(self) -> Inputs:
        if self.blocker:
            raise self.blocker
        return self.inputs


def check_inputs(run: SiteRun, recent_only: tuple[InputKind, ...] = ()) -> Checked:
    """Read the inputs, store changed flags, and return the findings without recording them.

    For the series in `recent_only`, only the last weeks are read if those are enough.
    """
    as_of = run.now()
    damage: Failures = {}
    known = read_known(run.store, [each for each in recent_only if each in run.sources], as_of, damage, _RECENT_SPAN)
    start = as_of - _RECENT_SPAN + _RECENT_MARGIN
    known = {series: rows for series, rows in known.items() if rows[kind_of(series).time_column].min() <= start}
    recent_only = tuple(known)
    known |= read_known(run.store, [series for series in run.sources if series not in known], as_of, damage)
    inputs = assembled(run, known)
    readings = flagged_readings(inputs)
    # Whether a flag really changes can depend on earlier years.
    if "load" in recent_only and len(_changed_flags(run, readings, as_of - _FLAGGED_SPAN)):
        recent_only = tuple(series for series in recent_only if series != "load")
        known |= read_known(run.store, ["load"], as_of)
        inputs = assembled(run, known)
        readings = flagged_readings(inputs)
    with run.optional_write("flags"):  # the models compute the flags themselves
        if "load" not in recent_only:
            _store_flags(run, readings, as_of)

    fetched = {series: outcome for series, outcome in run.fetched.items() if not outcome.was_skipped}
    failures = {series: outcome.error for series, outcome in fetched.items()}
    blocker = _blocker(run, failures, has_load=not readings.empty)
    findings = source_faults(run, failures | damage) | ({} if blocker else data_faults(run, known, readings, as_of))
    for series, outcome in fetched.items():
        findings |= {(code, series): finding for code, finding in outcome.findings.items()}
        run.result.warn(*outcome.warnings)
        run.result.write_errors["fetch log"] = run.result.write_errors.get("fetch log") or outcome.log_error
    return Checked(as_of, inputs, findings, blocker, recent_only)


def assembled(run: SiteRun, known: Known) -> Inputs:
    """Return the inputs, which also note the sources whose contents this run has refused to store."""
    reason = "the {} source contradicts the stored history: its new rows are left out"
    refused = (Implausible(series, reason.format(series), run.now().date()) for series in refused_series(run))
    return assemble(run.site, known, tuple(refused))


def _blocker(run: SiteRun, failures: Failures, has_load: bool) -> LoadfcError | None:
    """Before a site's first forecast, a bad file is a mistake in the set-up and not a fault to work around."""
    if failures.get("load") and not has_load:
        return failures["load"]
    mistake = next((each for each in failures.values() if isinstance(each, InputError)), None)
    return mistake if mistake and not has_published(run.store) else None


def _store_flags(run: SiteRun, readings: pd.DataFrame, as_of: pd.Timestamp) -> None:
    """Store the flags that have changed. A replay of an earlier time has less data, so it changes no flag."""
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
    """Return the readings from this time on whose flag differs from the stored one."""
    stored, codes = run.store.current(LOAD_FLAGS, since), readings["flag"].cat.codes.to_numpy()
    stored_codes = np.full(len(readings), -1)
    if len(stored):
        places = pd.Index(stored["interval_start"]).get_indexer(pd.Index(readings["interval_start"]))
        stored_codes = np.append(pd.Index(FLAGS[1:]).get_indexer(stored["flag"]), -1)[places]
    return readings.take(
        np.flatnonzero((stored_codes != codes) & (microseconds(readings["interval_start"]) >= instant_us(since)))
    )
