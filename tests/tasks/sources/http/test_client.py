import base64
import gzip
import socket
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from types import SimpleNamespace

import pytest
from pydantic import ValidationError

from loadfc.errors import InputError
from tasks.sources.errors import SourceError
from tasks.sources.feeds.formats import json_document
from tasks.sources.http import client as client_module
from tasks.sources.http.client import Client, RunMemory
from tasks.sources.http.fetch_settings import FetchPolicy
from tasks.sources.http.raw_replies import prune_raw
from tests.tasks.sources.conftest import QUICK
from tests.tasks.sources.server import Reply

BODY = b'{"readings": [1, 2, 3, 4, 5, 6, 7, 8]}'
IMPATIENT = FetchPolicy(timeout="0.1s", retries=0)


@pytest.fixture
def waits(monkeypatch):
    seconds = []
    monkeypatch.setattr(client_module, "time", SimpleNamespace(sleep=seconds.append))
    return seconds


@pytest.mark.parametrize("fault", ["429", "500", "599", "hang", "cut", "cut-unframed"])
def test_a_passing_fault_is_tried_again(serve, fault):
    server = serve(Reply(BODY))
    server.fail(fault)
    client = Client(FetchPolicy(timeout="1s", backoff="0s"))
    assert client.read(json_document, server.url)["readings"][-1] == 8
    assert not server.faults


@pytest.mark.parametrize("status", [400, 401, 403, 404, 501])
def test_a_lasting_fault_is_not(serve, status):
    server = serve(Reply(b'{"reason": "No such thing"}', status))
    with pytest.raises(SourceError, match=rf"status {status} \(No such thing\)\. Check the"):
        Client(QUICK).read(bytes, server.url)
    assert len(server.visits) == 1


def test_the_wait_doubles_until_the_tries_run_out(serve, waits):
    with pytest.raises(SourceError, match="after 4 tries: status 503"):
        Client().read(bytes, serve(Reply(status=503)).url)
    assert all(least <= wait <= 1.25 * least for wait, least in zip(waits, [2, 4, 8], strict=True))


@pytest.mark.parametrize("as_date", [False, True])
def test_retry_after_is_obeyed(serve, waits, as_date):
    pause = format_datetime(datetime.now(UTC) + timedelta(seconds=50), usegmt=True) if as_date else "50"
    with pytest.raises(SourceError):
        Client(FetchPolicy(retries=1)).read(bytes, serve(Reply(status=429, headers={"Retry-After": pause})).url)
    assert len(waits) == 1
    assert 20 < waits[0] <= 50


def test_a_pause_that_would_miss_the_gate_is_not_waited_for(serve, waits):
    with pytest.raises(SourceError, match="pause of 600 s"):
        Client().read(bytes, serve(Reply(status=429, headers={"Retry-After": "600"})).url)
    assert waits == []


@pytest.mark.parametrize("fault", ["hang", "drip", "drip-headers"])
def test_a_reply_that_never_ends_is_given_up(serve, fault):
    server = serve(Reply(BODY))
    server.fail(fault)
    with pytest.raises(SourceError, match=r"no answer|took more than|too slowly"):
        Client(IMPATIENT).read(bytes, server.url)


def test_a_refused_connection_is_explained():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        with pytest.raises(SourceError, match="after 4 tries: the connection failed"):
            Client(QUICK).read(bytes, f"http://127.0.0.1:{reserved.getsockname()[1]}/load.csv")


def test_gzip_is_unpacked_and_must_be_whole(serve):
    server = serve(Reply(gzip.compress(BODY), headers={"Content-Encoding": "gzip"}))
    server.fail("cut-unframed")
    assert Client(QUICK).read(bytes, server.url) == BODY
    assert len(server.visits) == 2


@pytest.mark.parametrize(
    "reply",
    [
        Reply(b"x" * 5_001),
        Reply(b"x" * 5_001, headers={"Content-Length": None}),
        Reply(gzip.compress(b"x" * 1_000_000), headers={"Content-Encoding": "gzip"}),
    ],
    ids=["declared", "undeclared", "unpacked"],
)
def test_a_reply_past_the_size_limit_is_refused(serve, reply):
    server = serve(reply)
    with pytest.raises(SourceError, match="larger than the limit"):
        Client(QUICK).read(bytes, server.url, max_bytes=5_000)
    assert len(server.visits) == 1


@pytest.mark.parametrize(("location", "cause"), [("/again", "more than 5 times"), ("about:blank", "not a web address")])
def test_a_redirect_that_leads_nowhere_is_refused(serve, location, cause):
    with pytest.raises(SourceError, match=cause):
        Client(QUICK).read(bytes, serve(Reply(status=302, headers={"Location": location})).url)


