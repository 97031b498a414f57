"""Which past months of a feed must be asked for: those never fetched, those with gaps, and those not yet final."""

import hashlib
from dataclasses import dataclass
from datetime import date, timedelta
from itertools import groupby

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.timekeeping.clock import local_dates
from storage.records.fetches import FetchLog
from storage.records.inputs import read_series
from tasks.run.context import SiteRun
from tasks.sources.base import Source

_LATEST_PUBLICATION = timedelta(days=90)  # until then, daily runs look whether a gap has been filled
_PROVISIONAL_FOR = timedelta(days=7)  # how long a month that is not yet final is left alone

Block = list[date]  # the first days of the months that one request fetches, in order


@dataclass(frozen=True)
class FeedHistory:
    run: SiteRun
    series: InputKind
    source: Source
    log: FetchLog

    @property
    def unsettled_from(self) -> date:
        """The first day of the oldest month that may still get new rows or corrections."""
        lag = self.source.known_after(self.series) + timedelta(days=self.source.revision_days + 1)
        return (self.run.now() - lag).date().replace(day=1)

    def missing_blocks(self, first_day: date, last_day: date, *, any_gap: bool = False) -> list[Block]:
        """Return the months to request, newest first, because those matter most if the fetch is cut short.

        A month with a gap is requested again while it is recent, or at any age with `any_gap`.
        """
        today = self.run.now().date()
        months = [start.date() for start in pd.date_range(first_day.replace(day=1), min(last_day, today), freq="MS")]
        fetched = self.log.months_fetched(self._source_id)
        gapped = self._months_with_gaps(first_day if any_gap else today - _LATEST_PUBLICATION)
        wanted = [month for month in months if month in gapped or not self._is_final(month, fetched.get(month))]
        size = self.source.months_per_request
        blocks = groupby(wanted, lambda month: (month.year, (month.month - 1) // size))
        return [list(block) for _, block in blocks][::-1]

    def days_of(self, block: Block) -> tuple[date, date]:
        """The first and the last day to ask for."""
        return block[0], min(_last_day(block[-1]), self.run.now().date())

    def record(self, block: Block, rows: pd.DataFrame, *, warned: bool) -> None:
        """Log the block's settled months as fetched. An empty month stays due if it is recent or the feed warned."""
        now, kind = self.run.now(), kind_of(self.series)
        days = rows[kind.time_column] if kind.by_date else local_dates(rows[kind.time_column], self.run.site.timezone)
        filled = set(np.unique(days.to_numpy("datetime64[M]")).tolist())
        finished = [
            month
            for month in block
            if month < self.unsettled_from
            and (month in filled or (not warned and now.date() - _last_day(month) > _LATEST_PUBLICATION))
        ]
        self.log.record_months(self._source_id, finished, now)

    def _is_final(self, month: date, fetched_at: pd.Timestamp | None) -> bool:
        if fetched_at is None:
            return False
        now, final_from = self.run.now(), _last_day(month) + timedelta(days=self.source.final_after_days)
        if not self.source.final_after_days or self.run.site.instant(fetched_at).date() >= final_from:
            return True
        return now.date() < final_from and now - fetched_at < _PROVISIONAL_FOR

    def _months_with_gaps(self, since: date) -> set[date]:
        """Only load is checked. Other series have no fixed interval, and a gap in them hardly affects a forecast."""
        if not kind_of(self.series).required:
            return set()
        # From well before, so that a gap across `since` shows.
        stored = read_series(self.run.store, self.series, self.run.site.at(since - _LATEST_PUBLICATION))
        stored = stored.drop_duplicates("interval_start", keep="last").dropna(subset="load_mw")
        stored = stored.sort_values("interval_start")
        ends, next_starts = kind_of(self.series).complete_at(stored, "UTC"), stored["interval_start"].shift(-1)
        broken, zone = next_starts > ends, self.run.site.timezone
        firsts, lasts = local_dates(ends[broken], zone), local_dates(next_starts[broken] - timedelta(seconds=1), zone)
        return {
            month.date()
            for first, last in set(zip(firsts, lasts, strict=True))
            for month in pd.date_range(first.replace(day=1), last, freq="MS")
            if _last_day(month.date()) >= since
        }

    @property
    def _source_id(self) -> str:
        # A new key does not make it another source. A longer horizon needs archived forecasts of longer leads.
        settings = self.source.model_dump(exclude={"api_key", "stale_after"})
        reach = self.run.site.lead_days if kind_of(self.series).is_issued else 0
        return hashlib.sha256(repr((settings, self.run.site.timezone, reach)).encode()).hexdigest()[:12]


def _last_day(month: date) -> date:
    return (pd.Timestamp(month) + pd.offsets.MonthEnd()).date()
