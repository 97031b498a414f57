"""Convert a channel's readings to the mean power in each interval."""

import numpy as np
import pandas as pd

from loadfc.data.spacing import STEPS_MINUTES, interval_minutes
from loadfc.io.cells.units import LOAD_UNITS
from loadfc.io.errors import Fix, Question
from loadfc.io.findings import Findings
from loadfc.io.layouts.clock_changes import shown
from loadfc.io.layouts.values import onto_grid
from loadfc.io.series.channels import Channel

_REGULAR_SHARE = 0.9
_MIN_STEPS = 6


def mean_power(channel: Channel, siblings: list[Channel], lone_minutes: int | None, findings: Findings) -> pd.DataFrame:
    """Return `start` (seconds), `interval_minutes`, `load_mw` and `line`. A single reading lasts `lone_minutes`."""
    readings, set_minutes = channel.readings, channel.settings.interval_minutes
    if set_minutes:
        return _on_set_grid(channel, set_minutes, findings)
    if "minutes" in readings:
        lengths = readings["minutes"].to_numpy()
    elif _is_sparser(readings):
        row_minutes = _regular_minutes(readings["instant"].to_numpy())
        readings = readings.dropna(subset="value")
        lengths = lengths_minutes(readings, channel, lone_minutes)
        findings.infer(
            "inferred_interval",
            f"Each value is taken to cover {lengths[0]} minutes, including the empty rows next to it.",
            [Fix({"interval": f"{lengths[0]}min"}, "if so"), Fix({"interval": f"{row_minutes}min"}, "if not")],
        )
    elif not siblings or _regular_minutes(readings["instant"].to_numpy()):
        lengths = lengths_minutes(readings, channel, lone_minutes)
    else:  # One tariff's rows may be too few to show the step.
        every = pd.concat([sibling.readings for sibling in (channel, *siblings)])
        lengths = lengths_minutes(every, channel, lone_minutes)[: len(readings)]
    warn_if_off_grid(readings, lengths, findings)
    return _rows(channel, readings, readings["instant"].to_numpy(), lengths, lengths)


def lengths_minutes(readings: pd.DataFrame, channel: Channel, lone_minutes: int | None) -> np.ndarray:
    """Infer the length of each reading's interval from the steps between timestamps."""
    minutes, firsts, places = np.unique(readings["instant"].to_numpy() // 60, return_index=True, return_inverse=True)
    if len(minutes) == 1:
        if lone_minutes is None:
            fixes = [Fix({"interval": f"{length}min"}) for length in (15, 30, 60)]
            raise Question("One reading does not show how long its interval is.", fixes)
        return np.full(len(readings), lone_minutes)
    lengths, steps = interval_minutes(minutes, channel.ends), np.diff(minutes)
    if not lengths.any():
        usual = np.median(steps)
        problem = f"The readings are mostly {usual:,.0f} minutes apart, which does not divide an hour."
        if usual < 90:
            raise Question(problem, [Fix({"interval": "15min" if usual < 15 else "1h"}, "to put them on that grid")])
        remedy = "Export hourly or finer readings; or if the time of day has a column, name it in `columns`."
        raise Question(problem, [], remedy)
    overlaps = steps < (lengths[1:] if channel.ends else lengths[:-1])
    if overlaps.any():
        place = overlaps.argmax() + 1
        stray = readings.iloc[firsts[place]]
        raise Question(
            f"{shown(int(stray['wall']))} is out of step with readings {lengths[place]} minutes apart.",
            [Fix({"interval": f"{lengths[place]}min"}, "to merge the readings within each interval")],
            "Or correct the timestamp.",
            line=int(stray["line"]),
        )
    return lengths[places]


def warn_if_off_grid(readings: pd.DataFrame, lengths: np.ndarray, findings: Findings) -> None:
    """Warn about timestamps off the clock's grid, which forecasting would otherwise move silently."""
    is_off = readings["wall"].to_numpy() % (lengths * 60) != 0
    if is_off.any():
        first, length = readings.iloc[is_off.argmax()], lengths[is_off.argmax()]
        problem = f"{shown(int(first['wall']))} is the first timestamp that is off the clock's {length}-minute grid."
        fix = Fix({"interval": f"{length}min"}, "to move such timestamps onto it")
        findings.warn("timestamps_off_grid", problem, [fix], line=int(first["line"]))


def _regular_minutes(instants: np.ndarray) -> int | None:
    """Return the step between nearly all timestamps, or None if they are irregular."""
    steps = np.diff(np.unique((instants + 30) // 60))
    if len(steps) < _MIN_STEPS:
        return None
    usual = int(np.median(steps))
    return usual if usual in STEPS_MINUTES and (steps == usual).mean() >= _REGULAR_SHARE else None


def _is_sparser(readings: pd.DataFrame) -> bool:
    """Return True if values are less frequent than rows, as for an hourly column in a 15-minute table."""
    is_filled, instants = readings["value"].notna().to_numpy(), readings["instant"].to_numpy()
    return is_filled.mean() < 0.6 and (_regular_minutes(instants[is_filled]) or 0) > (_regular_minutes(instants) or 60)


def _on_set_grid(channel: Channel, minutes: int, findings: Findings) -> pd.DataFrame:
    """Move readings onto the `interval` grid. Those that share an interval are merged by `duplicates` or by unit."""
    readings, rule = channel.readings, channel.settings.duplicates
    if _is_sparser(readings):
        readings = readings.dropna(subset="value")
    instants, walls = readings["instant"].to_numpy(), readings["wall"].to_numpy()
    shifts = onto_grid(walls, readings["line"].to_numpy(), channel.settings, channel.ends, findings) - walls
    lengths = np.full(len(readings), minutes)
    if rule not in (None, "mean") or not shifts.any():
        return _rows(channel, readings, instants + shifts, lengths, lengths)
    own = readings["minutes"].to_numpy() if "minutes" in readings else _regular_minutes(instants)
    is_finer = own is not None and bool(np.all(own < minutes))
    rows = _rows(channel, readings, instants + shifts, lengths, own if is_finer else lengths)
    if rule and is_finer and channel.is_energy:
        reading = "Finer readings of energy are each turned into power before their mean is taken."
        findings.infer("inferred_mean_power", reading, [], "Remove `duplicates`, which `interval` does not need.")
    if rule or readings.dropna().drop_duplicates(["instant", "value"]).duplicated("instant").any():
        return rows  # `duplicates` resolves two values for one instant later.
    rows = rows[~readings.duplicated(["instant", "value"]).to_numpy()]
    groups = rows.groupby([name for name in ("start", "issued") if name in rows], sort=False)
    merged = groups["load_mw"].sum(min_count=1) if channel.is_energy and not is_finer else groups["load_mw"].mean()
    return groups.first().assign(load_mw=merged).reset_index()


def _rows(
    channel: Channel,
    readings: pd.DataFrame,
    stamps: np.ndarray,
    lengths: np.ndarray,
    measured_minutes: np.ndarray | int | None,
) -> pd.DataFrame:
    load_mw = readings["value"].to_numpy() * LOAD_UNITS[channel.unit or "MW"]
    if channel.is_energy:
        load_mw = load_mw * (60 / np.asarray(measured_minutes))
    rows = {"start": stamps - channel.ends * lengths * 60, "interval_minutes": lengths, "load_mw": load_mw}
    return pd.DataFrame(rows | {name: readings[name].to_numpy() for name in ("line", "issued") if name in readings})
