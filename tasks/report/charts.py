"""The charts. They contain no names from the settings, because the font may lack their characters."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from loadfc.numerics.arrays import Floats
from loadfc.numerics.metrics import LEVELS
from tasks.report.curves import Curves
from tasks.report.plot import (
    BLUE,
    GREEN,
    INK,
    MUTED,
    ORANGE,
    PINK,
    SKY,
    VERMILION,
    YELLOW,
    Picture,
    Size,
    clock_ticks,
    day_ticks,
    new_axes,
    picture,
    plot_line,
)
from tasks.report.wording import KIND_NAMES, PART_NAMES, Unit

_BANDS = dict(zip(LEVELS, ("#8fc1e3", "#b9d8ee", "#ddecf7"), strict=True))
_PART_COLOURS = dict(zip(PART_NAMES, ("#cdd3dc", ORANGE, SKY, PINK, GREEN, BLUE, VERMILION, YELLOW), strict=True))
_DAYS_OFF = ("off", "day off", "saturday", "sunday")
COVERAGE_DAYS = 28


def forecast_chart(
    size: Size, forecast: Curves, readings: Curves | None, unit: Unit, timezone: str, description: str
) -> Picture:
    """Draw a forecast with its prediction intervals and its peak, and any readings."""
    start_us = int(min(curves.starts_us[0] for curves in (forecast, readings) if curves))
    axes = _clock_axes(size, start_us, forecast.end_us, unit, timezone)
    _plot_forecast(axes, forecast, unit, "Forecast")
    if readings and np.isfinite(readings["load_mw"]).any():
        plot_line(axes, readings.middles_us, readings["load_mw"] / unit.size_mw, VERMILION, "Readings")
    return picture(axes, description)


def two_days_chart(
    size: Size,
    span_us: tuple[int, int],
    days: list[Curves],
    update: Curves | None,
    readings: tuple[Floats, Floats],
    timezone: str,
) -> Picture:
    """Draw each day's day-ahead forecast, the newest intraday update, and `readings` (times in µs, load in MW)."""
    times_us, load_mw = readings
    sizes_mw = np.abs(np.concatenate([load_mw[np.isfinite(load_mw)], *(day["load_mw"] for day in days)]))
    unit = Unit.for_load(sizes_mw.mean() if len(sizes_mw) else 0)
    axes = _clock_axes(size, *span_us, unit, timezone)
    for day in days:
        _plot_forecast(axes, day, unit, "Day-ahead" if day is days[0] else "", legend_levels=())
    if update:
        axes.plot(update.middles_us, update["load_mw"] / unit.size_mw, "--", color=INK, linewidth=1.3, label="Intraday")
    if np.isfinite(load_mw).any():
        plot_line(axes, times_us, load_mw / unit.size_mw, VERMILION, "Readings")
    if not axes.lines:
        axes.set_yticks([])
        axes.set_title("No forecast and no reading", y=0.45, color=MUTED)
    return picture(axes, "Today's and tomorrow's forecasts, and the load so far")


def parts_chart(size: Size, forecast: Curves, unit: Unit, timezone: str) -> Picture:
    """Draw the parts of a forecast, with positive parts stacked above zero and negative parts below."""
    names = [name for name in PART_NAMES if name == "baseline_mw" or forecast[name].any()]
    parts = np.array([forecast[name] for name in names]).repeat(2, axis=1) / unit.size_mw
    axes = _clock_axes(size, int(forecast.starts_us[0]), forecast.end_us, unit, timezone)
    steps_us = np.append(forecast.starts_us, forecast.end_us).repeat(2)[1:-1]
    colours = [_PART_COLOURS[name] for name in names]
    axes.stackplot(steps_us, parts.clip(0), colors=colours, labels=[PART_NAMES[name] for name in names], linewidth=0)
    axes.stackplot(steps_us, parts.clip(None, 0), colors=colours, linewidth=0)
    axes.plot(steps_us, forecast["load_mw"].repeat(2) / unit.size_mw, color=INK, linewidth=1.5, label="Sum")
    return picture(axes, "The parts that add up to the forecast")


