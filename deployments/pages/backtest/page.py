"""The backtest's HTML page, with each site's verdict and caveats. It needs no network and runs no script."""

from dataclasses import dataclass, field
from datetime import timedelta

import pandas as pd

from deployments.pages.backtest.against import Against
from deployments.pages.backtest.breakdown import Breakdown, breakdowns, comparison, coverage, coverage_pct
from deployments.pages.backtest.causes import DayCard, day_card
from deployments.pages.backtest.scale import Scale
from deployments.pages.html import render_page
from loadfc.data.input_kinds import own_name
from loadfc.errors import some_names
from loadfc.evaluation.benchmarks import NAIVE, OWN, REFERENCE
from loadfc.evaluation.paired import diebold_mariano
from loadfc.evaluation.review import Review
from loadfc.numerics.metrics import score
from tasks.report.charts import COVERAGE_DAYS
from tasks.report.scoring import too_high_or_low
from tasks.report.wording import NOTHING, counted, day_text, percent, span_text

_BENCHMARKS = {REFERENCE: "the reference", NAIVE: "naive"}
_YEAR_DAYS = 360  # a year that lacks a few days still covers every season
_OBSERVED = (
    "Observed weather is used, because no weather forecasts are archived for these days. Live errors will be "
    "larger, and prediction intervals wider. Add past forecasts as `weather_forecast` to see by how much."
)


@dataclass(frozen=True)
class Verdict:
    figures: dict[str, str]  # by label
    sentences: list[str]
    overview: dict[str, str]  # the same figures, under headings that are the same for all sites


@dataclass(frozen=True)
class _Section:
    name: str
    subject: str
    verdict: Verdict | None = None  # None if there is no reading to score
    warnings: list[str] = field(default_factory=list)
    basis: str = ""
    breakdowns: list[Breakdown] = field(default_factory=list)
    coverage: Breakdown | None = None
    worst_days: list[DayCard] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    observed_weather: bool = False


def backtest_html(
    reviews: dict[str, Review],
    refit: str,
    credits: dict[str, str | None],
    comparisons: dict[str, Against],
    notes: list[str],
) -> str:
    """Render each site's verdict, errors by month, day type and hour, coverage, worst days and caveats."""
    return render_page(
        "backtest.html",
        sites=[_section(name, review, refit) for name, review in reviews.items()],
        comparisons=comparisons,
        comparison_charts={name: comparison(each) for name, each in comparisons.items() if len(each.pair)},
        notes=notes,
        coverage_days=COVERAGE_DAYS,
        credits=credits,
    )


def _section(name: str, review: Review, refit: str) -> _Section:
    rows = review.rows
    if rows["actual_mw"].isna().all():
        return _Section(name, _subject(review, refit))
    scale = Scale.of(review)
    shared = len(review.measure.errors(rows, list(scale.names)))
    basis = (
        f"{scale.measure} is the mean absolute {'percentage ' * scale.in_percent}error. "
        f"It is computed on the same {shared:,} intervals for each forecast."
    )
    if REFERENCE not in scale.names and rows[REFERENCE].notna().any():
        basis += " The reference covers too few of them to be shown."
    return _Section(
        name,
        _subject(review, refit),
        _verdict(review, scale),
        _warnings(review),
        basis,
        breakdowns(review, scale),
        coverage(review, scale),
        [day_card(worst, review, scale) for worst in review.worst_days],
        _assumptions(review),
        review.observed_weather,
    )


def _subject(review: Review, refit: str) -> str:
    first, last = review.rows.iloc[0], review.rows.iloc[-1]
    forecasts = f"Forecasts for the next day, issued at {review.site.issue_time:%H:%M}"
    if first["kind"] == "intraday":
        forecasts = f"Intraday forecasts, issued {span_text(first['target_start'] - first['issued_at'])} ahead"
    return (
        f"{forecasts}, for {day_text(first['target_date'])} to {day_text(last['target_date'])}. "
        f"The model is {review.model}, refitted {refit}.{_members(review)}"
    )


def _members(review: Review) -> str:
    """Name a total's sites, and those that join or leave it on these days."""
    if not review.sites:
        return ""
    first, last = review.rows["target_date"].iloc[[0, -1]]
    changing = [
        name for name, site in review.sites.items() if site.supply.between(first, last).spans != ((first, last),)
    ]
    part = f" Supplied on only some of the days: {some_names(changing)}." if changing else ""
    return f" This is the total of {some_names(review.sites)}.{part}"


