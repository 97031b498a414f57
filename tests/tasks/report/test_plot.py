import io

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from loadfc.timekeeping.clock import instant_us
from tasks.report.charts import Size, clock_ticks, new_axes, picture, plot_line


def ticks(start, end, timezone):
    start_us, end_us = (instant_us(pd.Timestamp(time, tz=timezone)) for time in (start, end))
    return [((tick_us - start_us) / 3.6e9, label) for tick_us, label in clock_ticks(start_us, end_us, timezone)]


@pytest.mark.parametrize(("day", "next_day", "shift"), [("03-30", "03-31", -1), ("10-26", "10-27", 1)])
def test_ticks_follow_the_local_clock_when_it_changes(day, next_day, shift):
    assert ticks(f"2025-{day}", f"2025-{next_day}", "Europe/Berlin") == [
        (0, f"Sun {day[3:]}"),
        *[(hour + shift, f"{hour:02}:00") for hour in (6, 12, 18)],
        (24 + shift, f"Mon {next_day[3:]}"),
    ]


def test_ticks_are_round_local_times_in_a_zone_with_half_hours():
    assert ticks("2025-06-01 21:30", "2025-06-02", "Asia/Kolkata") == [(0.5, "22:00"), (1.5, "23:00"), (2.5, "Mon 02")]


def test_a_line_is_drawn_where_its_values_are_and_breaks_at_gaps():
    values = np.array([1, 1, np.nan, 3, np.nan, 2, 2])
    axes = new_axes(Size(400, 200, 1), "MW")
    plot_line(axes, np.arange(7), values, "#ff0000")
    pixels = 255 * imread(io.BytesIO(picture(axes, "").png))[..., :3]
    rows, columns = np.nonzero((pixels[..., 0] > 240) & (pixels[..., 1] < 60))
    pieces = np.searchsorted(np.unique(columns)[1:][np.diff(np.unique(columns)) > 1], columns, side="right")
    one, three, two = (rows[pieces == piece].mean() for piece in range(3))
    assert pieces.max() == 2
    assert three < two < one
    assert two == pytest.approx((one + three) / 2, abs=1)
    assert (pixels[0, -1] == 255).all()
