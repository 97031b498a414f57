"""A site's input series, and the point-in-time read through which every forecast sees them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from loadfc.data import schema
from loadfc.data.events import Events
from loadfc.data.from_frames import standardise
from loadfc.data.history import History, UserInputs, usual_lag_slots
from loadfc.data.infection_counts import known_case_means
from loadfc.data.input_kinds import INPUT_KINDS, WEATHER_VALUES, InputKind, own_name
from loadfc.data.issued_series import IssuedSeries, driver_series, reference_series
from loadfc.data.load_grid import (
    choose_slot_minutes,
    current_readings,
    excused_slots,
    flag_readings,
    load_in_events,
    metered_means,
    ordinary_load,
    without_faults_in_events,
)
from loadfc.data.opinions import Opinion
from loadfc.data.portfolio.contracts import Members
from loadfc.data.portfolio.meter_grid import MeterGrid
from loadfc.data.portfolio.versions import Membership, Portfolio
from loadfc.data.screening import screen_driver, screen_events
from loadfc.data.spans import Grid
from loadfc.data.weather_read import WeatherRead
from loadfc.errors import InputError, TooLittleHistoryError
from loadfc.numerics.arrays import Floats
from loadfc.numerics.versioned import VersionedSeries
from loadfc.quality import FLAGS, impossible_weather
from loadfc.quality.implausible import Implausible
from loadfc.site import Site, issue_instants
from loadfc.timekeeping.clock import (
    DAY_MINUTES,
    DAY_US,
    MINUTE_US,
    day_number,
    instant_us,
    microseconds,
    stamps,
    wall_us,
)
from loadfc.weather.sources import END_OF_TIME_US, WeatherSources
from loadfc.weather.station_mix import StationMix
from loadfc.weather.weather_grid import WeatherRows
from loadfc.weather.weather_statistics import WeatherStatistics

# Older load says little about tomorrow, and the limit keeps the cost of a daily run constant.
HISTORY_DAYS = 6 * 365


@dataclass(frozen=True)
class Inputs:
    """Everything that a site's forecasts are made from. Build it with `from_frames`."""

    site: Site
    _load: VersionedSeries
    _weather: WeatherRows
    _weather_forecasts: WeatherRows
    _infections: VersionedSeries
    _events: pd.DataFrame  # conformed, with every version of a row
    _drivers: dict[str, IssuedSeries]
    _reference: IssuedSeries | None
    _refused: tuple[Implausible, ...] = ()  # the sources whose newest contents were not stored
    _hindsight: bool = False
    # A site of meters is forecast from this. Its `_load` is what was under contract, and is used only for scoring.
    _portfolio: Portfolio | None = None
    _opinions: tuple[Opinion, ...] = ()

    @cached_property
    def _weather_sources(self) -> WeatherSources:
        return WeatherSources(self.site.timezone, self._weather, self._weather_forecasts, self._hindsight)

    @classmethod
    def from_frames(
        cls,
        site: Site,
        *,
        load: pd.DataFrame,
        weather: pd.DataFrame | None = None,
        weather_forecast: pd.DataFrame | None = None,
        infections: pd.DataFrame | None = None,
        events: pd.DataFrame | None = None,
        drivers: Mapping[str, pd.DataFrame] | None = None,
        reference: pd.DataFrame | None = None,
    ) -> "Inputs":
        """Take frames with the columns of the plain files, in MW and °C.

        `load`: timestamp, load. `weather`: date, temp_max[, temp_min, temp_mean] or timestamp, temp; either
        with optional humidity, radiation, wind and cloud, and with station if there are several. `weather_forecast`:
        the same and issued_at, and vendor if there are several.
        `infections`: date, cases. `events`: start, end, name[, mw, announced_at]. `drivers`, by name: timestamp or
        date, value[, issued_at]. `reference`: timestamp, load[, issued_at].

        Stamps are interval starts, and local if they have no offset. Any frame may say when each row became known,
        in `available_at`, and may then hold several versions of a row.
        """
        if not isinstance(drivers, Mapping | None) or not all(drivers or ()):
            raise InputError('drivers must be frames by name, such as {"production": plan}.')
        given: dict[InputKind, pd.DataFrame | None] = {
            "load": load,
            "weather": weather,
            "weather_forecast": weather_forecast,
            "infections": infections,
            "events": events,
            "reference": reference,
            **{f"drivers.{name}": rows for name, rows in (drivers or {}).items()},
        }
        return assemble(site, {name: standardise(rows, name, site) for name, rows in given.items() if rows is not None})


