"""Works out why a site's forecast for a day differs from the previous day's, and why it missed the actual load."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from loadfc.data.inputs import Inputs, with_members, with_opinions_on_time
from loadfc.errors import FitError, TooLittleHistoryError
from loadfc.evaluation import weather_error
from loadfc.evaluation.differences import MEMBERSHIP, Change, Miss, change_by_part, split_miss
from loadfc.evaluation.weather_causes import weather_causes
from loadfc.evaluation.weather_error import WeatherError
from loadfc.forecasting.overrides import without_overrides
from loadfc.forecasting.pipeline import ForecastResult, issue_forecast
from loadfc.numerics.metrics import Measure
from loadfc.site import LONGEST_HORIZON_DAYS, Site
from storage.published import counted_issue
from storage.records.models import stored_tunings
from storage.records.portfolios import is_of_meters, stored_members
from tasks.forecast.remake import Knowledge
from tasks.report.scoring import scoring_inputs, stored_measure, with_readings
from tasks.report.site_state import Subject

COMPARED_WITHIN_DAYS = 7
NOT_BEGUN = "the day has not begun"
NO_READING = "no accepted reading of the day is stored yet"
_ONE_DAY = timedelta(days=1)
# Corrections to a day's readings and weather observations rarely come later than this.
_SETTLED_AFTER = timedelta(days=365)

ByDay = dict[date, pd.DataFrame]


class Earlier(NamedTuple):
    """The forecast for an earlier day."""

    day: date
    rows: pd.DataFrame
    published: bool  # False if it was made for this comparison, from the data known when it was due


@dataclass(frozen=True)
class Comparison:
    """The change from an earlier forecast."""

    earlier: Earlier
    change: Change
    why_no_causes: str | None = None  # why the weather part is not split among the weather's variables
    joined: list[str] = field(default_factory=list)  # the sites or meters that only the later forecast has
    left: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Explanation:
    """The change and the error of the day-ahead forecast that counts for one day."""

    name: str
    site: Site
    day: date
    rows: pd.DataFrame
    measure: Measure
    comparison: Comparison | None  # None if there is no earlier forecast
    miss: Miss | None = None  # None if there is no reading to score
    why_no_miss: str | None = None
    site_errors_mw: dict[str, float] = field(default_factory=dict)  # a total's error, split by site


@dataclass(frozen=True)
class Published:
    """A site's forecast for one day. What it was made from is read only if it is needed."""

    subject: Subject
    rows: pd.DataFrame

    @cached_property
    def knowledge(self) -> Knowledge:
        return Knowledge.behind(self.rows, self.subject.store, self.subject.site, self.subject.kinds)

    @cached_property
    def remade(self) -> ForecastResult | str:
        """The same forecast with its fit and history, or the reason why it cannot be reproduced."""
        try:
            made = self.knowledge.remade()
        except (FitError, TooLittleHistoryError) as error:
            return f"the forecast cannot be made again ({str(error).rstrip('.')})"
        differs = weather_error.largest_difference_mw(without_overrides(self.rows), made.rows)
        return weather_error.NOT_REPRODUCED if differs else made

    def due_for(self, day: date) -> pd.DataFrame | None:
        """Make the forecast that was due for an earlier day. Return None if that fails or would be a fallback."""
        knowledge = self.knowledge
        due_at = min(knowledge.inputs.site.issue_at(day - _ONE_DAY), knowledge.issued_at)
        tunings = [tuning for tuning in knowledge.tunings if tuning.as_of <= due_at]
        try:
            rows = issue_forecast(with_opinions_on_time(knowledge.inputs), due_at, "day_ahead", tunings=tunings).rows
        except (FitError, TooLittleHistoryError):
            return None
        rows = rows[rows["target_date"] == day].assign(published_at=self.rows["published_at"].iloc[0])
        return None if rows.empty or (rows["status"] == "fallback").any() else rows


def day_ahead_rows(subject: Subject, day: date, *internal_columns: str) -> ByDay:
    """Return the rows of all day-ahead issues for `day` and the week before it, by delivery day."""
    first = day - timedelta(days=COMPARED_WITHIN_DAYS)
    since = subject.site.market_at(first - timedelta(days=LONGEST_HORIZON_DAYS + 1))
    stored = subject.read_forecasts(since, (*subject.table.columns, "member_names", *internal_columns))
    stored = stored[(stored["kind"] == "day_ahead") & stored["target_date"].between(*map(pd.Timestamp, (first, day)))]
    return {pd.Timestamp(str(midnight)).date(): rows for midnight, rows in stored.groupby("target_date")}


def counted_forecasts(subject: Subject, day: date) -> ByDay:
    """Return the day-ahead forecast that counts for `day` and for each day of the week before it."""
    return {each: counted_issue(rows).reset_index(drop=True) for each, rows in day_ahead_rows(subject, day).items()}


