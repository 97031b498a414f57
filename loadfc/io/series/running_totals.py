"""Detect a meter's running total (a cumulative register), and convert it to the load in each interval."""

from dataclasses import replace

import numpy as np
import pandas as pd

from loadfc.io.cells.energy_flows import REGISTER
from loadfc.io.cells.units import LOAD_UNITS
from loadfc.io.errors import Fix, Question, quoted
from loadfc.io.findings import Findings
from loadfc.io.layouts.clock_changes import shown
from loadfc.io.series.channels import Channel
from loadfc.io.series.intervals import lengths_minutes, warn_if_off_grid

# Load falls about as often as it rises. An hourly counter that is reset daily rises 23 times for each fall.
_MIN_RISES = 12
_RISES_PER_FALL = 8
_SHORTEST_SPAN_SECONDS = 20 * 3600  # Real load does not keep rising for this long.
_RESET_SHARE = 0.25  # A fall to below this share of the previous reading is a reset.
_USUAL_STEPS = 3  # After a reset or roll-over, consumption above this many large steps is discarded.
_JUMP_STEPS = 200  # A rise of more than this many large steps means that the meter was replaced.
_PLAIN_RISES = 48
_TOTAL_OR_NOT = [
    Fix({"running_total": True}, "if it is one"),
    Fix({"running_total": False}, "if it is the load itself"),
]


def running_totals(channels: list[Channel], findings: Findings) -> set[str]:
    """Return the labels of the terms that are running totals, judging by all files together."""
    setting = channels[0].settings.running_total
    by_label: dict[str, list[Channel]] = {}
    for channel in channels:
        by_label.setdefault(channel.term.label, []).append(channel)
    counts = {} if setting is False else {label: _moves(own) for label, own in by_label.items()}
    found = [label for label in counts if setting or _is_total(by_label[label], *counts[label])]
    if not found:
        for label, moves in counts.items():
            _ask_if_too_short(by_label[label], moves, findings)
        return set()
    first = by_label[found[0]][0]
    findings.file_name = first.file_name
    if not first.is_energy:
        _report_missing_unit(first, by_label[found[0]], counts[found[0]], findings)
        return set()
    said = f"{quoted(found[0])} is a running total. The load is its rise from each reading to the next."
    (findings.note if setting else findings.assume)(said)
    if not setting and not _is_plainly_total(first, counts[found[0]]):
        findings.infer(
            "inferred_running_total", said, _TOTAL_OR_NOT, "Either value of `running_total` ends this warning."
        )
    # Next to a running total, a register that seldom changes is a running total too.
    quiet = {label for label, (rises, falls, _) in counts.items() if falls * _RISES_PER_FALL <= rises}
    return {*found, *(label for label in quiet if by_label[label][0].is_energy)}


def chained(channel: Channel, others: list[Channel]) -> Channel:
    """Append the first reading of the next file, which closes this channel's last interval."""
    last = channel.readings["instant"].max()
    later = [other for other in others if other.unit == channel.unit and other.readings["instant"].min() >= last]
    if not later:
        return channel
    following = later[0].readings
    return replace(channel, readings=pd.concat([channel.readings, following.nsmallest(1, "instant")]))


def used_power(channel: Channel, findings: Findings) -> pd.DataFrame:
    """Return `start` (seconds), `interval_minutes`, `load_mw` and `line`. Consumption during a gap is not spread."""
    readings = _in_order(channel)
    instants, lines = readings["instant"].to_numpy(), readings["line"].to_numpy()
    if len(readings) < 2:
        return pd.DataFrame({"start": instants, "interval_minutes": 60, "load_mw": np.nan, "line": lines})[:0]
    uses = _uses(readings, findings) * LOAD_UNITS[channel.unit or "MWh"]
    if minutes := channel.settings.interval_minutes:
        starts, uses = _between_edges(readings, uses, minutes * 60, findings)
        lengths = np.full(len(starts), minutes)
        lines = lines[np.searchsorted(instants, starts).clip(max=len(lines) - 1)]
    else:
        lengths = lengths_minutes(readings, replace(channel, ends=False), None)
        warn_if_off_grid(readings, lengths, findings)
        starts, lengths, lines = instants[:-1], lengths[:-1], lines[:-1]
        uses[np.diff(instants) != lengths * 60] = np.nan
    return pd.DataFrame({"start": starts, "interval_minutes": lengths, "load_mw": uses * 60 / lengths, "line": lines})


def _in_order(channel: Channel) -> pd.DataFrame:
    """Sort the readings by time, and drop the dips that occur when a logger briefly loses its meter."""
    readings = channel.readings.dropna(subset="value").sort_values("instant", kind="stable")
    readings = readings.drop_duplicates("instant", keep="first" if channel.settings.duplicates == "first" else "last")
    values = readings["value"]
    live = values.where(values != 0)
    is_dip = (values == 0) & (live.bfill() >= live.ffill())
    is_dip |= (values < values.shift(1)) & (values.shift(-1) >= values.shift(1))
    return readings[~is_dip.to_numpy()]


