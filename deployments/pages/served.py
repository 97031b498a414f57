"""The sites and totals that the live page and the HTTP API show. They follow the settings without a restart."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from loadfc.errors import LoadfcError
from storage.files.layout import is_settled, modified_ns
from storage.records.meters import meters_folder
from storage.store import Store
from storage.tables import ALERTS, CONTRACTS, DELIVERIES, OVERRIDES
from tasks.report.site_state import SiteState, Subject, read_state, subjects_of
from tasks.settings.settings import Settings
from tasks.settings.settings_file import read_settings


class Served:
    def __init__(self, config: Path, sites: list[str] | None) -> None:
        self._config, self._sites = config, sites
        self._changed_ns: list[int] = []
        self.settings: Settings | None = None  # the last valid ones
        self.subjects: dict[str, Subject] = {}
        self.fault: str | None = None  # the error in the current settings

    def refresh(self) -> None:
        """Read the settings if they or the contracts have changed. After a bad edit, the earlier ones stay in use."""
        contracts = [meters_folder(self.settings.store, CONTRACTS)] if self.settings else []
        changed_ns = [*map(modified_ns, [self._config, *contracts])]
        if self.settings and changed_ns == self._changed_ns:
            return
        self._changed_ns, self.fault = changed_ns if is_settled(max(changed_ns)) else [], None
        try:
            settings = read_settings(self._config)
            settings.check_served_store((self.settings or settings).store)
            served = self._sites and set(self._sites)
            totals = [total.name for total in settings.totals.values() if served and served.intersection(total.sites)]
            subjects = subjects_of(settings, Store(settings.store.resolve()), self._sites and [*self._sites, *totals])
        except LoadfcError as error:
            self.fault = str(error)
            return
        self.settings, self.subjects = settings, {subject.name: subject for subject in subjects}


@dataclass(frozen=True)
class KeptState:
    """A state that needs no new read until its files change or its time is up."""

    state: SiteState
    changed_ns: int | None  # when its files had last changed; None forces another read

    @classmethod
    def read(cls, subject: Subject, changed_ns: int) -> "KeptState":
        settled = is_settled(changed_ns)
        state = read_state(subject, pd.Timestamp.now("UTC").floor("s"), is_served=True)
        # The cause of an error, such as a permission, can be fixed without changing any folder's time stamp.
        return cls(state, changed_ns if settled and not state.errors else None)

    def is_current(self, subject: Subject, changed_ns: int, now_seconds: float) -> bool:
        is_unchanged = self.changed_ns == changed_ns and self.state.subject == subject
        return is_unchanged and now_seconds < self.state.valid_until.timestamp()


def state_changed_ns(subject: Subject) -> int:
    """Return when the tables behind the subject's state last changed."""
    return max(map(subject.store.changed_ns, (subject.table, subject.daily_table, ALERTS, DELIVERIES, OVERRIDES)))
