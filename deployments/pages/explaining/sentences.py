"""Turns an `Explanation` into sentences, for `loadfc explain` and the report."""

from datetime import date, timedelta

import numpy as np
import pandas as pd

from deployments.pages.explaining.site import COMPARED_WITHIN_DAYS, Comparison, Explanation
from deployments.pages.explaining.total import sites_missing
from deployments.pages.explaining.weather_sentences import change_causes, miss_causes, moves, worst_cause
from loadfc.errors import some_names
from loadfc.evaluation.differences import MEMBERSHIP, Miss, day_mean, score_day
from loadfc.evaluation.totals import MAX_NAMED
from loadfc.forecasting.overrides import without_overrides
from loadfc.numerics.metrics import NO_LOAD_MW
from loadfc.site import Site
from loadfc.timekeeping.clock import day_number
from tasks.report.scoring import error_text, too_high_or_low, worst_interval_sentence
from tasks.report.wording import Unit, counted, day_text, percent, time_text, worst_row

_PARTS = {
    "baseline_mw": "The baseline, which follows recent load and the day of the week,",
    "weather_mw": "The weather",
    "calendar_mw": "The calendar",
    "infections_mw": "The infection term",
    "intraday_mw": "The intraday correction",
    "drivers_mw": "The drivers' part",
    "events_mw": "The events' part",
    "reference_mw": "The pull towards the reference",
    "override_mw": "The overrides' part",
    "second_opinion_mw": "The pull towards the second opinion",
    MEMBERSHIP: "A change in the {members}",
}
_PULL = "loadfc moves the model's forecast towards the {}'s, as far as that has lowered past errors"
_PULLED_TO = {"reference_mw": "reference", "second_opinion_mw": "second opinion"}
_OFFSETTING = 0.5  # below this share of the mean absolute error, the mean error understates the miss


def change_sentences(explanation: Explanation) -> list[str]:
    """Say which forecast is explained, and why it differs from the previous day's."""
    rows, unit = explanation.rows, _unit(explanation)
    issued = time_text(rows["issued_at"].iloc[0], explanation.site.timezone)
    issued += " in a replay" * bool(rows["replayed"].iloc[0])
    peak = rows.loc[rows["load_mw"].idxmax()]
    figures = (
        f"averages {unit.power(day_mean(rows, 'load_mw'))}, with a peak of {unit.power(peak['load_mw'])} "
        f"at {peak['target_start'].tz_convert(explanation.site.timezone):%H:%M}."
    )
    return [
        f"The gate forecast for {day_text(explanation.day)}, issued {issued}, {figures}"
        if rows["before_gate"].iloc[0]
        else f"{day_text(explanation.day)} has no gate forecast. The late forecast, issued {issued}, {figures}",
        *_status_sentences(rows, "It"),
        *_override_sentences(rows, unit),
        *comparison_sentences(explanation),
    ]


def comparison_sentences(explanation: Explanation) -> list[str]:
    """Say why the forecast differs from the previous day's."""
    if (comparison := explanation.comparison) is None:
        return [f"There is no forecast for the {COMPARED_WITHIN_DAYS} days before it to compare it with."]
    return [*_change(explanation, comparison, _unit(explanation)), *_caveats(explanation, comparison)]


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
        f"The load averaged {unit.power(miss.actual_mw)}, so the forecast was {too_high_or_low(miss.error_mw, unit)} "
        f"on average ({error_text(miss.measure, miss.mape_pct, miss.mae_mw)})."
    )
    if abs(miss.error_mw) < _OFFSETTING * miss.mae_mw:
        size = unit.error(miss.mae_mw)
        sentences.append(f"Errors of both signs largely cancel in that mean: their mean size was {size}.")
    sentences += share_sentences(miss, unit)
    if explanation.rows["override_mw"].any():
        plain = score_day(without_overrides(explanation.rows), miss.measure)
        error = error_text(miss.measure, plain.mape_pct, plain.mae_mw)
        sentences.append(
            f"Without its overrides, it would have been {too_high_or_low(plain.error_mw, unit)} ({error})."
        )
    if explanation.site_errors_mw:
        sentences.append(_by_site(explanation.site_errors_mw, unit))
    return sentences + worst_sentences(miss, explanation.rows, explanation.site.timezone, unit)


