"""What each source has been asked for, so that only what is new is fetched and a backfill can resume."""

from dataclasses import dataclass
from datetime import date

import pandas as pd

from loadfc.data.input_kinds import InputKind
from loadfc.timekeeping.clock import DATE
from storage.store import SiteStore
from storage.tables import FETCHES


@dataclass(frozen=True)
class FetchLog:
    store: SiteStore
    last_asked: dict[str, pd.Timestamp]  # by series: the time of the latest run that asked for its newest rows
    _months: dict[tuple[str, str, date], pd.Timestamp]  # by series, source and month: when it was last fetched

    @classmethod
    def read(cls, store: SiteStore, since: pd.Timestamp | None = None) -> "FetchLog":
        rows = store.versions(FETCHES, since)
        is_month = rows["finished_month"].notna().to_numpy()
        series, asked = rows["series"].array, rows["asked_as_of"].to_numpy(DATE)
        last_asked = {
            name: pd.Timestamp(asked[~is_month & (series == name)].max(), tz="UTC")
            for name in series[~is_month].unique()
        }
        months = [rows[name].array[is_month] for name in ("series", "source_id", "finished_month", "asked_as_of")]
        return cls(
            store,
            last_asked,
            {(name, source, pd.Timestamp(month).date()): at for name, source, month, at in zip(*months, strict=True)},
        )

    def month_fetched_at(self, series: InputKind, source_id: str, month: date) -> pd.Timestamp | None:
        return self._months.get((series, source_id, month))

    def note_asked(self, asked: list[InputKind], as_of: pd.Timestamp) -> None:
        news = [series for series in asked if series not in self.last_asked or self.last_asked[series] < as_of]
        self._add(as_of, series=news, source_id="", finished_month=None)

    def note_months(self, series: InputKind, source_id: str, months: list[date], as_of: pd.Timestamp) -> None:
        self._add(as_of, series=series, source_id=source_id, finished_month=months)

    def _add(self, as_of: pd.Timestamp, **columns: object) -> None:
        self.store.append(
            FETCHES, pd.DataFrame({**columns, "asked_as_of": as_of, "written_at": pd.Timestamp.now("UTC")})
        )
