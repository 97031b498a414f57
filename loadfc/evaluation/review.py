"""The results of a backtest, prepared for its report, with its worst days and their possible causes."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

import numpy as np
import pandas as pd

from loadfc.data.events import Events
from loadfc.data.history import History
from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.data.inputs import actual_load, known_history, with_hindsight
from loadfc.evaluation.backtesting import Backtest
from loadfc.evaluation.benchmarks import OWN, with_benchmarks
from loadfc.evaluation.differences import Miss, split_miss
from loadfc.evaluation.totals import summed_weather_error
from loadfc.evaluation.weather_error import (
    NOT_REPRODUCED,
    WeatherError,
    joined,
    largest_difference_mw,
    weather_error,
    without_weather,
)
from loadfc.forecasting.pipeline import issue_forecast
from loadfc.models.registry import MODELS
from loadfc.numerics.arrays import known_mean
from loadfc.numerics.metrics import Measure
from loadfc.site import Site
from loadfc.timekeeping.clock import day_number, instant_us, local_dates
from loadfc.weather.known_weather import KnownWeather

_MAX_DAYS = 6
LOOKED_BACK = timedelta(hours=48)  # a forecast depends most on the readings of this period before its issue time

_EVERYTHING_KNOWN_AFTER = pd.Timedelta(days=365)


@dataclass(frozen=True)
class SiteBacktest:
    """A site's backtest, that of `naive` for the same issue times, and the conformed inputs."""

    made: Backtest
    naive: Backtest
    series: dict[InputKind, pd.DataFrame]


@dataclass(frozen=True)
class WorstDay:
    """One day's rows, and the possible causes of their error."""

    day: date
    rows: pd.DataFrame
    miss: Miss
    events: dict[str, bool]  # by name: whether it was known when the day's first forecast was issued
    unread_before_pct: float  # the share of the `LOOKED_BACK` period before then that has no accepted reading
    warming_c: float  # the observed temperature minus its mean over the week before; NaN if unknown


