"""The `deliveries` table: one row for each attempt to deliver one site's day."""

from dataclasses import dataclass
from datetime import date

import pandas as pd

from storage.store import SiteStore
from storage.tables import DELIVERIES


@dataclass(frozen=True)
class Attempts:
    """All attempts at one day of one issue, by one delivery."""

    delivered_at: pd.Timestamp | None
    failures: int
    last_error: str | None


def attempts_at(
    store: SiteStore, delivery_id: str, day: date, issued_at: pd.Timestamp, published_at: pd.Timestamp
) -> Attempts:
    """Since it was published: a total may be stored again under one issue time, once it has all its sites."""
    rows = store.versions(DELIVERIES, issued_at, ("delivery_id", "target_date", "result", "error"))
    if rows.empty:
        return Attempts(None, 0, None)
    own = (rows["delivery_id"] == delivery_id) & (rows["target_date"] == pd.Timestamp(day))
    rows = rows[own & (rows["issued_at"] == issued_at) & (rows["attempted_at"] >= published_at)]
    failed = rows["result"] == "failed"
    last_error = rows["error"].iloc[-1] if len(rows) and failed.iloc[-1] else None
    return Attempts(min(rows["attempted_at"][~failed], default=None), int(failed.sum()), last_error)


def record_attempt(store: SiteStore, issues: dict[date, pd.Timestamp], error: str | None, **columns: str) -> None:
    """One attempt, at these days' issues. `columns` are the table's other texts."""
    rows = pd.DataFrame({"target_date": list(issues), "issued_at": [at.tz_convert("UTC") for at in issues.values()]})
    result = "failed" if error else "delivered"
    store.append(DELIVERIES, rows.assign(**columns, attempted_at=pd.Timestamp.now("UTC"), result=result, error=error))
