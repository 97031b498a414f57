"""Opens the database that a `url` names."""

import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import timedelta
from pathlib import Path
from urllib.parse import quote

from loadfc.errors import InputError
from tasks.secrets import expand
from tasks.sources.http.fetch_settings import FetchPolicy
from tasks.sources.remote.address import VARIABLE, Address
from tasks.sources.sql.database import Database, database_file

# A database sends nothing while it sorts or joins, so its default is longer than that of a web service.
_DEFAULT_QUERY_TIMEOUT = timedelta(minutes=2)
_URL = re.compile(r"(?P<scheme>postgres(?:ql)?|sqlite|duckdb)(?:\+\w+)?://(?P<location>.*)", re.IGNORECASE | re.DOTALL)


def parse_url(url: str) -> tuple[str, str]:
    """Return the scheme, without SQLAlchemy's suffix for a driver, and what follows `://`."""
    if not (found := _URL.match(url)):
        raise InputError("`url` must begin with postgresql://, sqlite:/// or duckdb:///. Correct it.", code="bad_url")
    return found["scheme"].lower(), found["location"]


@contextmanager
def connect(url: str, folder: Path, policy: FetchPolicy) -> Iterator[Database]:
    """Open a read-only connection. `url` may have `${NAME}` in it, and a relative path starts from `folder`."""
    with closing(_open(*parse_url(_expanded(url)), folder, policy)) as database:
        yield database


def _expanded(url: str) -> str:
    """As in a delivery, a variable that stands for the user or the password may hold any character."""
    if login := Address.parse(url).login:
        url = url.replace(login, VARIABLE.sub(lambda name: quote(expand(name[0]), safe=""), login), 1)
    return expand(url)


def _open(scheme: str, location: str, folder: Path, policy: FetchPolicy) -> Database:
    seconds = (policy.timeout if "timeout" in policy.model_fields_set else _DEFAULT_QUERY_TIMEOUT).total_seconds()
    if scheme == "sqlite":
        from tasks.sources.sql.sqlite import Sqlite

        return Sqlite(database_file(location, folder), seconds)
    if scheme == "duckdb":
        from tasks.sources.sql.duckdb_file import DuckdbFile

        return DuckdbFile(database_file(location, folder), seconds)
    try:
        from tasks.sources.sql.postgres import Postgres
    except ImportError:
        message = "Reading from PostgreSQL needs a driver. Install it with: pip install 'loadfc[postgres]'"
        raise InputError(message, code="extra_missing") from None
    return Postgres(f"postgresql://{location}", policy.timeout.total_seconds(), seconds)
