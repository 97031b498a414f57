"""Checks and records an override or a withdrawal that a person enters. `revise` then publishes its effect."""

import math
import uuid
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.errors import InputError, LoadfcError
from loadfc.forecasting.overrides import Action, Override, with_overrides
from storage.published import counted_issue, latest_intervals
from storage.records.inputs import read_series
from storage.records.overrides import read_overrides, write_override, write_withdrawal
from storage.store import Store
from storage.tables import DELIVERIES
from tasks.fetch.ingest import Ingest
from tasks.forecast.publish import intraday_lock, publication_lock
from tasks.report.overrides import override_text
from tasks.report.wording import day_text, power_text
from tasks.run.context import SiteRun, parse_time
from tasks.run.entries import author, checked_text, named_run
from tasks.run.flow_kinds import OVERRIDE
from tasks.run.issues import visible_rows
from tasks.run.state import Run, open_run
from tasks.settings.settings import Settings

_LARGEST_AMOUNT = 1e9
# Beyond these, a slip in the unit, the decimal point or the date is likelier than a real change.
_USUAL_FACTOR, _USUAL_SPAN = 2, timedelta(days=92)
_RECENT = timedelta(days=14)
_DAY = timedelta(days=1)


def open_override_run(settings: Settings, name: str, as_of: str | None, run_id: str | None) -> tuple[Run, SiteRun]:
    """Open a run for one site with its totals, or for one total. Return it, and that site or total."""
    subject = named_run(settings, name)
    now = subject.now()
    if subject.was_live(now):
        if as_of:
            raise InputError(f"{name} is in live service, so an override cannot be backdated. Leave out --as-of.")
    elif as_of:
        as_of = parse_time(subject.site, as_of).isoformat()
    elif len(replays := subject.store.versions(subject.forecast_table, now - _RECENT, ("replayed",))):
        # A live run would not see these forecasts.
        as_of = max(now, replays["issued_at"].max() + timedelta(seconds=1)).isoformat()
    # A run needs a site. The rest of a total's sites are read from the store.
    run = open_run(OVERRIDE, str(settings.path), [*subject.members[:1]] or [name], as_of, run_id=run_id)
    if subject.members:
        run.totals = [total for total in run.totals if total.name == name]
    return run, run.all_in_settings[name]


def new_override(
    subject: SiteRun, at: pd.Timestamp, span: tuple[str, str], amounts: dict[Action, float], reason: str, by: str | None
) -> Override:
    """Raises `InputError` unless the entries make an override that can still change something."""
    if len(amounts) != 1:
        raise InputError("Give exactly one of add-mw, set-mw and scale.")
    ((action, amount),) = amounts.items()
    if not (math.isfinite(amount) and abs(amount) < _LARGEST_AMOUNT) or (action == "scale" and amount < 0):
        example = "a factor of 0 or more, such as 1.1 for 10% more" if action == "scale" else "a load in MW"
        raise InputError(f"{amount:g} is not a possible amount. Give {example}.")
    start_at, end_at = (parse_time(subject.site, text) for text in span)
    if end_at <= start_at:
        raise InputError(f"The end, {span[1]}, is not after the start. It is exclusive: a day ends on the next date.")
    _refuse_ended(subject, end_at)
    override_id = f"ov-{uuid.uuid4().hex[:8]}"
    return Override(override_id, action, amount, start_at, end_at, checked_text(reason, "reason"), author(by), at)


def doubts(run: Run, subject: SiteRun, override: Override) -> list[str]:
    """Return why an override is out of proportion, if it is. Each reason completes "The override ..."."""
    found = []
    if (span := override.end_at - override.start_at) > _USUAL_SPAN:
        found.append(f"lasts {span.days:,} days")
    recent = latest_intervals(_stored(subject))
    high_mw, low_mw = _recent_range_mw(run, subject, recent)
    if math.isnan(size_mw := max(abs(high_mw), abs(low_mw))):
        subject.result.warn("The override's size could not be checked, because no load of the site is known yet.")
        return found + [f"multiplies the load by {override.amount:g}"] * (
            override.action == "scale" and override.amount > _USUAL_FACTOR
        )
    covered = recent[override.shares(recent) > 0]
    before_mw = covered["load_mw"].to_numpy() if len(covered) else np.array([high_mw])
    after_mw = override.applied_to(before_mw)
    floor_mw = subject.site.min_mw if subject.site.min_mw is not None else 0.0 if low_mw >= 0 else -math.inf
    if abs(extreme_mw := after_mw[np.abs(after_mw).argmax()]) > _USUAL_FACTOR * size_mw:
        found.append(f"takes the load to {power_text(extreme_mw)}, against a recent peak of {power_text(size_mw)}")
    elif after_mw.min() < floor_mw:
        found.append(f"takes the load to {power_text(after_mw.min())}, below the floor of {power_text(floor_mw)}")
    elif subject.site.max_mw is not None and after_mw.max() > subject.site.max_mw:
        found.append(f"takes the load to {power_text(after_mw.max())}, above max_mw")
    return found


def record_override(subject: SiteRun, override: Override) -> list[str]:
    """Store an override, and describe it."""
    # An intraday run publishes either before this or with it, so no update can miss both this and its revision.
    with publication_lock(subject, intraday_lock(subject)):
        others = read_overrides(subject.store, override.start_at)
        write_override(subject.store, override)
    lines = [f"{subject.name}: recorded the override {override_text(override, subject.site)}"]
    if earlier := [each.override_id for each in others if each.start_at < override.end_at and not each.withdrawn_at]:
        lines.append(f"It overlaps {', '.join(earlier)}, and is applied last.")
    return lines


