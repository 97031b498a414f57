"""Turns an `Explanation` into sentences, for `loadfc explain` and the report."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from deployments.pages.explain import COMPARED_WITHIN_DAYS, Comparison, Explanation
from loadfc.evaluation.differences import Miss, day_mean
from loadfc.site import Site
from loadfc.timekeeping.clock import day_number
from tasks.report.wording import Unit, counted, day_text, number, percent, time_text, worst_row

_PARTS = {
    "baseline_mw": "The baseline, which follows recent load and the day of the week,",
    "weather_mw": "The weather",
    "calendar_mw": "The calendar",
    "infections_mw": "The infection term",
    "intraday_mw": "The intraday correction",
    "drivers_mw": "The drivers' part",
    "events_mw": "The events' part",
    "reference_mw": "The pull towards the reference",
}
_TEMPERATURES = {"temp_max_c": "maximum", "temp_min_c": "minimum"}
_MAX_SITES = 3
_OFFSETTING = 0.5  # below this share of the mean absolute error, the mean error understates the miss


def change_sentences(explanation: Explanation) -> list[str]:
    """Say which forecast is explained, and why it differs from the previous day's."""
    rows, comparison, unit = explanation.rows, explanation.comparison, _unit(explanation)
    issued = time_text(rows["issued_at"].iloc[0], explanation.site.timezone)
    issued += " in a replay" * bool(rows["replayed"].iloc[0])
    peak = rows.loc[rows["load_mw"].idxmax()]
    figures = (
        f"averages {unit.error(day_mean(rows, 'load_mw'))}, with a peak of {unit.error(peak['load_mw'])} "
        f"at {peak['target_start'].tz_convert(explanation.site.timezone):%H:%M}."
    )
    sentences = [
        f"The gate forecast for {day_text(explanation.day)}, issued {issued}, {figures}"
        if rows["before_gate"].iloc[0]
        else f"{day_text(explanation.day)} has no gate forecast. The late forecast, issued {issued}, {figures}",
        *_status_sentences(rows, "It"),
    ]
    if comparison is None:
        return [*sentences, f"There is no forecast for the {COMPARED_WITHIN_DAYS} days before it to compare it with."]
    return [*sentences, *_change(explanation, comparison, unit), *_caveats(explanation, comparison)]


def miss_sentences(explanation: Explanation) -> list[str]:
    """Say how far the forecast was from the readings and why, or why that is not known."""
    miss, unit, count = explanation.miss, _unit(explanation), len(explanation.rows)
    if miss is None:
        return [f"Its error is not known: {explanation.why_no_miss}."]
    sentences = []
    if missing := sites_missing(explanation.rows):
        sentences.append(f"The total lacks {counted(missing, 'site')}, and what follows is for the others alone.")
    if miss.intervals < count:
        sentences.append(
            f"Only {miss.intervals} of the day's {count} intervals have an accepted reading, "
            "and what follows is for those alone."
        )
    sentences.append(
        f"The load averaged {unit.error(miss.actual_mw)}, so the forecast was {too_high_or_low(miss.error_mw, unit)} "
        f"on average (MAPE {percent(miss.mape_pct)})."
    )
    sentences += weather_sentences(miss, unit)
    if explanation.site_errors_mw:
        sentences.append(_by_site(explanation.site_errors_mw, unit))
    if abs(miss.error_mw) < _OFFSETTING * miss.mae_mw:
        size = unit.error(miss.mae_mw)
        sentences.append(f"Errors of both signs largely cancel in the day's mean: their mean size was {size}.")
    return sentences


def weather_sentences(miss: Miss, unit: Unit) -> list[str]:
    """Say how much of the error came from the weather forecast."""
    weather = miss.weather
    if miss.from_weather_mw is None or miss.other_mw is None:
        return [f"The weather forecast's share is not known: {weather.note}."]
    if weather.note and not np.any(weather.error_mw):
        return [f"None of it came from the weather forecast: {weather.note}."]
    from_weather_mw, other_mw = _rounded([miss.from_weather_mw, miss.other_mw], unit)
    if from_weather_mw * other_mw > 0:
        share = percent(100 * miss.from_weather_mw / miss.error_mw, 0)
        split = (
            f"Of that, {unit.error(abs(from_weather_mw))} ({share}) came from the weather forecast, "
            f"and {unit.error(abs(other_mw))} from other causes."
        )
    elif not from_weather_mw:
        split = "On average, none of it came from the weather forecast."
    else:
        split = (
            f"The error in the weather forecast {_moves(from_weather_mw, unit, past=True)}: with the observed "
            f"weather, the forecast would have been {too_high_or_low(other_mw, unit)}."
        )
    sentences = [split]
    if temperatures := [
        f"a {_TEMPERATURES.get(name, 'mean')} of {number(observed_c, 1)} °C against {number(expected_c, 1)} °C expected"
        for name, (expected_c, observed_c) in weather.temperatures_c.items()
    ]:
        sentences.append(f"The day had {', '.join(temperatures)}.")
    return sentences + ([f"Note that {weather.note}."] if weather.note else [])


def too_high_or_low(error_mw: float, unit: Unit) -> str:
    return f"{unit.error(abs(error_mw))} too {'high' if error_mw >= 0 else 'low'}"


