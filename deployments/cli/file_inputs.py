"""Reads a site's inputs for the commands that work straight from its files."""

from datetime import date
from functools import partial

import pandas as pd
from tqdm import tqdm

from deployments.cli.console import warn
from loadfc.data.input_kinds import InputKind
from storage.records.inputs import read_series
from storage.records.withdrawals import without_withdrawn
from storage.store import Store
from tasks.fetch.ingest import Ingest
from tasks.run.context import SiteRun
from tasks.secrets import redact


def read_input(run: SiteRun, series: InputKind, first_day: date, last_day: date, label: str = "") -> pd.DataFrame:
    """A file is read as it is now. A feed's history is kept in the store, so that it is fetched only once."""
    ingest = Ingest(run, series)
    if ingest.source.windowed:
        Store.open(run.store.root)
        ingest.fetch_span(first_day, last_day, partial(tqdm, desc=f"{label}{run.name} {series}", unit="request"))
        rows = without_withdrawn(read_series(run.store, series), series)
    else:
        rows = ingest.read(first_day, last_day)
    for warning in ingest.warnings:
        warn(redact(f"{label}{run.name}: warning: {warning}"))
    return rows
