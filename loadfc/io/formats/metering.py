"""The common table for all metering standards, so that `where` and other settings work as for any table."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from loadfc.data.spacing import STEPS_MINUTES
from loadfc.io.errors import NoRowsError, ReadError
from loadfc.io.grid import Grid
from loadfc.io.limits import MAX_ROWS, check_limit

Series = tuple[str, str, str]  # The meter, the channel with its direction, and the unit.
_HEADER = ("meter", "channel", "unit", "start", "minutes", "value")


def metering_grid(
    form: str,
    series: list[Series],
    codes: np.ndarray,
    starts: pa.Array,
    minutes: np.ndarray,
    values: pa.Array,
    lines: np.ndarray,
    **details: np.ndarray,
) -> Grid:
    """Build a grid with one row per reading. `codes` index `series`. Readings longer than an hour are dropped.

    The grid's `details` have each reading's `meter`, `channel` and `minutes`. A standard may add `version`, a number
    that is higher in a correction, and `configuration`, which lists the channels that the meter had at the time.
    """
    check_limit(len(codes), MAX_ROWS, "readings")
    if not len(codes):
        raise NoRowsError(f"This {form} holds no interval readings of active electricity. Export those.")
    kept = np.flatnonzero(np.isin(minutes, STEPS_MINUTES))
    if not len(kept):
        raise ReadError(f"The readings last {minutes[0]:,} minutes, which does not divide an hour. Export finer ones.")
    if len(kept) < len(codes):
        form += f", without {len(codes) - len(kept):,} readings whose length does not divide an hour"
    labels = [pa.array(texts, pa.string()).take(codes[kept]) for texts in zip(*series, strict=True)]
    columns = [*labels, starts.take(kept), pa.array(minutes[kept]), values.take(kept)]
    texts = [column.cast(pa.string()).fill_null("") for column in columns]
    named = [pa.concat_arrays([pa.array([name]), text]) for name, text in zip(_HEADER, texts, strict=True)]
    meters, channels, _ = (np.array(names, object)[codes] for names in zip(*series, strict=True))
    stated = pd.DataFrame({"meter": meters, "channel": channels, "minutes": minutes, **details})
    rows = np.append(kept[0], kept)  # The first is a placeholder for the header.
    return replace(Grid.from_columns(named, np.append(0, lines[kept]), form, "."), details=stated.iloc[rows])


def version_of(updated: str) -> int:
    """Turn a time written as YYYYMMDD[hhmm[ss]] into a number that sorts like it. Any other text gives 0."""
    digits = re.match(r"[0-9]{8,14}", updated)
    return int(digits[0].ljust(14, "0")) if digits else 0
