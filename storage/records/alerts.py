"""The `alerts` table: one row for each fault, from when it opens until it clears."""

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
    causes: frozenset[str] | None = frozenset()  # every cause since it opened; None if an older release stored it
    settings_id: str | None = None  # of the settings file whose run last found the fault
    run_id: str | None = None  # of the run that opened it

    @property
    def is_open(self) -> bool:
        return self.resolved_at is None


_FIELDS = tuple(field.name for field in fields(Alert))


def read_alerts(store: SiteStore) -> list[Alert]:
    """Return the newest version of each of the site's alerts, oldest alert first."""
    if not store.files(ALERTS):
        return []
    newest = {row["alert_id"]: row for row in store.arrow_versions(ALERTS, None, _FIELDS).to_pylist()}
    for row in newest.values():
        del row["written_at"]
        row |= {name: row[name] and pd.Timestamp(row[name]) for name in ("opened_at", "resolved_at")}
        row |= {name: tuple(row[name]) for name in ("opening_sent_to", "clearing_sent_to")}
        row["causes"] = None if row["causes"] is None else frozenset(row["causes"].split())
    alerts = [Alert(**row) for row in newest.values()]
    return sorted(alerts, key=lambda alert: (alert.opened_at, alert.is_open))


def write_alerts(store: SiteStore, alerts: list[Alert]) -> None:
    rows = [asdict(alert) | {"written_at": pd.Timestamp.now("UTC")} for alert in alerts]
    for row in rows:
        row["causes"] = None if row["causes"] is None else " ".join(sorted(row["causes"]))
    store.append(ALERTS, rows)
