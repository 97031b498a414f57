"""Checks of the single meters of a site: overdue readings, and flagged ones."""

import numpy as np
import pandas as pd

from loadfc.data.portfolio.meter_grid import MISSING, MeterGrid, is_faulty
from loadfc.errors import some_names
from loadfc.forecasting.members import overdue_meters
from loadfc.numerics.arrays import Bools
from loadfc.quality import FLAGS
from loadfc.timekeeping.clock import DAY_US, day_number, instant_us, stamps
from tasks.report.wording import counted
from tasks.run.context import SiteRun
from tasks.run.findings import Finding, Findings

_RECENT_US = 2 * DAY_US  # an alert stays open until this much good data has followed
# Among hundreds of meters, some small one always has an odd reading. It is replaced all the same.
_ALERTED_SHARE = 0.01


def meter_faults(run: SiteRun, meters: MeterGrid, as_of: pd.Timestamp) -> Findings:
    """Name the meters that are overdue, and those that are still to be forecast and have flagged readings."""
    today = day_number(as_of.date())
    days = np.arange(today, today + run.site.lead_days + 1)
    current = meters.contracts.supplied(meters.names, days).sum(axis=1) > 0
    # A meter may be days behind the others, so each is judged by its own newest readings.
    newest = meters.flags.shape[1] - 1 - (meters.flags != MISSING)[:, ::-1].argmax(axis=1)
    recent = current[:, None] & (meters.starts_us > meters.starts_us[newest, None] - _RECENT_US)
    stuck = meters.flags == FLAGS.index("flatline")
    size_mw = meters.sizes_mw[current].sum()
    return {
        ("stale_data", "meters"): _overdue(meters, current & overdue_meters(meters, run.site, instant_us(as_of))),
        ("flatline", "load"): _flagged(run, meters, recent & stuck, size_mw, "whether it is stuck or dead"),
        ("outlier", "load"): _flagged(run, meters, recent & is_faulty(meters.flags) & ~stuck, size_mw, "its unit"),
    }


def _overdue(meters: MeterGrid, overdue: Bools) -> Finding | None:
    if not overdue.any():
        return None
    return Finding(
        "warning",
        f"Readings are overdue for {_named(meters, overdue)}. They are estimated from the other meters. Check that "
        "[meters] still has them, or end the contract; if they always come this late, raise its delay or stale_after.",
    )


def _flagged(run: SiteRun, meters: MeterGrid, flagged: Bools, size_mw: float, advice: str) -> Finding | None:
    rows = flagged.sum(axis=1) > 0
    if not meters.sizes_mw[rows].sum() > _ALERTED_SHARE * size_mw:
        return None
    flags = frozenset(str(FLAGS[code]) for code in np.unique(meters.flags[flagged]))
    first = stamps(meters.starts_us[flagged.any(axis=0)], run.site.timezone)[0]
    return Finding(
        "warning",
        f"{flagged.sum()} load reading(s) of {_named(meters, rows)} flagged as {', '.join(sorted(flags))}, the first "
        f"at {first:%Y-%m-%d %H:%M}. They are kept but not used. Check the meter and {advice}.",
        flags,
    )


def _named(meters: MeterGrid, chosen: Bools) -> str:
    """Count and name the meters, largest first."""
    names = [meters.names[row] for row in np.argsort(-meters.sizes_mw, kind="stable") if chosen[row]]
    return f"{counted(len(names), 'meter')} ({some_names(names)})"