def share_sentences(miss: Miss, unit: Unit) -> list[str]:
    """Say how much of the mean error came from the weather forecast, from which variable, and from the pulls."""
    weather, from_weather_mw = miss.weather, miss.from_weather_mw or 0.0
    rest_mw = miss.error_mw - from_weather_mw - sum(miss.pulls_mw.values())
    weather_mw, *shown_mw, other_mw = unit.parts([from_weather_mw, *miss.pulls_mw.values(), rest_mw], as_errors=True)
    pulls_mw = {_PULLED_TO[name]: each for name, each in zip(miss.pulls_mw, shown_mw, strict=True) if each}
    if weather.error_mw is None:
        sentences = [f"The weather forecast's share is not known: {weather.note}."]
    elif weather.note and not np.any(weather.error_mw):
        sentences = [f"None of it came from the weather forecast: {weather.note}."]
    else:
        sentences = [_weather_share(weather_mw, pulls_mw, other_mw, unit)]
        sentences += miss_causes(weather_mw, weather.causes, miss.read, unit) if weather_mw else []
        sentences += [f"Note that {weather.note}."] if weather.note else []
    for noun, pull_mw in pulls_mw.items():
        alone = too_high_or_low(weather_mw + other_mw + (sum(pulls_mw.values()) - pull_mw), unit)
        sentences.append(
            f"Without the pull towards the {noun}, the forecast would have been {alone}: {_PULL.format(noun)}."
        )
    return sentences


def worst_sentences(miss: Miss, rows: pd.DataFrame, timezone: str, unit: Unit) -> list[str]:
    """Name the interval with the largest error, and the weather forecast's share of that error."""
    sentences, errors_mw = [worst_interval_sentence(miss, rows, timezone, unit)], miss.weather.error_mw
    if errors_mw is None or not errors_mw.any():
        return sentences
    (weather_mw,) = unit.parts([errors_mw[miss.worst]], as_errors=True)
    if weather_mw * miss.worst_error_mw <= 0:
        return [*sentences, "The weather forecast did not cause that."]
    return [*sentences, worst_cause(weather_mw, miss.weather.causes, miss.worst, unit)]


def _override_sentences(rows: pd.DataFrame, unit: Unit) -> list[str]:
    if not (count := int(np.count_nonzero(rows["override_mw"]))):
        return []
    plain = unit.power(day_mean(without_overrides(rows), "load_mw"))
    return [f"Overrides change {counted(count, 'interval')} of it. Without them, it would average {plain}."]


def _weather_share(weather_mw: float, pulls_mw: dict[str, float], other_mw: float, unit: Unit) -> str:
    if not weather_mw:
        return "On average, none of it came from the weather forecast."
    moved = f"The error in the weather forecast {moves(weather_mw, unit, past=True)} of predicted load"
    if pulls_mw:
        pulls = (f"the pull towards the {noun} {moves(each, unit, past=True)}" for noun, each in pulls_mw.items())
        return f"{moved}, {', '.join(pulls)}, and other causes {moves(other_mw, unit, past=True)}."
    if weather_mw * other_mw <= 0:
        return f"{moved}: with the observed weather, the forecast would have been {too_high_or_low(other_mw, unit)}."
    return (
        f"Of that, {unit.error(abs(weather_mw))} ({percent(100 * weather_mw / (weather_mw + other_mw), 0)}) came from "
        f"the weather forecast, and {unit.error(abs(other_mw))} from other causes."
    )


def _by_site(errors_mw: dict[str, float], unit: Unit) -> str:
    largest = sorted(errors_mw, key=lambda name: -abs(errors_mw[name]))[:MAX_NAMED]
    shown_mw = dict(zip(errors_mw, unit.parts(errors_mw.values(), as_errors=True), strict=True))
    named = "; ".join(f"{name}, {too_high_or_low(shown_mw[name], unit)}" for name in largest)
    return f"{'By site' if len(largest) == len(errors_mw) else 'The sites with the largest errors'}: {named}."


