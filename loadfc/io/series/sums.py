"""Add up the parts of the load, such as tariffs, meters and exports, without counting one twice or as zero."""

from dataclasses import dataclass
from pathlib import PurePath

import numpy as np
import pandas as pd

from loadfc.errors import InputError
from loadfc.io.cells.energy_flows import flow_of, is_written_negative, without_covered
from loadfc.io.cells.stamps import DAY_SECONDS
from loadfc.io.errors import ReadError, listed, naming, quoted
from loadfc.io.findings import Findings
from loadfc.io.formats.archive import without_time
from loadfc.io.layouts.overlaps import find_copy, find_total
from loadfc.io.request import ReadRequest
from loadfc.io.series.absences import Absences, longest_run_seconds
from loadfc.io.series.channels import Channel
from loadfc.io.series.duplicates import resolve_duplicates

_MAX_COMPARED_FILES = 30
_FULL_SHARE = 0.9  # An export with values in fewer intervals is written only when it flows.


@dataclass(frozen=True)
class Part:
    """A channel's readings as load rows."""

    channel: Channel
    rows: pd.DataFrame


def total_load(files: list[list[Part]], request: ReadRequest, findings: Findings) -> pd.DataFrame:
    """Return the sum of each file's parts, in the order of the files. The result may repeat a time.

    Parts that have an identity are added up across files, so that each meter or channel may come in its own.
    """
    names, settings = [parts[0].channel.file_name for parts in files], files[0][0].channel.settings
    pooled = [all(part.channel.term.identity for part in parts) for parts in files]
    pool = [part for parts, is_pooled in zip(files, pooled, strict=True) if is_pooled for part in parts]
    channels = {name for part in pool if part.channel.is_standard for name in part.channel.readings["channel"].unique()}
    groups = files
    if len(without_covered(channels)) < len(channels):  # Such as a file of imports beside a file of net load.
        findings.may_sum_wrongly |= any(isinstance(labels, list) for labels in settings.where.values())
        findings.may_sum_wrongly |= settings.duplicates == "sum"
    elif pool:
        groups = [pool, *(parts for parts, is_pooled in zip(files, pooled, strict=True) if not is_pooled)]
    frames = []
    for parts in groups:
        findings.file_name = parts[0].channel.file_name
        with naming(findings.file_name):
            frames.append(_summed(_joined(parts), names, request, findings))
    rows = pd.concat(frames, ignore_index=True) if len(frames) > 1 else frames[0]
    if pool and len(frames) > 1:
        rows = rows.iloc[np.argsort(_file_numbers(rows, names), kind="stable")]
    findings.file_name = names[0]
    every = [part for parts in files for part in parts]
    if settings.duplicates != "sum" or request.series != "load":
        return rows
    if settings.sense_check:
        _check_summed_files(rows, every, findings)
    with naming(names[0]):
        return _without_partial_sums(rows, every, request, findings)


def _joined(parts: list[Part]) -> list[Part]:
    """Join the parts that have the same identity."""
    alike: dict[str | int, list[Part]] = {}
    for place, part in enumerate(parts):
        alike.setdefault(part.channel.term.identity or place, []).append(part)
    return [
        Part(own[0].channel, pd.concat([part.rows for part in own], ignore_index=True)) if len(own) > 1 else own[0]
        for own in alike.values()
    ]


def _file_numbers(rows: pd.DataFrame, names: list[str]) -> np.ndarray:
    return pd.Index(dict.fromkeys(names)).get_indexer(rows["file"])


def _seconds(starts: pd.Series | pd.Index) -> np.ndarray:
    return starts.array.as_unit("s").asi8


def _summed(parts: list[Part], file_names: list[str], request: ReadRequest, findings: Findings) -> pd.DataFrame:
    """Add up the parts. If one that is due is missing in an interval, the sum is missing too."""
    terms, settings = [part.channel.term for part in parts], parts[0].channel.settings
    if all(term.is_inferred_export for term in terms):
        raise ReadError("This holds only exported energy. Download it again with the consumption channel.")
    if len(parts) == 1:
        return parts[0].rows if terms[0].sign > 0 else parts[0].rows.assign(load_mw=-parts[0].rows["load_mw"])
    keys = [name for name in ("interval_start", "issued_at") if name in parts[0].rows]
    frames = [resolve_duplicates(part.rows, request.series, settings.duplicates, request.timezone) for part in parts]
    every = pd.concat(frames)
    # A sum is attributed to its earliest line, so that an incremental read from there finds all its parts.
    groups = every.iloc[np.lexsort((every["line"], _file_numbers(every, file_names)))].groupby(keys, dropna=False)
    rows = groups.first()
    if (groups["interval_minutes"].max() != groups["interval_minutes"].min()).any():
        labels = listed(term.label for term in terms)
        raise InputError(f"The parts {labels} have intervals of different lengths. Export them at one resolution.")
    loads = [frame.set_index(keys)["load_mw"] for frame in frames]
    values = np.column_stack([load.reindex(rows.index) for load in loads])
    is_there, is_drawn = ~np.isnan(values), np.array([term.sign > 0 for term in terms])
    # If no interval of a file has both an import and an export, either one alone is a complete reading.
    files = [set(frame["file"].unique()) for frame in frames]
    alternate = not is_drawn.all() and is_there.sum(axis=1).max(initial=0) < 2 and bool(set.intersection(*files))
    absences = Absences(_seconds(rows.index.get_level_values(0)), settings, request.timezone, findings)
    times, total = absences.times, np.zeros(len(rows))
    filled = {place: times[column] for place, column in enumerate(is_there.T) if column.any()}
    for place, own in filled.items():
        term, channel, load_mw = terms[place], parts[place].channel, values[:, place]
        if term.is_inferred_export and is_written_negative(load_mw):
            load_mw = -load_mw
        is_due = rows.index.isin(loads[place].index) & channel.is_standard
        if not alternate and (not term.may_be_absent or _is_unbroken_export(channel, times, is_there[:, place])):
            others = [filled[other] for other in filled if other != place and terms[other].sign == term.sign]
            is_due |= absences.due(quoted(term.label), own, others, from_first=term.may_be_absent)
            if term.may_be_absent and not channel.is_standard:  # In a table, only an export that stops is missing.
                is_due &= times > own[-1]
        total += term.sign * np.where(is_there[:, place] | is_due, load_mw, 0)
    if settings.sense_check:
        _check_overlap([term.label for term in terms], values, is_drawn, findings)
    has_draw = is_there[:, is_drawn | alternate].any(axis=1)
    return rows.assign(load_mw=np.where(has_draw, total, np.nan)).reset_index()


