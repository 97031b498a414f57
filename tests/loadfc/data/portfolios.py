"""Builds a `Portfolio` from a frame with a column for each meter."""

import numpy as np
import pandas as pd

from loadfc.data.portfolio.versions import Portfolio

LONG_AGO = pd.Timestamp("1970-01-01", tz="UTC")


def reading_rows(loads, late_hours=1, estimated=False, minutes=60):
    """`late_hours` and `estimated` may have a value for each meter, or for each cell of `loads`."""
    starts = loads.index.tz_convert("UTC").as_unit("us")
    starts = starts[np.tile(np.arange(len(loads)), loads.shape[1])]
    late_hours, estimated = (np.broadcast_to(each, loads.shape).T.ravel() for each in (late_hours, estimated))
    rows = {
        "meter": pd.Categorical(loads.columns.repeat(len(loads)), sorted(loads.columns)),
        "interval_start": starts,
        "interval_minutes": minutes,
        "load_mw": loads.to_numpy().T.ravel(),
        "estimated": estimated,
        "available_at": starts + (60 * late_hours + minutes).astype("timedelta64[m]"),
    }
    return pd.DataFrame(rows).dropna().sort_values("meter", kind="stable")


def contract_rows(contracts):
    defaults = {"start": None, "end": None, "annual_mwh": np.nan, "withdrawn": False, "available_at": LONG_AGO}
    rows = pd.DataFrame([defaults | each for each in contracts])
    return rows.astype({"start": "datetime64[us]", "end": "datetime64[us]", "available_at": "datetime64[us, UTC]"})


def portfolio_of(loads, contracts=None, **options):
    """By default every meter is always under contract."""
    return Portfolio.of(reading_rows(loads, **options), contract_rows(contracts or [{"meter": each} for each in loads]))
