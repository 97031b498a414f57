"""Decide when a part of a sum is missing, so that the sum is a gap, and when the part did not exist.

Times are the starts of intervals in seconds since 1970, in ascending order.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from loadfc.io.cells.stamps import DAY_SECONDS
from loadfc.io.errors import Fix
from loadfc.io.findings import Findings
from loadfc.io.options import ReadOptions

_LONGEST_ABSENCE = 7 * DAY_SECONDS  # A part that is absent for longer at the start or the end did not exist then.
_RECENT = 30 * DAY_SECONDS  # A lasting fall in the number of summed rows is reported for this long.
_WEEK_SECONDS = 7 * DAY_SECONDS
_MIN_WEEKLY_INTERVALS = 3  # Shorter absences recur by chance.
_STEADY_QUANTILES = (0.2, 0.8)  # A day has a steady number of rows per interval if these are equal.


@dataclass(frozen=True)
class Absences:
    """Finds the gaps in one sum, and warns about the parts that have stopped."""

    times: np.ndarray
    settings: ReadOptions
    timezone: str
    findings: Findings

    def due(self, name: str, own: np.ndarray, others: list[np.ndarray], *, from_first: bool) -> np.ndarray:
        """Mark the times at which a part must have a value. `own` and `others` are the times that parts have values.

        A part that stops where another starts was replaced by it, as at a change of meter.
        """
        times, first, last = self.times, own[0], own[-1]
        is_new = from_first or first - times[0] >= _LONGEST_ABSENCE
        is_new |= any(self._follows(other[-1], first) for other in others)
        is_replaced = any(self._follows(last, other[0]) for other in others)
        if not is_replaced:
            self._report(f"{name} has no value after {self._shown(last)}.", last)
        return (times >= (first if is_new else times[0])) & (times < last + (1 if is_replaced else _LONGEST_ABSENCE))

    def too_few(self, counts: np.ndarray, meters: pd.DataFrame) -> np.ndarray:
        """Mark the times for which fewer rows are summed than before, unless a meter has closed or keeps such hours.

        `meters` has the `time` of each summed row, and the `meter` that its label or its file's name identifies.
        """
        times, is_short = self.times, np.zeros(len(counts), bool)
        if len(times) < 2:
            return is_short
        firsts, lasts = np.sort(meters.groupby("meter")["time"].agg(["min", "max"]).to_numpy().T)
        in_service = np.searchsorted(firsts, times, "right") - np.searchsorted(lasts, times)
        # Without names, a meter that returns cannot be told from another that joins.
        are_named, latest = not meters.duplicated().any(), None
        day_rows = max(round(DAY_SECONDS / np.median(np.diff(times))), 2)
        before = _last_steady(counts, day_rows)
        is_brief, end = is_short.copy(), 0
        for start in map(int, np.flatnonzero(counts < before)):
            if start < end:
                continue
            is_whole = counts[start:] >= before[start]
            end = start + int(is_whole.argmax() if is_whole.any() else len(is_whole))
            last = times[max(start - 1, 0)]
            is_unexplained = not are_named and 0 < start < end < len(times)
            if end == len(times) and times[-1] - last < _RECENT:
                latest = start
            if times[end - 1] - last < _LONGEST_ABSENCE:
                is_brief[start:end] = True
            elif (counts < in_service)[start:end].all() or (is_unexplained and times[end - 1] - last < _RECENT):
                is_short[start:end] = True
            else:  # A meter has closed. Any of the others may still be late.
                if is_unexplained:
                    self._report_dip(last, times[end])
                end = start + day_rows
        is_weekly = _recurs_weekly(times, is_brief)
        if is_weekly.any():
            self.findings.assume("A meter whose rows are absent at the same hours each week used nothing then.")
        if latest is not None and not is_weekly[-1]:
            last = times[max(latest - 1, *np.flatnonzero(is_weekly)[-1:], 0)]
            self._report(
                f"{before[latest]:.0f} values were summed for each time, but fewer after {self._shown(last)}.", last
            )
        return is_short | (is_brief & ~is_weekly)

    def _report_dip(self, last: int, again: int) -> None:
        if self.settings.sense_check:
            span = f"between {self._shown(last)} and {self._shown(again)}"
            problem = f"Fewer values are summed {span} than before and after. What is missing counts as zero."
            fixes = [Fix({"sense_check": False}, "if one meter closed and another opened")]
            self.findings.warn("load_part_ended", problem, fixes, "If not, supply the missing readings.")

    def _follows(self, last: int, first: int) -> bool:
        """Return True if `first` is within a day after `last`, or if no part has a row between them."""
        between = np.searchsorted(self.times, first) - np.searchsorted(self.times, last, "right")
        return bool(last < first and (first - last <= DAY_SECONDS or not between))

    def _report(self, problem: str, last: int) -> None:
        late_seconds, delay = self.times[-1] - last, self.settings.delay
        if late_seconds >= _LONGEST_ABSENCE:
            if self.settings.sense_check:
                fixes = [Fix({"sense_check": False}, "if it has closed")]
                problem = f"{problem} The sum goes on without what is missing."
                self.findings.warn("load_part_ended", problem, fixes, "If not, fix its readings.")
        elif late_seconds >= DAY_SECONDS + (delay.total_seconds() if delay else 0):
            remedy = "Supply the missing readings. If they are always this late, raise `delay`."
            self.findings.warn("load_part_late", f"{problem} The later load is left out.", [], remedy)
        elif late_seconds:
            self.findings.note(f"{problem} The later load is left out.")

    def _shown(self, time: int) -> str:
        return f"{pd.Timestamp(time, unit='s', tz=self.timezone):%Y-%m-%d %H:%M}"


def _last_steady(counts: np.ndarray, day_rows: int) -> np.ndarray:
    """Return, for each time, the count on the last day on which it was steady."""
    days = pd.Series(counts).rolling(day_rows)
    low, high = (days.quantile(share, interpolation="nearest").to_numpy() for share in _STEADY_QUANTILES)
    return pd.Series(np.where(low == high, low, np.nan)).ffill().bfill(limit=day_rows).to_numpy()


def _recurs_weekly(times: np.ndarray, is_absent: np.ndarray) -> np.ndarray:
    """Mark the stretches that are also absent in two of the four nearest weeks, as where an export omits zeros."""
    weeks = sum(np.isin(times + shift * _WEEK_SECONDS, times[is_absent]) for shift in (-2, -1, 1, 2))
    recurs = is_absent & (weeks >= 2)
    stretches = np.cumsum(np.diff(recurs, prepend=False))
    return recurs & (np.bincount(stretches)[stretches] >= _MIN_WEEKLY_INTERVALS)


def longest_run_seconds(times: np.ndarray, is_there: np.ndarray) -> int:
    """Return the length of the longest stretch in which a part has every value."""
    edges = np.flatnonzero(np.diff(is_there, prepend=False, append=False))
    ends = np.append(times[1:], times[-1])
    return int((ends[edges[1::2] - 1] - times[edges[::2]]).max(initial=0))
