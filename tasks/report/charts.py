"""The charts and their style. They contain no names from the settings, because the font may lack their characters.

They use matplotlib's object-oriented interface, which has no global state.
"""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from loadfc.numerics.arrays import Floats
from loadfc.numerics.metrics import LEVELS
from loadfc.timekeeping.clock import DAY_US, HOUR_US, date_of, instants_of, wall_us
from tasks.report.curves import Curves
from tasks.report.wording import KIND_NAMES, PART_NAMES, Unit, number

Ticks = list[tuple[float, str]]

INK, MUTED = "#1c2430", "#566070"
# Okabe and Ito's colours, which colour-blind readers can distinguish.
BLUE, SKY, ORANGE, VERMILION = "#0072b2", "#56b4e9", "#e69f00", "#d55e00"
GREEN, PINK, YELLOW = "#009e73", "#cc79a7", "#f0e442"

_GRID, _LIMIT = "#e6e9ee", "#8a1538"
_LIMIT_REACH = 2  # how far a chart is extended to show a limit, in multiples of its own range
_LIMIT_ROOM = 0.14  # for the limit's label, as a share of the range
_POINTS_PER_INCH = 72  # so that a point is a CSS pixel
_FONT_SIZE = 11.5
_LEFT, _RIGHT, _BOTTOM, _LEGEND_ROW = 62, 24, 24, 18  # fixed, since automatic layout draws everything twice
_LEGEND_ENTRY_WIDTH = 84
_MAX_TICKS = 7
BANDS = dict(zip(LEVELS, ("#8fc1e3", "#b9d8ee", "#ddecf7"), strict=True))
_PART_COLOURS = dict(
    zip(PART_NAMES, ("#cdd3dc", ORANGE, SKY, PINK, GREEN, BLUE, VERMILION, YELLOW, "#5e3c99", "#8c6d31"), strict=True)
)
_DAYS_OFF = ("off", "day off", "saturday", "sunday")
COVERAGE_DAYS = 28


@dataclass(frozen=True)
class Size:
    """A chart's size in CSS pixels. `density` is the number of image pixels for each CSS pixel."""

    width: int
    height: int
    density: float


# This size is legible on a phone, and still sharp when two charts fill a desktop window.
CHART_SIZE = Size(480, 260, density=2)


@dataclass(frozen=True)
class Picture:
    description: str
    size: Size
    png: bytes

    @property
    def uri(self) -> str:
        return f"data:image/png;base64,{base64.b64encode(self.png).decode()}"


