"""Stores the second opinion's forecasts, so that only the run that first needs one has to load the model."""

from collections.abc import Iterable
from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.data.opinions import Opinion
from loadfc.site import Site
from loadfc.timekeeping.clock import DAY_MINUTES, DAY_US, MINUTE_US, microseconds, stamps
from storage.store import SiteStore
from storage.tables import SECOND_OPINIONS

_SPAN = timedelta(days=2 * 365)  # a hindcast is the last year that has readings, and its tuning may be old


def save_opinions(store: SiteStore, opinions: Iterable[Opinion]) -> None:
    """Store them in one file, with a row for each slot of the local clock."""
    if frames := [_rows(each) for each in opinions]:
        store.append(SECOND_OPINIONS, pd.concat(frames).assign(written_at=pd.Timestamp.now("UTC")))


def read_opinions(
    store: SiteStore, site: Site, as_of: pd.Timestamp, written_by: pd.Timestamp | None = None
) -> list[Opinion]:
    """Return those that were available at `as_of`, in the order in which they became so."""
    if not site.second_opinion:
        return []
    rows = store.versions(SECOND_OPINIONS, as_of - _SPAN, (*SECOND_OPINIONS.columns, *SECOND_OPINIONS.internal))
    rows = rows[(rows["available_at"] <= as_of) & (written_by is None or rows["written_at"] <= written_by)]
    if rows.empty:
        return []
    identity = ["available_at", "written_at", "issued_at"]
    rows = rows.drop_duplicates([*identity, "target_local"]).sort_values([*identity, "target_local"])
    times_us = np.array([microseconds(rows[name]) for name in (*identity, "target_local")])
    starts = np.flatnonzero(np.diff(times_us[:-1], prepend=0).any(axis=0))
    firsts = zip(*(rows[name].iloc[starts] for name in ("model", "interval_minutes")), strict=True)
    times, figures = times_us[:, starts].T.tolist(), np.split(rows[["load_mw", "profile_mw"]].to_numpy(), starts[1:])
    opinions = []
    for (model, minutes), (available_us, _, issued_us, wall_us), figures_mw in zip(firsts, times, figures, strict=True):
        load_mw, profile_mw = figures_mw.T.reshape(2, -1, DAY_MINUTES // minutes)
        opinions.append(Opinion(model, wall_us // DAY_US - 1, issued_us, available_us, load_mw, profile_mw[0]))
    return opinions


def _rows(opinion: Opinion) -> pd.DataFrame:
    minutes = DAY_MINUTES // opinion.load_mw.shape[1]
    walls_us = (opinion.day_number + 1) * DAY_US + np.arange(opinion.load_mw.size) * minutes * MINUTE_US
    issued_at, available_at = stamps(np.array([opinion.issued_us, opinion.available_us]), "UTC")
    columns = {
        "issued_at": issued_at,
        "target_local": walls_us.astype("datetime64[us]"),
        "interval_minutes": minutes,
        "load_mw": opinion.load_mw.ravel(),
        "model": opinion.model,
        "available_at": available_at,
        "profile_mw": np.tile(opinion.profile_mw, len(opinion.load_mw)),
    }
    return pd.DataFrame(columns)