def assemble(
    site: Site,
    series: dict[InputKind, pd.DataFrame],
    refused: tuple[Implausible, ...] = (),
    portfolio: Portfolio | None = None,
) -> Inputs:
    """Build inputs from conformed frames (see `schema.conform`), which may hold several versions of a row.

    A load that has the column `flag` is not checked again.
    """
    series = schema.with_vendors_joined(series)
    series = {name: schema.empty(name) for name in INPUT_KINDS if name not in series} | series
    load, infections = series["load"], series["infections"]
    starts_us = microseconds(load["interval_start"])
    load_columns = {
        "load_mw": load["load_mw"].to_numpy(),
        "minutes": load["interval_minutes"].to_numpy(),
        "wall_minute": wall_us(starts_us, site.timezone) // MINUTE_US,
    }
    if "flag" in load:
        load_columns["flag"] = pd.Index(FLAGS[1:]).get_indexer(pd.Index(load["flag"])) + 1
    counts = {name: infections[name].to_numpy() for name in ("cases", "period_days", "measure")}
    return Inputs(
        site,
        VersionedSeries.of(starts_us, microseconds(load["available_at"]), load_columns),
        _weather_rows(series["weather"]),
        _weather_rows(series["weather_forecast"]),
        VersionedSeries.of(microseconds(infections["date"]), microseconds(infections["available_at"]), counts),
        series["events"],
        {own_name(name): driver_series(site, series[name]) for name in sorted(series) if own_name(name)},
        reference_series(site, series["reference"]) if len(series["reference"]) else None,
        refused,
        _portfolio=portfolio,
    )


def known_meters(inputs: Inputs, as_of_us: int, span_days: int = HISTORY_DAYS, season: float = 1.0) -> MeterGrid | None:
    """Return the site's meters as they were known at this time, or None if it has no meter with a reading."""
    portfolio = inputs._portfolio
    return portfolio.grid_at(inputs.site, inputs._events, as_of_us, span_days, season) if portfolio else None


def with_supplied_load(inputs: Inputs, as_of_us: int = END_OF_TIME_US) -> Inputs:
    """Give a site of meters the load that was under contract, as known at this time. Its forecasts are scored on it."""
    meters = known_meters(inputs, as_of_us)
    return replace(inputs, _load=meters.supplied()) if meters else inputs


def with_members(inputs: Inputs, members: Members) -> Inputs:
    """Return inputs from which a site of meters is forecast for these meters, whatever the contracts say."""
    return replace(inputs, _portfolio=inputs._portfolio and replace(inputs._portfolio, fixed_members=members))


def with_opinions(inputs: Inputs, opinions: Iterable[Opinion]) -> Inputs:
    """Return the inputs with further forecasts of the site's second opinion."""
    return replace(inputs, _opinions=(*inputs._opinions, *opinions))


def with_opinions_on_time(inputs: Inputs) -> Inputs:
    """Treat the second opinion's forecasts of past days as made on those days, although a later run made them."""
    return replace(inputs, _opinions=tuple(replace(each, available_us=each.issued_us) for each in inputs._opinions))


def with_load_only(inputs: Inputs, site: Site) -> Inputs:
    """Return inputs for this site that have the same load, or the same meters, and nothing else."""
    return replace(assemble(site, {}, portfolio=inputs._portfolio), _load=inputs._load)


def with_hindsight(inputs: Inputs) -> Inputs:
    """Use observed weather in place of weather forecasts, as most papers do. This makes a backtest optimistic."""
    return replace(inputs, _hindsight=True, _weather_forecasts=inputs._weather_forecasts.between(0, 0))