def earlier_forecast(forecasts: ByDay, day: date, make: Callable[[date], pd.DataFrame | None]) -> Earlier | None:
    """Return the previous day's forecast, using `make` if it was never published, or else the last published one."""
    if day - _ONE_DAY not in forecasts and (rows := make(day - _ONE_DAY)) is not None:
        return Earlier(day - _ONE_DAY, rows, False)
    last = max((each for each in forecasts if each < day), default=None)
    return Earlier(last, forecasts[last], True) if last else None


def has_begun(site: Site, day: date) -> bool:
    return site.market_at(day) < pd.Timestamp.now("UTC")


def explain_site(published: Published, day: date, earlier: Earlier | None) -> Explanation:
    """Explain a site's forecast for a day: its change from the `earlier` one, if there is one, and its error."""
    subject, rows = published.subject, published.rows
    comparison = _compare(published, day, earlier) if earlier else None
    explanation = Explanation(subject.name, subject.site, day, rows, stored_measure(subject.store), comparison)
    if not has_begun(subject.site, day):
        return replace(explanation, why_no_miss=NOT_BEGUN)
    final = scoring_inputs(subject, rows["target_start"].iloc[0] + _SETTLED_AFTER, "weather")
    rows = with_readings(rows, final)
    if rows["actual_mw"].isna().all():
        return replace(explanation, rows=rows, why_no_miss=NO_READING)
    return replace(explanation, rows=rows, miss=split_miss(rows, _weather_error(published, final), explanation.measure))


def _compare(published: Published, day: date, earlier: Earlier) -> Comparison:
    """Split the change by part for the meters of the earlier forecast. The rest is due to those that joined or left."""
    rows, store = published.rows, published.subject.store
    now, then = (stored_members(store, each, own["issued_at"].iloc[0]) for each, own in ((day, rows), earlier[:2]))
    joined, left = (sorted(dict(one).keys() - dict(other).keys()) for one, other in ((now, then), (then, now)))
    if not (then and (joined or left) and is_of_meters(store)):
        return _compare_parts(published.subject, rows, lambda: published.remade, earlier)
    knowledge, change_mw = published.knowledge, change_by_part(rows, earlier.rows).change_mw
    tunings = stored_tunings(store, knowledge.inputs.site.model, knowledge.issued_at)
    try:
        made = issue_forecast(with_members(knowledge.inputs, then), knowledge.issued_at, "day_ahead", tunings=tunings)
    except (FitError, TooLittleHistoryError):  # the earlier meters have no forecast to compare by part
        return Comparison(earlier, Change(change_mw, {MEMBERSHIP: change_mw}), None, joined, left)
    unchanged = made.rows[made.rows["target_date"] == day].reset_index(drop=True)
    comparison = _compare_parts(published.subject, unchanged, lambda: made, earlier)
    parts_mw = comparison.change.parts_mw | {"override_mw": change_by_part(rows, earlier.rows).parts_mw["override_mw"]}
    parts_mw[MEMBERSHIP] = change_mw - sum(parts_mw.values())
    change = replace(comparison.change, change_mw=change_mw, parts_mw=parts_mw)
    return replace(comparison, change=change, joined=joined, left=left)


def _compare_parts(
    subject: Subject, rows: pd.DataFrame, remake: Callable[[], ForecastResult | str], earlier: Earlier
) -> Comparison:
    change = change_by_part(rows, earlier.rows)
    if not change.parts_mw["weather_mw"]:
        return Comparison(earlier, change)
    if rows["model"].iloc[0] != earlier.rows["model"].iloc[0]:
        return Comparison(earlier, change, "the models differ")
    if isinstance(made := remake(), str):
        return Comparison(earlier, change, made)
    then = Published(subject, earlier.rows).knowledge
    try:
        earlier_history = then.history()
    except TooLittleHistoryError:
        return Comparison(earlier, change, "the earlier forecast's inputs are no longer stored")
    days_apart = (pd.Timestamp(rows["target_date"].iloc[0]).date() - earlier.day).days
    causes = weather_causes(rows, made, earlier_history, "weather_mw", days_apart)
    why_none = None if causes else "the two forecasts had different weather variables or resolutions"
    return Comparison(earlier, replace(change, weather_causes=causes), why_none)


def _weather_error(published: Published, final: Inputs) -> WeatherError:
    rows = without_overrides(published.rows)
    if no_error := weather_error.without_weather(rows):
        return no_error
    if isinstance(made := published.remade, str):
        return WeatherError(None, made)
    observations = weather_error.observed_weather(final, rows["target_start"].iloc[-1])
    return weather_error.weather_error(rows, made, published.knowledge.inputs, observations)
