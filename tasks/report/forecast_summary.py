"""The text and charts of one forecast, and of the last outcome, for a run's artifact and the report."""

from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd

from loadfc.data.history import History
from loadfc.data.input_kinds import kind_of
from loadfc.data.inputs import assemble, known_history
from loadfc.evaluation.differences import score_day
from loadfc.forecasting.intervals import BOUNDS
from loadfc.numerics.arrays import Ints
from loadfc.site import Site
from loadfc.timekeeping.clock import day_number, stamps
from storage.published import counted_issue
from storage.records.inputs import read_series
from storage.records.portfolios import with_stored_flags
from storage.records.withdrawals import without_withdrawn
from tasks.report import scoring
from tasks.report.charts import Picture, Size, forecast_chart, parts_chart
from tasks.report.curves import Curves, accepted_readings
from tasks.report.issues import ISSUE_COLUMNS, DailyFigures, DeliveryDay, read_daily, rows_of
from tasks.report.site_state import Subject
from tasks.report.wording import KIND_NAMES, PART_NAMES, Unit, counted, day_text, time_text, worst_row

_HEADINGS = ("Day", "Peak", "At", "80% interval at peak", "Peak, 80%", "Likeliest peak hour", "Lowest", "Energy")

DayFigures = dict[str, str]  # formatted figures, by table heading


@dataclass(frozen=True)
class ForecastSummary:
    """One forecast, ready to be displayed."""

    title: str
    issued: str
    origin: str  # such as "by the adaptive model"
    status: str  # the worst status of any of its days
    lateness: str | None
    reasons: list[str]
    days: list[DayFigures]
    peak_parts: str
    curve: Picture
    parts: Picture

    @property
    def headings(self) -> tuple[str, ...]:
        """The table headings for which at least one day has a figure."""
        present = dict.fromkeys(heading for day in self.days for heading in day)
        return tuple(heading for heading in dict.fromkeys([*_HEADINGS, *present]) if heading in present)

    @property
    def label(self) -> str:
        return f"after the gate, {self.status}" if self.lateness else self.status


@dataclass(frozen=True)
class Review:
    """The newest readings of a past day, compared with the day-ahead forecast for that day."""

    day: str
    verdict: str
    picture: Picture | None = None


def unit_of(history: History) -> Unit:
    return Unit.for_load(history.typical_mw)


def stored_history(subject: Subject, as_of: pd.Timestamp | None, or_later: bool = False) -> History | None:
    """Return the load and weather known at `as_of`, or None if no load is stored.

    With `or_later`, data that became available after `as_of` is included too.
    """
    shown = ["load", *(name for name in subject.kinds if kind_of(name).is_weather)]
    series = {name: without_withdrawn(read_series(subject.store, name), name) for name in shown}
    if series["load"].empty:
        return None
    series["load"] = with_stored_flags(subject.store, series["load"])
    learnt = [rows["available_at"].max() for rows in series.values() if len(rows) and or_later]
    return known_history(assemble(subject.site, series), max(filter(None, [as_of, *learnt])))


def summarize(subject: Subject, rows: pd.DataFrame, history: History | None, size: Size) -> ForecastSummary:
    """Summarize one forecast from its stored rows, in time order. `history` must not be older than the forecast."""
    site, forecast = subject.site, Curves.of(rows, tuple(PART_NAMES))
    timezone, unit = site.timezone, unit_of(history) if history else Unit.for_load(rows["load_mw"].abs().mean())
    kind, issued_at = rows["kind"].iloc[0], rows["issued_at"].iloc[0]
    starts = stamps(forecast.starts_us, timezone)
    dates = starts.tz_convert(site.market_zone).date
    places = np.split(np.arange(len(rows)), np.flatnonzero(dates[1:] != dates[:-1]) + 1)
    daily = read_daily(subject.store, subject.daily_table, site, issued_at) if kind == "day_ahead" else {}
    days = [_day_figures(forecast, starts, own, unit, site, daily.get((issued_at, dates[own[0]]))) for own in places]
    readings = None
    if kind == "intraday" and history:
        issue_day = day_number(issued_at.tz_convert(timezone).date()) - history.first_day_number
        readings = accepted_readings(history, issue_day, day_number(starts[-1].date()) - history.first_day_number)
    span = day_text(dates[0]) + (f" to {day_text(dates[-1])}" if len(days) > 1 else "")
    return ForecastSummary(
        title=f"{KIND_NAMES[kind]} forecast for {span}",
        issued=time_text(issued_at, timezone) + " in a replay" * bool(rows["replayed"].iloc[0]),
        origin="from its sites' forecasts" if subject.is_total else f"by the {rows['model'].iloc[0]} model",
        status=worst_row(rows)["status"],
        lateness=_lateness(subject, rows.iloc[0]),
        reasons=_reasons(rows["reason"].tolist(), places, days),
        days=days,
        peak_parts=_peak_parts(forecast, unit),
        curve=forecast_chart(
            size,
            forecast,
            readings,
            unit,
            timezone,
            "The forecast and its 50, 80 and 95% prediction intervals",
            site.limit_mw,
        ),
        parts=parts_chart(size, forecast, unit, timezone),
    )


