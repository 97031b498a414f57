"""Puts a round where the operator looks: in the alerts, and in the sites' results."""

from dataclasses import replace

from prefect import get_run_logger

from loadfc.forecasting.status import STATUSES, Status
from storage.files.atomic import StoreError
from storage.records.alerts import read_alerts
from tasks.alert import alert
from tasks.alerts.findings import Code, Finding, Findings
from tasks.delivery.rounds import Round
from tasks.delivery.standing import standing_days
from tasks.run.context import SiteResult, SiteRun
from tasks.second_try import worst_status
from tasks.settings.deliveries import Delivery

CODE: Code = "delivery_failed"
_UNFINISHED = "The delivery to {} is not finished. This run goes on with it."


def has_failed(result: SiteResult, delivery: Delivery) -> bool:
    return any((each.code, each.subject) == (CODE, delivery.label) for each in result.alerts)


def is_unfinished(result: SiteResult, delivery: Delivery) -> bool:
    return _UNFINISHED.format(delivery.label) in result.warnings


def with_round(run: SiteRun, result: SiteResult, done: Round) -> SiteResult:
    label, is_waiting = done.delivery.label, run.name in done.waiting
    if places := done.sent.get(run.name):
        more = f" and {len(places) - 1} more" * (len(places) > 1)
        result = replace(result, summary=f"{result.summary}; delivered to {places[0]}{more}".removeprefix("; "))
    unfinished = _UNFINISHED.format(label)
    result = replace(result, warnings=tuple(text for text in result.warnings if text != unfinished))
    result = with_warnings(result, *done.warnings.get(run.name, ()), *[unfinished] * is_waiting)
    if _is_passed_over(run, result, done):
        why = "the one from before the gate stands, or a later one"
        result = with_warnings(result, f"This forecast is not delivered to {label}: {why}.")
    if error := done.errors.get(run.name):
        return _with_findings(run, result, {(CODE, label): _finding(run, done, error)})
    if run.name in done.issues and not is_waiting and _is_open(run, result, done.delivery):
        return _with_findings(run, result, {(CODE, label): None})
    return result


def without_former_deliveries(run: SiteRun, result: SiteResult, deliveries: tuple[Delivery, ...]) -> SiteResult:
    """Clear the alerts of deliveries that the settings no longer have for this site."""
    failed = {each.subject for each in result.alerts if each.code == CODE}
    if failed and (former := failed - {each.label for each in deliveries if run.name in each.sites}):
        return _with_findings(run, result, {(CODE, label): None for label in former})
    return result


def with_warnings(result: SiteResult, *warnings: str) -> SiteResult:
    return replace(result, warnings=tuple(dict.fromkeys((*result.warnings, *warnings))))


def _with_findings(run: SiteRun, result: SiteResult, findings: Findings) -> SiteResult:
    """Open or clear `delivery_failed`. While it is open, the site counts as degraded."""
    report = alert(run, findings, run.now())
    failed = tuple(each for each in report.open if each.code == CODE)
    alerts = (*(each for each in result.alerts if each.code != CODE), *failed)
    status = result.status
    if failed and status == "ok":
        status = "degraded"
    elif status == "degraded" and not failed and not any(each.severity == "critical" for each in alerts):
        status = _forecast_status(run)
    outbox = {each.alert_id: each for each in result.outbox} | run.outbox
    return replace(result, alerts=alerts, status=status, outbox=tuple(outbox.values()))


def log_round(done: Round) -> None:
    if places := {place for own in done.sent.values() for place in own}:
        get_run_logger().info("Delivered %s to %s.", f"{len(places):,} file(s)", done.delivery.label)
    if done.errors:
        error = next(iter(done.errors.values()))
        get_run_logger().warning(
            "Not delivered to %s, for %s site(s). %s", done.delivery.label, len(done.errors), error
        )


def _finding(run: SiteRun, done: Round, error: str) -> Finding:
    start = f"The forecast was not delivered to {done.delivery.label}. {error}"
    if done.delivery.kind == "intraday":
        return Finding("warning", f"{start} The next run tries again.")
    remedy = f"It is tried again only until the gate, at {run.site.gate:%H:%M}; `loadfc export` writes it by hand."
    return Finding("critical", f"{start} {remedy}")


def _is_passed_over(run: SiteRun, result: SiteResult, done: Round) -> bool:
    is_of_kind = run.flow != "intraday" or done.delivery.kind == "intraday"
    standing = done.issues.get(run.name)
    return bool(is_of_kind and result.issued_at and standing and result.issued_at not in standing)


def _is_open(run: SiteRun, result: SiteResult, delivery: Delivery) -> bool:
    """The store is asked too, since the result of a site that failed lists no alerts."""
    try:
        stored = tuple(each for each in read_alerts(run.store) if each.resolved_at is None)
    except StoreError:
        stored = ()  # the site's own steps met this, and told of it
    return has_failed(replace(result, alerts=result.alerts + stored), delivery)


def _forecast_status(run: SiteRun) -> Status:
    """What the site's status would have been without the alert that has now cleared."""
    try:
        days = standing_days(run, "intraday" if run.flow == "intraday" else "day_ahead", by_day=False)
    except StoreError:
        return "degraded"
    return min(worst_status(days[0].rows), "degraded", key=STATUSES.index) if days else "degraded"
