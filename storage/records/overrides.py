"""The `overrides` table. An override and its withdrawal are each one row, and neither is ever changed."""

from dataclasses import replace

import pandas as pd

from loadfc.forecasting.overrides import Action, Override
from storage.store import SiteStore
from storage.tables import OVERRIDES

_AMOUNT_COLUMNS: dict[Action, str] = {"add": "add_mw", "set": "set_mw", "scale": "scale"}
_WITHDRAW = "withdraw"


def read_overrides(store: SiteStore, since: pd.Timestamp | None, as_of: pd.Timestamp | None = None) -> list[Override]:
    """Return the overrides that end after `since`, as they were known at `as_of`, in the order in which they apply."""
    rows = store.arrow_versions(OVERRIDES, since).to_pylist()
    found: dict[str, Override] = {}
    for row in sorted(rows, key=lambda row: (row["action"] == _WITHDRAW, row["entered_at"], row["written_at"])):
        name, action = row["override_id"], row["action"]
        start_at, end_at, entered_at = (pd.Timestamp(row[key]) for key in ("start_at", "end_at", "entered_at"))
        if (as_of and entered_at > as_of) or end_at == since:
            continue
        if action != _WITHDRAW:
            amount = row[_AMOUNT_COLUMNS[action]]
            found[name] = Override(name, action, amount, start_at, end_at, row["reason"], row["author"], entered_at)
        elif name in found and not found[name].withdrawn_at:
            found[name] = replace(found[name], withdrawn_at=entered_at)
    return list(found.values())


def applied_overrides(store: SiteStore, entries: str) -> list[Override]:
    """Return the overrides that a forecast's `override_entries` names, each in the state in which it was applied."""
    states = (state for each in read_overrides(store, None) for state in (each, replace(each, withdrawn_at=None)))
    by_entry = {state.entry: state for state in states}
    return [by_entry[entry] for entry in entries.split() if entry in by_entry]


def write_override(store: SiteStore, override: Override) -> None:
    _append(store, override, {_AMOUNT_COLUMNS[override.action]: override.amount})


def write_withdrawal(store: SiteStore, override: Override, at: pd.Timestamp, author: str, reason: str | None) -> None:
    _append(store, override, {"action": _WITHDRAW, "entered_at": at, "author": author, "reason": reason})


def _append(store: SiteStore, override: Override, columns: dict[str, object]) -> None:
    row = {name: getattr(override, name, None) for name in OVERRIDES.columns} | columns
    store.append(OVERRIDES, [row | {"written_at": pd.Timestamp.now("UTC")}])
