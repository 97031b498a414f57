"""The outlook: every interval of the months ahead, and each month's energy and peak, from past years' weather."""

from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd

from loadfc.data.inputs import Inputs, known_meters, with_members
from loadfc.errors import TooLittleHistoryError
from loadfc.forecasting.daily_figures import with_bounds
from loadfc.forecasting.intervals import BOUNDS
from loadfc.forecasting.members import Estimation
from loadfc.forecasting.scenarios import quantile_bounds
from loadfc.forecasting.status import Degradation, label
from loadfc.long_term.contract_spans import contract_spans
from loadfc.long_term.long_history import WEATHER_DAYS, is_constant, long_history
from loadfc.long_term.projection import ALL_PARTS, Projection, Projector
from loadfc.long_term.resampling import weather_days
from loadfc.numerics.arrays import Floats
from loadfc.numerics.metrics import LEVELS
from loadfc.site import Site, check_outlook_months
from loadfc.timekeeping.clock import DAY_US, date_of, day_number, instant_us, stamps, wall_us

DEFAULT_MONTHS = 12
MIN_DAYS = 90
# With fewer years of weather an outlook says so, and with fewer than the second number it is `degraded`.
_FEW_YEARS, _TOO_FEW_YEARS = 4.9, 1.9
_OLDEST_LOAD = timedelta(days=365)
_BLOCK_INTERVALS = 4096  # whose quantiles are taken at once; it affects only the memory


@dataclass(frozen=True)
class Outlook:
    """`rows` has each interval, with the columns of `forecasts` that apply. `months` has each whole calendar month."""

    rows: pd.DataFrame
    months: pd.DataFrame


def outlook(inputs: Inputs, as_of: datetime | str, *, months: int = DEFAULT_MONTHS) -> Outlook:
    """Forecast from tomorrow to the end of this many whole calendar months, from what was known at `as_of`."""
    issued_at = inputs.site.instant(as_of)
    projection = project_site(inputs, issued_at, months)
    return Outlook(interval_rows(projection, inputs.site, issued_at), month_rows(projection, inputs.site, issued_at))


def outlook_days(site: Site, as_of: pd.Timestamp, months: int) -> tuple[date, date]:
    """Return the first delivery day of an outlook, and the day after its last."""
    check_outlook_months(months)
    today = site.market_date(as_of)
    return today + timedelta(days=1), (np.datetime64(today, "M") + months + 1).astype("datetime64[D]").item()


def project_site(inputs: Inputs, as_of: pd.Timestamp, months: int) -> Projection:
    """Run the site's effects on its past years of weather, for the meters under contract on each day.

    The load is zero on days when the site is not supplied.
    """
    site = inputs.site
    day_numbers = range(*map(day_number, outlook_days(site, as_of, months)))
    pieces: list[Projection] = []
    found: list[Degradation] = []
    for span in contract_spans(known_meters(inputs, instant_us(as_of)), day_numbers):
        dates = [date_of(span.first_day_number + count) for count in range(len(span.scales) + 1)]
        own = inputs if span.members is None else with_members(inputs, span.members)
        piece = _project_span(own, as_of, site.market_at(dates[0]), site.market_at(dates[-1]))
        days = wall_us(piece.starts_us, site.market_zone) // DAY_US - span.first_day_number
        _scale(piece, np.where(site.supply.mask(dates[:-1]), span.scales, 0.0)[days])
        named, since = {(each.code, each.status) for each in found}, f"from {dates[0]}, " if pieces else ""
        new = [each for each in piece.degradations if (each.code, each.status) not in named]
        found += [replace(each, reason=since + each.reason) for each in new]
        pieces.append(piece)
    return replace(
        pieces[0],
        starts_us=np.hstack([each.starts_us for each in pieces]),
        parts_mw=np.hstack([each.parts_mw for each in pieces]),
        scenarios_mw=np.hstack([each.scenarios_mw for each in pieces]),
        degradations=tuple(found),
    )


def _scale(projection: Projection, scales: Floats) -> None:
    """Scale each interval in place. An event keeps the MW that it states, unless nothing is supplied."""
    kept_mw = projection.parts_mw[ALL_PARTS.index("events_mw")] * (1 - scales) * (scales > 0)
    projection.parts_mw[:] *= scales
    projection.parts_mw[ALL_PARTS.index("events_mw")] += kept_mw
    projection.scenarios_mw[:] *= scales
    projection.scenarios_mw[:] += kept_mw


