"""The style of all charts. It uses matplotlib's object-oriented interface, which has no global state."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from loadfc.timekeeping.clock import DAY_US, HOUR_US, date_of, instants_of, wall_us
from tasks.report.wording import number

Ticks = list[tuple[float, str]]

INK, MUTED = "#1c2430", "#566070"
# Okabe and Ito's colours, which colour-blind readers can distinguish.
BLUE, SKY, ORANGE, VERMILION = "#0072b2", "#56b4e9", "#e69f00", "#d55e00"
GREEN, PINK, YELLOW = "#009e73", "#cc79a7", "#f0e442"

_GRID = "#e6e9ee"
_POINTS_PER_INCH = 72  # so that a point is a CSS pixel
_FONT_SIZE = 11.5
_LEFT, _RIGHT, _BOTTOM, _LEGEND_ROW = 62, 24, 24, 18  # fixed, since automatic layout draws everything twice
_LEGEND_ENTRY_WIDTH = 84
_MAX_TICKS = 7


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
