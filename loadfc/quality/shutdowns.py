"""Recurring shutdowns: several days at zero or standby load, at a site whose history shows that this is normal."""

import numpy as np

from loadfc.numerics.arrays import Bools, Floats
from loadfc.quality.readings import Readings, runs
from loadfc.timekeeping.clock import DAY_US

_STANDBY_SHARE_OF_PEAK = 0.1
MIN_SHUTDOWN_DAYS = 5  # longer than a weekend with holidays
_SLACK_DAYS = 30  # a shutdown may start this much earlier than last year's: a lunar festival moves by up to 19 days
YEAR_DAYS = 365
_WORKING_QUANTILE = 0.9  # of the daily peaks; it is a working day's peak if the site works at least six weeks a year
# Zeros at an unusual time of year are accepted after as long as a change of unit is, provided that this share of the
# earlier readings was zero too.
_ACCEPTED_AFTER_DAYS = 35
_USUAL_ZERO_SHARE = 0.1


def standby_limit_mw(daily_peak_mw: Floats) -> float:
    """Return the highest load that counts as standby at a site with these daily peaks."""
    return float(_STANDBY_SHARE_OF_PEAK * np.sort(daily_peak_mw)[int(_WORKING_QUANTILE * len(daily_peak_mw))])


def recurring_shutdowns(readings: Readings) -> Bools:
    """Mark the readings that lie in a recurring shutdown, [reading]. The other checks skip them.

    A period of low load is a shutdown if there is another one a year before or after it. A period that is still going
    on needs no minimum length, so a site that stops at its usual time of year is accepted at once.
    """
    in_shutdown = np.zeros(len(readings), bool)
    firsts, ends = runs(np.abs(readings.load_mw) <= standby_limit_mw(readings.daily_peak_mw))
    begun, ended = readings.starts_us[firsts] / DAY_US, readings.starts_us[ends - 1] / DAY_US
    long, running = ended - begun >= MIN_SHUTDOWN_DAYS, ends == len(readings)
    firsts, ends, begun, ended, long = (each[long | running] for each in (firsts, ends, begun, ended, long))

    # [later, earlier]: the later began at the earlier's time of year, or overlaps it if the earlier opens the series.
    in_season = np.where(firsts == 0, ended[:, None], begun[:, None]) - YEAR_DAYS >= begun - _SLACK_DAYS
    repeats = long & in_season & (begun[:, None] - YEAR_DAYS <= ended)
    yearly = repeats.any(axis=1) | repeats.any(axis=0)
    for first, end in zip(firsts[yearly], ends[yearly], strict=True):
        in_shutdown[first:end] = True

    zero = readings.load_mw == 0
    if zero[-1] and not zero.all():
        first = int(np.flatnonzero(~zero)[-1]) + 1
        lasting = readings.starts_us[-1] - readings.starts_us[first] >= _ACCEPTED_AFTER_DAYS * DAY_US
        in_shutdown[first:] |= lasting and zero[:first].mean() >= _USUAL_ZERO_SHARE
    return in_shutdown
