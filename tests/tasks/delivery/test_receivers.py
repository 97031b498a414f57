"""Real servers that are up, down, slow and refusing."""

import json
from concurrent.futures import ThreadPoolExecutor

import pytest

from tasks.deliver.receivers.file_system import _aws_session
from tests.tasks.delivery.desk import Desk, values
from tests.tasks.delivery.servers import PASSWORD, S3, Http, Sftp

each_server = pytest.mark.parametrize("kind", [Sftp, S3, Http])


@each_server  # not slow, so that it also runs on the lowest versions of the extras
def test_a_forecast_arrives_once_and_a_new_issue_replaces_it(tmp_path, start, kind):
    server = start(kind)
    desk = Desk(tmp_path, server.table)
    for first_mw in (10, 20):
        desk.publish(first_mw)
        assert (desk.round().errors, desk.round().sent) == ({}, {})
        (content,) = server.files()
        assert (values(content), len(json.loads(content))) == ([first_mw], 96)
    assert desk.attempts() == ["delivered", "delivered"]


@each_server
def test_through_every_fault_the_older_file_stays_whole_and_the_alert_is_open(
    tmp_path, start, steps, monkeypatch, caplog, kind
):
    server = start(kind)
    desk, line = Desk(tmp_path, server.table), server.line
    desk.publish(10)
    desk.deliver()
    older = server.files()
    desk.publish(20)
    told = []

    def assert_failed(results, cause):
        (result,), (alert,) = results, results[0].alerts
        assert (result.status, alert.code, alert.severity) == ("degraded", "delivery_failed", "critical")
        assert cause in alert.message
        assert server.files() == older
        told.append(repr(result))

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
        patch.setattr("tasks.deliver.sender._SEND_SECONDS", 1.0)
        assert_failed(desk.deliver(), "did not finish within 1 s")
    line.down()
    line.stalls = False
    line.up()

    (result,) = desk.deliver()
    assert (result.status, result.alerts, list(map(values, server.files()))) == ("ok", (), [[20]])
    assert desk.attempts() == ["delivered", *["failed"] * 4, "delivered"]
    alerts = desk.select("FROM alerts")
    assert alerts["resolved_at"].notna().tolist() == [True]
    shown = [
        *told,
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
        sending = pool.submit(desk.round)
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
    assert f"{fingerprint}, is not in {server.known_hosts}" in desk.round().errors["town"]
    server.trust(server.user_key)
    assert f"{fingerprint}, is not the one in" in desk.round().errors["town"]
    assert (server.passwords, list(server.root.iterdir())) == ([], [])


@pytest.mark.slow
def test_sftp_with_a_wrong_password_and_with_a_key_file(tmp_path, start, monkeypatch):
    server = start(Sftp)
    monkeypatch.setenv("DESK_PASSWORD", "another")
    desk = Desk(tmp_path, server.table)
    desk.publish(10)
    assert "The login was refused" in desk.round().errors["town"]
    (tmp_path / "id").write_bytes(server.user_key.export_private_key(passphrase="another"))
    table = server.table.replace(":${DESK_PASSWORD}", "").replace("/in/", "/~/in/")
    desk = Desk(tmp_path, f"{table}\noptions.key_file = 'id'\noptions.passphrase = '${{DESK_PASSWORD}}'")
    assert desk.round().errors == {}
    assert values((server.root / "in" / "town" / f"{desk.tomorrow}.json").read_bytes()) == [10]


@pytest.mark.slow
def test_an_sftp_server_whose_rename_replaces_nothing_is_left_with_only_the_new_file(tmp_path, start):
    server = start(Sftp)
    server.replaces = False
    desk = Desk(tmp_path, server.table)
    for first_mw, server.refuses in ((10, False), (20, True), (30, False)):
        desk.publish(first_mw)
        desk.round()
    assert [values(path.read_bytes()) for path in (server.root / "in" / "town").iterdir()] == [[30]]


@pytest.mark.slow
def test_a_post_has_the_same_key_when_it_is_repeated_and_follows_no_redirect(tmp_path, start):
    server = start(Http)
    desk = Desk(tmp_path, server.table)
    desk.publish(10)
    server.refuses, server.refusal = True, 307
    assert "It redirects" in desk.round().errors["town"]
    server.refuses = False
    desk.round()
    desk.publish(10)
    desk.round()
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
    assert desk.round().errors == {}
    assert "Credential=from-the-environment/" in server.signatures[-1]


def test_s3_has_no_way_to_ask_a_metadata_address_for_keys(start):
    """Only the list is read: no client is made."""
    ways = [way.METHOD for way in _aws_session(None).get_component("credential_provider").providers]
    assert ("env" in ways, "iam-role" in ways) == (True, False)


def test_any_other_fsspec_file_system(tmp_path):
    import fsspec

    desk = Desk(tmp_path, f"to = 'memory://{tmp_path.name}/in/{{site}}.json'")
    for first_mw in (10, 20):
        desk.publish(first_mw)
        assert desk.round().errors == {}
    files = fsspec.filesystem("memory").cat(f"/{tmp_path.name}/in/*")
    assert {path: values(content) for path, content in files.items()} == {f"/{tmp_path.name}/in/town.json": [20]}
