"""Checks of a site's inputs: failed sources, stale data, gaps and bad values."""

from datetime import timedelta
from typing import cast

import numpy as np
import pandas as pd

from loadfc.data.events import known_events
from loadfc.data.input_kinds import INPUT_KINDS, WEATHER_VALUES, InputKind, kind_name, kind_of
from loadfc.io.cells.units import LOAD_UNITS
from loadfc.quality import impossible_weather, usually_reported
from loadfc.timekeeping.clock import MINUTE_US, instant_us, microseconds, stamps
from storage.records.inputs import Failures, Known
from tasks.alert.recording import open_alerts
from tasks.run.context import SiteRun
from tasks.run.findings import Code, Finding, Findings, Severity
from tasks.sources.files.tables import TableSource

# An alert about bad data stays open until this much good data has followed.
_RECENT = timedelta(hours=48)
_USUAL_SPAN = timedelta(days=60)  # an intraday run reads this much too
_LARGEST_METER_MW = 1000


def source_faults(run: SiteRun, failures: Failures) -> Findings:
    """Report the sources that failed, and clear the alerts of inputs that were removed from the settings."""
    findings: Findings = {
        (cast(Code, code), subject): None
        for code, subject in open_alerts(run)
        if kind_name(subject) in INPUT_KINDS and subject not in run.sources
    }
    for series, error in failures.items():
        findings["source_error", series] = Finding.of(_severity(series), error) if error else None
    return findings


def staleness(run: SiteRun, known: Known, as_of: pd.Timestamp) -> Findings:
    return {("stale_data", series): stale(run, series, known, as_of) for series in known}


def data_faults(run: SiteRun, known: Known, readings: pd.DataFrame, as_of: pd.Timestamp) -> Findings:
    """Check for stale data, gaps and bad values. `readings` are the current load readings with their flags."""
    recent = readings[readings["interval_start"] > readings["interval_start"].max() - _RECENT]
    stuck = recent["flag"] == "flatline"
    findings = staleness(run, known, as_of)
    findings["missing_data", "load"] = _load_gaps(run, known, readings.tail(len(recent) + 1))
    findings["flatline", "load"] = _flagged(run, recent[stuck], "flatline")
    findings["outlier", "load"] = _flagged(run, recent[recent["flag"].notna() & ~stuck], "outlier")
    if "weather" in known:
        findings["missing_data", "weather"] = _weather_gaps(run, known["weather"]) or _ended_variables(known["weather"])
    for series in (name for name in known if kind_of(name).is_weather):
        findings["outlier", series] = _impossible(run, series, known[series], as_of)
    return findings


def stale(run: SiteRun, series: InputKind, known: Known, as_of: pd.Timestamp) -> Finding | None:
    """Return a finding if newer rows than those known at `as_of` are overdue."""
    kind, severity, name = kind_of(series), _severity(series), kind_of(series).noun
    if kind.is_list:
        return None
    rows = _with_values(known[series], series)
    if kind.usual_issue:
        return _ends_too_early(run, series, rows, as_of)
    if rows.empty:
        message = f"No {name} is known yet. Check the {series} source's settings, and that it covers this time."
        return None if kind.ends_after else Finding(severity, message)
    newest = rows.iloc[rows[kind.freshness_column].argmax()]
    start, covered = run.site.instant(newest[kind.freshness_column]), timedelta(0)
    if kind.is_issued:
        # A feed that delivers once a day, just before the issue time, is not stale in the hours before that.
        as_of = run.site.issue_at(run.site.due_day(as_of) - timedelta(days=1))
    elif kind.by_date or newest.get("daily"):
        covered = timedelta(days=1)
    else:
        covered = timedelta(minutes=int(newest.get("interval_minutes", 0)))
    overdue = as_of - start - covered - run.sources[series].known_after(series)
    ended = kind.ends_after and as_of - start > kind.ends_after
    allowed = run.sources[series].stale_after or kind.stale_after
    if series == "load" and overdue >= allowed:
        expected = _expected(run, known, [(start + covered, start + covered + overdue)])
        overdue = timedelta(minutes=int(expected["interval_minutes"].sum()))
    if overdue < allowed or ended:
        return None
    message = f"The newest {name} is from {start:%Y-%m-%d %H:%M}, and newer ones are overdue."
    remedy = (
        f"Check that the {series} source is still updated; if it always runs this late, raise its delay or stale_after."
    )
    return Finding(severity, f"{message} {remedy}")


