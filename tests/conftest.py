import gc
import os
import shutil
import socket
import tempfile
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch
from urllib.parse import urlsplit

import pytest

for _pool in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(_pool, "1")

SHARED = Path(__file__).resolve().parents[2] / "shared"
SLOW_FIXTURES = {"prefect_server", "chromium", "postgres_server", "shared"}


def pytest_configure(config):
    """Prefect reads its settings on import, so they are set before any test is loaded."""
    from deployments.service.prefect_server.connection import configure_prefect
    from storage.store import Store

    for name in [name for name in os.environ if name.startswith("PREFECT_")]:
        del os.environ[name]
    home = tempfile.TemporaryDirectory(prefix="loadfc-tests-", ignore_cleanup_errors=True)
    config.add_cleanup(home.cleanup)
    configure_prefect(Store(Path(home.name)))
    with socket.create_server(("127.0.0.1", 0)) as free:
        os.environ["PREFECT_API_URL"] = f"http://127.0.0.1:{free.getsockname()[1]}/api"


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    """Keeps out of `make quick` every test that uses a slow fixture, directly or through another fixture.

    The tests that need the Prefect server go first, so that one pytest process takes them all and starts one server.
    """
    items.sort(key=lambda item: "prefect_server" not in item.fixturenames)
    gc.freeze()  # the imported modules are never garbage, so the collector need not search them
    for item in items:
        if SLOW_FIXTURES.intersection(item.fixturenames):
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def own_secrets():
    """A process masks every secret that it has seen, so one test's would garble the next one's messages."""
    from tasks.secrets import known_secrets

    known_secrets.clear()


@pytest.fixture(scope="session", autouse=True)
def no_wait_for_readers():
    """Compaction waits for clients that are listing files. The tests of that behaviour set their own time."""
    with patch("storage.maintenance.retirement.READER_GRACE_SECONDS", 0):
        yield


@pytest.fixture(scope="session")
def model_database(tmp_path_factory):
    from storage.store import Store

    return Store.open(tmp_path_factory.mktemp("model")).database


@pytest.fixture(scope="module", autouse=True)
def copied_database(request, model_database):
    """Building the views takes half a second, so a new store gets a copy, unless the test is about the store."""

    def copy(folder):
        if not (folder / model_database.name).exists():
            shutil.copy(model_database, folder)

    is_about_store = request.path.parent.name in ("storage", "promises")
    with nullcontext() if is_about_store else patch("storage.store.keep_database_current", copy):
        yield


@pytest.fixture(scope="session", autouse=True)
def no_flush_to_disk():
    """Flushing only matters in a power cut."""
    with patch("os.fsync", lambda descriptor: None):
        yield


@pytest.fixture(scope="session", autouse=True)
def inline_workers():
    from tests.inline_workers import InlineChunk

    with patch("tasks.run.workers.ChunkProcess", InlineChunk):
        yield


@pytest.fixture
def worker_processes(monkeypatch):
    """Run chunks in real worker processes."""
    from tasks.run.processes import ChunkProcess

    monkeypatch.setattr("tasks.run.workers.ChunkProcess", ChunkProcess)


@pytest.fixture(autouse=True)
def worker_processes_with_a_server(request):
    if "prefect_server" in request.fixturenames:
        request.getfixturevalue("worker_processes")


@pytest.fixture(scope="session")
def chromium():
    """The path of the browser, for Playwright's `executable_path`."""
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on PATH")
    return path


@pytest.fixture(scope="session")
def postgres_server():
    from tests.postgres import programs, running_postgres

    if programs() is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("PostgreSQL's server is not installed")
    with running_postgres() as server:
        yield server


@pytest.fixture
def postgres(postgres_server):
    """An empty database on a real PostgreSQL server."""
    return postgres_server.new_database()


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and recorded replies beside the checkout."""
    if not (SHARED / "data").is_dir():
        if os.environ.get("CI"):
            pytest.fail("../shared is missing, and CI must not skip the tests that read it")
        pytest.skip("../shared (real data and recorded replies) is not beside the checkout")
    return SHARED


@pytest.fixture(scope="session")
def prefect_server():
    """A real Prefect server for all tests. PREFECT_API_URL names it, and its database is in PREFECT_HOME."""
    from deployments.service.prefect_server.connection import own_server
    from storage.store import Store

    port = urlsplit(os.environ["PREFECT_API_URL"]).port
    with own_server(Store(Path(os.environ["PREFECT_HOME"]).parent), port=port) as server:
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker

        yield server
        EventsWorker.drain_all(timeout=20)
        APILogWorker.drain_all(timeout=20)


@pytest.fixture
def cli(request, capsys, monkeypatch):
    """Runs `loadfc ARGUMENTS` in this process, and returns the exit status and everything that was printed.

    Flows run as plain functions, unless the test also asks for `prefect_server`.
    """
    from deployments.cli import main
    from tests.sites import without_server

    monkeypatch.setattr("signal.signal", lambda *arguments: None)

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    with nullcontext() if "prefect_server" in request.fixturenames else without_server():
        yield run


@pytest.fixture
def webhook():
    from tests.sites import Webhook

    with Webhook() as server:
        yield server
        server.shutdown()


@pytest.fixture
def services(monkeypatch):
    """Loopback stand-ins for the outside services."""
    from tests.tasks.sources.feeds.services import KEY, NOW, Services

    for name in ("EIA_API_KEY", "ENTSOE_API_KEY"):
        monkeypatch.setenv(name, KEY)
    running = Services(NOW)
    yield running
    running.close()
