"""Describes `[meters]` and `[contracts]` for `loadfc inspect` and `loadfc init`, without storing anything."""

import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from loadfc.errors import InputError, some_names
from loadfc.io.errors import quoted
from loadfc.io.series.meter_series import meter_readings
from tasks.fetch.meters.contracts import read_source
from tasks.fetch.meters.progress import Progress
from tasks.fetch.meters.readings import meter_batches, scan_source
from tasks.run.context import SiteRun
from tasks.run.flow_kinds import NO_FLOW
from tasks.run.meter_sites import template_run
from tasks.settings.settings import FileOrQuery, MeterSettings, Settings
from tasks.sources.http.client import Client

_MOST_FAULTS = 10


def meter_tables(settings: Settings, client: Client) -> dict[str, Callable[[], list[str]]]:
    """Return a title for each of the two tables that the settings have, and a function that describes it."""
    if not (meters := settings.meters):
        return {}
    run = replace(template_run(settings, None, NO_FLOW), client=client)
    tables: dict[str, Callable[[], list[str]]] = {
        f"meters ({meters.readings.source})": partial(_describe_readings, run, meters)
    }
    if meters.contracts:
        tables[f"contracts ({meters.contracts.source})"] = partial(_describe_contracts, run, meters.contracts)
    return tables


def _describe_readings(run: SiteRun, settings: MeterSettings) -> list[str]:
    spans, lengths, count, estimates, sum_mw = {}, Counter[int](), 0, 0, 0.0
    nothing = np.zeros(0, np.int64)
    with tempfile.TemporaryFile() as file:
        scan = scan_source(run, settings, Progress(), file, lambda: None)
        for names, _ in meter_batches(scan.spill, Progress()):
            for name, rows in zip(names, scan.spill.records_of(names), strict=True):
                if read := meter_readings(scan.reader, name, rows, nothing, nothing):
                    spans[name] = read.starts[0], read.starts[-1]
                    lengths[read.minutes[-1]] += 1
                    count, estimates = count + len(read.starts), estimates + read.estimated.sum()
                    sum_mw += read.load_mw.mean()
    findings, faults = scan.reader.findings, scan.reader.faults
    if not spans:
        raise InputError(f"No meter can be read. {next(iter(faults.values()))}")
    firsts, lasts = (
        pd.to_datetime(times, unit="s", utc=True).tz_convert(run.site.timezone)
        for times in zip(*spans.values(), strict=True)
    )
    return [
        *findings.notes,
        f"{len(spans):,} meter(s): {some_names(map(quoted, spans))}.",
        f"{count:,} readings of {' or '.join(map(str, lengths))} minutes, of which {estimates:,} are estimates.",
        f"The first is at {firsts.min():%Y-%m-%d %H:%M}. The meters' last ones are from {lasts.min():%Y-%m-%d %H:%M} "
        f"to {lasts.max():%Y-%m-%d %H:%M}.",
        f"The meters' mean loads add up to {sum_mw:,.4g} MW.",
        *(f"Assumed: {text}" for text in findings.assumptions),
        *(f"Warning: {question}" for question in findings.warnings),
        *_warnings(faults),
    ]


def _describe_contracts(run: SiteRun, source: FileOrQuery) -> list[str]:
    rows, faults = read_source(run, source)
    if faults:
        raise InputError("\n".join(list(faults.values())[:_MOST_FAULTS]))
    today = pd.Timestamp(run.now().date())
    running, sites = (rows["start"] <= today) & ~(rows["end"] < today), rows["site"].unique()
    return [
        f"{len(rows):,} contract(s) of {rows['meter'].nunique():,} meter(s), of which {running.sum():,} apply today.",
        f"{len(sites):,} site(s): {some_names(map(quoted, sites))}.",
    ]


def _warnings(faults: dict[str, str]) -> list[str]:
    lines = [f"Warning: Readings of {quoted(meter)} are left out. {fault}" for meter, fault in faults.items()]
    more = len(lines) - _MOST_FAULTS
    return lines[:_MOST_FAULTS] + [f"Warning: So are readings of {more:,} more meter(s)."] * (more > 0)
