"""The readings, the error measure and the wording with which every page scores a published day."""

from dataclasses import replace
from datetime import date, timedelta

import pandas as pd

from loadfc.data.input_kinds import InputKind
from loadfc.data.inputs import Inputs, actual_load, assemble
from loadfc.evaluation.differences import DayScore
from loadfc.evaluation.totals import summed_load_mw
from loadfc.numerics.metrics import Measure
from storage.records.inputs import read_known
from storage.records.portfolios import with_stored_flags
from storage.records.readings import accepted_readings, summed_sites
from storage.store import SiteStore
from storage.tables import TOTAL_FORECASTS
from tasks.report.issues import ISSUE_COLUMNS, rows_of
from tasks.report.site_state import Subject
from tasks.report.wording import Unit, percent

_INTERVAL_NAMES = {15: "quarter hour", 30: "half hour", 60: "hour"}
_DAY = timedelta(days=1)
_SEARCHED = timedelta(days=7)  # how far before the newest reading a forecast to review is looked for
_SEARCHED_IN_TOTAL = timedelta(days=60)  # for the newest reading of each of its sites


def stored_measure(store: SiteStore) -> Measure:
    """Return a site's error measure. Like the view `accuracy`, it takes the typical load from all accepted readings.

    A total has no readings of its own, so its day-ahead forecasts take their place.
    """
    if (rows := accepted_readings(store)).empty:
        rows = store.versions(TOTAL_FORECASTS, None, ("load_mw",), day_ahead=True)
    return Measure.suiting(rows["load_mw"].to_numpy(float))


def scoring_inputs(subject: Subject, as_of: pd.Timestamp, *more: InputKind) -> Inputs:
    """Read what was known at `as_of` of the load, of the events that excuse unusual readings, and of `more`."""
    kinds = [kind for kind in subject.kinds if kind in ("events", *more)]
    known = read_known(subject.store, ["load", *kinds], as_of)
    return assemble(subject.site, known | {"load": with_stored_flags(subject.store, known["load"])})


def with_readings(rows: pd.DataFrame, inputs: Inputs) -> pd.DataFrame:
    """Add `actual_mw` to the rows of one forecast."""
    return rows.assign(actual_mw=actual_load(inputs, rows["target_start"], int(rows["interval_minutes"].iloc[0])))


def with_actual_load(subject: Subject, rows: pd.DataFrame, as_of: pd.Timestamp) -> pd.DataFrame:
    """Add `actual_mw`, as known at `as_of`, to a day-ahead forecast of a site or a total."""
    if not subject.is_total:
        return with_readings(rows, scoring_inputs(subject, as_of))

    def readings(name: str) -> pd.DataFrame:
        return accepted_readings(replace(subject.store, name=name), rows["target_start"].min(), as_of)

    return rows.assign(actual_mw=summed_load_mw(rows, summed_sites(rows), readings))


def day_to_review(subject: Subject, as_of: pd.Timestamp) -> date:
    """Return the last past day that has a forecast, and readings until at least midday. If none has, yesterday."""
    site = subject.site
    last = yesterday = site.market_date(as_of) - _DAY
    since = as_of - _SEARCHED_IN_TOTAL if subject.is_total else None
    for each in [member for member in subject.members if yesterday in member.site.supply] or [subject]:
        if len(starts := accepted_readings(each.store, since, as_of)["interval_start"]):
            last = min(last, site.market_date(starts.max() - _DAY / 2))
    days = rows_of(subject.read_forecasts(site.market_at(last - _SEARCHED), ISSUE_COLUMNS), "day_ahead")["target_date"]
    days = days[days <= pd.Timestamp(last)]
    return days.max().date() if len(days) else yesterday


def error_text(measure: Measure, mape_pct: float, mae_mw: float) -> str:
    """Such as "MAPE 2.1%" or, for a site whose load comes near zero, "MAE 39.0 kW"."""
    size = percent(mape_pct) if measure.in_percent else Unit.for_load(measure.typical_mw).error(mae_mw)
    return f"{measure.name} {size}"


def too_high_or_low(error_mw: float, unit: Unit) -> str:
    return f"{unit.error(abs(error_mw))} too {'high' if error_mw >= 0 else 'low'}"


def worst_interval_sentence(score: DayScore, rows: pd.DataFrame, timezone: str, unit: Unit) -> str:
    start, minutes = rows[["target_start", "interval_minutes"]].iloc[score.worst]
    return (
        f"The worst {_INTERVAL_NAMES[minutes]} began at {start.tz_convert(timezone):%H:%M}, "
        f"when the forecast was {too_high_or_low(score.worst_error_mw, unit)}."
    )
