"""Reads the store, and writes the body of each reply."""

import json
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import pandas as pd
from pydantic import BaseModel

from deployments.api.schemas import (
    MOST_ROWS,
    AlertRow,
    AlertsQuery,
    ApiError,
    ForecastsQuery,
    LoadRow,
    LoadsQuery,
    Query,
    SiteRow,
)
from deployments.pages.served import KeptState, Served, state_changed_ns
from deployments.pages.status import alert_json, status_json
from loadfc.errors import LoadfcError, some_names
from storage.records.alerts import read_alerts
from storage.tables import LOAD_FLAGS, LOADS
from tasks.deliver.contents import UTC_FORMAT, file_content
from tasks.deliver.files import gate_forecast, latest_forecast, with_stale_marked
from tasks.report.escaping import as_csv_text
from tasks.report.site_state import SiteState, Subject
from tasks.run.context import SiteRun, make_site_runs, make_total_runs
from tasks.secrets import redact
from tasks.settings.settings import Settings

_FIRST_DAY, _LAST_DAY = date(1900, 1, 1), date(2250, 1, 1)  # nothing is stored beyond these, where times can overflow


class Answers:
    def __init__(self, config: Path, sites: list[str] | None) -> None:
        self._served = Served(config, sites)
        self._states: dict[str, KeptState] = {}

    def body(self, query: Query) -> bytes:
        """Return the reply to a query, or raise `ApiError`."""
        self._served.refresh()
        settings, subjects = self._served.settings, self._served.subjects
        if settings is None:
            raise ApiError(503, redact(f"The settings cannot be read. {self._served.fault}"))
        if query.site and query.site not in subjects:
            raise ApiError(404, f"site: There is no site or total {query.site!r}. /v1/sites lists them.")
        chosen = [subjects[query.site]] if query.site else list(subjects.values())
        try:
            match query:
                case ForecastsQuery():
                    return _forecasts(_run_of(settings, chosen[0]), query)
                case LoadsQuery():
                    return _loads(chosen[0], query)
                case AlertsQuery():
                    return _alerts(chosen, query)
            return self._sites(chosen, query)
        except LoadfcError as error:
            raise ApiError(503, redact(str(error))) from None

    def _sites(self, subjects: list[Subject], query: Query) -> bytes:
        _check_size(len(subjects), "site: Ask for one site at a time.")
        as_of = pd.Timestamp.now("UTC").floor("s").isoformat()
        states = sorted(map(self._state, subjects), key=lambda state: state.rank)
        status: dict[str, Any] = {"as_of": as_of, **status_json(states)}
        return _encoded(status if query.format == "json" else status["sites"], SiteRow, query)

    def _state(self, subject: Subject) -> SiteState:
        kept, changed_ns, now = self._states.get(subject.name), state_changed_ns(subject), pd.Timestamp.now("UTC")
        if kept and kept.is_current(subject, changed_ns, now.timestamp()):
            return replace(kept.state, as_of=subject.site.instant(now.floor("s")))
        kept = self._states[subject.name] = KeptState.read(subject, changed_ns)
        return kept.state


def _run_of(settings: Settings, subject: Subject) -> SiteRun:
    site_runs = make_site_runs(settings, [(subject.members or [subject])[0].name])
    return next(run for run in (*site_runs, *make_total_runs(settings, site_runs)) if run.name == subject.name)


def _forecasts(run: SiteRun, query: ForecastsQuery) -> bytes:
    read = gate_forecast if query.which == "gate" else latest_forecast
    if not (issued := read(run, _within_range(query.date))):
        hint = " before the gate. A late one would be under which=latest" * (query.which == "gate")
        raise ApiError(404, f"date: {run.name!r} has no forecast for {query.date} that was published{hint}.")
    return file_content(with_stale_marked([issued], "day_ahead", query.date), query, f".{query.format}")


def _loads(subject: Subject, query: LoadsQuery) -> bytes:
    if subject.is_total:
        members = some_names(member.name for member in subject.members)
        raise ApiError(404, f"site: {subject.name!r} is a total, which has no readings. Its sites are: {members}.")
    if query.end < query.start:
        raise ApiError(409, f"end: {query.end} is before start, {query.start}. Swap them.")
    store, site = subject.store, subject.site
    since, until = site.market_at(_within_range(query.start)), site.market_at(_within_range(query.end) + timedelta(1))
    rows = store.current(LOADS, since, until).dropna(subset="load_mw")
    _check_size(len(rows), "start, end: Ask for fewer days at a time.")
    rows = rows.merge(store.current(LOAD_FLAGS, since, until), how="left", on="interval_start")
    rows = rows.assign(
        site=subject.name,
        interval_start=rows["interval_start"].dt.strftime(UTC_FORMAT),
        start_local=[start.isoformat() for start in rows["interval_start"].dt.tz_convert(site.timezone)],
    )[list(LoadRow.model_fields)]
    return _encoded(rows.astype(object).where(rows.notna(), None).to_dict("records"), LoadRow, query)


def _alerts(subjects: list[Subject], query: Query) -> bytes:
    rows = [
        {"site": subject.name, **alert_json(alert, subject.site)}
        for subject in subjects
        for alert in read_alerts(subject.store)
        if alert.is_open
    ]
    _check_size(len(rows), "site: Ask for one site at a time.")
    return _encoded(sorted(rows, key=lambda row: row["severity"] != "critical"), AlertRow, query)


def _encoded(content: Any, row: type[BaseModel], query: Query) -> bytes:
    """For CSV, `content` is a list of rows, of which the model's fields are written."""
    if query.format == "json":
        return json.dumps(content, ensure_ascii=False, allow_nan=False).encode()
    table = pd.DataFrame(content, columns=list(row.model_fields), dtype=object)
    table = table.map(lambda cell: as_csv_text(cell) if isinstance(cell, str) else cell)
    return str(table.to_csv(index=False, lineterminator="\n")).encode()


def _check_size(row_count: int, remedy: str) -> None:
    if row_count > MOST_ROWS:
        raise ApiError(409, f"{remedy} The reply would have {row_count:,} rows, and the limit is {MOST_ROWS:,}.")


def _within_range(day: date) -> date:
    return min(max(day, _FIRST_DAY), _LAST_DAY)
