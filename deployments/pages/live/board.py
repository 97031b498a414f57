"""The live page's content: a card for each site, which is read again only if it may have changed."""

import json
import re
import time
from collections import deque
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import pandas as pd

from deployments.pages.day_so_far import MAX_SUMMED_SITES, day_so_far, summed_stores
from deployments.pages.html import name_pieces
from deployments.pages.live.forms import read_forms
from deployments.pages.served import KeptState, Served, state_changed_ns
from loadfc.errors import InputError
from storage.tables import ALERTS, LOAD_FLAGS, LOADS
from tasks.report.charts import Size
from tasks.report.escaping import split_code
from tasks.report.site_state import SiteState, Subject, credits_of, headline
from tasks.report.wording import day_text, span_text

_CHART_SIZE = Size(400, 190, density=2)
_BEFORE_UNIT = re.compile(" (?=[kMG]W)")
_SLICE_SECONDS = 0.5  # reading pauses after this long, so that partial results and charts are not held up
_MAX_TIME_WITHOUT_FORECAST = timedelta(minutes=135)  # two hourly intraday runs, and 15 minutes to finish


@dataclass
class _Entry:
    kept: KeptState
    card: dict[str, object]
    chart: bytes | None = None

    @property
    def state(self) -> SiteState:
        return self.kept.state


class Board:
    def __init__(self, config: Path, sites: list[str] | None) -> None:
        self._served = Served(config, sites)
        self._subjects: dict[str, Subject] = {}
        self._credits: dict[str, str | None] = {}
        self._entries: dict[str, _Entry] = {}
        self._waiting: deque[Subject] = deque()

    def read_some(self) -> tuple[str, bool]:
        """Read changed sites for a short time. Return the board as JSON, and whether all of them have been read."""
        if not self._waiting:
            self._read_settings()
            self._waiting.extend(self._changed())
        deadline = time.monotonic() + _SLICE_SECONDS
        while self._waiting and time.monotonic() < deadline:
            self._read(self._waiting.popleft())
        entries = [self._entries[name] for name in self._subjects if name in self._entries]
        entries.sort(key=lambda entry: entry.state.rank)
        board = {
            "headline": self._headline([entry.state for entry in entries]),
            "cards": [entry.card for entry in entries],
            "notes": [*map(split_code, self._notes())],
            "credits": [*self._credits.items()],
            "forms": read_forms(self._served.settings.store) if self._served.settings else {},
        }
        return json.dumps(board), not self._waiting

    def chart(self, name: str) -> bytes:
        if name not in self._entries:
            raise InputError(f"There is no site {name!r} on this page.")
        entry = self._entries[name]
        entry.chart = entry.chart or day_so_far(entry.state, _CHART_SIZE).png
        return entry.chart

    def _read_settings(self) -> None:
        self._served.refresh()
        if self._served.settings and self._served.subjects is not self._subjects:
            self._subjects = subjects = self._served.subjects
            self._credits = credits_of(self._served.settings, list(subjects.values()))
            self._entries = {
                name: own for name, own in self._entries.items() if own.state.subject == subjects.get(name)
            }

    def _changed(self) -> list[Subject]:
        """Return the subjects to read again. Those whose alerts changed last come first, as they matter most."""
        now = time.time()
        changed = [
            subject
            for name, subject in self._subjects.items()
            if (entry := self._entries.get(name)) is None
            or not entry.kept.is_current(subject, _last_change_ns(subject), now)
        ]
        return sorted(changed, key=lambda subject: -subject.store.changed_ns(ALERTS))

    def _read(self, subject: Subject) -> None:
        kept = KeptState.read(subject, changed_ns := _last_change_ns(subject))
        chart_version = f"{changed_ns} {kept.changed_ns} {kept.state.today.day}"
        self._entries[subject.name] = _Entry(kept, _card(kept.state) | {"chart": chart_version})

    def _headline(self, states: list[SiteState]) -> str:
        """Until every site has been read, the headline must not say that all is well."""
        if len(states) == len(self._subjects):
            return headline(states) if states else ""
        troubled = sum(state.needs_attention for state in states)
        so_far = f" Of those, {troubled:,} {'needs' if troubled == 1 else 'need'} attention." * bool(troubled)
        return f"Reading the store: {len(states):,} of {len(self._subjects):,} shown so far.{so_far}"

    def _notes(self) -> list[str]:
        notes = [self._served.fault] if self._served.fault else []
        if len(self._entries) < len(self._subjects):
            return notes
        if self._waiting:
            return [*notes, f"{len(self._waiting):,} sites have new data that is still being read."]
        issued = [entry.state.last_issued_at for entry in self._entries.values() if entry.state.last_issued_at]
        if issued and (idle := pd.Timestamp.now("UTC") - max(issued)) > _MAX_TIME_WITHOUT_FORECAST:
            notes.append(f"No run has published for {span_text(idle)}. Look at the runs in the Prefect UI.")
        return notes


def _card(state: SiteState) -> dict[str, object]:
    days = {"Today": state.today, "Tomorrow": state.tomorrow}
    update = state.intraday
    facts = [(name, "\n".join(state.lines(day, labelled=False))) for name, day in days.items()]
    if risks := [f"{name.lower()}: {risk}" for name, day in days.items() if (risk := state.risk(day))]:
        facts.append(("Limit", "\n".join(risks)))
    if update:
        label = update.status + ", replay" * update.replayed
        facts.append(("Intraday", f"updated {update.issued_at:%a %H:%M} ({label})"))
    if state.deliveries:
        facts.append(("Delivery", "\n".join(delivery.text for delivery in state.listed_deliveries)))
    if len(state.subject.members) > MAX_SUMMED_SITES:
        facts.append(("Readings", f"not drawn for a total of over {MAX_SUMMED_SITES} sites"))
    issue = state.assessed_day.counted
    alerted = {" ".join(sorted(each.causes)) for each in state.alerts if each.code == "fallback" and each.causes}
    reason = (
        f"{day_text(issue.day)}: {issue.reason}" if issue and issue.reason and issue.causes not in alerted else None
    )
    return {
        "name": state.name,
        "name_pieces": name_pieces(state.name),
        "kind": state.subject.kind,
        "condition": state.condition,
        "gate": state.next_gate.timestamp(),
        "gate_label": f"Next gate {state.next_gate:%a %H:%M} (for {state.next_gate_day:%a})",
        "facts": [(label, _prose(text)) for label, text in facts],
        "overrides": [
            [each.override_id, text, bool(each.withdrawn_at)]
            for each, text in zip(state.overrides, state.listed_overrides, strict=True)
        ],
        "remarks": [_prose(text) for text in (*state.errors, state.note, reason) if text],
        "alerts": [
            [alert.severity, alert.code, _prose(alert.message), bool(alert.acknowledgement), alert.run_id]
            for alert in state.listed_alerts
        ],
    }


def _prose(text: str) -> list[str]:
    return split_code(_BEFORE_UNIT.sub("\N{NO-BREAK SPACE}", text))


def _last_change_ns(subject: Subject) -> int:
    """A card also draws the readings."""
    own = map(subject.store.changed_ns, (LOADS, LOAD_FLAGS))
    return max(state_changed_ns(subject), *own, *(each.changed_ns(LOADS) for each in summed_stores(subject)))
