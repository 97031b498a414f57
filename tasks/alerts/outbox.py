"""Sends a run's due notices, one to each address, and records who has been told what."""

import hashlib
import os
import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import groupby
from math import inf
from pathlib import Path

from storage.files.atomic import StoreError
from storage.files.locks import held, patience_seconds
from storage.records.alerts import Alert, read_alerts, write_alerts
from storage.store import SiteStore, Store
from tasks.alerts.digest import SiteAlert, digest
from tasks.alerts.findings import gist, news_in
from tasks.alerts.notices import send
from tasks.run.deadline import OutOfTimeError, within

_READ_SECONDS = 10.0
_TURN_SECONDS = 45  # two notices' worth: after that, telling twice is better than telling late
_RETELL_SECONDS = 6 * 3600


def send_due(
    store: Store | None,
    outboxes: dict[str, tuple[Alert, ...]],
    notify: tuple[str, ...],
    link: str | None,
    origin: str = "",
    due_at: float = inf,
) -> list[str]:
    """Send what these sites' steps left due. Returns why some notices must wait for the next run, or will be repeated.

    Without a `store` that can be used, `origin` tells this service's notices from another's on the machine.
    """
    if not (notify and any(alert.notices_due for alerts in outboxes.values() for alert in alerts)):
        return []
    addresses = dict(enumerate(notify, 1))
    marks = {number: hashlib.sha256(address.encode()).hexdigest()[:8] for number, address in addresses.items()}
    doubts = []
    with ExitStack() as stack:
        if store:
            origin = str(store.folder)
            path, seconds = store.folder / "locks" / "notices.lock", min(_TURN_SECONDS, patience_seconds(due_at))
            try:
                stack.enter_context(held(path, seconds, "Another run was sending its own."))
            except StoreError as error:
                doubts.append(f"The notices went out of turn, so some may come twice. {error}")
        stored = _all_stored(store, [site for site, alerts in outboxes.items() if alerts], doubts)
        # As the store has them now, since another run may have sent them; else as the site left them.
        due = [(site, own.get(alert.alert_id, alert)) for site, own in stored.items() for alert in outboxes[site]]
        due = [item for item in due if item[1].notices_due]
        unrecorded = {(site, alert) for site, alert in due if alert.alert_id not in stored[site]}

        def is_news(item: SiteAlert, mark: str) -> bool:
            return not _was_told_lately(origin, mark, *item) if item in unrecorded else mark not in _told(item[1])

        news = {number: [item for item in due if is_news(item, mark)] for number, mark in marks.items()}
        problems = send(addresses, {number: digest(items, link) for number, items in news.items() if items})
        reached = {number: mark for number, mark in marks.items() if number not in problems}
        for site, own in groupby((item for item in due if item not in unrecorded), lambda item: item[0]):
            assert store is not None
            try:
                _record(store.site(site), [alert for _, alert in own], set(reached.values()), not problems)
            except StoreError as error:
                doubts.append(f"The notices for {site} could not be recorded, so the next run repeats them. {error}")
        for number, mark in reached.items():
            for item in unrecorded.intersection(news[number]):
                try:
                    _note(origin, mark, *item).touch()
                except OSError as error:
                    doubts.append(f"Neither the store nor a temporary file can record the notices ({error.strerror}).")
    return [*dict.fromkeys(doubts)] + [
        f"A notice to address {number} of [alerts] notify will be sent later. {problem}"
        for number, problem in problems.items()
    ]


def _told(alert: Alert) -> tuple[str, ...]:
    return alert.opening_sent_to if alert.resolved_at is None else alert.clearing_sent_to


def _all_stored(store: Store | None, sites: list[str], doubts: list[str]) -> dict[str, dict[str, Alert]]:
    """Whatever has stopped a site may stop this reading too, and the notice must go all the same."""
    stored: dict[str, dict[str, Alert]] = {site: {} for site in sites}
    for site in sites if store else ():
        assert store is not None
        try:
            stored[site] = within(_READ_SECONDS, partial(_stored, store.site(site)))
        except Exception as error:
            doubts.append(f"The alerts of {site} could not be read ({type(error).__name__}), so some may come twice.")
            if isinstance(error, OutOfTimeError):
                break
    return stored


def _stored(store: SiteStore) -> dict[str, Alert]:
    try:
        return {alert.alert_id: alert for alert in read_alerts(store)}
    except StoreError:
        return {}  # the site's own steps met this, and put it in their outbox


def _record(store: SiteStore, sent: list[Alert], reached: set[str], all_reached: bool) -> None:
    with store.lock("alerts"):
        current, updated = _stored(store), []
        for alert in sent:
            if (now := current.get(alert.alert_id)) is None or _says(now) != _says(alert):
                continue  # another run has found it worse or otherwise, and that is still to be told
            opening = tuple(sorted({*now.opening_sent_to, *reached}))
            clearing = now.clearing_sent_to if alert.resolved_at is None else tuple(sorted({*_told(now), *reached}))
            due = not all_reached or now.resolved_at != alert.resolved_at  # it may have cleared meanwhile
            updated.append(replace(now, opening_sent_to=opening, clearing_sent_to=clearing, notices_due=due))
        write_alerts(store, [alert for alert in updated if alert != current[alert.alert_id]])


def _says(alert: Alert) -> tuple[str, str]:
    return alert.severity, news_in(alert.code, alert.message)


def _note(origin: str, mark: str, site: str, alert: Alert) -> Path:
    """A file that stands in for the record of a notice where the store cannot take one."""
    key = repr((os.getuid(), origin, mark, site, alert.code, alert.subject, gist(alert.message)))
    return Path(tempfile.gettempdir(), f"loadfc-told-{hashlib.sha256(key.encode()).hexdigest()[:16]}")


def _was_told_lately(origin: str, mark: str, site: str, alert: Alert) -> bool:
    try:
        return time.time() - _note(origin, mark, site, alert).stat().st_mtime < _RETELL_SECONDS
    except OSError:
        return False
