"""Splits weather rows by station, so that each station's rows are compared with its own stored rows."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from loadfc.data.input_kinds import InputKind, kind_name, kind_of
from loadfc.data.schema import has_value
from loadfc.numerics.arrays import Ints
from storage.store import SiteStore
from storage.tables import INPUT_TABLES

_RECENT = timedelta(days=60)


def station_places(rows: pd.DataFrame) -> dict[str, Ints]:
    """Return the positions of each station's rows. An input without stations is one, named ""."""
    if not _has_names(rows):
        return {"": np.arange(len(rows))}
    return {str(name): np.asarray(own) for name, own in rows.groupby("station").indices.items()}


def by_station(rows: pd.DataFrame, stored: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame, pd.DataFrame]]:
    """Yield each station in `rows`, its rows and those in `stored`."""
    if not (_has_names(rows) or _has_names(stored)):
        yield "", rows, stored
        return
    places = station_places(stored)
    for station, own in rows.groupby("station"):
        yield str(station), own.reset_index(drop=True), stored.take(places.get(str(station), [])).reset_index(drop=True)


def superseded_rows(series: InputKind, added: pd.DataFrame, stored: pd.DataFrame) -> pd.DataFrame:
    """Return the stored rows that `added` replace: stations take the place of a single series, and the reverse."""
    if added.empty or not (_has_names(added) or _has_names(stored)):
        return stored[:0]
    key = list(kind_of(series).key)
    others = stored[(stored["station"] != "") != _has_names(added)].drop_duplicates(key, keep="last")
    if others.empty:
        return others
    key.remove("station")
    replaced = pd.MultiIndex.from_frame(others[key]).isin(
        pd.MultiIndex.from_frame(added.loc[has_value(added, series), key])
    )
    return others[replaced & has_value(others, series)]


def has_stations(store: SiteStore, series: InputKind, now: pd.Timestamp) -> bool:
    """Return whether recent rows of this kind of input are stored by station."""
    if not kind_of(series).is_weather:
        return False
    stored = store.arrow_versions(INPUT_TABLES[kind_name(series)], now - _RECENT, ("station",))
    return bool(pc.any(pc.not_equal(stored["station"], "")).as_py())


def _has_names(rows: pd.DataFrame) -> bool:
    return "station" in rows and bool((rows["station"].array != "").any())
