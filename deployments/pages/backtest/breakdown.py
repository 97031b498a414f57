"""A backtest's errors and coverage, broken down by month, hour, day type and lead time."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from deployments.pages.backtest.against import Against
from deployments.pages.backtest.scale import Scale
from loadfc.evaluation.benchmarks import REFERENCE
from loadfc.evaluation.review import Review
from loadfc.numerics.metrics import LEVELS
from loadfc.numerics.rounding import rounded_parts
from loadfc.timekeeping.calendar import WEEKDAYS
from loadfc.timekeeping.clock import day_number
from tasks.report import charts
from tasks.report.wording import percent

_DAY_TYPES = (*WEEKDAYS, "Holiday")
_MAX_LABELS = 8
_MAX_BARS = 14  # with more groups than this, a chart has lines instead of bars


@dataclass(frozen=True)
class Table:
    heads: list[str]
    rows: list[list[str]]


@dataclass(frozen=True)
class Breakdown:
    title: str
    chart: charts.Picture
    table: Table | None
    note: str = ""


def breakdowns(review: Review, scale: Scale) -> list[Breakdown]:
    """Compare the forecasts in `scale.names` by each grouping, on the intervals that all of them cover."""
    rows, errors = review.rows, review.measure.errors(review.rows, list(scale.names))
    days = pd.to_datetime(rows["target_date"])
    months = days.dt.strftime("%b %Y")
    found = [
        _grouped("Month", rows, errors, months.astype(pd.CategoricalDtype(months.unique())), scale),
        _grouped("Day type", rows, errors, _day_types(review), scale),
    ]
    if review.all_leads["lead_days"].max() > 1:
        rows_ahead = review.all_leads
        errors_ahead = review.measure.errors(rows_ahead, [name for name in scale.names if name != REFERENCE])
        found.append(_grouped("Lead", rows_ahead, errors_ahead, rows_ahead["lead_days"].map("Day +{}".format), scale))
    hourly = scale.plotted(errors.groupby(rows["target_start"].dt.hour).mean().reindex(range(24)))
    daily = scale.plotted(errors.groupby(days).mean().reindex(pd.date_range(days.min(), days.max())))
    hour_ticks = [(hour - 0.5, f"{hour:02}:00") for hour in range(0, 25, 6)]
    hour_chart = _chart(hourly, hour_ticks, scale, "hour")
    day_chart = _chart(daily, charts.day_ticks(daily.index), scale, "day")
    return [
        *found,
        Breakdown("Error by hour", hour_chart, None, f"Hours are local time in {review.site.timezone}."),
        Breakdown("Error by day", day_chart, None, "Each value is one day's mean."),
    ]


def comparison(against: Against) -> Breakdown:
    """Draw two set-ups' errors by day, and list them by month."""
    scale, daily = against.scale, against.daily
    daily = scale.plotted(daily.reindex(pd.date_range(daily.index.min(), daily.index.max())))
    daily = daily.set_axis(["This set-up", "The other"], axis=1)  # a file's name may not suit a legend
    rows = [
        [period.capitalize(), f"{days:,}", scale.text(own), scale.text(other), against.signed(difference)]
        for period, days, own, other, difference in against.by_period.itertuples(index=False)
    ]
    table = Table(["Month", "Days", *scale.names.values(), "Difference"], rows)
    return Breakdown("Error by day", _chart(daily, charts.day_ticks(daily.index), scale, "day"), table)


def coverage(review: Review, scale: Scale) -> Breakdown:
    rows = review.rows.dropna(subset="actual_mw")
    days, table = pd.to_datetime(rows["target_date"]), []
    for level in LEVELS:
        width = scale.unit.error((rows[f"upper_{level}_mw"] - rows[f"lower_{level}_mw"]).mean())
        table.append([f"{level}%", *map(percent, coverage_pct(rows, level)), width])
    daily_pct = 100 * pd.DataFrame({level: _inside(rows, level) for level in LEVELS}).groupby(days).mean()
    chart = charts.coverage_chart(daily_pct.reindex(pd.date_range(days.min(), days.max())))
    return Breakdown("Coverage", chart, Table(["Prediction interval", "Inside", "Below", "Above", "Mean width"], table))


def coverage_pct(rows: pd.DataFrame, level: int) -> list[float]:
    """Return the shares of the readings inside, below and above a prediction interval, rounded to add up to 100."""
    below, above = rows["actual_mw"] < rows[f"lower_{level}_mw"], rows["actual_mw"] > rows[f"upper_{level}_mw"]
    return rounded_parts((100 * each.mean() for each in (_inside(rows, level), below, above)), 0.1)


def _grouped(what: str, rows: pd.DataFrame, errors: pd.DataFrame, groups: pd.Series, scale: Scale) -> Breakdown:
    rows, groups = rows.loc[errors.index], groups.loc[errors.index]
    means = errors.groupby(groups, observed=True).mean()
    day_counts = rows["target_date"].groupby(groups, observed=True).nunique()
    inside_pct = 100 * _inside(rows, 80).groupby(groups, observed=True).mean()
    table = Table(
        [what, "Days", *(scale.names[name] for name in means), "Inside 80%"],
        [
            [name, f"{day_counts[name]:,}", *map(scale.text, means.loc[name]), percent(inside_pct[name], 0)]
            for name in means.index
        ],
    )
    labels = [name[:3] if name in _DAY_TYPES else name for name in means.index]
    step = math.ceil(sum(len(label) + 2 for label in labels) / (7 * _MAX_LABELS))
    ticks = [(float(place), labels[place]) for place in range(0, len(labels), step)]
    chart = _chart(scale.plotted(means), ticks, scale, what.lower())
    return Breakdown(f"Error by {what.lower()}", chart, table)


def _chart(errors: pd.DataFrame, ticks: charts.Ticks, scale: Scale, what: str) -> charts.Picture:
    """Draw the errors, from a row for each group and a column for each forecast."""
    places, width = np.arange(len(errors)), 0.8 / errors.shape[1]
    axes = charts.new_axes(charts.CHART_SIZE, scale.axis_label, (-0.5, len(errors) - 0.5), ticks)
    axes.axhline(0, color=charts.MUTED, linewidth=0.5)
    for place, name in enumerate(errors.columns):
        colour = charts.BLUE if place == 0 else charts.ORANGE if name == "reference" else "#a9b1bd"
        if len(errors) <= _MAX_BARS:
            axes.bar(places - 0.4 + (place + 0.5) * width, errors[name], width, color=colour, label=name)
            axes.grid(False, axis="x")
        else:
            drawn = len(axes.lines)
            charts.plot_line(axes, places, errors[name].to_numpy(), colour, name, 2 if len(errors) < 60 else 1)
            for line in axes.lines[drawn:]:
                line.set_zorder(3 if place == 0 else 2)
    return charts.picture(axes, f"{scale.measure} by {what}, of {', '.join(errors.columns)}")


def _day_types(review: Review) -> pd.Series:
    numbers = review.rows["target_date"].map(day_number).to_numpy()
    days = review.site.calendar.days(int(numbers.min()), int(np.ptp(numbers)) + 1)
    codes = np.where(days.holiday, len(WEEKDAYS), days.weekday)[numbers - numbers.min()]
    return pd.Series(pd.Categorical.from_codes(codes, pd.Index(_DAY_TYPES)), review.rows.index)


def _inside(rows: pd.DataFrame, level: int) -> pd.Series:
    return rows["actual_mw"].between(rows[f"lower_{level}_mw"], rows[f"upper_{level}_mw"])
