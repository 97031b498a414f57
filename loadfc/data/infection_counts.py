"""Infection counts as a forecaster knew them on each day."""

from datetime import timedelta

import numpy as np

from loadfc.data.input_kinds import INPUT_KINDS
from loadfc.numerics.arrays import Floats, Ints, known_mean, newest_known
from loadfc.numerics.versioned import VersionedSeries
from loadfc.timekeeping.clock import DAY_US

MEAN_DAYS = 14  # as in Hirose's paper, section 5.1
_ENDS_AFTER = INPUT_KINDS["infections"].ends_after or timedelta.max


def known_case_means(counts: VersionedSeries, issues_us: Ints, as_of_us: int) -> Floats | None:
    """Return the mean daily count over the newest 14 days reported at each issue time, or None if the series has ended.

    Only the newest measure is used, and days before it began take its first value. So neither a new measure nor the
    start of a series looks like a change in infections.
    """
    if not len(counts) or timedelta(microseconds=int(as_of_us - counts.time_us[-1])) > _ENDS_AFTER:
        return None
    counts = counts.take(counts["measure"] == counts["measure"][-1])
    first_known_us = counts.available_us[np.unique(counts.time_us, return_index=True)[1]]
    counts = counts.newest()
    padding = MEAN_DAYS + int(counts["period_days"].max())
    places = (counts.time_us - counts.time_us[0]) // DAY_US + padding
    daily = np.full(places[-1] + 1, np.nan)
    for back in reversed(range(padding - MEAN_DAYS)):
        covered = counts["period_days"] > back
        daily[places[covered] - back] = (counts["cases"] / counts["period_days"])[covered]
    means = known_mean(daily[places[:, None] - np.arange(MEAN_DAYS)], axis=1).clip(min=0)
    means = means[newest_known(np.isfinite(means))]
    # A count is used from the time that it, or any later count, is known.
    serves_us = np.minimum.accumulate(first_known_us[::-1])[::-1]
    return means[(np.searchsorted(serves_us, issues_us, side="right") - 1).clip(min=0)]
