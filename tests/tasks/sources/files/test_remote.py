"""s3:// and sftp:// paths, against real servers on loopback."""

import tomllib
from datetime import UTC, datetime

import pytest

from loadfc.errors import InputError, LoadfcError
from loadfc.site import Site
from tasks.sources.base import Request
from tasks.sources.files.source import FileSource
from tasks.sources.http.client import Client
from tasks.sources.http.fetch_settings import FetchPolicy
from tests.tasks.deliver.conftest import start  # noqa: F401
from tests.tasks.deliver.servers import PASSWORD, S3, Sftp

pytestmark = pytest.mark.slow


@pytest.fixture
def server(request, start):  # noqa: F811
    return start(request.param)


@pytest.fixture
def fetch(server, tmp_path):
    """Returns the contents of the files that a pattern matches on the server."""
    keys = tomllib.loads(server.table)

    def run(pattern, origin=None, retries=0):
        source = FileSource(path=f"{origin or keys['to'].partition('/in/')[0]}/{pattern}", options=keys["options"])
        now, site = datetime.now(UTC), Site(timezone="UTC", country="DE")
        request = Request("load", site, now, start=now, end=now, folder=tmp_path)
        return [data for _, data in source.files(request, Client(FetchPolicy(retries=retries, backoff="0s")))]

    return run


@pytest.mark.parametrize("server", [Sftp, S3], indirect=True)
def test_a_glob_matches_as_it_does_locally(server, fetch, monkeypatch):
    for name in ("b.csv", "a.csv", "c d.txt", ".unfinished.csv", "~$a.csv", "old.csv/2023.csv"):
        server.put(f"out/{name}", name.encode())
    assert fetch("out/*.csv") == fetch("out/?.csv") == fetch("*/[ab].csv") == [b"a.csv", b"b.csv"]
    assert fetch("out/**/*.csv") == [b"a.csv", b"b.csv", b"old.csv/2023.csv"]
    assert fetch("out/c d.txt") == [b"c d.txt"]
    for pattern in ("out/*.xlsx", "out/none.csv", "none/*.csv", "out", ""):
        with pytest.raises(InputError, match=f"{pattern[-4:]}: There is no such file"):
            fetch(pattern)
    for limit in ("MAX_FILES", "MAX_BYTES"):
        with monkeypatch.context() as patch, pytest.raises(InputError, match="more than 1 "):
            patch.setattr(f"tasks.sources.files.remote.{limit}", 1)
            fetch("out/*.csv")


@pytest.mark.parametrize("server", [Sftp], indirect=True)
def test_sftp_checks_the_host_and_the_login_as_a_delivery_does(server, fetch, monkeypatch):
    server.put("a.csv", b"a")
    monkeypatch.setenv("DROP", f"sftp://desk:s3cr3t%2Fp%40ss:word@127.0.0.1:{server.line.port}")
    assert fetch("~/*.csv", "${DROP}") == [b"a"]

    def failure():
        server.passwords.clear()
        with pytest.raises(LoadfcError) as caught:
            fetch("a.csv", retries=2)
        assert not any(secret in str(caught.value) for secret in (PASSWORD, "desk", "mistaken"))
        return caught.value.code, len(server.passwords)

    server.denies = lambda operation, path: operation == "open"
    assert failure() == ("refused", 1)
    monkeypatch.setenv("DESK_PASSWORD", "mistaken")
    assert failure() == ("login_refused", 1)  # another try could lock the account
    server.trust(server.user_key)
    assert failure() == ("host_key_changed", 0)
    server.known_hosts.unlink()
    assert failure() == ("host_key_unknown", 0)


@pytest.mark.parametrize("server", [Sftp, S3], indirect=True)
def test_a_download_that_is_cut_off_is_tried_again(server, fetch, monkeypatch):
    server.put("a.csv", content := bytes(range(256)) * 200)
    server.line.replies = "cut"
    monkeypatch.setattr(Client, "_pause", lambda *arguments: setattr(server.line, "replies", None))
    assert (fetch("a.csv", retries=1), server.line.replies) == ([content], None)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"path": "a.csv", "options": {"key": "x"}}, "Only an s3:// or sftp:// path takes options"),
        ({"path": "sftp://127.0.0.1/a.csv", "options": {"upload_only": True}}, "options.upload_only is not valid"),
        ({"path": "sftp://desk:open/sesame@127.0.0.1/a.csv"}, "a / in its password"),
        ({"path": "s3:///a.csv"}, "no host or bucket"),
    ],
)
def test_a_mistake_in_the_address_is_found_in_the_settings(keys, cause):
    with pytest.raises(InputError, match=cause) as caught:
        FileSource(**keys)
    assert "sesame" not in str(caught.value)


@pytest.mark.parametrize("server", [Sftp, S3], indirect=True)
def test_a_path_names_stations_as_it_does_locally(server, tmp_path):
    for name in ("hill", "port"):
        server.put(f"wx/{name}/2024/01.csv", b"date,temp_max\n2024-01-01,5\n")
    keys, now = tomllib.loads(server.table), datetime.now(UTC)
    source = FileSource(path=keys["to"].partition("/in/")[0] + "/wx/{station}/**/*.csv", options=keys["options"])
    request = Request("weather", Site(timezone="UTC", country="DE"), now, start=now, end=now, folder=tmp_path)
    assert list(source.read(request, Client())["station"]) == ["hill", "port"]