def _is_unbroken_export(channel: Channel, times: np.ndarray, is_there: np.ndarray) -> bool:
    """Return True for an export that is written by night as well, so that its absence does not mean zero."""
    own = times[is_there]
    is_full = channel.is_standard or is_there[(times >= own[0]) & (times <= own[-1])].mean() > _FULL_SHARE
    return channel.term.sign < 0 and is_full and longest_run_seconds(times, is_there) >= DAY_SECONDS


def _check_overlap(labels: list[str], values: np.ndarray, is_drawn: np.ndarray, findings: Findings) -> None:
    """Warn if the sum clearly counts a flow twice. If it only may, it is not suggested as a setting."""
    drawn = [label for label, is_added in zip(labels, is_drawn, strict=True) if is_added]
    added, problem = values[:, is_drawn], ""
    total, pair = find_total(added), find_copy(added)
    findings.may_sum_wrongly |= bool(total or pair or find_total(values, signed=True))
    flows = set(map(flow_of, labels))
    findings.may_sum_wrongly |= "net" in flows and not flows.isdisjoint(("import", "export"))
    if total:
        problem = f"{quoted(drawn[total[0]])} is the total of {listed(drawn[part] for part in total[1])}."
    elif pair:
        is_there = ~np.isnan(added[:, pair])
        if is_there.all(axis=1).sum() < is_there.sum(axis=0).min() / 2:  # Successive exports that overlap.
            problem = f"{listed(drawn[place] for place in pair)} repeat some of each other's readings."
    if problem:
        remedy = "Leave out what is repeated. If these are separate loads, set `sense_check` to false."
        findings.warn("load_counted_twice", f"{problem} The sum counts that load twice.", [], remedy)


def _check_summed_files(rows: pd.DataFrame, parts: list[Part], findings: Findings) -> None:
    """Check the files that `duplicates = "sum"` adds up, as the parts of one file are checked."""
    added = {
        part.channel.column.flow for part in parts if part.channel.term.sign > 0 and (part.rows["load_mw"] > 0).any()
    }
    if "export" in added and len(added) > 1:
        remedy = "Remove `duplicates`, and list both columns by name in `columns`, the export with a minus."
        findings.warn("export_added", "`duplicates` adds a file of exports to the load.", [], remedy)
        findings.may_sum_wrongly = True
    if 1 < rows["file"].nunique() <= _MAX_COMPARED_FILES:
        by_file = rows.groupby(["interval_start", "file"], observed=True)["load_mw"].sum(min_count=1).unstack()
        names = [PurePath(name).name for name in by_file.columns]
        _check_overlap(names, by_file.to_numpy(), np.ones(len(names), bool), findings)


def _without_partial_sums(
    rows: pd.DataFrame, parts: list[Part], request: ReadRequest, findings: Findings
) -> pd.DataFrame:
    """Empty the intervals in which `duplicates = "sum"` would add up only some of the meters."""
    lengths = rows.dropna(subset="load_mw").groupby("interval_start")["interval_minutes"]
    if (lengths.max() != lengths.min()).any():
        raise ReadError("The summed rows have intervals of different lengths. Export them at one resolution.")
    drawn = pd.concat([_meter_rows(part) for part in parts if part.channel.term.sign > 0] or [_meter_rows(parts[0])])
    # An empty file is harmless if it is the next of a series of files, or if each file has all the meters.
    series = {without_time(part.channel.file_name) for part in parts}
    lacking = [name for name in findings.empty_files if without_time(name) not in series]
    if lacking and not drawn.duplicated(["time", "term", "file"]).any():
        problem = f"There are no values in {listed(lacking)}. The sum goes on without them."
        findings.warn("load_part_ended", problem, [], "Supply the missing readings, or remove the file.")
    if not (rows["interval_start"].duplicated().any() or drawn.duplicated(["time", "term"]).any()):
        return rows
    times, counts = np.unique(drawn["time"], return_counts=True)
    absences = Absences(times, parts[0].channel.settings, request.timezone, findings)
    is_short = absences.too_few(counts, drawn[["time", "meter"]])
    if is_short.any():
        findings.note(f"Intervals that lack some of the summed rows are left out: {is_short.sum():,}.")
    return rows.assign(load_mw=rows["load_mw"].mask(np.isin(_seconds(rows["interval_start"]), times[is_short])))


def _meter_rows(part: Part) -> pd.DataFrame:
    """Return the `time`, `file`, `term` and `meter` of each row that has a value."""
    channel, rows = part.channel, part.rows.dropna(subset="load_mw")
    term, meters = channel.term.label, without_time(channel.file_name)  # Without labels, a file is one meter.
    if "meter" in channel.readings:
        meters = rows["line"].map(channel.readings.groupby("line")["meter"].first())
    times = _seconds(rows["interval_start"])
    return pd.DataFrame({"time": times, "file": channel.file_name, "term": term, "meter": meters + term})