def _verdict(review: Review, scale: Scale) -> Verdict:
    """Summarize a backtest. It must have at least one reading to score."""
    rows, measure = review.rows.dropna(subset="actual_mw"), review.measure
    scores, errors = score(rows), measure.errors(rows, [OWN])
    figures, sentences = {f"{scale.measure} of {review.model}": scale.text(errors[OWN].mean())}, []
    overview = {"Measure": scale.measure, "Error": scale.text(errors[OWN].mean())}
    for column, name in _BENCHMARKS.items():
        head = f"Error of {name}"
        overview[head] = NOTHING
        pair = measure.errors(rows, [OWN, column])
        if len(pair) and name != review.model:
            where = "" if len(pair) == len(rows) else f", on {len(pair):,} intervals"
            figures[f"{scale.measure} of {name}{where}"] = overview[head] = scale.text(pair[column].mean())
            sentences.append(_against(name, pair, rows, scale))
        elif column == REFERENCE and review.has_reference:
            sentences.append("The reference cannot be scored: none of its values had come out by the issue time.")
    inside = percent(coverage_pct(rows, 80)[0])
    figures["Readings inside the 80% prediction interval"] = overview["Inside 80%"] = inside
    daily = errors[OWN].groupby(rows["target_date"]).mean()
    bias = too_high_or_low((rows["load_mw"] - rows["actual_mw"]).mean(), scale.unit)
    sentences.append(
        f"The mean absolute error is {scale.unit.error(scores['mae_mw'])}, on a load of typically "
        f"{scale.unit.power(rows['actual_mw'].abs().mean())}, and the forecast is on average {bias}. "
        f"The median day has an error of {scale.day_text(daily.median())}, and the worst {scale.day_text(daily.max())}."
    )
    if not scale.in_percent:
        sentences.append(
            f"The load comes near or below zero, where percentages mislead, so errors are in {scale.unit.name}."
        )
    return Verdict(figures, sentences, overview)


def _against(name: str, pair: pd.DataFrame, rows: pd.DataFrame, scale: Scale) -> str:
    """Compare the site's forecast with the benchmark `name`. `pair` has their errors, in that order."""
    own, benchmark = pair.mean()
    own_days, benchmark_days = pair.groupby(rows["target_date"]).mean().to_numpy().T
    if own == benchmark:
        return f"The error is the same as that of {name}."
    subject = "The error"
    if len(pair) < len(rows):
        subject = f"On the {len(pair):,} of {len(rows):,} intervals that {name} has, the error, {scale.text(own)},"
    size = f"{percent(100 * abs(own / benchmark - 1), 0)} " if benchmark else ""
    test = diebold_mariano(own_days, benchmark_days)  # it weighs days alike, so a partial day can reverse the sign
    is_clear = test and test.is_significant and (test.difference < 0) == (own < benchmark)
    return (
        f"{subject} is {size}{'lower' if own < benchmark else 'higher'} than that of {name}"
        f"{'' if is_clear else ', which could be luck'}. "
        f"It is lower on {(own_days < benchmark_days).sum():,} of {counted(len(own_days), 'day')}."
    )


def _warnings(review: Review) -> list[str]:
    """Return the warnings that are shown beside the verdict."""
    rows, found = review.rows, []
    if review.is_optimistic:
        found.append(_OBSERVED + " The reference did not have this advantage." * review.has_reference)
    if (days := rows.dropna(subset="actual_mw")["target_date"].nunique()) < _YEAR_DAYS:
        found.append(f"Only {counted(days, 'day')} {'is' if days == 1 else 'are'} scored. Other seasons may differ.")
    fallbacks = rows[rows["status"] == "fallback"]
    if len(fallbacks):
        found.append(
            f"{len(fallbacks):,} of {len(rows):,} intervals are fallbacks, and are scored with the rest. "
            f"The first, on {fallbacks['target_date'].iloc[0]}: {fallbacks['reason'].iloc[0]}."
        )
    return found


def _assumptions(review: Review) -> list[str]:
    """Return the backtest's optimistic assumptions, because of which live forecasts may do worse."""
    rows, site = review.rows, review.site
    found = ["The weather is known beforehand."] if review.is_optimistic else []
    delay = f"{span_text(site.delay)} after" if site.delay > timedelta(0) else "as soon as"
    found.append(
        f"No run fails and no source is down. Unless the data says otherwise, each reading is known {delay} its "
        "interval ends, with any later correction already made."
    )
    if unread := int(rows["actual_mw"].isna().sum()):
        found.append(f"{unread:,} of {len(rows):,} intervals are not scored, as their readings are missing or flagged.")
    for series in review.undated:
        if series == "events":
            found.append("Events without `announced_at` count as known ten days ahead, even if nobody foresaw them.")
        elif series == "reference":
            found.append(
                "A reference without `issued_at` counts as known at the issue time, even if it came out later."
            )
        else:
            found.append(
                f"Values of the driver {own_name(series)!r} without `issued_at` count as known ten days ahead. "
                "If they are actual values and not plans, these scores are too good. Add an `issued_at` column."
            )
    if rows["reference_mw"].any():
        found.append("The forecast blends in the reference, which is itself scored as given, bad values included.")
    if rows["second_opinion_mw"].any():
        found.append("The forecast blends in a second opinion, whose model may have been trained on public load data.")
    return found
