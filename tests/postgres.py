"""A real PostgreSQL server on loopback, for tests and benchmarks."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
import uuid
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from signal import SIGQUIT

import psycopg

USER, PASSWORD = "meter_reader", "pg-s3cret-word"


def programs() -> Path | None:
    """The folder of the server's programs, which Debian keeps off PATH."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return Path(found).parent if found else None


@dataclass(frozen=True)
class PostgresDatabase:
    port: int
    name: str = "postgres"

    @property
    def url(self) -> str:
        return f"postgresql://{USER}:{PASSWORD}@127.0.0.1:{self.port}/{self.name}"

    def connect(self) -> psycopg.Connection:
        return psycopg.connect(self.url, autocommit=True)

    def execute(self, sql, values=None) -> list[tuple]:
        with self.connect() as connection:
            cursor = connection.execute(sql, values)
            return cursor.fetchall() if cursor.description else []

    def new_database(self) -> "PostgresDatabase":
        name = f"test_{uuid.uuid4().hex}"
        self.execute(f"CREATE DATABASE {name}")
        return PostgresDatabase(self.port, name)


@contextmanager
def running_postgres():
    """Start a server in a temporary folder, and yield its first database."""
    account = {"user": "nobody", "cwd": "/"} if os.geteuid() == 0 else {}  # the server refuses to run as root
    with tempfile.TemporaryDirectory(prefix="loadfc-postgres-") as name:
        folder = Path(name)
        (folder / "password").write_text(PASSWORD)
        if account:
            shutil.chown(folder, account["user"])
        options = ["-U", USER, "--pwfile", folder / "password", "-A", "scram-sha-256", "-E", "UTF8", "--no-locale"]
        initdb = [programs() / "initdb", "-D", folder / "data", "--no-sync", *options]
        subprocess.run(initdb, check=True, stdout=subprocess.DEVNULL, **account)
        with socket.create_server(("127.0.0.1", 0)) as free:
            database = PostgresDatabase(free.getsockname()[1])
        command = [programs() / "postgres", "-D", folder / "data", "-F", "-h", "127.0.0.1", "-k", ""]
        with (folder / "log").open("w") as log:
            server = subprocess.Popen([*command, "-p", str(database.port)], stderr=log, **account)
        try:
            while not _answers(database):
                assert server.poll() is None, (folder / "log").read_text()
                time.sleep(0.05)
            yield database
        finally:
            server.send_signal(SIGQUIT)
            server.wait()


def _answers(database: PostgresDatabase) -> bool:
    try:
        database.connect().close()
    except psycopg.OperationalError:
        return False
    return True
