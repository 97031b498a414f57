"""Reads a site's inputs as they were known at the run's time, flags bad readings, and looks for faults in them."""

from dataclasses import dataclass
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

from loadfc.data import schema
from loadfc.data.input_kinds import InputKind, kind_name, kind_of
from loadfc.data.inputs import (
    Inputs,
    assemble,
    flagged_readings,
    known_meters,
    reading_rows,
    with_opinions,
    with_supplied_load,
)
from loadfc.data.portfolio.versions import Portfolio
from loadfc.errors import InputError, LoadfcError
from loadfc.forecasting.intraday import INTRADAY_SPAN_DAYS
from loadfc.quality import FLAGS
from loadfc.quality.implausible import Implausible
from loadfc.timekeeping.clock import instant_us, microseconds
from storage.records.forecasts import has_published
from storage.records.inputs import STORED_SPAN, Failures, Known, read_known
from storage.records.opinions import read_opinions
from storage.records.portfolios import first_open_time, read_portfolio, store_supplied_load
from storage.tables import LOAD_FLAGS, LOADS
from tasks.alert.implausible import refused_series
from tasks.alert.input_faults import data_faults, source_faults, staleness
from tasks.alert.meter_faults import meter_faults
from tasks.run.context import SiteRun
from tasks.run.findings import Findings
from tasks.sources.meter_load import has_meters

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


class _Load(NamedTuple):
    inputs: Inputs
    rows: pd.DataFrame  # the versions that were read
    readings: pd.DataFrame  # the current ones, with their flags
    is_recent: bool  # only the last weeks were read
    findings: Findings


def check_inputs(run: SiteRun, recent_only: tuple[InputKind, ...] = ()) -> Checked:
    """Read the inputs, store changed flags, and return the findings without recording them.

    For the series in `recent_only`, only the last weeks are read if those are enough.
    """
    as_of = run.now()
    damage: Failures = {}
    kinds = stored_kinds(run)
    known = read_known(run.store, [each for each in recent_only if each in kinds], as_of, damage, _RECENT_SPAN)
    known = {series: rows for series, rows in known.items() if _is_enough(rows[kind_of(series).time_column], as_of)}
    recent = tuple(known)
    known |= read_known(run.store, [series for series in kinds if series not in known], as_of, damage)
    if has_meters(run.sources):
        load = _check_meters(run, known, as_of, "load" in recent_only)
    else:
        load = _check_load(run, known, as_of, "load" in recent)
    recent_only = ("load",) * load.is_recent + tuple(series for series in recent if series != "load")

    fetched = {series: outcome for series, outcome in run.fetched.items() if not outcome.was_skipped}
    failures = {series: outcome.error for series, outcome in fetched.items()}
    blocker = _blocker(run, failures, has_load=not load.readings.empty)
    findings = source_faults(run, failures | damage)
    findings |= {} if blocker else data_faults(run, known | {"load": load.rows}, load.readings, as_of) | load.findings
    for series, outcome in fetched.items():
        findings |= {(code, series): finding for code, finding in outcome.findings.items()}
        run.result.warn(*outcome.warnings)
        run.result.write_errors["fetch log"] = run.result.write_errors.get("fetch log") or outcome.log_error
    return Checked(as_of, load.inputs, findings, blocker, recent_only)


def full_inputs(run: SiteRun, as_of: pd.Timestamp, damage: Failures) -> Inputs:
    """Read the whole history of the inputs, without checking them."""
    portfolio = read_portfolio(run.store, as_of) if has_meters(run.sources) else None
    return _assembled(run, read_known(run.store, stored_kinds(run), as_of, damage), portfolio)


def stale_inputs(run: SiteRun, as_of: pd.Timestamp) -> Findings:
    """Check only that the stored inputs are fresh. A damaged series shows as stale."""
    expected = [series for series in stored_kinds(run) if not kind_of(series).ends_after]
    known = read_known(run.store, expected, as_of, damage={})
    findings: Findings = {}
    if has_meters(run.sources):
        load = _check_meters(run, known, as_of, True)
        known["load"], findings = (
            load.rows,
            {key: each for key, each in load.findings.items() if key[0] == "stale_data"},
        )
    return findings | staleness(run, known, as_of)


