"""The sun's height and a clear sky's radiation, against astronomy."""

import numpy as np
import pandas as pd
import pytest

from loadfc.timekeeping.clock import MINUTE_US, instant_us
from loadfc.weather.sun import clear_sky_w_m2, share_through_cloud, sun_height


def elevations(day, latitude, longitude):
    """In degrees, for each minute of a UTC day."""
    times_us = instant_us(pd.Timestamp(day, tz="UTC")) + np.arange(1440) * MINUTE_US
    return np.degrees(np.arcsin(sun_height(times_us[None], latitude, longitude)[0]))


@pytest.mark.parametrize(
    ("day", "latitude", "highest"),
    [("2024-06-20", 52, 61.44), ("2024-12-21", 52, 14.56), ("2024-12-21", -34, 79.44), ("2024-12-21", 78, -11.44)],
)
def test_the_noon_sun_at_a_solstice_follows_from_the_earths_tilt(day, latitude, highest):
    assert elevations(day, latitude, 0).max() == pytest.approx(highest, abs=0.05)


@pytest.mark.parametrize(
    ("day", "longitude", "minute"),
    [("2024-11-03", 0, 720 - 16.4), ("2024-02-11", 0, 720 + 14.2), ("2024-04-15", 90, 360)],
)
def test_noon_follows_the_longitude_and_the_equation_of_time(day, longitude, minute):
    assert elevations(day, 40, longitude).argmax() == pytest.approx(minute, abs=1)


def test_radiation_is_zero_at_night_and_a_third_under_full_cloud():
    assert clear_sky_w_m2(np.array([-0.5, 0.0, 1.0])) == pytest.approx([0, 0, 1035], abs=1)
    assert share_through_cloud(np.array([0.0, 100.0, 104.0])) == pytest.approx([1, 1 / 3, 1 / 3])
