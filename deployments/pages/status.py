"""Formats the sites' states for `loadfc status`, as text or as JSON."""

from collections import defaultdict
from dataclasses import asdict
from datetime import date, timedelta

import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_name, kind_of
from loadfc.errors import some_names
from loadfc.site import Site
from storage.files.atomic import StoreError
from storage.records.alerts import Alert
from storage.records.inputs import name_filter
from storage.tables import INPUT_TABLES
from tasks.report.delivery_status import DeliveryStatus, delivery_lines
from tasks.report.issues import DeliveryDay, Issue
from tasks.report.site_state import SiteState, headline
from tasks.report.wording import counted, span_text

_MAX_IN_DETAIL = 3
_MAX_ROWS = 20
_MAX_CAUSES = 12
_MAX_NAMES = 4
_UNREADABLE = "unreadable"


def status_text(states: list[SiteState], in_detail: bool) -> str:
    """Format states that are sorted worst first. A fleet gets a line for each site and cause, unless `in_detail`."""
    if in_detail or sum(not state.subject.is_total for state in states) <= _MAX_IN_DETAIL:
        return "\n\n".join([headline(states), *map(_details, states)])
    deliveries = "\n".join(delivery_lines(each for state in states for each in state.deliveries))
    return "\n\n".join(filter(None, [headline(states), _rows(states), deliveries, _causes(states)]))


def status_json(states: list[SiteState]) -> dict[str, object]:
    return {"needing_attention": sum(state.needs_attention for state in states), "sites": [*map(_site_json, states)]}


def _details(state: SiteState) -> str:
    lines = [("cannot be read", error) for error in state.errors]
    lines += [(f"{alert.severity} alert", f"{alert.code}: {alert.message}") for alert in state.listed_alerts]
    lines += [("note", state.note)] if state.note else []
    for day in (state.today, state.tomorrow):
        if day.counted or not (state.is_replay and state.is_supplied(day)):
            lines += [(f"for {day.day}", line) for line in state.lines(day)]
    if (issue := state.assessed_day.counted) and issue.daily:
        texts = issue.daily.texts(issue.unit).items()
        lines += [(heading[0].lower() + heading[1:], f"{text}, for {issue.day}") for heading, text in texts]
    if state.intraday:
        replay = " (replay)" * state.intraday.replayed
        lines.append(("newest intraday", f"for {state.intraday.day}, {state.intraday.label}{replay}"))
    lines += [("override", text) for text in state.listed_overrides]
    lines += [("delivery", delivery.text) for delivery in state.listed_deliveries]
    lines += [
        (f"newest {series.replace('_', ' ', kind_name(series).count('_'))}", _newest(state, series) or "none")
        for series in state.subject.kinds
    ]
    if not state.is_replay and state.next_gate_day in state.subject.site.supply:
        run_at = state.subject.site.issue_at(state.subject.site.due_day(state.as_of))
        lines.append(("next day-ahead run", f"{run_at:%Y-%m-%d %H:%M}"))
        lines.append(("next gate", f"{state.next_gate:%Y-%m-%d %H:%M}, in {span_text(state.next_gate - state.as_of)}"))
    width = max(24, *(len(label) + 1 for label, _ in lines))
    title = f"{state.name} ({state.subject.kind}): {state.condition}"
    return "\n".join([title, *(f"  {label:<{width}}{' '.join(text.split())}" for label, text in lines)])


def _rows(states: list[SiteState]) -> str:
    """Return a line for each site. Healthy sites are listed only if all sites fit."""
    notable = [state for state in states if state.needs_attention or state.subject.is_total]
    shown = states if len(states) <= _MAX_ROWS else notable[:_MAX_ROWS]
    width = max((len(state.name) for state in shown), default=0)
    rows = [
        f"{state.name:<{width}}  {state.condition:<10}  {state.assessed_day.day} "
        + "; ".join(state.lines(state.assessed_day, labelled=False))
        + (f"; {risk}" if (risk := state.risk(state.assessed_day)) else "")
        for state in shown
    ]
    if len(shown) < len(states):
        unlisted = sum(state.needs_attention for state in states) - sum(state.needs_attention for state in shown)
        healthy = len(states) - len(shown) - unlisted
        due = sum(state.condition == "due" for state in states)
        counts = {"more that need attention": unlisted, "that do not": healthy}
        parts = [f"{count:,} {what}" for what, count in counts.items() if count]
        rows += [f"Not listed: {', and '.join(parts)}. Use --site NAME or --format json."]
        rows += [f"Tomorrow's forecast is due, and not yet out, for {counted(due, 'site')}."] * bool(due)
    return "\n".join(rows)