def _with_values(rows: pd.DataFrame, series: InputKind) -> pd.DataFrame:
    """Keep the rows whose newest version has a value, which for weather must be a temperature."""
    kind = kind_of(series)
    names = [name for name in kind.values if not kind.is_weather or name.startswith("temp")]
    valued = np.any([np.isfinite(rows[name].to_numpy()) for name in names], axis=0)
    return rows if valued.all() else rows[valued & ~rows.duplicated(list(kind.key), keep="last")]


def _ends_too_early(run: SiteRun, series: InputKind, rows: pd.DataFrame, as_of: pd.Timestamp) -> Finding | None:
    """A plan may be issued only once a year, so it is stale only if it does not cover the day that is due."""
    kind, day = kind_of(series), run.site.due_day(as_of)
    # The last hours of the delivery day before may already lie in the site's own day.
    times, is_daily = rows[kind.time_column], rows.get("daily", False)
    if ((times >= run.site.at(day)) & (is_daily | (times >= run.site.market_at(day)))).any():
        return None
    return Finding(
        "warning",
        f"There is no {kind.noun} for {day}, so the forecast is made without it. "
        f"Check that the {series} source is still updated, and before the issue time.",
    )


def _load_gaps(run: SiteRun, known: Known, readings: pd.DataFrame) -> Finding | None:
    ends = readings["interval_start"] + pd.to_timedelta(readings["interval_minutes"], unit="min")
    next_starts = readings["interval_start"].shift(-1)
    broken = next_starts > ends
    missing = _expected(run, known, list(zip(ends[broken], next_starts[broken], strict=True)))
    if missing.empty:
        return None
    return Finding(
        "warning",
        f"{missing['interval_minutes'].sum() / 60:g} h of load readings are missing, from "
        f"{_local(run, missing['interval_start'].iloc[0])} on. "
        "The forecast works around them. Supply them at the source if they exist.",
    )


