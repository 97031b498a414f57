"""Copies `[contracts]` into the store. A meter whose rows are wrong keeps the contracts that are stored for it."""

from functools import partial

import pandas as pd

from loadfc.errors import InputError, some_names
from loadfc.io.errors import masking
from loadfc.io.series.contracts import read_contracts as parse_contracts
from storage.records.meter_versions import Arrival, new_contracts
from storage.records.meters import append_rows, read_contract_versions, read_contracts
from storage.tables import CONTRACTS
from tasks.fetch.meters.pieces import Pieces, timed_out, with_retries
from tasks.run.context import SiteRun
from tasks.secrets import redact
from tasks.settings.meters import check_site_count
from tasks.settings.settings import FileOrQuery
from tasks.timeouts import call_with_timeout

_FEWEST_TO_DOUBT = 3  # a smaller portfolio may well lose most of its meters at once


def read_source(run: SiteRun, source: FileOrQuery) -> tuple[pd.DataFrame, dict[str, str]]:
    """Return the sound meters' contracts, and the first fault of each other meter."""
    with masking(redact):
        return with_retries(
            run, source, lambda: parse_contracts((piece for piece, _ in Pieces(run, source)), source, run.site.timezone)
        )


def store_contracts(run: SiteRun, source: FileOrQuery, arrival: Arrival, seconds: float) -> dict[str, str]:
    """Store what has changed, and return the faults by meter. Before the first import, any fault is an error."""
    rows, faults = call_with_timeout(seconds, partial(read_source, run, source), timed_out("contracts", seconds))
    stored = read_contracts(run.store.root)
    stored = stored[~stored["implied"]]
    if faults and stored.empty:
        more = f" The contracts of {len(faults) - 1:,} more meter(s) have faults too." * (len(faults) > 1)
        raise InputError(f"{next(iter(faults.values()))}{more}", code="bad_contract")
    running = set(stored["meter"][~(stored["end"] < pd.Timestamp(run.now().date()))])
    gone = sorted(running.difference(rows["meter"], faults))
    if len(gone) >= _FEWEST_TO_DOUBT and 2 * len(gone) > len(running):
        raise InputError(
            f"{len(gone):,} of the {len(running):,} meters under contract are no longer in [contracts], such as "
            f"{some_names(map(repr, gone), 3)}. Export the whole table again. If they have left, give each an `end`.",
            code="partial_export",
        )
    kept = stored.loc[stored["meter"].isin(faults), rows.columns]
    _store(run, pd.concat([rows, kept], ignore_index=True).assign(implied=False), arrival)
    return faults


def imply_contracts(run: SiteRun, spans: dict[str, tuple[int, int]], arrival: Arrival) -> None:
    """Make each meter a site from the day of its first reading, also if it has since left a rolling export."""
    stored = read_contracts(run.store.root)
    firsts = pd.to_datetime([first for first, _ in spans.values()], unit="s", utc=True).tz_convert(run.site.timezone)
    seen = pd.Series(firsts.tz_localize(None).normalize().as_unit("us"), list(spans))
    starts = pd.concat([seen, stored[stored["implied"]].set_index("meter")["start"]]).groupby(level=0).min()
    rows = pd.DataFrame({"meter": starts.index, "start": starts.to_numpy(), "site": starts.index})
    _store(
        run,
        rows.assign(end=rows["start"].mask(lambda start: start.notna()), annual_mwh=float("nan"), implied=True),
        arrival,
    )


def _store(run: SiteRun, rows: pd.DataFrame, arrival: Arrival) -> None:
    check_site_count(rows["site"].nunique())
    append_rows(run.store.root, CONTRACTS, new_contracts(rows, read_contract_versions(run.store.root), arrival))