def _causes(states: list[SiteState]) -> str:
    """List each cause once, with the sites that share it and the first site's message."""
    sharing: dict[tuple[bool, str, object], list[tuple[str, str]]] = defaultdict(list)  # by urgency, kind and cause
    for state in states:
        for error in state.errors:
            sharing[True, _UNREADABLE, error].append((state.name, error))
        for alert in state.listed_alerts:
            kind = f"{'acknowledged ' * bool(alert.acknowledgement)}{alert.severity} {alert.code}"
            sharing[alert.severity == "critical", kind, (alert.subject, alert.causes)].append(
                (state.name, alert.message)
            )
        if (issue := state.assessed_day.counted) and issue.reason and (issue.has_other_sites or not state.alerts):
            sharing[False, issue.status, issue.causes or issue.reason].append((state.name, issue.reason))
    lines = []
    ordered = sorted(sharing.items(), key=lambda cause: not cause[0][0])
    for (_, kind, _), sites in ordered[:_MAX_CAUSES]:
        lines.append(f"{kind} at {some_names([name for name, _ in sites], _MAX_NAMES)}:")
        lines.append(f"  {f'({sites[0][0]}) ' * (len(sites) > 1)}{' '.join(sites[0][1].split())}")
    if len(ordered) > _MAX_CAUSES:
        lines.append(f"And {counted(len(ordered) - _MAX_CAUSES, 'more cause')}. Use --site NAME or --format json.")
    return "\n".join(lines)


def _newest(state: SiteState, series: InputKind) -> str | None:
    """Return the time of an input's newest row, or None if it has no rows."""
    kind, table, store = kind_of(series), INPUT_TABLES[kind_name(series)], state.subject.store
    column = kind.time_column if kind.usual_issue else kind.freshness_column  # an assumed issue time would mislead
    month_ago = state.as_of - timedelta(days=30)
    columns = (column, *(name for name in (kind.name_column, "station") if name and name in kind.columns))
    for since in (month_ago.date() if table.key[0] == "date" else month_ago, None):
        try:
            rows = store.versions(table, since, columns, having=name_filter(series))
        except StoreError as error:
            return f"{_UNREADABLE}: {error}"
        if len(rows):
            newest = state.subject.site.instant(rows[column].max())
            return f"{newest:{'%Y-%m-%d' if kind.by_date else '%Y-%m-%d %H:%M'}}{_stations_text(rows, column)}"
    return None


def _stations_text(rows: pd.DataFrame, column: str) -> str:
    """Say how many stations the rows have, and which of them are over a day behind the others."""
    if "station" not in rows:
        return ""
    newest = rows.groupby("station")[column].max()
    is_behind = (newest < newest.max() - timedelta(days=1)).drop("", errors="ignore")
    behind = f"; behind: {some_names(list(is_behind.index[is_behind]))}" if is_behind.any() else ""
    return f" ({counted(len(is_behind), 'station')}{behind})" if len(is_behind) else ""


def _site_json(state: SiteState) -> dict[str, object]:
    return {
        "site": state.name,
        "is_total": state.subject.is_total,
        "timezone": state.subject.site.timezone,
        "state": state.condition,
        "needs_attention": state.needs_attention,
        "as_of": state.as_of.isoformat(),
        "replayed": state.is_replay,
        "next_gate": state.next_gate.isoformat(),
        "today": _day_json(state.today),
        "tomorrow": _day_json(state.tomorrow),
        "intraday": _issue_json(state.intraday),
        "deliveries": [*map(_delivery_json, state.deliveries)],
        "alerts": [alert_json(alert, state.subject.site) for alert in state.alerts],
        "errors": state.errors,
    }


def alert_json(alert: Alert, site: Site) -> dict[str, object]:
    """Return an open alert's columns as the `alerts` table names them, with times in the site's zone."""
    at, by, reason, until = alert.acknowledgement or (None, None, None, None)
    return {
        **{name: getattr(alert, name) for name in ("severity", "code", "subject", "message")},
        "opened_at": site.instant(alert.opened_at).isoformat(),
        "acknowledged_at": _iso(at and site.instant(at)),
        "acknowledged_by": by,
        "acknowledged_reason": reason,
        "acknowledged_until": _iso(until and site.instant(until)),
    }


def _delivery_json(delivery: DeliveryStatus) -> dict[str, object]:
    times = {"date": _iso(delivery.day), "delivered_at": _iso(delivery.delivered_at)}
    return {"to": delivery.to, "kind": delivery.kind, **times, "failures": delivery.failures, "error": delivery.error}


def _day_json(day: DeliveryDay) -> dict[str, object]:
    return {"date": str(day.day), "at_gate": _issue_json(day.at_gate), "after_gate": _issue_json(day.after_gate)}


def _issue_json(issue: Issue | None) -> dict[str, object] | None:
    if issue is None:
        return None
    times = {"date": issue.day, "issued_at": issue.issued_at, "peak_at": issue.peak_start}
    names = ("model", "status", "reason", "peak_mw", "energy_mwh", "sites_missing", "replayed")
    daily = issue.daily and asdict(issue.daily) | {"peak_start": _iso(issue.daily.peak_start)}
    return {
        **{name: _iso(time) for name, time in times.items()},
        **{name: getattr(issue, name) for name in names},
        "daily": daily,
    }


def _iso(time: date | None) -> str | None:
    return time.isoformat() if time else None
