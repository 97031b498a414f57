"""Which published forecast counts. A day may have several issues: retries, late runs and replays.

The SQL views, the deliveries, the alerts and the pages all take the answer from this module. Each rule has a function
for stored rows and one that writes the same rule in SQL, and a property test checks that the two agree.
"""

import numpy as np
import pandas as pd

from loadfc.numerics.arrays import Ints
from loadfc.timekeeping.clock import microseconds

# The day-ahead issue that counts is the first in this order: a live one before a replay, then one that met the gate
# before a late one, then the newest. A total can be published twice with one issue time, so `published_at` comes last.
_PRECEDENCE = {"replayed": "ASC", "before_gate": "DESC", "issued_at": "DESC", "published_at": "DESC"}
_NEWEST = {"issued_at": "DESC", "published_at": "DESC"}
PRECEDENCE_COLUMNS = tuple(_PRECEDENCE)


def counted_issue(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the issue that counts among one site's rows of one kind for one delivery day, in time order.

    This is the forecast that is delivered and scored. It is the gate forecast if its `before_gate` is true.
    """
    return rows.take(counted_positions(rows))


def counted_positions(rows: pd.DataFrame) -> Ints:
    """Return the positions of the rows that `counted_issue` selects, for each of any number of delivery days."""
    columns, dates = _sort_keys(rows, _PRECEDENCE), rows["target_date"].to_numpy()
    days = [_first_issue(columns, np.flatnonzero(dates == day)) for day in np.unique(dates)]
    return np.concatenate([np.arange(0), *days])


def counted_issue_sql(source: str) -> str:
    """Return a query that applies `counted_issue` to each site and delivery day in `source`."""
    order = ", ".join(f"{column} {direction}" for column, direction in _PRECEDENCE.items())
    return (
        f"SELECT DISTINCT * FROM {source} WHERE kind = 'day_ahead' "
        f"QUALIFY rank() OVER (PARTITION BY site, target_date ORDER BY {order}) = 1"
    )


def newest_issue(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the most recent issue among one site's rows of one kind, in time order, whether or not it counts."""
    return rows.take(_first_issue(_sort_keys(rows, _NEWEST), np.arange(len(rows))))


def latest_intervals(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the newest row for each interval among one site's rows of any kind, in time order.

    An issue runs to the end of its day, so it replaces all older rows of that day from its first interval on, including
    rows of another resolution. An intraday update replaces a day-ahead forecast with the same issue time.
    """
    rows = rows.sort_values(["target_date", "target_start", "issued_at", "kind", "published_at"])
    rows = rows.drop_duplicates(["target_date", "target_start"], keep="last")
    is_current = rows["issued_at"] == rows.groupby("target_date")["issued_at"].cummax()
    return rows[is_current].reset_index(drop=True)


def latest_intervals_sql(source: str) -> str:
    """Return a query that applies `latest_intervals` to each site in `source`."""
    return (
        f"FROM {source} QUALIFY row_number() OVER (PARTITION BY site, target_date, target_start "
        "ORDER BY issued_at DESC, kind DESC, published_at DESC) = 1 "
        "AND issued_at = max(issued_at) OVER (PARTITION BY site, target_date ORDER BY target_start)"
    )


def _sort_keys(rows: pd.DataFrame, order: dict[str, str]) -> list[Ints]:
    """Return the ordering columns as integers with the first issue lowest, followed by the interval starts."""
    keys = []
    for name, direction in order.items():
        column = rows[name]
        values = microseconds(column) if column.dtype.kind == "M" else column.to_numpy(np.int64)
        keys.append(-values if direction == "DESC" else values)
    return [*keys, microseconds(rows["target_start"])]


def _first_issue(sort_keys: list[Ints], positions: Ints) -> Ints:
    """Narrow `positions` to the issue that sorts first. Each interval appears once, even during a compaction."""
    *keys, starts_us = sort_keys
    for key in keys if len(positions) else ():
        positions = positions[key[positions] == key[positions].min()]
    return positions[np.unique(starts_us[positions], return_index=True)[1]]
