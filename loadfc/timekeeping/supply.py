"""The delivery days on which a site is supplied. Only on those is it forecast, delivered and counted in totals."""

from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd

from loadfc.numerics.arrays import Bools

Span = tuple[date, date]  # the first and the last day; `date.min` and `date.max` leave it open


@dataclass(frozen=True)
class Supply:
    """A set of days, held as spans in time order that neither overlap nor touch. Ask it with `day in supply`."""

    spans: tuple[Span, ...] = ((date.min, date.max),)

    @classmethod
    def of(cls, spans: Iterable[Span]) -> "Supply":
        """Return the union of any spans."""
        merged: list[Span] = []
        for first, last in sorted(span for span in spans if span[0] <= span[1]):
            if merged and (first - merged[-1][1]).days <= 1:
                merged[-1] = (merged[-1][0], max(last, merged[-1][1]))
            else:
                merged.append((first, last))
        return cls(tuple(merged))

    def __contains__(self, day: date) -> bool:
        return any(first <= day <= last for first, last in self.spans)

    def between(self, start: date | None, end: date | None) -> "Supply":
        """Return the days from `start` to `end`, inclusive."""
        return Supply.of((max(first, start or first), min(last, end or last)) for first, last in self.spans)

    def within(self, first_day: date, days: int) -> bool:
        """Return True if any of this many days from `first_day` on is supplied."""
        return bool(self.between(first_day, first_day + timedelta(days=days - 1)).spans)

    def mask(self, dates: Iterable[date]) -> Bools:
        """Return which of these days are supplied."""
        days = np.asarray(dates, "datetime64[D]")[:, None]
        firsts, lasts = np.array(self.spans, "datetime64[D]").reshape(-1, 2).T
        return np.asarray(((firsts <= days) & (days <= lasts)).any(axis=1))

    def keep(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Keep the rows whose `target_date` is supplied."""
        is_supplied = self.mask(rows["target_date"])
        return rows if is_supplied.all() else rows[is_supplied].reset_index(drop=True)

    def gap_text(self, day: date) -> str:
        """Describe the gap around a day that is not supplied, such as "not supplied after 2026-12-31"."""
        after = [f" after {last}" for _, last in self.spans if last < day][-1:]
        before = [f" before {first}" for first, _ in self.spans if first > day][:1]
        return "not supplied" + (" and".join(after + before) or " on any day")
