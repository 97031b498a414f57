"""The `alerts` table: one row for each fault, from when it opens until it clears."""

from dataclasses import asdict, dataclass
from typing import NamedTuple

import pandas as pd

from storage.store import SiteStore
from storage.tables import ALERTS


class Acknowledgement(NamedTuple):
    at: pd.Timestamp
    by: str
    reason: str
    until: pd.Timestamp | None = None  # None means until the alert clears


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
    acknowledgement: Acknowledgement | None = None  # removed if it ends while the alert is open

    @property
    def is_open(self) -> bool:
        return self.resolved_at is None


_ACKNOWLEDGEMENT_COLUMNS = tuple(f"acknowledged_{name}" for name in Acknowledgement._fields)
_TIMES = ("opened_at", "resolved_at", "acknowledged_at", "acknowledged_until")


def read_alerts(store: SiteStore) -> list[Alert]:
    """Return the newest version of each of the site's alerts, oldest alert first."""
    if not store.files(ALERTS):
        return []
    rows = store.arrow_versions(ALERTS, None, (*ALERTS.columns, *ALERTS.internal))
    newest = {row["alert_id"]: row for row in rows.to_pylist()}
    for row in newest.values():
        del row["written_at"]
        row |= {name: row[name] and pd.Timestamp(row[name]) for name in _TIMES}
        row |= {name: tuple(row[name]) for name in ("opening_sent_to", "clearing_sent_to")}
        row["causes"] = None if row["causes"] is None else frozenset(row["causes"].split())
        acknowledgement = Acknowledgement(*map(row.pop, _ACKNOWLEDGEMENT_COLUMNS))
        row["acknowledgement"] = acknowledgement if acknowledgement.at else None
    alerts = [Alert(**row) for row in newest.values()]
    return sorted(alerts, key=lambda alert: (alert.opened_at, alert.is_open))


def write_alerts(store: SiteStore, alerts: list[Alert]) -> None:
    rows = [asdict(alert) | {"written_at": pd.Timestamp.now("UTC")} for alert in alerts]
    for row in rows:
        row["causes"] = None if row["causes"] is None else " ".join(sorted(row["causes"]))
        row |= zip(_ACKNOWLEDGEMENT_COLUMNS, row.pop("acknowledgement") or (), strict=False)
    store.append(ALERTS, rows)