def review_last_day(subject: Subject, as_of: pd.Timestamp, size: Size) -> Review:
    """Score the last day whose readings were known at `as_of`. That is yesterday, unless the load comes late."""
    day, timezone = scoring.day_to_review(subject, as_of), subject.site.timezone
    issues, title = _issues_for(subject, day), day_text(day)
    rows = counted_issue(issues[issues["issued_at"] <= as_of])
    if rows.empty:
        return Review(title, "No day-ahead forecast was published for this day.")
    rows, measure = scoring.with_actual_load(subject, rows, as_of), scoring.stored_measure(subject.store)
    published, unit = Curves.of(rows), Unit.for_load(measure.typical_mw)
    readings = Curves(published.starts_us, published.minutes, {"load_mw": rows["actual_mw"].to_numpy()})
    picture = forecast_chart(size, published, readings, unit, timezone, "The readings and their forecast")
    if rows["actual_mw"].isna().all():
        cause = "no interval has all the readings of its sites"
        cause = cause if subject.is_total else "this day's readings are all missing or flagged"
        return Review(title, f"Not scored: {cause}.", picture)
    score, inside = score_day(rows, measure), rows["actual_mw"].between(rows["lower_80_mw"], rows["upper_80_mw"])
    verdict = (
        f"{scoring.error_text(measure, score.mape_pct, score.mae_mw)}; on average "
        f"{scoring.too_high_or_low(score.error_mw, unit)}. "
        f"{scoring.worst_interval_sentence(score, rows, timezone, unit)} "
        f"{inside.sum()} of {counted(score.intervals, 'reading')} fell inside the 80% prediction interval."
    )
    return Review(title, verdict, picture)


def _lateness(subject: Subject, first: pd.Series) -> str | None:
    """If a forecast's `first` row is day-ahead and late, return a sentence on what the gate forecast was."""
    if first["kind"] != "day_ahead" or first["before_gate"]:
        return None
    day = first["target_date"].date()
    at_gate = DeliveryDay.of(_issues_for(subject, day), subject.site, day).at_gate
    if at_gate is None:
        return "This forecast came after the gate. There was no forecast at the gate."
    view = "gate_totals" if subject.is_total else "gate_forecasts"
    return f"This forecast came after the gate, and is not in {view}. At the gate: {at_gate.figures}; {at_gate.label}."


def _issues_for(subject: Subject, day: date) -> pd.DataFrame:
    since = subject.site.market_at(day - timedelta(days=subject.site.lead_days))
    return rows_of(subject.read_forecasts(since, (*ISSUE_COLUMNS, *BOUNDS, "member_names")), "day_ahead", day)


def _day_figures(
    forecast: Curves, starts: pd.DatetimeIndex, places: Ints, unit: Unit, site: Site, daily: DailyFigures | None
) -> DayFigures:
    """Return one day's table row. Without `daily`, the peak gets the prediction interval of its time step."""
    load_mw, first = forecast["load_mw"][places], starts[places[0]].tz_convert(site.market_zone)
    peak = places[load_mw.argmax()]
    is_part = places[0] == 0 and (first - timedelta(minutes=1)).date() == first.date()
    bounds = f"{unit.number(forecast['lower_80_mw'][peak])} to {unit.power(forecast['upper_80_mw'][peak])}"
    return {
        "Day": day_text(first) + (f", from {starts[0]:%H:%M}" if is_part else ""),
        "Peak": unit.power(load_mw.max()),
        "At": f"{starts[peak]:%H:%M}",
        "Lowest": unit.power(load_mw.min()),
        "Energy": unit.energy(load_mw.sum() * forecast.minutes / 60),
        **(daily.texts(unit) if daily else {"80% interval at peak": bounds}),
    }


def _reasons(by_row: list[object], places: list[Ints], days: list[DayFigures]) -> list[str]:
    """Return each reason once, with the days that it applies to unless it applies to all of them."""
    days_by_reason: dict[str, list[str]] = {}
    for day_places, figures in zip(places, days, strict=True):
        for reason in dict.fromkeys(
            text for text in by_row[day_places[0] : day_places[-1] + 1] if isinstance(text, str)
        ):
            days_by_reason.setdefault(reason, []).append(figures["Day"])
    return [
        reason if len(named) == len(days) else f"{' to '.join(dict.fromkeys([named[0], named[-1]]))}: {reason}"
        for reason, named in days_by_reason.items()
    ]


def _peak_parts(forecast: Curves, unit: Unit) -> str:
    peak = forecast["load_mw"].argmax()
    parts_mw = unit.parts(forecast[name][peak] for name in PART_NAMES)
    parts = [
        f"{label.lower()} {unit.number(part_mw)}"
        for (name, label), part_mw in zip(PART_NAMES.items(), parts_mw, strict=True)
        if part_mw or name == "baseline_mw"
    ]
    return f"The peak of {unit.power(sum(parts_mw))} is made of: {', '.join(parts)}."