@pytest.mark.parametrize("url", ["load.csv", "http://", "http://127.0.0.1:port/", "http://[::1"])
def test_a_bad_address_is_an_input_error(url):
    with pytest.raises(InputError, match="not a valid URL"):
        Client().read(bytes, url)


@pytest.mark.parametrize("settings", [{"timeout": "0s"}, {"retries": -1}, {"retrys": 1}, {"keep_raw_days": -1}])
def test_a_bad_policy_is_refused(settings):
    with pytest.raises(ValidationError):
        FetchPolicy(**settings)


def test_replies_are_kept_until_they_are_old(serve, tmp_path):
    Client(QUICK, tmp_path, RunMemory()).read(bytes, serve(Reply(BODY)).url + "/load.csv")
    (kept,) = tmp_path.glob("*/*load.csv*.gz")
    assert gzip.decompress(kept.read_bytes()) == BODY
    day = datetime.fromisoformat(kept.parent.name).replace(tzinfo=UTC)
    (tmp_path / "notes.txt").touch()
    prune_raw(tmp_path, QUICK, day + timedelta(days=14))
    assert kept.exists()
    prune_raw(tmp_path, QUICK, day + timedelta(days=15))
    assert [path.name for path in tmp_path.rglob("*") if path.is_file()] == ["notes.txt"]


def test_a_folder_that_cannot_be_written_fails_no_fetch(serve, tmp_path):
    (tmp_path / "raw").touch()
    assert Client(QUICK, tmp_path / "raw", RunMemory()).read(bytes, serve(Reply(BODY)).url) == BODY


def test_only_identical_requests_of_one_run_share_a_reply(serve, tmp_path):
    server, first = serve(Reply(BODY)), RunMemory()
    for memory, params in [(first, {}), (RunMemory(), {}), (None, {}), (None, {}), (first, {"zone": "2"})]:
        Client(QUICK, tmp_path, memory).read(bytes, server.url, params)
    assert (Client(QUICK, tmp_path, first).read(bytes, server.url), len(server.visits)) == (BODY, 5)


def test_a_failure_is_shared_within_its_run_only(serve, tmp_path):
    server = serve(Reply(BODY))
    server.fail(*["500"] * 4)
    memory = RunMemory()
    for _ in range(3):
        with pytest.raises(SourceError, match="after 4 tries: status 500"):
            Client(QUICK, tmp_path, memory).read(bytes, server.url)
    assert len(server.visits) == 4
    assert Client(QUICK, tmp_path, RunMemory()).read(bytes, server.url) == BODY


def test_a_reply_that_one_site_cannot_use_still_serves_another(serve, tmp_path):
    def refuse(body):
        raise SourceError("no such column")

    server, client = serve(Reply(BODY)), Client(QUICK, tmp_path, RunMemory())
    with pytest.raises(SourceError, match="no such column"):
        client.read(refuse, server.url)
    assert client.read(bytes, server.url) == BODY
    assert len(server.visits) == 1


@pytest.mark.parametrize(("fault", "cause"), [("hang", "no answer"), ("500", "status 500")])
def test_sites_do_not_each_wait_for_a_dead_service(serve, tmp_path, fault, cause):
    server = serve(Reply(BODY))
    server.fail(*[fault] * 9, when=lambda visit: visit.path == "/dead")
    memory = RunMemory()
    for site in range(9):
        with pytest.raises(SourceError, match=cause if site < 2 else "this run's other requests"):
            Client(IMPATIENT, tmp_path, memory).read(bytes, server.url + "/dead", {"site": str(site)})
    assert Client(QUICK, tmp_path, memory).read(bytes, server.url + "/alive") == BODY


@pytest.mark.parametrize(
    ("login", "params", "expected"),
    [
        ("me:z%C5%82oty@", {}, "me:złoty".encode()),
        ("me:Z%C3%BCrich@", {}, b"me:Z\xfcrich"),
        ("", {"api_key": "key-of-the-feed"}, b""),
        ("", {}, b"other:private"),
    ],
)
def test_a_login_in_netrc_is_sent_only_without_a_login_or_a_key(serve, tmp_path, monkeypatch, login, params, expected):
    (tmp_path / "netrc").write_text("default login other password private")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    server = serve(Reply(BODY))
    Client(QUICK).read(bytes, server.url.replace("//", f"//{login}"), params)
    sent = server.visits[0].headers.get("Authorization", "")
    assert base64.b64decode(sent.removeprefix("Basic ")) == expected