def find_override(settings: Settings, override_id: str, name: str | None) -> tuple[str, Override]:
    """Return the site or total that has this override, and the override."""
    store = Store(settings.store.resolve())
    for owner in [name] if name else [*settings.totals, *settings.sites]:
        for override in read_overrides(store.site(owner), None):
            if override.override_id == override_id:
                return owner, override
    where = f" of {name}" if name else ""
    raise InputError(f"There is no override {override_id!r}{where}. The table `overrides` lists their ids.")


def record_withdrawal(
    subject: SiteRun, override: Override, at: pd.Timestamp, reason: str | None, by: str | None
) -> list[str]:
    """Store a withdrawal, unless there is one, and describe it."""
    text = override_text(override, subject.site)
    if override.withdrawn_at:
        return [f"{subject.name}: this override was already withdrawn: {text}"]
    _refuse_ended(subject, override.end_at)
    if at < override.entered_at:
        raise InputError(f"{override.override_id} was entered only at {override.entered_at}. Give a later --as-of.")
    with publication_lock(subject, intraday_lock(subject)):
        write_withdrawal(subject.store, override, at, author(by), checked_text(reason, "reason") if reason else None)
    return [f"{subject.name}: withdrew the override {text}"]


def effect_notes(subject: SiteRun, override: Override) -> list[str]:
    """Say, from what is now published, where an override or its withdrawal has had less effect than was asked for."""
    site, now, notes = subject.site, subject.now(), []
    start_at = max(override.start_at, now)
    today, first, last = (site.market_date(at) for at in (now, start_at, override.end_at - timedelta(microseconds=1)))
    stored = _stored(subject)
    for day in (day for day in (today, today + _DAY) if first <= day <= last and now > site.gate_for(day)):
        bid = counted_issue(stored[(stored["kind"] == "day_ahead") & (stored["target_date"] == pd.Timestamp(day))])
        seen = bid["override_entries"][bid["before_gate"]].dropna()
        if not any(override.entry in entries.split() for entries in seen):
            view = "total_forecasts" if subject.members else "latest_forecasts"
            notes.append(
                f"The gate for {day_text(day)} closed at {site.gate_for(day):%H:%M} on the day before, so what was bid "
                f"is unchanged. Only {view} and intraday updates show the change."
            )
    if override.withdrawn_at:
        return notes
    if override.start_at < override.entered_at:
        notes.append("Intervals that have already begun are unchanged.")
    latest = latest_intervals(stored)
    if latest.empty or latest["target_date"].max().date() < last:
        notes.append("Days that have no forecast yet get the override when theirs is issued.")
    if len(latest) and _is_clipped(subject, latest):
        notes.append("The load is held within the site's limits, so some intervals change by less.")
    return notes


def failed_deliveries(run: SiteRun) -> list[str]:
    """Describe each file whose last attempt in this run failed."""
    rows = run.store.versions(DELIVERIES, run.now() - _RECENT)
    rows = rows[rows["run_id"] == run.run_id].drop_duplicates(["delivery_id", "target_date"], keep="last")
    return [
        f"It was not delivered to {each.destination}. {each.error}" for each in rows.dropna(subset="error").itertuples()
    ]


def _is_clipped(subject: SiteRun, rows: pd.DataFrame) -> bool:
    overrides = read_overrides(subject.store, rows["target_start"].min(), subject.now())
    unlimited = replace(subject.site, min_mw=-_LARGEST_AMOUNT, max_mw=None)
    free_mw, held_mw = (with_overrides(rows, overrides, site)["load_mw"] for site in (unlimited, subject.site))
    return not np.allclose(free_mw, held_mw)


def _refuse_ended(subject: SiteRun, end_at: pd.Timestamp) -> None:
    if end_at <= subject.now():
        end = subject.site.instant(end_at)
        remedy = "Check the dates" if subject.was_live(subject.now()) else "In a replay, give its time with --as-of"
        raise InputError(f"The span ended at {end:%Y-%m-%d %H:%M}, and past forecasts cannot change. {remedy}.")


def _stored(subject: SiteRun) -> pd.DataFrame:
    table = subject.forecast_table
    rows = subject.store.versions(table, subject.now() - _RECENT, (*table.columns, *table.internal))
    return visible_rows(subject, rows)


def _recent_range_mw(run: Run, subject: SiteRun, forecasts: pd.DataFrame) -> tuple[float, float]:
    """Return the highest and the lowest recent load, from the models' forecasts or else from readings, or NaN."""
    if len(forecasts):
        load_mw = forecasts["load_mw"] - forecasts["override_mw"]
        return load_mw.max(), load_mw.min()
    loads_mw = [_readings_mw(run.all_in_settings[name]) for name in subject.members or [subject.name]]
    return sum(each.max() for each in loads_mw), sum(each.min() for each in loads_mw)


def _readings_mw(run: SiteRun) -> pd.Series:
    rows, today = read_series(run.store, "load"), run.now().date()
    if rows.empty:
        with suppress(LoadfcError):  # the caller warns that the size is unknown
            rows = Ingest(run, "load").read(today - _RECENT, today)
    return rows["load_mw"][rows["interval_start"] >= rows["interval_start"].max() - _RECENT]