def _project_span(inputs: Inputs, as_of: pd.Timestamp, start: pd.Timestamp, end: pd.Timestamp) -> Projection:
    history = long_history(inputs, as_of, end)
    newest_day = (history.known_slots - 1) // history.slot_count
    if history.today - newest_day > _OLDEST_LOAD.days:
        raise TooLittleHistoryError(
            f"The newest usable reading is {history.today - newest_day} days old. Supply load of the last year, or "
            "choose an earlier time."
        )
    projector = Projector.fitted(history, MIN_DAYS)
    ages = history.today - np.arange(len(history.load_mw))
    usable = history.weather.observed & (ages > 0) & (ages <= WEATHER_DAYS)
    days = projector.days_until(end)
    sources = np.where(days < history.today, days, weather_days(days, usable))
    if (sources < 0).any():
        lacking = history.days.numbers[days[(sources < 0).any(axis=0)][0]].astype("datetime64[D]").item()
        raise TooLittleHistoryError(
            f"Too little weather: no earlier year was observed around {lacking.day} {lacking:%B}. Supply at least a "
            "year of weather, which may begin before the load."
        )
    projection, found = projector.project(start, end, sources), []
    if unreported := 1 - history.reported[days].mean():
        reason = f"the site reports nothing for {unreported:.0%} of the time, for which load like the rest is assumed"
        found.append(Degradation("degraded", "hours_unreported", reason))
    if membership := history.membership:
        found += Estimation.of(membership.meters, membership.members).degradations()
    if not (years := 0.0 if is_constant(history) else usable.sum() / 365.25):
        found += [Degradation("ok", "no_weather", "the site has no weather, so its seasons come from the calendar")]
    elif years < _FEW_YEARS:
        reason = f"the scenarios come from only {years:.1f} years of weather, which may lack the extremes"
        found += [Degradation("degraded" if years < _TOO_FEW_YEARS else "ok", "few_weather_years", reason)]
    return replace(projection, degradations=(*projection.degradations, *found), weather_years=years)


def added(total: Projection, other: Projection) -> Projection:
    """Add two projections of the same days scenario by scenario, at the longer of their interval lengths."""
    coarse = max(total, other, key=lambda each: each.interval_minutes)
    found = [*total.degradations, *other.degradations]
    if total.weather_years and other.weather_years and abs(total.weather_years - other.weather_years) >= 1:
        reason = "the sites have different years of weather, so the total's prediction intervals may be too narrow"
        found.append(Degradation("degraded", "different_weather_years", reason))

    def means(values: np.ndarray) -> np.ndarray:
        by_interval = values.reshape(len(values), len(coarse.starts_us), -1)
        return values if by_interval.shape[2] == 1 else by_interval.mean(axis=2)  # a copy would double the memory

    return replace(
        coarse,
        parts_mw=means(total.parts_mw) + means(other.parts_mw),
        scenarios_mw=means(total.scenarios_mw) + means(other.scenarios_mw),
        degradations=tuple(dict.fromkeys(found)),
        weather_years=max(total.weather_years, other.weather_years),
    )


def interval_rows(projection: Projection, site: Site, issued_at: pd.Timestamp) -> pd.DataFrame:
    """Return a row for each interval of the days that are supplied."""
    starts, load_mw = stamps(projection.starts_us, site.timezone), projection.load_mw
    blocks = [slice(first, first + _BLOCK_INTERVALS) for first in range(0, len(starts), _BLOCK_INTERVALS)]
    bounds_mw = np.hstack([quantile_bounds(projection.scenarios_mw[:, each], load_mw[each]) for each in blocks])
    bounds = dict(zip(BOUNDS, bounds_mw, strict=True))
    columns = {
        "kind": "outlook",
        "issued_at": issued_at,
        "target_start": starts,
        "target_date": starts.tz_convert(site.market_zone).date,
        "interval_minutes": projection.interval_minutes,
        "load_mw": load_mw,
        **{name: bounds[name] for level in LEVELS for name in (f"lower_{level}_mw", f"upper_{level}_mw")},
        **dict(zip(ALL_PARTS, projection.parts_mw, strict=True)),
        **_labels(projection),
        "target_local": starts.tz_localize(None),
    }
    return site.supply.keep(pd.DataFrame(columns))


def month_rows(projection: Projection, site: Site, issued_at: pd.Timestamp) -> pd.DataFrame:
    """Return a row for each whole calendar month in which a day is supplied.

    The energy is the expected one, so it adds up over intervals and over sites. The peak is the median of the
    scenarios' peaks, which is above the highest expected load.
    """
    dates = stamps(projection.starts_us, site.market_zone).tz_localize(None).to_numpy("datetime64[D]")
    months, supplied, rows = dates.astype("datetime64[M]"), site.supply.mask(dates), []
    for month in np.unique(months[supplied & (months > np.datetime64(site.market_date(issued_at), "M"))]):
        own, hours = supplied & (months == month), projection.interval_minutes / 60
        scenarios_mw = projection.scenarios_mw[:, own].astype(float)
        peaks_mw = scenarios_mw.max(axis=1)
        rows.append(
            {
                "issued_at": issued_at,
                "month": month.astype("datetime64[D]").item(),
                "interval_minutes": projection.interval_minutes,
                **with_bounds("energy", "mwh", projection.load_mw[own].sum() * hours, scenarios_mw.sum(axis=1) * hours),
                **with_bounds("peak", "mw", np.median(peaks_mw), peaks_mw),
                **_labels(projection),
            }
        )
    return pd.DataFrame(rows)


def _labels(projection: Projection) -> dict[str, str | None]:
    status, reason, _ = label(list(projection.degradations))
    return {"status": status, "reason": reason}
