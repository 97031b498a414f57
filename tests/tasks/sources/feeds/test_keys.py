import gzip
import logging
import traceback
import uuid

import pytest

from loadfc.errors import InputError
from tasks.secrets import expand
from tasks.sources.errors import SourceError
from tasks.sources.http.client import Client, RunMemory
from tasks.sources.http.fetch_settings import FetchPolicy
from tasks.sources.registry import SOURCES
from tests.tasks.sources.conftest import QUICK
from tests.tasks.sources.feeds.services import KEY, RESPONDENT, ZONE
from tests.tasks.sources.server import Reply

KEYED = {
    "eia": {"respondent": RESPONDENT},
    "entsoe": {"zone": ZONE},
    "open_meteo": {"points": [{"latitude": 40, "longitude": 0}]},
}


@pytest.fixture
def key():
    """One that this process has never masked before."""
    return uuid.uuid4().hex


def contents(folder):
    paths = [path for path in folder.rglob("*") if path.is_file()]
    bodies = (gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes() for path in paths)
    return " ".join([*map(str, paths), *(body.decode() for body in bodies)])


def test_an_echoed_key_is_kept_in_no_file_and_no_log(read, tmp_path, caplog):
    caplog.set_level(logging.DEBUG)
    assert (
        len(read("eia", "2026-04-01", "2026-04-02", client=Client(QUICK, tmp_path, RunMemory()), **KEYED["eia"])) == 24
    )
    assert '"api_key": "***"' in contents(tmp_path)
    assert "GET /v2/electricity" in caplog.text
    assert KEY not in contents(tmp_path) + caplog.text


@pytest.mark.parametrize("source", KEYED)
@pytest.mark.parametrize("fault", ["refusal", "echo", "hang", "cut", "500"])
def test_a_literal_key_is_in_no_failure(read, serve, tmp_path, caplog, key, source, fault):
    caplog.set_level(logging.DEBUG)
    server = serve(Reply(f'{{"error": "{"." * 180} {key} is wrong"}}'.encode(), 403 if fault == "refusal" else 200))
    server.fail(fault, fault)
    client = Client(
        FetchPolicy(timeout="0.1s" if fault == "hang" else "20s", retries=1, backoff="0s"), tmp_path, RunMemory()
    )
    with pytest.raises(SourceError) as caught:
        read(source, "2026-04-01", "2026-04-02", client=client, base_url=server.url, api_key=key, **KEYED[source])
    assert (caught.value.__cause__, caught.value.__context__) == (None, None)
    assert key[:12] not in "".join(traceback.format_exception(caught.value)) + caplog.text + contents(tmp_path)


def test_keys_in_a_users_own_url_are_masked(serve, tmp_path, caplog, key):
    caplog.set_level(logging.DEBUG)
    server = serve(lambda visit: Reply(f'{{"message": "{visit.query} denied"}}'.encode(), 401))
    url = server.url.replace("//", f"//me:{key[::-1]}@") + f"/load.csv?token={key}"
    with pytest.raises(SourceError, match=f"{server.url}/load.csv: status 401") as caught:
        Client(QUICK, tmp_path, RunMemory()).read(bytes, url)
    seen = str(caught.value) + caplog.text + contents(tmp_path)
    assert key not in seen
    assert key[::-1] not in seen


def test_a_secret_that_is_also_data_is_read_unchanged_and_not_kept(serve, tmp_path, monkeypatch, key):
    monkeypatch.setenv("METER", key)
    body = f"meter,load\n{key},5\n".encode()
    url = expand(serve(Reply(body)).url + "/${METER}/load.csv")
    assert Client(QUICK, tmp_path, RunMemory()).read(bytes, url) == body
    assert key not in contents(tmp_path)


def test_a_key_header_follows_a_redirect_on_its_own_host_only(serve, key):
    other = serve(Reply(b"data"))
    first = serve(lambda visit: Reply(status=302, headers={"Location": other.url if visit.path == "/b" else "/b"}))
    assert Client(QUICK).read(bytes, first.url, {"api_key": key}, {"SECURITY_TOKEN": key}) == b"data"
    assert first.visits[1].headers["SECURITY_TOKEN"] == key
    assert key not in repr(other.visits)


def test_a_redirect_that_would_carry_the_key_away_is_refused(serve, key):
    other = serve(Reply(b"data"))
    first = serve(Reply(status=301, headers={"Location": f"{other.url}/?api_key={key}"}))
    with pytest.raises(SourceError, match="another host"):
        Client(QUICK).read(bytes, first.url, {"api_key": key})
    assert other.visits == []


@pytest.mark.parametrize("source", KEYED)
def test_settings_do_not_show_their_key(source, key):
    feed = SOURCES[source](api_key=key, **KEYED[source])
    assert key not in f"{feed} {feed!r} {feed.model_dump()} {feed.model_dump_json()}"


def test_a_missing_key_is_named_before_any_request(read, services, monkeypatch):
    monkeypatch.delenv("EIA_API_KEY")
    with pytest.raises(InputError, match="EIA_API_KEY is not set"):
        read("eia", "2026-04-01", "2026-04-02", **KEYED["eia"])
    assert services.visits == []


def test_a_key_with_a_line_break_is_refused_unseen(read, key):
    with pytest.raises(InputError, match="Copy the key again") as caught:
        read("entsoe", "2026-04-01", "2026-04-02", api_key=f"{key}\n{key}", zone=ZONE)
    assert key not in str(caught.value)
