"""A past period that the user names: its limits, its metered load, and the history behind it."""

from dataclasses import replace
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from loadfc.data.from_frames import standardise
from loadfc.data.history import History
from loadfc.data.inputs import Inputs, known_meters, with_members
from loadfc.data.load_grid import current_readings, flag_readings
from loadfc.data.portfolio.versions import Portfolio
from loadfc.data.screening import screen_events
from loadfc.data.spans import Grid
from loadfc.errors import InputError, TooLittleHistoryError
from loadfc.long_term.long_history import long_history
from loadfc.numerics.arrays import Floats
from loadfc.numerics.versioned import VersionedSeries
from loadfc.quality import ESTIMATED
from loadfc.site import Site
from loadfc.timekeeping.clock import DAY_MINUTES, MINUTE_US, day_number, instant_us

_LONGEST_DAYS = 4 * 366  # as many as the effects are fitted on
_END_OF_TIME_US = 2**62
_COVERED_SHARE = 0.66  # of an interval, as in the models' own grid


def period_of(
    site: Site, start: date | datetime | str, end: date | datetime | str
) -> tuple[pd.Timestamp, pd.Timestamp]:
    """Return a period's start and exclusive end. A date stands for its whole delivery day."""
    first, after = _instant(site, start, 0), _instant(site, end, 1)
    if after <= first:
        raise InputError(f"The end, {end}, is not after the start, {start}. Swap them, or choose a later end.")
    if (after - first).days > _LONGEST_DAYS:
        raise InputError(f"The period has {(after - first).days:,} days. Choose at most {_LONGEST_DAYS:,}.")
    return first, after


def with_members_at(inputs: Inputs, start: pd.Timestamp) -> Inputs:
    """Return inputs in which a site of meters keeps the meters that were under contract at `start`."""
    if not inputs._portfolio:
        return inputs
    contracts = inputs._portfolio.contracts.known_at(_END_OF_TIME_US)
    if not (members := contracts.members(day_number(start.date()))):
        raise InputError(f"No meter was under contract on {start:%Y-%m-%d}. Start the period on a day of supply.")
    return with_members(inputs, members)


def with_hindsight_until(inputs: Inputs, load_until: pd.Timestamp, end: pd.Timestamp) -> History:
    """Return the history with the final weather, events and drivers, but only the readings that end by `load_until`.

    The quality checks see no later reading either. Its `today` is the day of `load_until`, and it reaches `end`.
    """

    def earlier(readings: VersionedSeries) -> VersionedSeries:
        return readings.take(readings.time_us + readings["minutes"] * MINUTE_US <= instant_us(load_until))

    if portfolio := inputs._portfolio:
        readings = {name: earlier(own) for name, own in portfolio.readings.items()}
        inputs = replace(inputs, _portfolio=Portfolio(readings, portfolio.contracts, portfolio.fixed_members))
    load = earlier(_final_load(inputs))
    if not len(load):
        raise TooLittleHistoryError(
            f"There is no load before {load_until:%Y-%m-%d %H:%M}. Choose a later period, or supply earlier load."
        )
    series = (load, inputs._weather.readings, inputs._weather.summaries)
    newest_us = max(instant_us(end + timedelta(days=2)), *(int(each.available_us.max(initial=0)) for each in series))
    history = long_history(
        replace(inputs, _load=load, _portfolio=None), pd.Timestamp(newest_us, unit="us", tz=inputs.site.timezone), end
    )
    return replace(history, today=min(day_number(load_until.date()) - history.first_day_number, history.today))


def with_period_as_event(inputs: Inputs, start: pd.Timestamp, end: pd.Timestamp) -> Inputs:
    """List the period as an event, so that the quality checks do not take a sharp reduction for a fault."""
    period = standardise(pd.DataFrame({"start": [start], "end": [end], "name": ["the period"]}), "events", inputs.site)
    inputs = replace(inputs, _events=pd.concat([inputs._events, period], ignore_index=True))
    if portfolio := inputs._portfolio:  # a new one, since it caches its checked meters
        inputs = replace(inputs, _portfolio=Portfolio(portfolio.readings, portfolio.contracts, portfolio.fixed_members))
    return inputs


def metered_mw(inputs: Inputs, start: pd.Timestamp, end: pd.Timestamp, interval_minutes: int) -> Floats:
    """Return the mean load in each interval of a period, or NaN without a usable reading."""
    site, start_us, end_us = inputs.site, instant_us(start), instant_us(end)
    readings = current_readings(_final_load(inputs))
    flags = flag_readings(readings, screen_events(site, inputs._events, readings)[0])
    readings = readings.take((flags == 0) | (flags == ESTIMATED))
    firsts, minutes = (readings.time_us - start_us) // MINUTE_US, (end_us - start_us) // MINUTE_US
    grid, spans = Grid(0, minutes // DAY_MINUTES + 1, interval_minutes), (firsts, firsts + readings["minutes"])
    is_covered = grid.sums(*spans, np.ones(len(firsts))) >= _COVERED_SHARE
    load_mw = np.where(is_covered, grid.means(*spans, readings["load_mw"]), np.nan)
    return load_mw.ravel()[: minutes // interval_minutes]


def check_metered(load_mw: Floats, start: pd.Timestamp, end: pd.Timestamp) -> Floats:
    """Return a period's metered load, or raise `InputError` if it has no usable reading at all."""
    if np.isnan(load_mw).all():
        raise InputError(
            f"There is no usable reading from {start:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}. Choose a period that the "
            "load covers."
        )
    return load_mw


def _final_load(inputs: Inputs) -> VersionedSeries:
    """Return the load. That of a site of meters is of its fixed members, or else of those under contract each day."""
    if not (inputs._portfolio and (meters := known_meters(inputs, _END_OF_TIME_US))):
        return inputs._load
    members = inputs._portfolio.fixed_members
    return meters.supplied() if members is None else meters.history(members)


def _instant(site: Site, when: date | datetime | str, days_later: int) -> pd.Timestamp:
    try:
        if isinstance(when, str):
            when = date.fromisoformat(when) if len(when) <= len("2025-01-16") else datetime.fromisoformat(when)
        if not 1971 <= when.year <= 2200:
            raise InputError(f"{when} is outside the years 1971 to 2200. Check the year.")
    except (ValueError, AttributeError):
        raise InputError(f"{when!r} is not a date or a time. Write it like 2025-01-16 or 2025-01-16T17:00.") from None
    return site.instant(when) if isinstance(when, datetime) else site.market_at(when + timedelta(days=days_later))
