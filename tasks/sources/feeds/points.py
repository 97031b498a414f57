"""The base class of weather feeds that average over a list of geographic points."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pydantic import BaseModel, ConfigDict, Field

from tasks.sources.feeds.feed import Feed

MAX_POINTS = 25


class Point(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    latitude: float = Field(ge=-90, le=90)
    longitude: float = Field(ge=-180, le=180)
    weight: float = Field(default=1.0, gt=0)


class PointFeed(Feed):
    """A weather feed whose values are the weighted mean over its points."""

    points: tuple[Point, ...] = Field(min_length=1, max_length=MAX_POINTS)

    @property
    def weights(self) -> list[float]:
        return [point.weight for point in self.points]

    @property
    def place(self) -> tuple[float, float]:
        latitude = np.average([point.latitude for point in self.points], weights=self.weights)
        # Unwrapped, so that points on both sides of the date line do not average to Greenwich.
        longitudes = np.unwrap([point.longitude for point in self.points], period=360)
        longitude = (np.average(longitudes, weights=self.weights) + 180) % 360 - 180
        return round(float(latitude), 4), round(float(longitude), 4)

    def mean_of(self, points: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Average one time-indexed frame per point, keeping the times at which all of them have a temperature.

        A value that one point lacks stays missing, because the mean of the others would describe a different area.
        """
        total = sum(frame * weight for frame, weight in zip(points, self.weights, strict=True))
        mean = pd.DataFrame(total / sum(self.weights)).round(3).dropna(subset="temp_c")
        return mean.sort_index().reset_index(names="valid_at").assign(daily=False)
