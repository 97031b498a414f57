"""The notify stage: send each address one message with every alert that it has not yet received."""

import hashlib
import os
import time
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path

from storage.files.atomic import StoreError
from storage.files.locks import held, lock_if_possible, lock_timeout_seconds
from storage.published import counted_issue
from storage.records.alerts import Alert, read_alerts, write_alerts
from storage.records.forecasts import has_issued_before
from tasks.alert.digest import SiteAlert, digest
from tasks.alert.recording import ALERTS_LOCK_SECONDS, current_alerts, record_unchecked
from tasks.alert.sending import call_heartbeat, send
from tasks.run.context import SiteRun
from tasks.run.issues import day_ahead_issues
from tasks.run.results import reportable_error
from tasks.run.state import Run
from tasks.timeouts import with_store_timeout

LOCK_SECONDS = 45  # the time for two other runs to send; after that, a duplicate is better than a late notification
_REPEAT_UNSTORED_AFTER = timedelta(hours=6)


def notify(run: Run) -> str:
    """Send the notifications that are due, and call the heartbeat if the run has published."""
    count = send_notifications(run)
    if run.settings.alerts.heartbeat and any(each.result.published and not each.is_dry_run for each in run.sites):
        # Other markets' sites share the heartbeat, so it must also stop when their runs fail.
        if late := next((name for name in run.settings.sites if _has_missed_gate(run.all_in_settings[name])), None):
            run.warn(f"The heartbeat URL was not called, because {late} missed its last gate. Check that site.")
        else:
            run.warn(*filter(None, [call_heartbeat(run.settings.alerts.heartbeat)]))
    return f"{count:,} alert(s) were due for notification."


def send_notifications(run: Run) -> int:
    """Send what the store shows as due for the run's sites, including what a killed run left. Return the count."""
    addresses, site_runs = run.settings.alerts.notify, [*run.sites_and_totals, *run.removed]
    if not (addresses and (due := _due_alerts(site_runs))):
        return 0
    seconds = min(LOCK_SECONDS, lock_timeout_seconds(min(each.deadline.due_at for each in run.sites)))
    lock = held(run.store.folder / "locks" / "notices.lock", seconds)
    with lock_if_possible(lock, run.warn, "The notifications were sent without their lock, so some may arrive twice."):
        due = _due_alerts(list(due))  # another run may have sent them while this one waited
        stored = {each: [one for one in own if one not in each.result.unstored_alerts] for each, own in due.items()}
        reached, problems = send_alerts(
            addresses,
            [(each.name, alert) for each, own in stored.items() for alert in own],
            [(each.name, alert) for each, own in due.items() for alert in own if alert not in stored[each]],
            str(run.store.folder),
            run.link,
        )
        for site_run, alerts in stored.items():
            try:
                _record_sent(site_run, alerts, reached, len(reached) == len(set(addresses)))
            except StoreError as error:
                problems.append(
                    f"The notifications for {site_run.name} could not be recorded, and will be repeated. {error}"
                )
    run.warn(*problems)
    return sum(map(len, due.values()))


def send_alerts(
    addresses: tuple[str, ...], stored: list[SiteAlert], unstored: list[SiteAlert], origin: str, link: str | None
) -> tuple[set[str], list[str]]:
    """Send each address the alerts that are new to it. Return the ids of the addresses reached, and any problems.

    A temporary file records that an `unstored` alert was sent. `origin` keeps apart the services on one machine.
    """
    ids = {number: hashlib.sha256(each.encode()).hexdigest()[:8] for number, each in enumerate(addresses, 1)}
    markers = {
        number: {item: path for item in unstored if not _is_recent(path := _marker(origin, address_id, *item))}
        for number, address_id in ids.items()
    }
    new = {
        number: [*(item for item in stored if address_id not in _sent_to(item[1])), *markers[number]]
        for number, address_id in ids.items()
    }
    failures = send(dict(enumerate(addresses, 1)), {number: digest(own, link) for number, own in new.items() if own})
    problems = [
        f"The notification to address {number} of [alerts] notify will be sent later. {failure}"
        for number, failure in failures.items()
    ]
    try:
        for path in (path for number, own in markers.items() if number not in failures for path in own.values()):
            path.touch()
    except OSError as error:
        problems.append(f"Neither the store nor a temporary file can record the notifications ({error.strerror}).")
    return {address_id for number, address_id in ids.items() if number not in failures}, problems


def _due_alerts(site_runs: list[SiteRun]) -> dict[SiteRun, list[Alert]]:
    due = {}
    for run in site_runs:
        try:
            alerts = with_store_timeout(partial(current_alerts, run))
        except Exception as error:
            alerts = record_unchecked(run, reportable_error(error))
        if own := [alert for alert in alerts if alert.notices_due]:
            due[run] = own
    return due


def _sent_to(alert: Alert) -> tuple[str, ...]:
    return alert.opening_sent_to if alert.is_open else alert.clearing_sent_to


def _record_sent(run: SiteRun, sent: list[Alert], reached: set[str], all_reached: bool) -> None:
    if not sent:
        return
    with run.store.lock("alerts", ALERTS_LOCK_SECONDS):
        current, updated = {alert.alert_id: alert for alert in read_alerts(run.store)}, []
        for alert in sent:
            now = current.get(alert.alert_id)
            if now is None or (now.severity, now.causes) != (alert.severity, alert.causes):
                continue  # another run has since found it worse or found a new cause, which is still to be sent
            opening = tuple(sorted({*now.opening_sent_to, *reached}))
            clearing = now.clearing_sent_to if alert.is_open else tuple(sorted({*now.clearing_sent_to, *reached}))
            due = not all_reached or now.resolved_at != alert.resolved_at  # it may have cleared meanwhile
            due &= not (now.is_open and now.acknowledgement)  # or been acknowledged
            updated.append(replace(now, opening_sent_to=opening, clearing_sent_to=clearing, notices_due=due))
        write_alerts(run.store, [alert for alert in updated if alert != current[alert.alert_id]])


def _marker(origin: str, address_id: str, site: str, alert: Alert) -> Path:
    key = (os.getuid(), origin, address_id, site, alert.code, alert.subject, alert.is_open, sorted(alert.causes or ()))
    folder = os.environ.get("TMPDIR") or "/tmp"  # `tempfile.gettempdir` raises if the disk is full
    return Path(folder, f"loadfc-notified-{hashlib.sha256(repr(key).encode()).hexdigest()[:16]}")


def _is_recent(marker: Path) -> bool:
    with suppress(OSError):
        return time.time() - marker.stat().st_mtime < _REPEAT_UNSTORED_AFTER.total_seconds()
    return False


def _has_missed_gate(run: SiteRun) -> bool:
    """Return True if a site that was already in service lacks the gate forecast for the day that is due."""
    day = run.site.due_day(run.now())
    try:
        if day not in run.site.supply or counted_issue(day_ahead_issues(run, day))["before_gate"].any():
            return False
        return has_issued_before(run.store, run.site.gate_for(day), also_replayed=run.replay_at is not None)
    except StoreError:
        return True