def has_weather_forecasts(inputs: Inputs, start: pd.Timestamp, end: pd.Timestamp) -> bool:
    """Return whether any weather forecast, whenever issued, describes a time from `start` up to `end`."""
    return bool(inputs._weather_forecasts.between(instant_us(start), instant_us(end)))


def known_history(
    inputs: Inputs,
    when: datetime | str,
    span_days: int = HISTORY_DAYS,
    statistics: WeatherStatistics | None = None,
    earlier: History | None = None,
    *,
    members_day: date | None = None,
    season: float = 1.0,
    stations: StationMix | None = None,
) -> History:
    """Return what was known at `when`, with at most `span_days` of readings. `statistics` replace older weather rows.

    The weather of an `earlier` history of these inputs is reused, with its predictions, if no more has arrived.
    Several weather stations are combined by a tuning's mix `stations`, or else by one that is learned from the history.

    At a site of meters, the load is that of the meters under contract on `members_day`, which by default is the next
    delivery day. `season` is the ratio of the load in the span to the year's, if the span is shorter than a year.
    """
    site = inputs.site
    as_of = site.instant(when)
    as_of_us = instant_us(as_of)
    readings, membership = inputs._load.known_at(as_of_us), None
    if inputs._portfolio and (meters := known_meters(inputs, as_of_us, span_days, season)):
        day = day_number(members_day or site.market_date(as_of) + timedelta(days=1))
        membership = Membership.for_day(inputs._portfolio, meters, day)
        readings = meters.history(membership.members)
    if not len(readings) or (inputs._portfolio and not (membership and membership.members)):
        raise TooLittleHistoryError(
            f"No load reading was known at {as_of:%Y-%m-%d %H:%M}. Choose a later time, or supply earlier load."
        )
    first_number = max(readings["wall_minute"][0], readings["wall_minute"][-1] - span_days * DAY_MINUTES) // DAY_MINUTES
    readings = current_readings(readings.between(int(first_number - 1) * DAY_US, as_of_us))
    slot_minutes = choose_slot_minutes(site, readings)
    today = day_number(as_of.date()) - int(first_number)
    days = site.calendar.days(int(first_number), today + site.lead_days + 2)
    issues_us = issue_instants(site, days.numbers)
    grid = Grid(int(first_number), len(days.numbers), slot_minutes)
    events, rejected_events = screen_events(site, inputs._events, readings, as_of_us)
    # A feed's `delay` may be a cautious guess, so readings that have arrived sooner are used.
    early = readings.time_us[-1] + readings["minutes"][-1] * MINUTE_US > instant_us(as_of - site.delay)
    readings = without_faults_in_events(readings, events)
    user = replace(_known_user_inputs(inputs, as_of, readings, events, grid), rejected_events=rejected_events)

    load_mw, oldest_us = ordinary_load(readings, user.events, grid), as_of_us - (2 * HISTORY_DAYS + today) * DAY_US
    sources = inputs._weather_sources
    read = WeatherRead(site, sources, as_of_us, oldest_us, days, today, issues_us, load_mw, statistics, inputs._refused)
    is_alike = earlier and earlier.weather.statistics is statistics and earlier.weather.stations is stations
    if earlier and is_alike and _has_same_weather(inputs, earlier, as_of_us, grid):
        weather, implausible = earlier.weather, earlier.implausible
    else:
        weather, implausible = read.weather(stations)

    history = History(
        site=site,
        as_of=as_of,
        today=today,
        days=days,
        load_mw=load_mw,
        weather=weather,
        infections=known_case_means(inputs._infections.known_at(as_of_us), issues_us, as_of_us),
        lag_slots=usual_lag_slots(replace(site, delay=timedelta(0)) if early else site, slot_minutes),
        user=user,
        implausible=implausible,
        membership=membership,
        reweigh=read.weather if weather.stations else None,
    )
    history = replace(history, lag_slots=max(history.lag_slots, (today + 1) * history.slot_count - history.known_slots))
    if earlier and earlier.weather is weather:
        history.predictions.update(earlier.predictions)
    return history


