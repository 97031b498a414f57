"""The card for one of a backtest's worst days: its chart, its error and the possible causes."""

from dataclasses import dataclass
from datetime import timedelta

from deployments.pages.backtest.scale import Scale
from deployments.pages.explaining.sentences import share_sentences, worst_sentences
from loadfc.evaluation.review import LOOKED_BACK, Review, WorstDay
from loadfc.site import Site
from loadfc.timekeeping.clock import day_number
from tasks.report.charts import CHART_SIZE, Picture, forecast_chart
from tasks.report.curves import Curves
from tasks.report.scoring import too_high_or_low
from tasks.report.wording import day_text, percent

_SUDDEN_C = 4  # a change from the week before of at least this many degrees is mentioned


@dataclass(frozen=True)
class DayCard:
    title: str
    summary: str
    chart: Picture
    causes: list[str]


def day_card(worst: WorstDay, review: Review, scale: Scale) -> DayCard:
    rows, miss, title = worst.rows, worst.miss, day_text(worst.day)
    errors = {name: review.measure.errors(rows, [column])[column] for column, name in scale.names.items()}
    summary = ", ".join(f"{name} {scale.day_text(each.mean())}" for name, each in errors.items() if len(each))
    forecast = Curves.of(rows)
    readings = Curves(forecast.starts_us, forecast.minutes, {"load_mw": rows["actual_mw"].to_numpy()})
    description = f"The forecast and the readings of {title}"
    chart = forecast_chart(CHART_SIZE, forecast, readings, scale.unit, review.site.timezone, description)
    on_record = [*_calendar(worst, review.site), *_events(worst), *_faults(worst), *_sudden_weather(worst)]
    if not on_record and abs(miss.from_weather_mw or 0) < miss.mae_mw / 2:
        on_record = ["No holiday, event, fallback, bad reading or sudden change of temperature is on record."]
    causes = [
        f"The forecast was {too_high_or_low(miss.error_mw, scale.unit)} on average.",
        *([] if review.observed_weather else share_sentences(miss, scale.unit)),
        " ".join(worst_sentences(miss, rows, review.site.timezone, scale.unit)),
        *on_record,
    ]
    return DayCard(title, f"{scale.measure}: {summary}.", chart, causes)


def _sudden_weather(worst: WorstDay) -> list[str]:
    change = f"{abs(worst.warming_c):.0f} °C {'warmer' if worst.warming_c > 0 else 'colder'}"
    return [f"A change in the weather: {change} than the week before."] if abs(worst.warming_c) >= _SUDDEN_C else []


def _calendar(worst: WorstDay, site: Site) -> list[str]:
    before, own, after = site.calendar.days(day_number(worst.day) - 1, 3).holiday_name
    near = {"A holiday": own, "The day after a holiday": before, "The day before a holiday": after}
    found = [f"{when}: {name}." for when, name in near.items() if name][:1]
    length = site.market_at(worst.day + timedelta(days=1)) - site.market_at(worst.day)
    return found + (["The clocks changed."] if length != timedelta(days=1) else [])


def _events(worst: WorstDay) -> list[str]:
    return [
        f"A listed event: {name}{'' if in_time else ', announced only after the forecast was issued'}."
        for name, in_time in worst.events.items()
    ]


def _faults(worst: WorstDay) -> list[str]:
    rows = worst.rows
    labelled = rows[rows["status"] != "ok"].drop_duplicates("status")  # the reason may change with each interval
    found = [f"{status.capitalize()}: {reason}." for status, reason in labelled[["status", "reason"]].to_numpy()]
    if unread := len(rows) - worst.miss.intervals:
        found.append(f"Bad data: {unread} of the day's {len(rows)} readings are missing or flagged, and not scored.")
    if worst.unread_before_pct:
        found.append(
            f"Bad data: {percent(worst.unread_before_pct, 0)} of the readings in the "
            f"{LOOKED_BACK // timedelta(hours=1)} h before the issue are missing or flagged."
        )
    return found
