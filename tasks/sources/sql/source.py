"""The `sql` source. A query's result is passed to the file reader as a Parquet file."""

import hashlib
import json
import os
from collections.abc import Hashable
from pathlib import Path
from typing import Literal, Self

import pyarrow as pa
import pyarrow.parquet as pq
from pydantic import Field, StrictStr, model_validator

from loadfc.data.input_kinds import kind_of
from loadfc.io.errors import NoRowsError
from tasks.secrets import expand
from tasks.sources.base import Request
from tasks.sources.files.bookmark import Files
from tasks.sources.files.tables import TableSource
from tasks.sources.http.client import Client
from tasks.sources.http.raw_replies import CACHE, try_to_write
from tasks.sources.sql.connection import connect, parse_url
from tasks.sources.sql.refresh import RESULT_NAME, Query


class SqlSource(TableSource):
    """A query on a PostgreSQL server, or on an SQLite or DuckDB file."""

    source: Literal["sql"] = "sql"
    url: StrictStr = Field(min_length=1, repr=False)
    query: StrictStr = Field(min_length=1)
    site: StrictStr | None = None  # The value of `{site}`. It defaults to the site's name.

    def __hash__(self) -> int:
        return hash(self.contents_key)  # The inherited hash fails on the fields that are dictionaries.

    @model_validator(mode="after")
    def _check_url(self) -> Self:
        if not self.url.startswith("${"):
            parse_url(self.url)
        return self

    @property
    def contents_key(self) -> Hashable:
        return self.url, self.query, self.site

    @property
    def location(self) -> str:
        return self.url

    @property
    def is_remote(self) -> bool:
        return os.path.expandvars(self.url).lower().startswith("postgres")

    def files(self, request: Request, client: Client) -> Files:
        """The last result is cached, so that only its changes are fetched. A list, such as the events, is short."""
        path = client.raw_folder / CACHE / self._digest(request.folder) if client.raw_folder else None
        is_list = kind_of(request.series).is_list
        last = None if path is None or request.refetch or is_list else _cached(path)
        now = request.replay_at or request.now

        def fetch() -> pa.Table:
            with connect(self.url, request.folder, client.policy) as database:
                query = Query(database, self.query, self.site, self.columns)
                return query.whole() if last is None else query.refreshed(last, self.revision_days, now)

        if not len(rows := client.retrying(fetch)) and not is_list:
            for_site = f" for the site {self.site!r}" if self.site else ""
            raise NoRowsError(f"The query returned no rows{for_site}. Check `query` and the database.")
        pq.write_table(rows, buffer := pa.BufferOutputStream())
        data = buffer.getvalue().to_pybytes()
        if path and (path.exists() or not request.refetch):  # A backtest starts no cache, but leaves none outdated.
            try_to_write(path, data)
        return [(RESULT_NAME, data)]

    def _digest(self, folder: Path) -> str:
        return hashlib.sha256(json.dumps([expand(self.url), str(folder), self.query, self.site]).encode()).hexdigest()


def _cached(path: Path) -> pa.Table | None:
    try:
        return pq.ParquetFile(pa.BufferReader(path.read_bytes())).read(use_threads=False)
    except (OSError, pa.ArrowException):
        return None
