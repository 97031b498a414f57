"""The `alerts` table: one row for each fault, from its opening to its clearing."""

from dataclasses import asdict, dataclass, fields

import pandas as pd

from storage.store import SiteStore
from storage.tables import ALERTS


@dataclass(frozen=True)
class Alert:
    alert_id: str
    code: str
    subject: str
    severity: str
    message: str
    opened_at: pd.Timestamp
    resolved_at: pd.Timestamp | None = None
    notices_due: bool = True
    opening_sent_to: tuple[str, ...] = ()
    clearing_sent_to: tuple[str, ...] = ()


def read_alerts(store: SiteStore) -> list[Alert]:
    """The site's alerts, oldest first."""
    if not store.files(ALERTS):
        return []
    rows = store.current(ALERTS)[[field.name for field in fields(Alert)]].to_dict("records")
    for row in rows:
        row["resolved_at"] = None if pd.isna(row["resolved_at"]) else row["resolved_at"]
        row["opening_sent_to"], row["clearing_sent_to"] = tuple(row["opening_sent_to"]), tuple(row["clearing_sent_to"])
    return [Alert(**row) for row in rows]


def write_alerts(store: SiteStore, alerts: list[Alert]) -> None:
    if alerts:
        store.append(ALERTS, as_frame(alerts).assign(written_at=pd.Timestamp.now("UTC")))


def as_frame(alerts: list[Alert]) -> pd.DataFrame:
    frame = pd.DataFrame([asdict(alert) for alert in alerts], columns=[field.name for field in fields(Alert)])
    return frame.assign(**{name: pd.to_datetime(frame[name], utc=True) for name in ("opened_at", "resolved_at")})