def weather_effects_chart(size: Size, effects: pd.DataFrame, unit: Unit) -> Picture:
    """Draw one fit's `weather_effects` rows: a curve for working days and days off at each temperature."""
    is_off = effects["day_type"].str.lower().isin(_DAYS_OFF)
    curves = effects.pivot_table("weather_mw", "time_of_day", ["temp_max_c", is_off]) / unit.size_mw
    hours = (np.arange(len(curves)) + 0.5) * 24 / len(curves)
    axes = new_axes(size, unit.name, (0, 24), [(hour, f"{hour:02}:00") for hour in range(0, 25, 6)])
    axes.axhline(0, color=MUTED, linewidth=0.5)
    for place, temp_c in enumerate(curves.columns.unique(0)):
        colour = (BLUE, GREEN, VERMILION)[place % 3]
        axes.plot([], [], color=colour, label=f"Max {temp_c:g} °C")
        for off, curve in curves[temp_c].items():
            axes.plot(hours, curve.to_numpy(), "--" if off else "-", color=colour, linewidth=1.6)
    axes.plot([], [], "--", color=MUTED, label="Day off")
    return picture(axes, "The load that weather adds, by time of day and maximum temperature")


def error_chart(size: Size, daily_mape_pct: pd.DataFrame) -> Picture:
    """Draw the daily MAPE, from a row for each calendar day and a column for each kind of forecast."""
    axes, days = _days_axes(size, daily_mape_pct, "MAPE, %"), np.arange(len(daily_mape_pct))
    axes.axhline(0, color=MUTED, linewidth=0.5)
    for kind, colour in zip(KIND_NAMES, (BLUE, ORANGE), strict=True):
        if kind in daily_mape_pct:
            plot_line(axes, days, daily_mape_pct[kind].to_numpy(), colour, KIND_NAMES[kind], 1.6)
    return picture(axes, "Each day's mean absolute percentage error")


def coverage_chart(size: Size, daily_coverage_pct: pd.DataFrame) -> Picture:
    """Draw the running mean of coverage, from a row for each calendar day and a column for each level."""
    means_pct = daily_coverage_pct.rolling(COVERAGE_DAYS, min_periods=1).mean()
    axes = _days_axes(size, means_pct, "Readings inside, %")
    for level, colour in zip(LEVELS, (VERMILION, GREEN, BLUE), strict=True):
        axes.axhline(level, color=colour, linewidth=1, linestyle="--")
        plot_line(axes, np.arange(len(means_pct)), means_pct[level].to_numpy(), colour, f"{level}% interval")
    axes.plot([], [], "--", color=MUTED, linewidth=1, label="Nominal")
    return picture(axes, "The share of readings inside each prediction interval, and its nominal level")


def _plot_forecast(
    axes: Axes, forecast: Curves, unit: Unit, label: str, legend_levels: tuple[int, ...] = LEVELS
) -> None:
    """Plot the forecast, its prediction intervals and its peak. Only `legend_levels` appear in the legend."""
    times_us = np.concatenate([forecast.starts_us[:1], forecast.middles_us, [forecast.end_us]])

    def edge_to_edge(name: str) -> Floats:
        return np.pad(forecast[name], 1, "edge") / unit.size_mw

    axes.plot(times_us, edge_to_edge("load_mw"), color=BLUE, linewidth=2, label=label)
    for level in LEVELS:
        lower, upper = edge_to_edge(f"lower_{level}_mw"), edge_to_edge(f"upper_{level}_mw")
        key = f"{level}%" if level in legend_levels else ""
        axes.fill_between(times_us, lower, upper, color=_BANDS[level], linewidth=0, zorder=2 - level / 100, label=key)
    peak = forecast["load_mw"].argmax()
    axes.plot(forecast.middles_us[peak], forecast["load_mw"][peak] / unit.size_mw, "o", color=BLUE, mec="white", ms=8)


def _clock_axes(size: Size, start_us: int, end_us: int, unit: Unit, timezone: str) -> Axes:
    return new_axes(size, unit.name, (start_us, end_us), clock_ticks(start_us, end_us, timezone))


def _days_axes(size: Size, by_day: pd.DataFrame, y_label: str) -> Axes:
    return new_axes(size, y_label, (-0.5, len(by_day) - 0.5), day_ticks(by_day.index))
