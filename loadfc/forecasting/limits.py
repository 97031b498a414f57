"""The physical limits of a site's load, and the clipping of forecasts to them."""

import numpy as np

from loadfc.data.history import History
from loadfc.numerics.arrays import Floats
from loadfc.training.hindcast import Hindcast


def seen_range_mw(history: History, hindcast: Hindcast) -> tuple[float, float]:
    """Return the lowest and the highest accepted load. The hindcast has the year that an intraday run does not read."""
    load_mw = np.append(history.load_mw, hindcast.actual_mw)
    return float(np.nanmin(load_mw)), float(np.nanmax(load_mw))


def limits_mw(history: History, hindcast: Hindcast | None = None) -> tuple[float, float]:
    """Return the site's `min_mw` and `max_mw`. The default floor is zero if the site has never read below zero."""
    site = history.site
    ceiling_mw = np.inf if site.max_mw is None else site.max_mw
    if site.min_mw is not None:
        return site.min_mw, ceiling_mw
    # The history's load has events subtracted, so during events the metered readings are used instead.
    in_events_mw = np.nan if history.user.event_load_mw is None else history.user.event_load_mw
    metered_mw = np.where(np.isnan(in_events_mw), history.load_mw, in_events_mw)
    if hindcast is not None:
        older_mw = hindcast.actual_mw[: max(history.first_day_number - hindcast.first_day_number, 0)]
        metered_mw = np.vstack([older_mw, metered_mw])
    # Another day's meters may export, although the sum that the history has never did.
    exports = (metered_mw < 0).any() or (history.membership and history.membership.meters.has_exports)
    return -np.inf if exports else min(0.0, ceiling_mw), ceiling_mw


def clip_parts(parts_mw: Floats, floor_mw: float, ceiling_mw: float) -> Floats:
    """Adjust the parts, [part, slot], so that their sum lies within the limits. The first part is the baseline.

    The parts that push the sum past a limit shrink towards zero by the same factor, so none changes its sign. The
    baseline absorbs any remaining excess.
    """
    load_mw = parts_mw.sum(axis=0)
    excess_mw = load_mw - load_mw.clip(floor_mw, ceiling_mw)
    pushing_mw = np.where(parts_mw[1:] * excess_mw > 0, parts_mw[1:], 0.0)
    push_mw = pushing_mw.sum(axis=0)
    given_mw = pushing_mw * np.minimum(excess_mw / np.where(push_mw == 0, 1.0, push_mw), 1)
    return parts_mw - np.vstack([excess_mw - given_mw.sum(axis=0), given_mw])
