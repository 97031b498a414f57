"""Combine the channels of all files into one series of mean load in MW, and check that its size is plausible."""

import re

import numpy as np
import pandas as pd

from loadfc.io.cells.column_names import OWN_NAME, words
from loadfc.io.errors import Fix, Question, naming, quoted
from loadfc.io.findings import Findings
from loadfc.io.layouts.clock_changes import as_utc
from loadfc.io.request import ReadRequest
from loadfc.io.series.channels import Channel
from loadfc.io.series.intervals import mean_power
from loadfc.io.series.running_totals import chained, running_totals, used_power
from loadfc.io.series.standards import check_one_meter, newest_versions, with_absent_channels
from loadfc.io.series.sums import Part, total_load

# The thresholds of a plausible size, in MW.
_ANY_GRID = 2_000_000  # This is above China's peak.
_MOST_GRIDS = 300_000  # Only China and whole continents use more.
_ANY_METER = 3_000  # This is above the largest smelters.
_SURELY_A_GRID = 5_000  # This applies to a name that is typical of meters, such as "consumption".
_LIKELY_A_GRID = 100  # This applies to any other name.
_ONE_WATT = 1e-6

_OF_GRIDS = re.compile(r"load|demand|last\b|需要|実績")
_OF_METERS = re.compile(r"consum|consom|usage|energ|electric|import|verbr|bezug|forbru|kulutus|volume|使用")
_UNITS = {"kWh": "for energy in each interval", "kW": "for mean power", "Wh": "", "W": "", "MW": ""}


def load_series(channels: list[Channel], request: ReadRequest, findings: Findings) -> pd.DataFrame:
    """Return the load rows, each with the `file` and `line` that it came from."""
    check_one_meter(channels, findings)
    channels = with_absent_channels(newest_versions(channels, findings))
    totals = running_totals(channels, findings) if request.series == "load" else set()
    next_files = _next_files([channel for channel in channels if channel.term.label in totals])
    files: dict[str, list[Channel]] = {}
    for channel in channels:
        files.setdefault(channel.file_name, []).append(channel)
    parts: dict[str, list[Part]] = {}
    lone_minutes = None
    for name, own in sorted(files.items(), key=lambda file: len(file[1][0].readings) == 1):
        findings.file_name = name
        with naming(name):
            powers = [
                used_power(chained(channel, next_files[id(channel)]), findings)
                if channel.term.label in totals and channel.is_energy
                else mean_power(channel, [other for other in own if other is not channel], lone_minutes, findings)
                for channel in own
            ]
        parts[name] = [Part(channel, _shaped(power, name, request)) for channel, power in zip(own, powers, strict=True)]
        lone_minutes = int(powers[0]["interval_minutes"].iloc[-1]) if len(powers[0]) else lone_minutes
    rows = total_load([parts[name] for name in files], request, findings)
    findings.file_name = channels[0].file_name
    with naming(findings.file_name):
        _check_size(rows["load_mw"].to_numpy(), channels, findings)
    return rows


def _next_files(channels: list[Channel]) -> dict[int, list[Channel]]:
    """Map each channel's `id` to the same term in the next file, as a list that is empty for the last file."""
    ordered = sorted(channels, key=lambda channel: (channel.term.label, channel.readings["instant"].min()))
    return {
        id(channel): [other for other in ordered[place + 1 : place + 2] if other.term.label == channel.term.label]
        for place, channel in enumerate(ordered)
    }


def _shaped(part: pd.DataFrame, file_name: str, request: ReadRequest) -> pd.DataFrame:
    starts, lengths, load_mw = (part[name].to_numpy() for name in ("start", "interval_minutes", "load_mw"))
    is_placeholder = (load_mw == 0) & (starts + lengths * 60 > request.now.timestamp()) & (request.series == "load")
    rows = {
        "interval_start": as_utc(starts),
        "interval_minutes": lengths,
        "load_mw": np.where(is_placeholder, np.nan, load_mw),
        "line": part["line"].to_numpy(),
        "file": pd.Categorical.from_codes(np.zeros(len(part), np.int8), [file_name]),
    }
    return pd.DataFrame(rows | ({"issued_at": as_utc(part["issued"].to_numpy())} if "issued" in part else {}))


def _check_size(load_mw: np.ndarray, channels: list[Channel], findings: Findings) -> None:
    sizes = np.abs(load_mw[np.abs(load_mw) > 0])
    channel = next((channel for channel in channels if not channel.unit), channels[0])
    if not channel.unit:
        findings.assume("Load is in MW: the file gives no unit, and `unit` is not set.")
    if not len(sizes) or not channel.settings.sense_check:
        return
    typical, name = float(np.median(sizes)), quoted(channel.column.label)
    is_plain = channel.column.role == ("load", OWN_NAME)
    largest = _ANY_METER if channel.is_metered and not is_plain else _ANY_GRID if channel.unit else _MOST_GRIDS
    fixes = [Fix({"unit": unit}, when) for unit, when in _UNITS.items()]
    if not _ONE_WATT <= typical <= largest:
        kind = "meter" if largest == _ANY_METER or typical < _ONE_WATT else "grid"
        problem = (
            f"Read in {channel.unit or 'MW'}, {name} is typically {typical:,.6g} MW, which hardly any {kind} draws."
        )
        question = Question(problem, fixes, "If it is right, set `sense_check` to false.")
        findings.implausible("implausible_load", question, serious=not channel.unit)
    elif not channel.unit and not is_plain:
        problem = f"{name} has no unit. Taken as MW, it is typically {typical:,.6g} MW."
        if _may_be_a_meter(channel, typical):
            findings.ask("missing_unit", Question(problem, fixes))
        else:
            findings.warn(
                "missing_unit", problem, [Fix({"unit": "MW"}, "if so")], "If not, set `unit` to the true one."
            )


def _may_be_a_meter(channel: Channel, typical: float) -> bool:
    name = words(channel.column.text)
    if channel.is_metered or _OF_GRIDS.search(name):
        return channel.is_metered
    return typical < (_SURELY_A_GRID if _OF_METERS.search(name) else _LIKELY_A_GRID)
