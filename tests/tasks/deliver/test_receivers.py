"""Real servers that are up, down, slow and refusing."""

import base64
import hashlib
import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tasks.deliver.sender import check_deliveries
from tests.tasks.deliver.desk import Desk, values
from tests.tasks.deliver.servers import PASSWORD, S3, Http, Sftp

each_server = pytest.mark.parametrize("kind", [Sftp, S3, Http])


@each_server  # not slow, so that it also runs on the lowest versions of the extras
def test_a_forecast_arrives_once_and_a_new_issue_replaces_it(tmp_path, start, kind):
    server = start(kind)
    desk = Desk(tmp_path, server.table)
    for first_mw in (10, 20):
        desk.publish(first_mw)
        assert (desk.attempt().errors, desk.attempt().sent) == ({}, {})
        (content,) = server.files()
        assert (values(content), len(json.loads(content))) == ([first_mw], 96)
    assert desk.attempts() == ["delivered", "delivered"]


@each_server
def test_through_every_fault_the_older_file_stays_whole_and_the_alert_is_open(
    tmp_path, start, monkeypatch, caplog, kind
):
    server = start(kind)
    desk, line = Desk(tmp_path, server.table), server.line
    desk.publish(10)
    desk.deliver()
    older = server.files()
    desk.publish(20)
    results = []

    def assert_failed(run, cause):
        (result,), (alert,) = run.results, run.results[0].alerts
        assert (result.outcome, alert.code) == ("with a critical alert", "delivery_failed")
        assert cause in alert.message
        assert server.files() == older
        results.append(repr(result))

    line.down()
    assert_failed(desk.deliver(), "onnect")
    line.up()

    server.refuses = True
    assert_failed(desk.deliver(), {Sftp: "No space left", S3: "PermissionError: Not with ***", Http: "503"}[kind])
    server.refuses = False

    line.stalls = True
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(desk.deliver)
        assert line.has_stalled.wait(30)
        assert server.files() == older  # half of the new one has come
        line.down()
        assert_failed(sending.result(), "onnect")
    line.up()

    with monkeypatch.context() as patch:
        patch.setattr("tasks.deliver.sender.SEND_SECONDS", 1.0)
        assert_failed(desk.deliver(), "did not finish within 1 s")
    line.down()
    line.stalls = False
    line.up()

    (result,) = desk.deliver().results
    assert (result.outcome, result.alerts, list(map(values, server.files()))) == ("done", [], [[20]])
    assert desk.attempts() == ["delivered", *["failed"] * 4, "delivered"]
    alerts = desk.select("FROM alerts")
    assert alerts["resolved_at"].notna().tolist() == [True]
    shown = [
        *results,
        alerts.to_csv(),
        desk.select("FROM deliveries").to_csv(),
        caplog.text,
        repr(desk.settings.deliveries),
    ]
    assert PASSWORD[:6] not in "".join(shown)


@pytest.mark.slow
@each_server
def test_a_slow_receiver_that_goes_on_in_time_gets_the_file(tmp_path, start, kind):
    server = start(kind)
    desk = Desk(tmp_path, server.table)
    desk.publish(10)
    server.line.stalls = True
    with ThreadPoolExecutor() as pool:
        sending = pool.submit(desk.attempt)
        assert server.line.has_stalled.wait(30)
        assert server.files() == []
        server.line.stalls = False
        assert sending.result().errors == {}
    assert list(map(values, server.files())) == [[10]]


@pytest.mark.slow
def test_an_unknown_or_changed_host_key_gets_neither_password_nor_file(tmp_path, start):
    server = start(Sftp)
    desk = Desk(tmp_path, server.table)
    desk.publish(10)
    fingerprint = server.host_key.get_fingerprint()
    server.known_hosts.unlink()
    assert f"{fingerprint}, is not in {server.known_hosts}" in str(desk.attempt().errors["town"])
    server.trust(server.user_key)
    assert f"{fingerprint}, is not the one in" in str(desk.attempt().errors["town"])
    assert (server.passwords, list(server.root.iterdir())) == ([], [])


@pytest.mark.slow
def test_sftp_with_a_wrong_password_and_with_a_key_file(tmp_path, start, monkeypatch):
    server = start(Sftp)
    monkeypatch.setenv("DESK_PASSWORD", "another")
    desk = Desk(tmp_path, server.table)
    desk.publish(10)
    assert "The login was refused" in str(desk.attempt().errors["town"])
    (tmp_path / "id").write_bytes(server.user_key.export_private_key(passphrase="another"))
    table = server.table.replace(":${DESK_PASSWORD}", "").replace("/in/", "/~/in/")
    desk = Desk(tmp_path, f"{table}\noptions.key_file = 'id'\noptions.passphrase = '${{DESK_PASSWORD}}'")
    assert desk.attempt().errors == {}
    assert values((server.root / "in" / "town" / f"{desk.tomorrow}.json").read_bytes()) == [10]


@pytest.mark.slow
def test_an_sftp_server_whose_rename_replaces_nothing_is_left_with_only_the_new_file(tmp_path, start):
    server = start(Sftp)
    server.replaces = False
    desk = Desk(tmp_path, server.table)
    for first_mw, server.refuses in ((10, False), (20, True), (30, False)):
        desk.publish(first_mw)
        desk.attempt()
    assert [values(path.read_bytes()) for path in (server.root / "in" / "town").iterdir()] == [[30]]


