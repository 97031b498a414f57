"""Whether and when the forecast that a page shows was delivered."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date

import pandas as pd

from loadfc.errors import some_names
from storage.records.deliveries import attempts_at
from storage.store import SiteStore
from tasks.report.issues import Issue
from tasks.report.wording import counted
from tasks.settings.deliveries import Delivery


@dataclass(frozen=True)
class DeliveryStatus:
    """The outcome of one delivery of one site's forecast. `delivered_at` is in the site's time zone."""

    site: str
    to: str  # the delivery's label, which may have the fields {site} and {date}
    place: str  # the same, with the fields filled in
    kind: str
    day: date | None = None  # None if there is no forecast to deliver
    delivered_at: pd.Timestamp | None = None
    failures: int = 0
    error: str | None = None  # why the last attempt failed

    @classmethod
    def of(cls, store: SiteStore, delivery: Delivery, issue: Issue | None, due_day: date) -> "DeliveryStatus":
        shown = delivery.to.shown(store.name, issue.day if issue else due_day)
        names = store.name, delivery.label, delivery.label.replace(delivery.to.shown(), shown), delivery.kind
        if issue is None:
            return cls(*names)
        tried = attempts_at(store, delivery.delivery_id, issue.day, issue.issued_at, issue.published_at)
        at = tried.delivered_at and tried.delivered_at.tz_convert(issue.issued_at.tz).floor("s")
        return cls(*names, issue.day, at, tried.failures, tried.last_error)

    @property
    def text(self) -> str:
        if self.day is None:
            return f"{self.place}: no forecast to deliver"
        start = f"{self.place}: the {'update' if self.kind == 'intraday' else 'forecast'} for {self.day}"
        if self.delivered_at:
            return f"{start} was delivered {self.delivered_at:%Y-%m-%d %H:%M}"
        why = f" after {counted(self.failures, 'attempt')}" if self.failures else ""
        return f"{start} is not delivered{why}" + (f". {self.error}" if self.error else "")


def delivery_lines(deliveries: Iterable[DeliveryStatus]) -> list[str]:
    """Return one line for each delivery, which says for how many sites it has succeeded."""
    by_delivery = defaultdict(list)
    for delivery in deliveries:
        by_delivery[delivery.to].append(delivery)
    lines = []
    for own in by_delivery.values():
        example = next((each for each in own if each.delivered_at), own[0])
        to = example.place + " and the like" * any(each.place != example.place for each in own)
        times = [each.delivered_at for each in own if each.delivered_at]
        lacking = some_names(each.site for each in own if not each.delivered_at)
        last = f", the last at {max(times):%Y-%m-%d %H:%M %Z}" if times else ""
        lines.append(
            f"Delivered to {to}: {len(times):,} of {len(own):,}{last}{f'; missing for {lacking}' * bool(lacking)}."
        )
    return lines