def store_late_load(run: SiteRun) -> None:
    """Complete the rows and flags in `loads` of a site that is no longer supplied, so that its last days are scored."""
    check = _check_meters if has_meters(run.sources) else _check_load
    check(run, read_known(run.store, stored_kinds(run), run.now(), damage={}), run.now(), False)


def stored_kinds(run: SiteRun) -> list[InputKind]:
    """Return the inputs that are read from the site's own tables. A site of meters only writes to `loads`."""
    return [series for series in run.sources if not (series == "load" and has_meters(run.sources))]


def _is_enough(times: pd.Series, as_of: pd.Timestamp) -> bool:
    return bool(times.min() <= as_of - _RECENT_SPAN + _RECENT_MARGIN)


def _check_load(run: SiteRun, known: Known, as_of: pd.Timestamp, is_recent: bool) -> _Load:
    inputs = _assembled(run, known)
    readings = flagged_readings(inputs)
    # Whether a flag really changes can depend on earlier years.
    if is_recent and len(_changed_flags(run, readings, as_of - _FLAGGED_SPAN)):
        return _check_load(run, known | read_known(run.store, ["load"], as_of), as_of, False)
    if len(readings) and not is_recent:
        with run.optional_write("flags"), run.store.lock("inputs"):  # the models compute the flags themselves
            if not _has_later_rows(run, readings["interval_start"].iloc[-1], as_of):
                _store_flags(run, readings, readings["interval_start"].iloc[0])
    return _Load(inputs, known["load"], readings, is_recent, {})


def _check_meters(run: SiteRun, known: Known, as_of: pd.Timestamp, is_recent: bool) -> _Load:
    """Check each meter, and store the load that was under contract. The site itself is stale only if they all are."""
    inputs = _assembled(run, known, read_portfolio(run.store, as_of, _RECENT_SPAN if is_recent else STORED_SPAN))
    meters = known_meters(inputs, instant_us(as_of))
    reported = reading_rows(meters.reported()) if meters else schema.empty("load").assign(flag=None)
    if is_recent and not _is_enough(reported["interval_start"], as_of):
        return _check_meters(run, known, as_of, False)
    if not meters:
        return _Load(inputs, reported, reported, False, {})
    inputs, supplied = with_supplied_load(inputs, instant_us(as_of)), meters.supplied()
    since = first_open_time(run.store, as_of - _FLAGGED_SPAN if is_recent else reported["interval_start"].min())
    with run.optional_write("load under contract"), run.store.lock("inputs"):
        if not (run.replay_at and _has_later_rows(run, since, as_of)):
            _store_flags(run, reading_rows(supplied), since)  # first, so that no estimate is ever scored
            store_supplied_load(run.store, supplied, since, as_of)
    return _Load(inputs, reported, reported, is_recent, meter_faults(run, meters, as_of))


def _assembled(run: SiteRun, known: Known, portfolio: Portfolio | None = None) -> Inputs:
    """Return the inputs, which also note the sources whose contents this run has refused to store."""
    reason = "the {} source contradicts the stored history: its new rows are left out"
    refused = (Implausible(series, reason.format(series), run.now().date()) for series in refused_series(run))
    inputs = assemble(run.site, known, tuple(refused), portfolio)
    return with_opinions(inputs, read_opinions(run.store, run.site, run.now()))


def _blocker(run: SiteRun, failures: Failures, has_load: bool) -> LoadfcError | None:
    """Before a site's first forecast, a bad file is a mistake in the set-up and not a fault to work around.

    One of several vendors is an exception, since the others take its share.
    """
    if failures.get("load") and not has_load:
        return failures["load"]
    vendors = [series for series in failures if kind_name(series) == "weather_forecast"]
    dispensable = vendors if not all(failures[series] for series in vendors) else []
    errors = (error for series, error in failures.items() if series not in dispensable)
    mistake = next((each for each in errors if isinstance(each, InputError)), None)
    return mistake if mistake and not has_published(run.store) else None


def _has_later_rows(run: SiteRun, since: pd.Timestamp, as_of: pd.Timestamp) -> bool:
    """Return True in a replay of an earlier time. It has less data than the store, so it must change nothing."""
    return bool((run.store.versions(LOADS, since, ("available_at",))["available_at"] > as_of).any())


def _store_flags(run: SiteRun, readings: pd.DataFrame, since: pd.Timestamp) -> None:
    if len(changed := _changed_flags(run, readings, since)):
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