@pytest.mark.slow
def test_a_post_has_the_same_key_when_it_is_repeated_and_follows_no_redirect(tmp_path, start):
    server = start(Http)
    desk = Desk(tmp_path, server.table)
    desk.publish(10)
    server.refuses, server.refusal = True, 307
    assert "It redirects" in str(desk.attempt().errors["town"])
    server.refuses = False
    desk.attempt()
    desk.publish(10)
    desk.attempt()
    first, repeat, new_issue = (headers["Idempotency-Key"] for _, headers, _ in server.posts)
    assert first == repeat != new_issue
    path, headers, _ = server.posts[0]
    assert (path, headers["Authorization"]) == (f"/in/town?token={PASSWORD}", f"Bearer {PASSWORD}")


@pytest.mark.slow
def test_s3_takes_its_keys_from_the_usual_variables(tmp_path, start, monkeypatch):
    server = start(S3)
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "from-the-environment")
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", PASSWORD)
    desk = Desk(tmp_path, server.table.replace(", key = 'desk', secret = '${DESK_PASSWORD}'", ""))
    desk.publish(10)
    assert desk.attempt().errors == {}
    assert "Credential=from-the-environment/" in server.signatures[-1]


@pytest.mark.parametrize(
    ("login", "options", "expected"),
    [
        ("", "options.headers.Authorization = 'Bearer złoty'", "Bearer złoty".encode()),
        ("", "options.headers.Authorization = 'Bearer Zürich'", b"Bearer Z\xfcrich"),
        ("", "options.headers.X-Key = 'token'", b""),
        ("", "options.headers.X-Desk = '${DESK_PASSWORD}'", b""),
        ("", "options.headers.X-Desk = 'power'", b"Basic " + base64.b64encode(b"other:private")),
        ("desk:złoty@", "", b"Basic " + base64.b64encode("desk:złoty".encode())),
        ("", "", b"Basic " + base64.b64encode(b"other:private")),
    ],
    ids=["token", "Latin-1", "key", "variable", "no key", "login", "nothing configured"],
)
def test_a_login_in_netrc_never_replaces_the_configured_one(tmp_path, start, monkeypatch, login, options, expected):
    server = start(Http)
    (tmp_path / "netrc").write_text("default login other password private")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    desk = Desk(tmp_path, f"to = 'http://{login}127.0.0.1:{server.line.port}/in?unit=MW'\n{options}")
    desk.publish(10)
    assert desk.attempt().errors == {}
    assert server.posts[0][1].get("Authorization", "").encode("latin-1") == expected


@pytest.mark.parametrize(
    ("rest", "keeps_open", "connections"),
    [
        (b"Content-Length: 2\r\n\r\nok", True, 1),
        (b"Transfer-Encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n", True, 1),
        (b"Content-Length: 20\r\n\r\n", False, 2),
        (b"Transfer-Encoding: chunked\r\n\r\n20\r\nok", False, 2),
        (b"Content-Length: 20\r\n\r\nok", True, 2),
        (b"Connection: close\r\n\r\nok", True, 2),
    ],
    ids=["whole", "whole chunks", "cut", "cut chunk", "stalled", "endless"],
)
def test_status_200_is_a_delivery_whatever_becomes_of_the_body(tmp_path, start, rest, keeps_open, connections):
    server = start(Http)
    server.raw_reply, server.keeps_open = b"HTTP/1.1 200 OK\r\n" + rest, keeps_open
    desk = Desk(tmp_path, server.table, sites=["town", "mill"])
    for name in ("town", "mill"):
        desk.publish(10, name)
    assert (desk.attempt().errors, desk.attempt().sent) == ({}, {})
    assert (len(server.posts), server.line.connections) == (2, connections)


@pytest.mark.slow
def test_an_s3_store_that_refuses_checksum_headers_gets_the_file_with_its_md5(tmp_path, start):
    server = start(S3)
    server.refuses_checksums = True
    asked_for = "config_kwargs.request_checksum_calculation = 'when_supported', key ="
    desk = Desk(tmp_path, server.table.replace("key =", asked_for))
    desk.publish(10)
    assert "Bad. Check `to`, `options` and the server." in str(desk.attempt().errors["town"])
    assert Desk(tmp_path, server.table).attempt().errors == {}
    (content,) = server.files()
    assert base64.b64decode(server.md5_headers[-1]) == hashlib.md5(content).digest()


def test_s3_does_not_look_for_keys_at_a_metadata_address(tmp_path, start, monkeypatch):
    """The check at start-up creates the session but no client, so nothing is sent."""
    from aiobotocore.session import AioSession

    sessions = []
    monkeypatch.setattr(
        "aiobotocore.session.AioSession", lambda **options: sessions.append(AioSession(**options)) or sessions[-1]
    )
    check_deliveries(Desk(tmp_path, "to = 's3://desk/{site}.csv'").settings.deliveries)
    methods = [each.METHOD for each in sessions[0].get_component("credential_provider").providers]
    assert ("env" in methods, "iam-role" in methods) == (True, False)


def test_any_other_fsspec_file_system(tmp_path):
    import fsspec

    desk = Desk(tmp_path, f"to = 'memory://{tmp_path.name}/in/{{site}}.json'")
    for first_mw in (10, 20):
        desk.publish(first_mw)
        assert desk.attempt().errors == {}
    files = fsspec.filesystem("memory").cat(f"/{tmp_path.name}/in/*")
    assert {path: values(content) for path, content in files.items()} == {f"/{tmp_path.name}/in/town.json": [20]}