def _change(explanation: Explanation, comparison: Comparison, unit: Unit) -> list[str]:
    change, earlier, sentences = comparison.change, comparison.earlier, []
    missing = f"No forecast was published for {day_text(explanation.day - timedelta(days=1))}"
    if not earlier.published:
        sentences.append(f"{missing}, so one was made for this comparison, from what was known when it was due.")
    elif explanation.day - earlier.day > timedelta(days=1):
        sentences.append(f"{missing}, so the last day that has one is compared.")
    peak_mw = explanation.rows["load_mw"].max() - earlier.rows["load_mw"].max()
    sentences.append(
        f"{explanation.day:%A} is on average {_above_or_below(change.change_mw, unit)} the forecast for "
        f"{day_text(earlier.day)}, and its peak is {_above_or_below(peak_mw, unit)} that day's."
    )
    members = "total's sites" if "sites_missing" in explanation.rows else "site's meters"
    if not change.parts_mw:
        sentences.append("The change is not split by cause: the two totals may differ in sites that are not recorded.")
    parts_mw = dict(zip(change.parts_mw, unit.parts(change.parts_mw.values(), as_errors=True), strict=True))
    for name in sorted(filter(parts_mw.get, parts_mw), key=lambda name: -abs(parts_mw[name])):
        clause, further = _context(name, parts_mw[name], explanation, comparison, unit)
        sentences += [f"{_PARTS[name].format(members=members)} {moves(parts_mw[name], unit)}{clause}.", *further]
    return sentences


def _context(
    part: str, part_mw: float, explanation: Explanation, comparison: Comparison, unit: Unit
) -> tuple[str, list[str]]:
    """Return a clause that says why a part changed, and any further sentences."""
    rows, earlier = explanation.rows, comparison.earlier
    kinds = ": " + ", against ".join(kind_of_day(explanation.site, day) for day in (explanation.day, earlier.day))
    kinds *= "sites_missing" not in rows  # a total's sites may differ in holidays
    if part == "weather_mw" and comparison.change.weather_causes:
        return change_causes(part_mw, comparison.change.weather_causes, unit, kinds)
    if part == "weather_mw" and comparison.why_no_causes:
        return "", [f"Which variable caused that is not known: {comparison.why_no_causes}."]
    if part in _PULLED_TO:
        return "", [f"That pull arises because {_PULL.format(_PULLED_TO[part])}."]
    if part == MEMBERSHIP:
        by_verb = {"no longer has": comparison.left, "now has": comparison.joined}
        named = " and ".join(f"{verb} {some_names(names, MAX_NAMED)}" for verb, names in by_verb.items() if names)
        return f": it {named}", []
    return kinds if part == "calendar_mw" else "", []


def _above_or_below(change_mw: float, unit: Unit) -> str:
    (shown_mw,) = unit.parts([change_mw], as_errors=True)
    return f"{unit.error(abs(shown_mw))} {'above' if shown_mw > 0 else 'below'}" if shown_mw else "level with"


def kind_of_day(site: Site, day: date) -> str:
    """Describe a day, such as "a working Monday", "a Sunday" or "a holiday (Christmas Day)"."""
    days = site.calendar.days(day_number(day), 1)
    if days.holiday[0]:
        return f"a holiday ({days.holiday_name[0]})"
    return f"a {'' if days.off[0] else 'working '}{day:%A}"


def _caveats(explanation: Explanation, comparison: Comparison) -> list[str]:
    rows, earlier = explanation.rows, comparison.earlier.rows
    sentences = _status_sentences(earlier, "The earlier forecast")
    if comparison.earlier.published and not earlier["before_gate"].iloc[0]:
        sentences.append("The earlier forecast was issued after its gate.")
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


def _unit(explanation: Explanation) -> Unit:
    """Return the site's usual unit, or one that suits the forecast if no reading is stored."""
    typical_mw = explanation.measure.typical_mw
    return Unit.for_load(typical_mw if typical_mw > NO_LOAD_MW else explanation.rows["load_mw"].abs().mean())