def _expected(run: SiteRun, known: Known, spans: list[tuple[pd.Timestamp, pd.Timestamp]]) -> pd.DataFrame:
    """Return the intervals in these spans in which the site usually reports, except in events of unknown size."""
    if not spans:
        return pd.DataFrame()
    load = known["load"].dropna(subset="load_mw")
    minutes = int(load["interval_minutes"].iloc[load["interval_start"].argmax()])
    step_us = minutes * MINUTE_US
    pieces = [(np.arange(instant_us(start), instant_us(end), step_us), instant_us(end)) for start, end in spans]
    starts_us = np.concatenate([starts for starts, _ in pieces])
    lengths = np.concatenate([np.minimum(end - starts, step_us) // MINUTE_US for starts, end in pieces])
    intervals = pd.DataFrame({"interval_start": stamps(starts_us, "UTC"), "interval_minutes": lengths})
    expected = usually_reported(run.site, microseconds(load["interval_start"]), minutes, starts_us)
    if "events" in known:
        expected &= ~known_events(known["events"], run.site.timezone).unstated.touch(starts_us, lengths)
    return intervals[expected]


def _flagged(run: SiteRun, readings: pd.DataFrame, code: Code) -> Finding | None:
    if readings.empty:
        return None
    first = readings.iloc[0]
    remedy = "Check whether the meter is stuck or dead." if code == "flatline" else "Check the meter and its unit."
    return Finding(
        "warning",
        f"{len(readings)} load reading(s) flagged as {', '.join(sorted(set(readings['flag'])))}, the first "
        f"{_as_in_source(run, first)} at {_local(run, first['interval_start'])}. They are kept but not used. {remedy}",
        frozenset(readings["flag"]),
    )


def _as_in_source(run: SiteRun, reading: pd.Series) -> str:
    """Format a reading in the unit of its file, so that the operator can search for it."""
    source, load_mw, minutes = run.sources["load"], reading["load_mw"], reading["interval_minutes"]
    if not isinstance(source, TableSource):
        return f"{load_mw:g} MW"

    def figure(unit: str, scale: float = 1) -> str:
        value = load_mw * (minutes / 60 if unit.endswith("h") else 1) / LOAD_UNITS[unit] / scale
        return np.format_float_positional(value, 7, fractional=False, trim="-")

    if source.unit in LOAD_UNITS and source.scale:
        return f"{figure(source.unit, source.scale)} (times {source.scale:g} {source.unit})"
    if source.unit in LOAD_UNITS:
        return f"{figure(source.unit)} {source.unit}"
    # A unit that was read from the file's header is not stored, and meters' files are mostly in kWh.
    power = "kW" if abs(load_mw) < 1 else "MW"
    energy = f" ({figure('kWh')} kWh in {minutes} min)" if abs(load_mw) < _LARGEST_METER_MW else ""
    return f"{figure(power)} {power}{energy}"


def _weather_gaps(run: SiteRun, rows: pd.DataFrame) -> Finding | None:
    if rows.empty:
        return None
    times = rows["valid_at"].drop_duplicates().sort_values().tail(400)
    longest_step = timedelta(hours=25 if rows["daily"].iloc[-1] else 6)
    broken = (times.diff() > longest_step) & (times > times.iloc[-1] - _RECENT)
    if not broken.any():
        return None
    return Finding(
        "warning",
        f"Weather observations are missing before {_local(run, times[broken].iloc[0])}. "
        "Forecast or normal weather is used instead. Supply them at the source if they exist.",
    )


def _ended_variables(rows: pd.DataFrame) -> Finding | None:
    """The model goes on without a variable that is no longer observed, but it may be much less accurate."""
    age = rows["valid_at"].max() - rows["valid_at"]
    recent, earlier = rows[age <= _RECENT], rows[(age > _RECENT) & (age <= _USUAL_SPAN)]
    names = [name for name in WEATHER_VALUES if not name.startswith("temp")]
    if not (ended := [name for name in names if recent[name].isna().all() and earlier[name].notna().mean() > 0.5]):
        return None
    message = (
        f"The newest weather observations have no {' and no '.join(ended)}, which earlier ones had. "
        "The forecast may be less accurate without it. Check whether the source has renamed or dropped it."
    )
    return Finding("warning", message, frozenset(ended))


def _impossible(run: SiteRun, series: InputKind, rows: pd.DataFrame, as_of: pd.Timestamp) -> Finding | None:
    recent = rows[rows["available_at"] > as_of - _RECENT]
    kind = kind_of(series)
    for name in kind.values:
        bad = impossible_weather(name, recent[name].to_numpy())
        if bad.any() and len(current := recent[bad & ~recent.duplicated(list(kind.key), keep="last")]):
            row = current.iloc[0]
            station = f"at the station {row['station']!r} " if row["station"] else ""
            return Finding(
                "warning",
                f"The {kind.noun} for {_local(run, row['valid_at'])} {station}has an impossible {name} of "
                f"{row[name]:g}. It is kept but not used. Check the source and its unit.",
                frozenset([name]),
            )
    return None


def _local(run: SiteRun, instant: pd.Timestamp) -> str:
    return f"{run.site.instant(instant):%Y-%m-%d %H:%M}"


def _severity(series: InputKind) -> Severity:
    return "critical" if kind_of(series).required else "warning"