def _moves(channels: list[Channel]) -> tuple[int, int, int]:
    """Count the rises, the falls, and the falls that do not go to about zero."""
    rises = falls = odd_falls = 0
    for channel in channels:
        values = channel.readings["value"].to_numpy()[np.argsort(channel.readings["instant"].to_numpy(), kind="stable")]
        values = values[~np.isnan(values)]
        steps = np.diff(values)
        rises, falls = rises + (steps > 0).sum(), falls + (steps < 0).sum()
        odd_falls += ((steps < 0) & (np.abs(values[1:]) > _RESET_SHARE * values[:-1])).sum()
    return rises, falls, odd_falls


def _is_total(channels: list[Channel], rises: int, falls: int, odd_falls: int) -> bool:
    instants = [channel.readings["instant"] for channel in channels]
    is_long = max(map(pd.Series.max, instants)) - min(map(pd.Series.min, instants)) >= _SHORTEST_SPAN_SECONDS
    is_named = bool(REGISTER.search(f"{channels[0].column.text} {channels[0].term.label}"))
    is_enough = rises >= _MIN_RISES and (is_long or (is_named and not falls))
    return is_enough and rises >= _RISES_PER_FALL * falls and odd_falls <= rises // 50


def _is_plainly_total(channel: Channel, moves: tuple[int, int, int]) -> bool:
    """Return True if both name and values show a running total. No release has read such a column as load."""
    return bool(REGISTER.search(channel.column.name)) and moves[0] >= _PLAIN_RISES and not moves[1]


def _ask_if_too_short(channels: list[Channel], moves: tuple[int, int, int], findings: Findings) -> None:
    """Ask about a few hours of energy that never falls, which may be a running total or a morning's load."""
    first, (rises, falls, _) = channels[0], moves
    if first.is_energy and rises >= _MIN_RISES and not falls and not _is_straight(channels):
        findings.file_name = first.file_name
        problem = f"{quoted(first.term.label)} only rises, but for too few hours to show if it is a running total."
        findings.ask("running_total_unclear", Question(problem, _TOTAL_OR_NOT))


def _report_missing_unit(
    first: Channel, channels: list[Channel], moves: tuple[int, int, int], findings: Findings
) -> None:
    """Report a running total that has no unit of energy, and so cannot be converted."""
    rises, falls, _ = moves
    if falls * 100 > rises and not first.settings.running_total and (first.unit or first.column.name == "load"):
        return  # This is a daily sawtooth in a unit of power.
    fixes = [Fix({"unit": unit, "running_total": True}, f"if it counts {unit}") for unit in ("kWh", "Wh", "MWh")]
    fixes.append(_TOTAL_OR_NOT[1])
    lack = f"{first.unit} is not a unit of energy" if first.unit else "it has no unit"
    question = Question(f"{quoted(first.term.label)} keeps rising, like a meter's running total, but {lack}.", fixes)
    if first.settings.running_total or _is_plainly_total(first, moves):
        raise question
    if first.settings.sense_check:
        findings.implausible("running_total_without_unit", question, serious=not _is_straight(channels))


def _is_straight(channels: list[Channel]) -> bool:
    return all(np.ptp(np.diff(channel.readings["value"])) < 1e-9 for channel in channels if len(channel.readings) > 1)


def _uses(readings: pd.DataFrame, findings: Findings) -> np.ndarray:
    """Return the rise between readings, or NaN where the meter was replaced, or reset at an unknown value."""
    values = readings["value"].to_numpy()
    uses, before, after = np.diff(values), values[:-1], values[1:]
    spans = np.diff(readings["instant"].to_numpy())
    large = (np.quantile((uses / spans)[uses > 0], 0.9, method="lower") if (uses > 0).any() else 0) * spans
    rolled = 10 ** np.ceil(np.log10(np.maximum(before, 1))) - before + after
    is_daily = (uses < 0).sum() > 1 and (uses < 0).mean() > 0.002  # A daily counter nears a power of ten by chance.
    restarted = np.where((after > 0) & (after <= _USUAL_STEPS * large), after, np.nan)
    corrected = np.where((rolled <= _USUAL_STEPS * large) & (not is_daily), rolled, restarted)
    is_odd = (uses < 0) | (uses > _JUMP_STEPS * large)
    if is_odd.any():
        findings.assume(
            f"The running total is reset, rolls over or jumps {is_odd.sum():,} time(s), first at "
            f"{shown(readings['wall'].iloc[is_odd.argmax() + 1])}. Where that hides the consumption, there is a gap."
        )
    return np.where(uses < 0, corrected, np.where(is_odd, np.nan, uses))


def _between_edges(
    readings: pd.DataFrame, uses: np.ndarray, step: int, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Return the start and consumption of each grid interval, by linear interpolation between nearby readings."""
    instants, walls = readings["instant"].to_numpy(), readings["wall"].to_numpy()
    if (is_off := walls % step != 0).any():
        findings.assume(
            f"The total is interpolated onto the grid; the first timestamp off it is {shown(walls[is_off.argmax()])}."
        )
    floors = np.unique(instants - walls % step)
    starts = np.union1d(floors, floors + step)
    starts = starts[(starts >= instants[0]) & (starts + step <= instants[-1])]
    is_unknown = np.isnan(uses) | (np.diff(instants) >= 2 * step)

    def rise(amounts: np.ndarray) -> np.ndarray:
        total = np.append(0, np.cumsum(amounts))
        return np.interp(starts + step, instants, total) - np.interp(starts, instants, total)

    return starts, np.where(rise(is_unknown) > 0, np.nan, rise(np.nan_to_num(uses)))
