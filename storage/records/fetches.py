"""The log of what each source was asked for, so that runs fetch only what is new and a backfill can resume."""

from dataclasses import dataclass
from datetime import date

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.data.input_kinds import InputKind
from storage.files.parquet import Rows
from storage.store import SiteStore
from storage.tables import FETCHES

_FAILED = "failed"  # the `source_id` of a request for recent rows that no source answered


@dataclass(frozen=True)
class FetchLog:
    """The log of one input series of one site."""

    store: SiteStore
    series: InputKind
    last_asked: pd.Timestamp | None  # the time of the latest run that asked for recent rows
    last_failed: bool
    _months: pa.Table  # the rows for finished months

    @classmethod
    def read(cls, store: SiteStore, series: InputKind, since: pd.Timestamp | None = None) -> "FetchLog":
        stored = store.arrow_versions(FETCHES, since)
        stored = stored.filter(pc.equal(stored["series"], series))
        is_request = stored["finished_month"].is_null()
        requests, months = stored.filter(is_request), stored.filter(pc.invert(is_request))
        if not len(requests):
            return cls(store, series, None, False, months)
        last = requests.sort_by("asked_as_of").slice(len(requests) - 1).to_pylist()[0]
        return cls(store, series, pd.Timestamp(last["asked_as_of"]), last["source_id"] == _FAILED, months)

    def months_fetched(self, source_id: str) -> dict[date, pd.Timestamp]:
        """Return when each finished month was fetched from this source, unless another has replaced its rows since."""
        rows = {row["finished_month"]: row for row in self._months.to_pylist()}.values()
        return {
            row["finished_month"]: pd.Timestamp(row["asked_as_of"]) for row in rows if row["source_id"] == source_id
        }

    def record_months(self, source_id: str, months: list[date], as_of: pd.Timestamp) -> None:
        self.store.append(FETCHES, [self._row(as_of, source_id, month) for month in months])

    def request_rows(self, as_of: pd.Timestamp, *, failed: bool) -> Rows:
        """Return the row that logs a request for recent rows. A replay of a time that is already logged adds none."""
        is_logged = self.last_asked is not None and (self.last_asked, failed) >= (as_of, self.last_failed)
        return [] if is_logged else [self._row(as_of, _FAILED if failed else "", None)]

    def _row(self, as_of: pd.Timestamp, source_id: str, month: date | None) -> dict[str, object]:
        times = {"asked_as_of": as_of, "written_at": pd.Timestamp.now("UTC")}
        return {"series": self.series, "source_id": source_id, "finished_month": month, **times}