def _by_site(errors_mw: dict[str, float], unit: Unit) -> str:
    largest = sorted(errors_mw, key=lambda name: -abs(errors_mw[name]))[:_MAX_SITES]
    shown_mw = dict(zip(errors_mw, _rounded(list(errors_mw.values()), unit), strict=True))
    named = "; ".join(f"{name}, {too_high_or_low(shown_mw[name], unit)}" for name in largest)
    return f"{'By site' if len(largest) == len(errors_mw) else 'The sites with the largest errors'}: {named}."


def sites_missing(rows: pd.DataFrame) -> int:
    return int(rows["sites_missing"].fillna(0).max()) if "sites_missing" in rows else 0


def _change(explanation: Explanation, comparison: Comparison, unit: Unit) -> list[str]:
    change, sentences = comparison.change, []
    missing = f"No forecast was published for {day_text(explanation.day - timedelta(days=1))}"
    if not comparison.published:
        sentences.append(f"{missing}, so one was made for this comparison, from what was known when it was due.")
    elif explanation.day - comparison.day > timedelta(days=1):
        sentences.append(f"{missing}, so the last day that has one is compared.")
    parts_mw = dict(zip(change.parts_mw, _rounded(list(change.parts_mw.values()), unit), strict=True))
    size = f"{unit.error(abs(change.change_mw))} {'above' if change.change_mw >= 0 else 'below'}"
    sentences.append(
        f"{explanation.day:%A} is on average {size if any(parts_mw.values()) else 'level with'} "
        f"the forecast for {day_text(comparison.day)}."
    )
    return sentences + [
        f"{_PARTS[name]} {_moves(part_mw, unit)}{_context(name, explanation, comparison)}."
        for name, part_mw in sorted(parts_mw.items(), key=lambda each: -abs(each[1]))
        if part_mw
    ]


def _context(part: str, explanation: Explanation, comparison: Comparison) -> str:
    if part == "calendar_mw" and "sites_missing" not in explanation.rows:  # a total's sites may differ in holidays
        return ": " + ", against ".join(kind_of_day(explanation.site, day) for day in (explanation.day, comparison.day))
    if part == "weather_mw" and "temp_c" in explanation.rows:
        now_c, before_c = (day_mean(rows, "temp_c") for rows in (explanation.rows, comparison.rows))
        if np.isfinite([now_c, before_c]).all():
            return f": a mean of {number(now_c, 1)} °C is expected, against {number(before_c, 1)} °C"
    return ""


def kind_of_day(site: Site, day: date) -> str:
    """Describe a day, such as "a working Monday", "a Sunday" or "a holiday (Christmas Day)"."""
    days = site.calendar.days(day_number(day), 1)
    if days.holiday[0]:
        return f"a holiday ({days.holiday_name[0]})"
    return f"a {'' if days.off[0] else 'working '}{day:%A}"


def _caveats(explanation: Explanation, comparison: Comparison) -> list[str]:
    rows, earlier = explanation.rows, comparison.rows
    sentences = _status_sentences(earlier, "The earlier forecast")
    if comparison.published and not earlier["before_gate"].iloc[0]:
        sentences.append("The earlier forecast was issued after its gate.")
    if comparison.published and (sites_missing(rows) or sites_missing(earlier)):
        sentences.append("The change includes the load of any site that is in only one of the two totals.")
    model, earlier_model = rows["model"].iloc[0], earlier["model"].iloc[0]
    if model != earlier_model and pd.notna(earlier_model):
        sentences.append(
            f"The models differ ({model}, against {earlier_model}) and divide the load differently, "
            "so the parts are not comparable."
        )
    hours, earlier_hours = (each["interval_minutes"].sum() / 60 for each in (rows, earlier))
    if hours != earlier_hours:
        sentences.append(f"The day has {hours:g} hours, against {earlier_hours:g}: means are compared, not energy.")
    limits_mw = [limit for limit in (explanation.site.min_mw, explanation.site.max_mw) if limit is not None]
    if rows["load_mw"].isin(limits_mw).any() or earlier["load_mw"].isin(limits_mw).any():
        sentences.append("Some intervals are clipped to the site's min_mw or max_mw, which shrinks their parts.")
    return sentences


def _status_sentences(rows: pd.DataFrame, subject: str) -> list[str]:
    worst = worst_row(rows)
    state = "a fallback" if worst["status"] == "fallback" else worst["status"]
    return [] if state == "ok" else [f"{subject} is {state}: {worst['reason']}."]


def _moves(part_mw: float, unit: Unit, past: bool = False) -> str:
    verbs = ("added", "took off") if past else ("adds", "takes off")
    return f"{verbs[part_mw < 0]} {unit.error(abs(part_mw))}"


def _rounded(parts_mw: list[float], unit: Unit) -> list[float]:
    """Round the parts for display by the largest remainder method, so that they add up to their rounded sum."""
    step_mw = unit.size_mw / 10 ** (unit.decimals + 1)
    exact = np.array(parts_mw) / step_mw
    steps = exact.round()
    lacking = int(exact.sum().round() - steps.sum())
    steps[np.argsort(np.sign(lacking) * (steps - exact))[: abs(lacking)]] += np.sign(lacking)
    return (steps * step_mw).tolist()


def _unit(explanation: Explanation) -> Unit:
    earlier = [explanation.comparison.rows] if explanation.comparison else []
    sizes_mw = [rows["load_mw"].abs().mean() for rows in (explanation.rows, *earlier)]
    return Unit.for_load(max(*sizes_mw, explanation.miss.mae_mw if explanation.miss else 0.0))
