"""Finds or starts a Prefect server. Use this before importing Prefect, which reads its settings on import."""

import json
import os
import re
import socket
import sqlite3
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

import requests

from deployments.service.prefect_server.access import (
    CLIENT_PASSWORD_VARIABLE,
    PASSWORD_VARIABLE,
    is_loopback,
    non_ascii_password_message,
)
from loadfc.errors import InputError, LoadfcError
from storage.files.atomic import StoreError, explained_write, write_whole
from storage.files.locks import held, is_held
from storage.store import Store

_START_SECONDS = 180
_STOP_SECONDS = 20
_CLIENT_SETTINGS = {
    "DO_NOT_TRACK": "1",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_EPHEMERAL_ENABLED": "false",
    "PREFECT_SERVER_ALLOW_EPHEMERAL_MODE": "false",
    # Logs go to the UI. The terminal gets only the command's own output.
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_TO_API_BATCH_INTERVAL": "1",
    "PREFECT_LOGGING_EXTRA_LOGGERS": "loadfc,tasks",
    "PREFECT_LOGGING_TO_API_WHEN_MISSING_FLOW": "ignore",
}
_SERVER_SETTINGS = {
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "WARNING",
    "PREFECT_API_BLOCKS_REGISTER_ON_START": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
    "PREFECT_SERVER_UI_API_URL": "/api",
    "PREFECT_SERVER_SERVICES_SCHEDULER_LOOP_SECONDS": "20",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_BATCH_SIZE": "200",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_FLUSH_INTERVAL": "1",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_BATCH_SIZE": "200",
    # Prefect rounds this down to whole seconds, and busy-waits at 0.
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_FLUSH_INTERVAL": "1",
}


@dataclass(frozen=True)
class Server:
    api_url: str
    process: subprocess.Popen[bytes] | None = None  # None for a server that this process did not start

    @property
    def ui_url(self) -> str:
        """The address of the UI. Any login is removed, since the address gets printed."""
        return re.sub("//[^/]*@", "//", self.api_url).rstrip("/").removesuffix("/api")


class LivePage(NamedTuple):
    config: Path
    sites: list[str] | None


def prefect_home(store: Store) -> Path:
    return Path(os.environ.get("PREFECT_HOME") or store.folder / "prefect").expanduser().absolute()


def configure_prefect(store: Store) -> None:
    os.environ["PREFECT_HOME"] = str(prefect_home(store))
    # The runs that Prefect starts must not import a `tasks.py` or `flows/` from their working directory.
    os.environ["PYTHONSAFEPATH"] = "1"
    if password := os.environ.get(PASSWORD_VARIABLE):
        os.environ.setdefault(CLIENT_PASSWORD_VARIABLE, password)
    for name, value in _CLIENT_SETTINGS.items():
        os.environ.setdefault(name, value)


def is_answering(api_url: str) -> bool:
    try:
        with requests.Session() as session:
            session.trust_env = not is_loopback(urlsplit(api_url).hostname or "")
            return session.get(f"{api_url.rstrip('/')}/health", timeout=10).status_code in (200, 401, 403)
    except (requests.RequestException, ValueError):
        return False


def serving_url(store: Store) -> str | None:
    """Return the API address of the `loadfc serve` that is running on this store, or None."""
    with suppress(OSError, ValueError, KeyError):
        if is_served(store):  # otherwise the file was left by a service that was killed
            return str(json.loads((store.folder / "serve.json").read_bytes())["api_url"])
    return None


def is_served(store: Store) -> bool:
    """Return whether `loadfc serve` is running on this store."""
    try:
        return is_held(store.folder / "locks" / "serve.lock")
    except StoreError:
        return False


@contextmanager
def sole_service(store: Store) -> Iterator[None]:
    refusal = f"`loadfc serve` is already running on {store.folder}. Stop that one first."
    with held(store.folder / "locks" / "serve.lock", 2, refusal):
        (store.folder / "serve.json").unlink(missing_ok=True)
        try:
            yield
        finally:
            (store.folder / "serve.json").unlink(missing_ok=True)


def announce(store: Store, server: Server) -> None:
    """Write the server's address into the store, where other commands look for it."""
    write_whole(store.folder / "serve.json", json.dumps({"api_url": server.api_url}).encode())