def actual_load(inputs: Inputs, starts: pd.Series, slot_minutes: int) -> Floats:
    """Return the mean of the final, accepted readings in each interval, or NaN where they cover too little of it."""
    readings = current_readings(inputs._load)
    events, _ = screen_events(inputs.site, inputs._events, readings)
    return metered_means(without_faults_in_events(readings, events), events, microseconds(starts), slot_minutes)


def flagged_readings(inputs: Inputs) -> pd.DataFrame:
    """Return the newest version of each load reading, with the `flag` that the models give it."""
    readings = current_readings(inputs._load)
    codes = flag_readings(readings, screen_events(inputs.site, inputs._events, readings)[0])
    return reading_rows(replace(readings, columns={**readings.columns, "flag": codes}))


def reading_rows(readings: VersionedSeries) -> pd.DataFrame:
    """Return checked readings as a frame, with the name of each one's `flag`."""
    columns = {
        "interval_start": stamps(readings.time_us, "UTC"),
        "interval_minutes": readings["minutes"],
        "load_mw": readings["load_mw"],
        "flag": pd.Categorical.from_codes(readings["flag"] - 1, list(FLAGS[1:])),
    }
    return pd.DataFrame(columns)


def _has_same_weather(inputs: Inputs, earlier: History, as_of_us: int, grid: Grid) -> bool:
    sources = [inputs._weather_forecasts, *([] if inputs._hindsight else [inputs._weather])]
    then_us = instant_us(earlier.as_of)
    return grid == earlier.grid and not any(
        ((each.available_us <= as_of_us) != (each.available_us <= then_us)).any()
        for rows in sources
        for each in (rows.readings, rows.summaries)
    )


def _known_user_inputs(
    inputs: Inputs, as_of: pd.Timestamp, readings: VersionedSeries, events: Events, grid: Grid
) -> UserInputs:
    as_of_us, today = instant_us(as_of), day_number(as_of.date())
    user = UserInputs(
        drivers={name: screen_driver(series.known_at(as_of_us), today) for name, series in inputs._drivers.items()},
        reference=inputs._reference.known_at(as_of_us) if inputs._reference else None,
        opinions=tuple(each for each in inputs._opinions if each.available_us <= as_of_us),
    )
    if not events:
        return user
    due_wall_us = instant_us((as_of - inputs.site.delay).tz_localize(None))
    due_slots = (due_wall_us - grid.first_day_number * DAY_US) // (grid.slot_minutes * MINUTE_US)
    event_load_mw = load_in_events(readings, events, grid)
    excused = excused_slots(events, event_load_mw, grid, due_slots)
    year = grid._replace(first_day_number=today - 364, day_count=365)
    blanked = int(events.unstated.shares(year).any(axis=1).sum())
    return replace(user, events=events, event_load_mw=event_load_mw, excused_slots=excused, blanked_days=blanked)


def _weather_rows(frame: pd.DataFrame) -> WeatherRows:
    values = {name: frame[name].to_numpy() for name in WEATHER_VALUES}
    possible = {name: np.where(impossible_weather(name, column), np.nan, column) for name, column in values.items()}
    order = microseconds(frame["issued_at" if "issued_at" in frame else "available_at"])
    times_us, available_us = microseconds(frame["valid_at"]), microseconds(frame["available_at"])
    # A late correction to an old issue must not displace a newer issue.
    rows = np.lexsort((available_us, order, times_us))
    columns, names = possible | {"issued_us": order}, []
    for label in ("station", "vendor"):
        places, found = pd.factorize(frame[label], sort=True) if label in frame else (order, [])
        names.append(tuple(found) or ("",))
        columns |= {label: places} if len(found) > 1 else {}
    versions = VersionedSeries(times_us, available_us, columns)
    daily = frame["daily"].to_numpy()[rows]
    return WeatherRows(versions.take(rows[~daily]), versions.take(rows[daily]), *names)
