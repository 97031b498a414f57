"""The delivery stages. Each delivery has its own thread, so that a slow receiver does not hold up the others."""

import logging
import queue
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial

from loadfc.errors import LoadfcError
from tasks.alert.notify import send_notifications
from tasks.alert.recording import open_alerts, record_findings
from tasks.deliver.attempts import LAST_RETRY_BEFORE_GATE, Attempt, attempt_delivery
from tasks.run.context import SiteRun
from tasks.run.findings import Finding
from tasks.run.results import reportable_error
from tasks.run.state import Run, in_this_process
from tasks.settings.deliveries import Delivery

FIRST_ATTEMPT_SECONDS = 5.0  # short, because the run's notification waits for it
RETRY_ATTEMPT_SECONDS = 30.0
FIRST_PAUSE_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 60.0
# The watchdog starts at most 20 minutes before the gate, so its retries continue until the gate.
_DEPLOYED_RETRY_SECONDS, COMMAND_RETRY_SECONDS = 1800.0, 30.0
_INTRADAY_SHARE = 0.5  # of the run's time, so that it ends before the next one starts
_log = logging.getLogger(__name__)

Attempts = Callable[[Delivery, list[SiteRun]], Iterator[Attempt]]


def deliver(run: Run) -> str:
    """Make one short attempt to send every forecast that is due and has not arrived, whichever run published it."""
    in_this_process(run.sites_and_totals, partial(_clear_removed_deliveries, run.settings.deliveries))
    work = []
    for delivery in run.settings.deliveries:
        if delivery.kind not in ("day_ahead", run.flow.publishes):
            continue
        names = set(delivery.sites)
        own = [each for each in run.sites_and_totals if each.name in names]
        # A replay must not overwrite a file that has any live site in it.
        is_live_file = not delivery.to.has("site") and any(
            run.all_in_settings[name].is_dry_run for name in delivery.sites
        )
        withheld = {each for each in own if is_live_file or each.is_dry_run}
        for each in withheld:
            each.result.warn("A replay delivers nothing for a site in live service.")
        if own := [each for each in own if each not in withheld]:
            work.append((delivery, own))

    def first_attempt(delivery: Delivery, own: list[SiteRun]) -> Iterator[Attempt]:
        yield attempt_delivery(delivery, own, run.all_in_settings, FIRST_ATTEMPT_SECONDS)

    return f"{sum(_apply(attempt) for attempt in _in_parallel(first_attempt, work)):,} file(s) were delivered."


def retry_deliveries(run: Run) -> str:
    """Finish the deliveries that the first attempt had no time for, and retry failed ones until the gate."""
    work = [
        (delivery, own)
        for delivery in run.settings.deliveries
        if (own := [each for each in run.sites_and_totals if delivery.label in each.result.pending_deliveries])
    ]
    stop_at = time.monotonic() + (_DEPLOYED_RETRY_SECONDS if run.is_deployed else COMMAND_RETRY_SECONDS)
    count = 0
    for attempt in _in_parallel(partial(_retries, run.all_in_settings if work else {}, stop_at), work):
        before = [each.result.alerts for each in attempt.own]
        count += _apply(attempt)
        if before != [each.result.alerts for each in attempt.own]:
            send_notifications(run)  # at once, because another delivery may keep the run going for a long time
    return f"{count:,} more file(s) were delivered."


def _retries(everyone: dict[str, SiteRun], stop_at: float, delivery: Delivery, own: list[SiteRun]) -> Iterator[Attempt]:
    run, pause = own[0], FIRST_PAUSE_SECONDS
    paused_until = run.result.delivery_paused_until[delivery.label]
    time.sleep(pause)
    while paused_until < stop_at:  # a longer pause leaves the delivery to a later run
        time.sleep(max(0.0, paused_until - time.monotonic()))
        attempt = attempt_delivery(delivery, own, everyone, RETRY_ATTEMPT_SECONDS, is_retry=True)
        paused_until = attempt.paused_until
        if attempt.untried and run.deadline.seconds_left(1 if run.flow.has_gate else _INTRADAY_SHARE) <= 0:
            message = "The run ran out of time. Check the receiver's speed, or send the sites in one file."
            attempt.errors = dict.fromkeys(attempt.untried, LoadfcError(message, code="out_of_time")) | attempt.errors
            attempt.untried = set()
        yield attempt
        if attempt.untried.intersection(each.name for each in own):
            continue
        if not (attempt.retry_until and _retries_failures(run)):
            return
        until_gate = attempt.retry_until - LAST_RETRY_BEFORE_GATE - run.now()
        if (left := min(stop_at - time.monotonic(), until_gate.total_seconds())) <= 0:
            return
        pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
        time.sleep(min(pause, left))