@contextmanager
def own_server(
    store: Store, host: str = "127.0.0.1", port: int = 0, *, persistent: bool = False, page: LivePage | None = None
) -> Iterator[Server]:
    """Start a Prefect server, and stop it on exit. Only a `persistent` one has the UI and the scheduler."""
    if not is_loopback(host) and not os.environ.get(PASSWORD_VARIABLE):
        raise InputError(
            f"Anyone who can reach {host} could run code through the Prefect server. "
            f'Set {PASSWORD_VARIABLE} to "name:password" first, or leave out --host.'
        )
    if message := non_ascii_password_message(PASSWORD_VARIABLE):
        raise InputError(message)
    home = prefect_home(store)
    with ExitStack() as stack:
        # Two servers must not set up one database at the same time.
        with held(home / "starting.lock", 2 * _START_SECONDS, f"Another Prefect server in {home} hangs. Stop it."):
            # The check reads the whole database, so a single run makes it only if its server fails to start.
            if persistent:
                _set_aside_if_damaged(store, home)
            kind = "persistent" if persistent else "temporary"
            server = stack.enter_context(_started(home, host, port, kind, page))
            use(server)
            import prefect.flows  # noqa: F401  (a slow import, done while the server starts)

            try:
                _wait_until_answering(server, home / "server.log")
            except LoadfcError:
                stack.close()
                if not _set_aside_if_damaged(store, home):
                    raise
                # Prefect has read the address by now, so the second server takes the same port.
                server = stack.enter_context(_started(home, host, urlsplit(server.api_url).port or port, kind, page))
                _wait_until_answering(server, home / "server.log")
        yield server


@contextmanager
def page_server(store: Store, host: str, port: int, page: LivePage) -> Iterator[Server]:
    """Serve only the live page, beside an external Prefect server. If `port` is taken, use a free one."""
    if not (is_loopback(host) or os.environ.get(PASSWORD_VARIABLE) or os.environ.get(CLIENT_PASSWORD_VARIABLE)):
        print(f"{PASSWORD_VARIABLE} is not set, so the live page is on loopback only.", flush=True)
        host = "127.0.0.1"
    with ExitStack() as stack:
        try:
            server = stack.enter_context(_started(prefect_home(store), host, port, "none", page))
        except LoadfcError as error:
            print(f"{error} The live page takes a free port on loopback.", flush=True)
            server = stack.enter_context(_started(prefect_home(store), "127.0.0.1", 0, "none", page))
        yield server


def _set_aside_if_damaged(store: Store, home: Path) -> bool:
    """Move Prefect's database aside if it is damaged, and return whether it was. The next run's alert names it.

    The database holds only the history of runs, so its loss must not stop forecasts.
    """
    database = home / "prefect.db"
    if not (database.exists() and database.resolve().is_relative_to(store.folder)):
        return False  # a database outside the store may have other users
    try:
        with closing(sqlite3.connect(database)) as connection:
            if connection.execute("PRAGMA quick_check(1)").fetchone() == ("ok",):
                return False
    except sqlite3.OperationalError:  # it is locked or inaccessible, but not damaged
        return False
    except sqlite3.DatabaseError:
        pass
    for ending in ("", "-wal", "-shm", "-journal"):
        store.move_aside(home / f"prefect.db{ending}", "prefect")
    return True


@contextmanager
def _started(home: Path, host: str, port: int, prefect: str, page: LivePage | None) -> Iterator[Server]:
    with explained_write(home):
        home.mkdir(parents=True, exist_ok=True)
        log = (home / "server.log").open("ab")
    with log, _listener(host, port) as listener:
        address = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        url = f"http://{f'[{address}]' if ':' in address else address}:{listener.getsockname()[1]}"
        command = [sys.executable, "-m", "deployments.service.prefect_server.process", str(listener.fileno()), prefect]
        process = subprocess.Popen(
            [*command, str(page.config), *(page.sites or ())] if page else command,
            env=_server_environment(home, url, prefect),
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=log,
            pass_fds=[listener.fileno()],
            start_new_session=True,  # the server must outlive Ctrl-C until it has recorded the last events
        )
    try:
        yield Server(f"{url}/api", process)
    finally:
        _stop(process)


def use(server: Server) -> None:
    os.environ["PREFECT_API_URL"] = server.api_url
    if server.process:
        for name in ("NO_PROXY", "no_proxy"):
            os.environ[name] = ",".join(filter(None, [os.environ.get(name), "127.0.0.1,localhost,::1"]))


def _server_environment(home: Path, url: str, prefect: str) -> dict[str, str]:
    inherited = {name: value for name, value in os.environ.items() if name != "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"}
    own = {
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home / "ui"),
        # Otherwise any web page that the operator opens could call the API.
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS": url,
    }
    if prefect == "none":  # the live page links to the UI of the external server
        own["PREFECT_UI_URL"] = Server(os.environ.get("PREFECT_API_URL", "")).ui_url
    return _SERVER_SETTINGS | own | inherited | {"PREFECT_API_URL": f"{url}/api"}


def _listener(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "there is no such address"
        raise LoadfcError(
            f"Cannot listen on {host} port {port}: {cause}. Choose another with --port or --host."
        ) from None


def _wait_until_answering(server: Server, log_path: Path) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while not is_answering(server.api_url):
        if (server.process and server.process.poll() is not None) or time.monotonic() > deadline:
            raise LoadfcError(
                f"The Prefect server did not start; {log_path} says why. If its database is damaged, "
                f"remove {log_path.with_name('prefect.db')}*: it holds only the history of runs."
            )
        time.sleep(0.1)


def _stop(process: subprocess.Popen[bytes]) -> None:
    try:
        process.communicate(timeout=_STOP_SECONDS)
    except (subprocess.TimeoutExpired, KeyboardInterrupt):
        process.kill()
        process.wait()
