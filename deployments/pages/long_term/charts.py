"""The charts of outlooks, what-ifs, normalized load and savings."""

import io
import math
from collections.abc import Sequence
from datetime import date

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.image import imread, imsave

from loadfc.numerics.metrics import LEVELS
from loadfc.timekeeping.clock import MINUTE_US, microseconds
from tasks.report.charts import (
    BANDS,
    BLUE,
    GREEN,
    MUTED,
    VERMILION,
    Picture,
    Size,
    clock_ticks,
    new_axes,
    picture,
    plot_line,
)
from tasks.report.wording import Unit

FILE_SIZE = Size(720, 280, density=2)
FIGURES = {"energy": "mwh", "peak": "mw"}
_MOST_TICKS = 7
_LONGEST_BY_INTERVAL = pd.Timedelta(days=10)  # a longer period is drawn by day


def unit_for(values: pd.Series) -> Unit:
    """Return the unit in which to show these loads, or these energies with an "h" after its name."""
    return Unit.for_load(float(np.nan_to_num(values.abs().mean())))


def months_chart(size: Size, months: pd.DataFrame, figure: str, last_year: pd.Series | None = None) -> Picture:
    """Draw each month's "energy" or "peak" with its prediction intervals, and the same months of the last year."""
    suffix = FIGURES[figure]
    unit, places = unit_for(months[f"{figure}_{suffix}"]), np.arange(len(months))
    axes = _months_axes(size, months["month"], f"{figure.capitalize()}, {unit.name}{'h' * (suffix == 'mwh')}")
    expected = months[f"{figure}_{suffix}"] / unit.size_mw
    axes.hlines(expected, places - 0.35, places + 0.35, color=BLUE, linewidth=2, label="Outlook")
    if last_year is not None and last_year.notna().any():
        axes.plot(places, last_year / unit.size_mw, "o", color=VERMILION, mec="white", label="Last year")
    for level in LEVELS:
        lower, upper = (months[f"{figure}_{side}_{level}_{suffix}"] / unit.size_mw for side in ("lower", "upper"))
        axes.bar(places, upper - lower, 0.7, lower, color=BANDS[level], zorder=2 - level / 100, label=f"{level}%")
    axes.use_sticky_edges = False
    return picture(axes, f"The {figure} of each month ahead, with its prediction intervals")


def what_if_chart(size: Size, rows: pd.DataFrame, temp_shift_c: float, timezone: str) -> Picture:
    """Draw a day's published forecast, and the same forecast under shifted weather."""
    unit = unit_for(rows["load_mw"])
    axes, middles_us = _interval_axes(size, rows["target_start"], rows["interval_minutes"].iloc[0], unit, timezone)
    plot_line(axes, middles_us, rows["load_mw"].to_numpy() / unit.size_mw, BLUE, "Published")
    plot_line(axes, middles_us, rows["what_if_mw"].to_numpy() / unit.size_mw, VERMILION, f"{temp_shift_c:+g} °C")
    return picture(axes, "The published forecast, and the forecast under shifted weather")


def normalized_chart(size: Size, months: pd.DataFrame) -> Picture:
    """Draw each month's actual and normalized energy side by side."""
    unit, places = unit_for(months["actual_mwh"]), np.arange(len(months))
    axes = _months_axes(size, months["month"], f"Energy, {unit.name}h")
    axes.bar(places - 0.2, months["actual_mwh"] / unit.size_mw, 0.38, color=VERMILION, label="Actual")
    axes.bar(places + 0.2, months["normalized_mwh"] / unit.size_mw, 0.38, color=BLUE, label="Normal weather")
    return picture(axes, "Each month's energy as metered, and restated for normal weather")


def savings_charts(size: Size, rows: pd.DataFrame, interval_minutes: int, timezone: str) -> list[Picture]:
    """Draw the load beside its baseline, by interval or by day, and the running sum of the saving."""
    rows = rows.loc[: rows["actual_mw"].last_valid_index()]  # the period may not be over yet
    starts, unit = rows["target_start"], unit_for(rows["baseline_mw"])
    loads_mw = rows[["baseline_mw", "actual_mw"]]
    saved_mwh = (rows["baseline_mw"] - rows["actual_mw"]).fillna(0).cumsum() * interval_minutes / 60
    saved_unit = Unit.for_load(10 * saved_mwh.abs().max())  # longer ticks with a minus would push out the label
    if starts.iloc[-1] - starts.iloc[0] < _LONGEST_BY_INTERVAL:
        axes, places = _interval_axes(size, starts, interval_minutes, unit, timezone)
        sums, _ = _interval_axes(size, starts, interval_minutes, saved_unit, timezone)
        edges = np.append(microseconds(starts), microseconds(starts)[-1] + interval_minutes * MINUTE_US)
    else:
        days = starts.dt.date
        loads_mw = loads_mw.where(rows["actual_mw"].notna(), axis=0).groupby(days).mean()
        saved_mwh, places = saved_mwh.groupby(days).last(), np.arange(len(loads_mw))
        axes, sums = (_days_axes(size, loads_mw.index.tolist(), f"Daily mean, {unit.name}") for _ in range(2))
        edges = np.arange(len(loads_mw) + 1) - 0.5
    plot_line(axes, places, loads_mw["baseline_mw"].to_numpy() / unit.size_mw, BLUE, "Baseline", 1.5)
    plot_line(axes, places, loads_mw["actual_mw"].to_numpy() / unit.size_mw, VERMILION, "Actual", 1.5)
    sums.yaxis.label.set_text(f"{saved_unit.name}h")
    sums.axhline(0, color=MUTED, linewidth=0.5)
    plot_line(sums, edges, np.append(0, saved_mwh) / saved_unit.size_mw, GREEN, "Saved so far")
    return [picture(axes, "The load and its baseline"), picture(sums, "The running sum of the saving")]


def stacked_png(pictures: Sequence[Picture]) -> bytes:
    """Return one image with these pictures, which are equally wide, from top to bottom."""
    file = io.BytesIO()
    imsave(file, np.vstack([imread(io.BytesIO(each.png)) for each in pictures]), format="png")
    return file.getvalue()


def _months_axes(size: Size, months: pd.Series, y_label: str) -> Axes:
    step = math.ceil(len(months) / (size.width // 70))
    ticks = [(float(place), f"{month:%b %Y}") for place, month in enumerate(months)][::step]
    margin = max(3 - len(months), 0) + 0.5  # a month or two would otherwise fill the chart
    axes = new_axes(size, y_label, (-margin, len(months) - 1 + margin), ticks)
    axes.grid(False, axis="x")
    return axes


def _days_axes(size: Size, days: list[date], y_label: str) -> Axes:
    step = math.ceil(len(days) / _MOST_TICKS)
    ticks = [(float(place), f"{day.day} {day:%b %Y}") for place, day in enumerate(days)][::step]
    return new_axes(size, y_label, (-0.5, len(days) - 0.5), ticks)


def _interval_axes(size: Size, starts: pd.Series, minutes: int, unit: Unit, timezone: str) -> tuple[Axes, np.ndarray]:
    starts_us, step_us = microseconds(starts), int(minutes) * MINUTE_US
    span_us = int(starts_us[0]), int(starts_us[-1] + step_us)
    return new_axes(size, unit.name, span_us, clock_ticks(*span_us, timezone)), starts_us + step_us // 2
