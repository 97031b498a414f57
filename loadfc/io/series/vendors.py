"""Average the forecasts of several vendors, which seldom have the same issue times."""

from datetime import timedelta
from itertools import combinations

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from loadfc.io.errors import listed
from loadfc.io.findings import Findings
from loadfc.io.formats.archive import without_time

_LONGEST_AGE = timedelta(hours=24)  # An older issue is not averaged with a new one.
_MAX_VENDORS = 8  # More names than this are one vendor's issues.


def vendor_means(rows: pd.DataFrame, settled: pd.DataFrame, series: InputKind, findings: Findings) -> pd.DataFrame:
    """Replace each value of `settled` by the mean of what each vendor had last issued at that time.

    `rows` are the rows of all files, and `settled` has one for each key. A vendor is a label in a `vendor` column, or
    else the files whose names differ only in a date or a time.
    """
    kind = kind_of(series)
    if "issued_at" not in rows or rows["issued_at"].isna().any():
        return settled
    vendors = rows["file"].map({name: without_time(name) for name in rows["file"].unique()}).astype(str)
    if "vendor_label" in rows and rows["vendor_label"].nunique() > 1:
        vendors = rows["vendor_label"].fillna(vendors)
    keys = [name for name in kind.key if name in rows and name != "issued_at"]
    values = [name for name in kind.values if name in rows]
    # An issue that two files both hold, as an archive and its continuation may, counts for the first.
    is_new = (~rows.duplicated(["issued_at", *keys, *values])).groupby([vendors, rows["issued_at"]]).transform("any")
    spans = rows["issued_at"][is_new].groupby(vendors).agg(["min", "max"])
    if len(spans) > _MAX_VENDORS or not any(_are_concurrent(*pair) for pair in combinations(spans.to_numpy(), 2)):
        return settled
    settled = settled.sort_values("issued_at", kind="stable", ignore_index=True)
    latest = []
    for _, own in rows.groupby(vendors):
        issues = (
            own.groupby(["issued_at", *keys], as_index=False)[values]
            .mean()
            .assign(own_issue=lambda each: each["issued_at"])
        )
        found = pd.merge_asof(settled[["issued_at", *keys]], issues, on="issued_at", by=keys)
        latest.append(found[values].where(found["issued_at"] - found["own_issue"] < _LONGEST_AGE))
    findings.assume(f"Each issue is averaged with the latest issues of the other vendors: {listed(spans.index)}.")
    counts = np.sum([each.notna().any(axis=1) for each in latest], axis=0)
    if counts[settled["issued_at"] == settled["issued_at"].max()].max() < len(spans):
        findings.warn(
            "vendors_not_averaged",
            f"The newest forecast is not the mean of all of {listed(spans.index)}.",
            otherwise="Each needs an issue from the day before it, for the same times. Update or remove the rest.",
        )
    settled[values] = pd.concat(latest).groupby(level=0).mean()
    return settled


def _are_concurrent(one: np.ndarray, other: np.ndarray) -> bool:
    """Return False for an archive and its continuation. Each argument is a vendor's first and last issue time."""
    if one[0] == one[1] and other[0] == other[1]:  # Each file holds only the latest issue.
        return abs(one[0] - other[0]) < _LONGEST_AGE
    return one[0] <= other[1] and other[0] <= one[1]
