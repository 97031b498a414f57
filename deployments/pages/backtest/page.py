"""The backtest's HTML page, which needs no network and runs no script."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from deployments.pages.backtest.breakdown import Breakdown, breakdowns, coverage
from deployments.pages.backtest.causes import DayCard, day_card
from deployments.pages.backtest.caveats import assumptions, warnings
from deployments.pages.backtest.scale import Scale
from deployments.pages.backtest.verdict import Verdict, verdict
from deployments.pages.html import render_page
from loadfc.evaluation.review import Review
from loadfc.evaluation.rivals import REFERENCE
from tasks.report.charts import COVERAGE_DAYS
from tasks.report.wording import day_text, span_text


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


def backtest_html(reviews: dict[str, Review], refit: str, credits: Iterable[str] = ()) -> str:
    """Render each site's verdict, errors by month, day type and hour, coverage, worst days and caveats."""
    return render_page(
        "backtest.html",
        sites=[_section(name, review, refit) for name, review in reviews.items()],
        coverage_days=COVERAGE_DAYS,
        credits=list(dict.fromkeys(credits)),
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
        verdict(review, scale),
        warnings(review),
        basis,
        breakdowns(review, scale),
        coverage(review, scale),
        [day_card(worst, review, scale) for worst in review.worst_days],
        assumptions(review),
        review.observed_weather,
    )


def _subject(review: Review, refit: str) -> str:
    first, last = review.rows.iloc[0], review.rows.iloc[-1]
    forecasts = f"Forecasts for the next day, issued at {review.site.issue_time:%H:%M}"
    if first["kind"] == "intraday":
        forecasts = f"Intraday forecasts, issued {span_text(first['target_start'] - first['issued_at'])} ahead"
    return (
        f"{forecasts}, for {day_text(first['target_date'])} to {day_text(last['target_date'])}. "
        f"The model is {review.site.model}, refitted {refit}."
    )
