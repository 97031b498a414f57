"""The `deliveries` table: one row for each attempt to deliver one site's forecast for one day."""

from dataclasses import dataclass
from datetime import date

import pandas as pd

from storage.store import SiteStore
from storage.tables import DELIVERIES


@dataclass(frozen=True)
class Attempts:
    """A summary of one delivery's attempts to send one day of one issue."""

    delivered_at: pd.Timestamp | None = None
    failures: int = 0
    last_error: str | None = None
    last_cause: str | None = None  # the code of the last attempt's error, or that it arrived late


def attempts_at(
    store: SiteStore, delivery_id: str, day: date, issued_at: pd.Timestamp, published_at: pd.Timestamp
) -> Attempts:
    """Only attempts since `published_at` count, because a total can be published again with the same issue time."""
    stored = store.arrow_versions(DELIVERIES, issued_at, ("delivery_id", "target_date", "result", "error", "causes"))
    rows = [
        row
        for row in stored.to_pylist()
        if (row["delivery_id"], row["target_date"]) == (delivery_id, day)
        and issued_at == row["issued_at"]
        and published_at <= row["attempted_at"]
    ]
    if not rows:
        return Attempts()
    delivered = [pd.Timestamp(row["attempted_at"]) for row in rows if row["result"] == "delivered"]
    return Attempts(min(delivered, default=None), len(rows) - len(delivered), rows[-1]["error"], rows[-1]["causes"])