def new_axes(size: Size, y_label: str, x_span: tuple[float, float] | None = None, x_ticks: Ticks | None = None) -> Axes:
    """Return empty axes on a new figure. Draw on them, then pass them to `picture`."""
    inches = (size.width / _POINTS_PER_INCH, size.height / _POINTS_PER_INCH)
    axes = Figure(inches, dpi=_POINTS_PER_INCH * size.density, facecolor="white").add_subplot(facecolor="white")
    axes.figure.subplots_adjust(_LEFT / size.width, _BOTTOM / size.height, 1 - _RIGHT / size.width)
    axes.spines[:].set_visible(False)
    axes.set_axisbelow(True)
    axes.grid(color=_GRID, linewidth=1)
    axes.tick_params(length=0, pad=6, labelsize=_FONT_SIZE, labelcolor=MUTED)
    axes.set_ylabel(y_label, fontsize=_FONT_SIZE, color=MUTED)
    axes.yaxis.set_major_locator(MaxNLocator(min(size.height // 36, _MAX_TICKS), steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_formatter(lambda value, _: _tick_text(axes, value))
    if x_ticks:
        axes.set_xticks([place for place, _ in x_ticks], [label for _, label in x_ticks])
    if x_span:
        axes.set_xlim(x_span)
    return axes


def picture(axes: Axes, description: str) -> Picture:
    """Render the axes' figure as a PNG, with a legend above it for everything that has a `label`."""
    figure = axes.figure
    assert isinstance(figure, Figure)
    width, height = figure.get_size_inches() * _POINTS_PER_INCH
    entries, columns = len(axes.get_legend_handles_labels()[1]), int(width // _LEGEND_ENTRY_WIDTH)
    if entries:
        spacing = {"handlelength": 1.3, "handletextpad": 0.4, "columnspacing": 1, "borderaxespad": 0, "borderpad": 0.2}
        figure.legend(loc="upper left", ncols=columns, frameon=False, fontsize=_FONT_SIZE, labelcolor=INK, **spacing)
    figure.subplots_adjust(top=1 - (10 + _LEGEND_ROW * math.ceil(entries / columns)) / height)
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi="figure", metadata={"Software": None})
    return Picture(description, Size(round(width), round(height), figure.dpi / _POINTS_PER_INCH), file.getvalue())


def plot_line(axes: Axes, xs: np.ndarray, ys: np.ndarray, colour: str, label: str = "", width: float = 2) -> None:
    """Plot a line that breaks at NaN. An isolated value gets a dot, since a line would not show it."""
    known = np.concatenate([[False], np.isfinite(ys), [False]])
    alone = known[1:-1] & ~known[:-2] & ~known[2:]
    axes.plot(xs, ys, color=colour, linewidth=width, label=label)
    if alone.any():
        axes.plot(xs[alone], ys[alone], "o", color=colour, markersize=2 * width)


def clock_ticks(start_us: int, end_us: int, timezone: str) -> Ticks:
    """Return ticks at round local times between two instants. A midnight is labelled with its day."""
    hours = (end_us - start_us) / HOUR_US
    step_us = HOUR_US * next((step for step in (1, 3, 6, 12, 24) if round(hours / step) <= _MAX_TICKS), 48)
    first_us, last_us = wall_us(np.array([start_us, end_us]), timezone).tolist()
    walls_us = np.arange(-(-first_us // step_us) * step_us, last_us + 1, step_us)
    instants_us = instants_of(walls_us, timezone)
    # A tick at a time that a clock change skipped is labelled with the time that the clocks showed.
    shown_us = wall_us(instants_us, timezone).tolist()
    labels = [
        f"{shown % DAY_US // HOUR_US:02}:00" if wall % DAY_US else f"{date_of(wall // DAY_US):%a %d}"
        for wall, shown in zip(walls_us.tolist(), shown_us, strict=True)
    ]
    return list(zip(instants_us.tolist(), labels, strict=True))


def day_ticks(days: Sequence[date]) -> Ticks:
    """Return ticks for a few of the days, by index. The last day always gets one."""
    step = math.ceil(len(days) / (_MAX_TICKS - 1))
    return [(place, f"{days[place].day} {days[place]:%b}") for place in range(len(days) - 1, -1, -step)]


def _tick_text(axes: Axes, value: float) -> str:
    first, second = axes.yaxis.get_majorticklocs()[:2]
    return number(value, max(-math.floor(math.log10(second - first) + 1e-6), 0))


def forecast_chart(
    size: Size,
    forecast: Curves,
    readings: Curves | None,
    unit: Unit,
    timezone: str,
    description: str,
    limit_mw: float | None = None,
) -> Picture:
    """Draw a forecast with its prediction intervals and its peak, and any readings and limit."""
    start_us = int(min(curves.starts_us[0] for curves in (forecast, readings) if curves))
    axes = _clock_axes(size, start_us, forecast.end_us, unit, timezone)
    _plot_forecast(axes, forecast, unit, "Forecast")
    if readings and np.isfinite(readings["load_mw"]).any():
        plot_line(axes, readings.middles_us, readings["load_mw"] / unit.size_mw, VERMILION, "Readings")
    _plot_limit(axes, limit_mw, unit)
    return picture(axes, description)


def two_days_chart(
    size: Size,
    span_us: tuple[int, int],
    days: list[Curves],
    update: Curves | None,
    readings: tuple[Floats, Floats],
    timezone: str,
    limit_mw: float | None,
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
    else:
        _plot_limit(axes, limit_mw, unit)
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


def weather_effects_chart(effects: pd.DataFrame, unit: Unit) -> Picture:
    """Draw one fit's `weather_effects` rows: a curve for working days and days off at each temperature."""
    is_off = effects["day_type"].str.lower().isin(_DAYS_OFF)
    curves = effects.pivot_table("weather_mw", "time_of_day", ["temp_max_c", is_off]) / unit.size_mw
    hours = (np.arange(len(curves)) + 0.5) * 24 / len(curves)
    axes = new_axes(CHART_SIZE, unit.name, (0, 24), [(hour, f"{hour:02}:00") for hour in range(0, 25, 6)])
    axes.axhline(0, color=MUTED, linewidth=0.5)
    for place, temp_c in enumerate(curves.columns.unique(0)):
        colour = (BLUE, GREEN, VERMILION)[place % 3]
        axes.plot([], [], color=colour, label=f"Max {temp_c:g} °C")
        for off, curve in curves[temp_c].items():
            axes.plot(hours, curve.to_numpy(), "--" if off else "-", color=colour, linewidth=1.6)
    axes.plot([], [], "--", color=MUTED, label="Day off")
    return picture(axes, "The load that weather adds, by time of day and maximum temperature")


def error_chart(daily_errors: pd.DataFrame, y_label: str) -> Picture:
    """Draw the daily errors, from a row for each calendar day and a column for each kind of forecast."""
    axes, days = _days_axes(daily_errors, y_label), np.arange(len(daily_errors))
    axes.axhline(0, color=MUTED, linewidth=0.5)
    for kind, colour in zip(KIND_NAMES, (BLUE, ORANGE), strict=True):
        if kind in daily_errors:
            plot_line(axes, days, daily_errors[kind].to_numpy(), colour, KIND_NAMES[kind], 1.6)
    return picture(axes, f"Each day's error ({y_label})")


def coverage_chart(daily_coverage_pct: pd.DataFrame) -> Picture:
    """Draw the running mean of coverage, from a row for each calendar day and a column for each level."""
    means_pct = daily_coverage_pct.rolling(COVERAGE_DAYS, min_periods=1).mean()
    axes = _days_axes(means_pct, "Readings inside, %")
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
        axes.fill_between(times_us, lower, upper, color=BANDS[level], linewidth=0, zorder=2 - level / 100, label=key)
    peak = forecast["load_mw"].argmax()
    axes.plot(forecast.middles_us[peak], forecast["load_mw"][peak] / unit.size_mw, "o", color=BLUE, mec="white", ms=8)


def _plot_limit(axes: Axes, limit_mw: float | None, unit: Unit) -> None:
    """Draw the limit as a labelled line. One so high that it would flatten the curves is only named, at the top."""
    if limit_mw is None:
        return
    (low, high), limit, label = axes.get_ylim(), limit_mw / unit.size_mw, f"Limit {unit.power(limit_mw)}"
    if limit > high + _LIMIT_REACH * (high - low):
        limit, label = high, f"{label}, above the chart"
    else:
        axes.axhline(limit, color=_LIMIT, linewidth=1.5, linestyle=(0, (5, 2)), label="_limit")
        low = min(low, limit - _LIMIT_ROOM * (high - limit))
    axes.set_ylim(low, max(high, limit + _LIMIT_ROOM * (limit - low)))
    place, backing = axes.get_yaxis_transform(), {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
    axes.annotate(label, (0, limit), (3, 5), place, "offset points", color=_LIMIT, fontsize=_FONT_SIZE, bbox=backing)


def _clock_axes(size: Size, start_us: int, end_us: int, unit: Unit, timezone: str) -> Axes:
    return new_axes(size, unit.name, (start_us, end_us), clock_ticks(start_us, end_us, timezone))


def _days_axes(by_day: pd.DataFrame, y_label: str) -> Axes:
    return new_axes(CHART_SIZE, y_label, (-0.5, len(by_day) - 0.5), day_ticks(by_day.index))