def _worst_days(rows: pd.DataFrame, measure: Measure) -> list[pd.DataFrame]:
    """Return the rows of the worst days in order, at most half of all days. `rows` has one row for each interval."""
    daily = measure.errors(rows, [OWN])[OWN].groupby(rows["target_date"]).mean()
    return [rows[rows["target_date"] == day] for day in daily.nlargest(min(_MAX_DAYS, (len(daily) + 1) // 2)).index]


def _site_day(made: Backtest, rows: pd.DataFrame, measure: Measure, final: History) -> WorstDay:
    day = rows["target_date"].iloc[0]
    issues = [_weather_error(made, issue, final) for _, issue in rows.groupby("issued_at")]
    miss, events = split_miss(rows, joined(issues), measure), _events_in(rows, final.user.events)
    return WorstDay(day, rows, miss, events, _unread_before_pct(made, rows), _warming_c(final.weather, day))


def _total_days(days: list[pd.DataFrame], sites: Mapping[str, SiteBacktest], measure: Measure) -> list[WorstDay]:
    """Put together each day's causes from those of the sites in the total."""
    by_site: list[dict[str, WorstDay]] = [{} for _ in days]
    for name, site in sites.items():
        own = site.made.rows.drop_duplicates("target_start", keep="last")
        if wanted := [
            place for place, rows in enumerate(days) if name in rows.dropna(subset="actual_mw")["summed"].iloc[0]
        ]:
            final = _final_history(site.made)
            for place in wanted:
                is_of_day = own["target_date"] == days[place]["target_date"].iloc[0]
                by_site[place][name] = _site_day(site.made, own[is_of_day], measure, final)
    found = []
    for rows, parts in zip(days, by_site, strict=True):
        weather = summed_weather_error({name: (each.rows, each.miss.weather) for name, each in parts.items()}, rows)
        events = {f"{event} at {name}": known for name, each in parts.items() for event, known in each.events.items()}
        figures = np.array([(each.unread_before_pct, each.warming_c) for each in parts.values()])
        day, miss = rows["target_date"].iloc[0], split_miss(rows, weather, measure)
        found.append(WorstDay(day, rows, miss, events, *known_mean(figures, axis=0).tolist()))
    return found


def _weather_error(made: Backtest, rows: pd.DataFrame, final: History) -> WeatherError:
    if nil := without_weather(rows):
        return nil
    if made.observed_weather:
        return WeatherError(np.zeros(len(rows)), "observed weather was used instead")
    issued_at, kind = rows[["issued_at", "kind"]].iloc[0]
    again = issue_forecast(made.inputs, issued_at, kind, previous=made.fits[issued_at], keep_fit=True)
    if largest_difference_mw(rows, again.rows):
        return WeatherError(None, NOT_REPRODUCED)
    return weather_error(rows, again, made.inputs, final)


def _events_in(rows: pd.DataFrame, events: Events | None) -> dict[str, bool]:
    if not events:
        return {}
    first, last = rows.iloc[0], rows.iloc[-1]
    end = last["target_start"] + timedelta(minutes=int(last["interval_minutes"]))
    own = events.take((events.ends_us > instant_us(first["target_start"])) & (events.starts_us < instant_us(end)))
    return dict(zip(own.names, (own.available_us <= instant_us(first["issued_at"])).tolist(), strict=True))


def _unread_before_pct(made: Backtest, rows: pd.DataFrame) -> float:
    first = rows.iloc[0]
    minutes = int(first["interval_minutes"])
    step = timedelta(minutes=minutes)
    newest = first["target_start"] + ((first["issued_at"] - first["target_start"]) // step - 1) * step
    starts = pd.date_range(end=newest, periods=LOOKED_BACK // step, freq=step).to_series()
    return 100 * float(np.isnan(actual_load(made.inputs, starts, minutes)).mean())


def _warming_c(weather: KnownWeather, day: date) -> float:
    row = day_number(day) - weather.grid.first_day
    if not weather.variables or row < 7:
        return np.nan
    temps_c = weather.grid.lay(weather.observations, weather.variables[0])
    return float(np.mean(temps_c[row]) - known_mean(temps_c[row - 7 : row]))


@dataclass(frozen=True)
class Review:
    """`rows` has the shortest lead for each interval, and `all_leads` has every row. Both include the benchmarks."""

    site: Site
    model: str  # for a total, those of its sites
    rows: pd.DataFrame
    all_leads: pd.DataFrame
    measure: Measure
    worst_days: list[WorstDay]
    observed_weather: bool
    is_optimistic: bool  # a model used that observed weather
    has_reference: bool
    undated: list[InputKind]  # the inputs about the future that have no issue time
    sites: dict[str, Site] = field(default_factory=dict)  # those of a total


def backtest_measure(made: Backtest) -> Measure:
    """Choose the error measure from all of the site's load, so that other pages and spans score a day alike."""
    return Measure.suiting(_final_history(made).load_mw)


def _final_history(made: Backtest) -> History:
    return known_history(with_hindsight(made.inputs), made.rows["target_start"].max() + _EVERYTHING_KNOWN_AFTER)


def review_backtest(made: Backtest, naive: pd.DataFrame, series: dict[InputKind, pd.DataFrame]) -> Review:
    """Review a backtest that kept its fits, given `naive`'s rows for the same issue times and the conformed inputs."""
    site = made.inputs.site
    final = _final_history(made)
    rows, nearest = _by_lead(with_benchmarks(made.rows, naive, final.user.reference), site)
    measure = Measure.suiting(final.load_mw)
    return Review(
        site=site,
        model=site.model,
        rows=nearest,
        all_leads=rows,
        measure=measure,
        worst_days=[_site_day(made, own, measure, final) for own in _worst_days(nearest, measure)],
        observed_weather=made.observed_weather,
        is_optimistic=_is_optimistic(made),
        has_reference="reference" in series,
        undated=_undated(series, site),
    )


def review_total(
    total: Site,
    model: str,
    rows: pd.DataFrame,
    naive: pd.DataFrame,
    sites: Mapping[str, SiteBacktest],
    measure: Measure,
) -> Review:
    """Review the rows of a total's backtest. Its sites' backtests must have kept their fits."""
    rows, nearest = _by_lead(with_benchmarks(rows, naive, None), total)
    backtests = [each.made for each in sites.values() if len(each.made.rows)]
    is_optimistic = any(map(_is_optimistic, backtests))
    return Review(
        site=replace(total, delay=max(made.inputs.site.delay for made in backtests)),
        model=model,
        rows=nearest,
        all_leads=rows,
        measure=measure,
        worst_days=_total_days(_worst_days(nearest, measure), sites, measure),
        observed_weather=is_optimistic or all(made.observed_weather for made in backtests),
        is_optimistic=is_optimistic,
        has_reference=False,
        undated=sorted({name for each in sites.values() for name in _undated(each.series, each.made.inputs.site)}),
        sites={name: each.made.inputs.site for name, each in sites.items()},
    )


def _by_lead(rows: pd.DataFrame, site: Site) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return all rows with `lead_days`, and those with the shortest lead."""
    issue_dates = local_dates(rows["issued_at"], site.market_zone)
    rows = rows.assign(lead_days=(pd.to_datetime(rows["target_date"]) - issue_dates).dt.days)
    return rows, rows[rows["lead_days"] <= 1]


def _is_optimistic(made: Backtest) -> bool:
    return made.observed_weather and any(MODELS[model].uses_weather for model in made.rows["model"].unique())


def _undated(series: dict[InputKind, pd.DataFrame], site: Site) -> list[InputKind]:
    return [name for name, frame in series.items() if _is_undated(name, frame, site)]


def _is_undated(series: InputKind, frame: pd.DataFrame, site: Site) -> bool:
    """Return whether any row has the default issue time that replaces a missing one."""
    kind = kind_of(series)
    if kind.usual_issue is None or frame.empty:
        return False
    return bool((frame[kind.freshness_column] == kind.usual_issue(frame[kind.time_column], site)).any())