def _retries_failures(run: SiteRun) -> bool:
    """An intraday run leaves a failed delivery to the next run, which is only minutes away."""
    return (run.flow.has_gate or run.flow.only_revises) and not run.replay_at


def _in_parallel(attempts: Attempts, work: list[tuple[Delivery, list[SiteRun]]]) -> Iterator[Attempt]:
    """Yield the attempts of all deliveries as they end."""
    ended: queue.SimpleQueue[Attempt | None] = queue.SimpleQueue()

    def run_delivery(delivery: Delivery, own: list[SiteRun]) -> None:
        try:
            for attempt in attempts(delivery, own):
                ended.put(attempt)
        except Exception as error:  # a bug must not affect the other deliveries or the notification
            ended.put(
                Attempt(delivery, own, errors=dict.fromkeys((each.name for each in own), reportable_error(error)))
            )
        finally:
            ended.put(None)

    for arguments in work:
        threading.Thread(target=run_delivery, args=arguments, daemon=True).start()
    for _ in work:
        yield from iter(ended.get, None)


def _apply(attempt: Attempt) -> int:
    """Put an attempt in the log, the results and the alerts. Return the number of files that it delivered."""
    if attempt.errors:
        first_error = next(iter(attempt.errors.values()))
        _log.warning("Not delivered to %s for %d site(s). %s", attempt.delivery.label, len(attempt.errors), first_error)
    in_this_process(attempt.own, partial(_apply_to_site, attempt))
    return len({destination for destinations in attempt.sent.values() for destination in destinations})


def _apply_to_site(attempt: Attempt, run: SiteRun) -> None:
    delivery, result, name = attempt.delivery, run.result, run.name
    if destinations := attempt.sent.get(name):
        more = f" and {len(destinations) - 1} more" if len(destinations) > 1 else ""
        result.add_summary(f"delivered to {destinations[0]}{more}")
    result.warn(*attempt.warnings.get(name, ()))
    issues = attempt.issues.get(name, [])
    if (
        issues
        and result.issued_at
        and delivery.kind == run.flow.publishes
        and all(each.issued_at != result.issued_at for each in issues)
    ):
        result.warn(f"This forecast is not delivered to {delivery.label}, because another issue for the day counts.")
    result.pending_deliveries.discard(delivery.label)
    if name in attempt.untried or (name in attempt.errors and attempt.retry_until and _retries_failures(run)):
        result.pending_deliveries.add(delivery.label)
        result.delivery_paused_until[delivery.label] = attempt.paused_until
    if name in attempt.errors or (issues and name not in attempt.untried):
        record_findings(run, {("delivery_failed", delivery.label): _finding(attempt, run)})


def _finding(attempt: Attempt, run: SiteRun) -> Finding | None:
    place, gate = partial(attempt.delivery.label_for, run.name), f"{run.site.gate:%H:%M}"
    if error := attempt.errors.get(run.name):
        day = min((each.day for each in attempt.issues[run.name]), default=run.delivery_day())
        start = f"The forecast was not delivered to {place(day)}. {error}"
        if attempt.delivery.kind == "intraday":
            return Finding("warning", f"{start} The next run tries again.", frozenset([error.code]))
        remedy = f"It is retried only until the gate at {gate}. `loadfc export --date {day}` writes the file."
        return Finding("critical", f"{start} {remedy}", frozenset([error.code, str(day)]))
    if late_day := attempt.late.get(run.name):
        message = (
            f"The forecast for {late_day} was published in time, but reached {place(late_day)} only after the gate at "
            f"{gate}. Inform whoever trades on it, and find out why the run did not deliver it."
        )
        return Finding("critical", message, frozenset(["late", str(late_day)]))
    return None


def _clear_removed_deliveries(deliveries: tuple[Delivery, ...], run: SiteRun) -> None:
    if failed := {subject for code, subject in open_alerts(run) if code == "delivery_failed"}:
        removed = failed - {each.label for each in deliveries if run.name in each.sites}
        record_findings(run, {("delivery_failed", label): None for label in removed})
