"""Host keys, private keys, old servers and restricted accounts, against asyncssh's server."""

import base64
import hmac
import sys
import time

import asyncssh
import pytest

from deployments.service.delivery_check import report_delivery_faults
from tasks.deliver.receivers.base import UnreachableError, Upload
from tasks.deliver.receivers.sftp import Sftp as Receiver
from tasks.deliver.sender import check_deliveries
from tasks.settings.destinations import Destination
from tests.tasks.deliver.desk import Desk, values
from tests.tasks.deliver.servers import PASSWORD, Sftp

KEY, OLD, AUTHORITY = (asyncssh.generate_private_key("ssh-ed25519") for _ in range(3))
ECDSA = asyncssh.generate_private_key("ecdsa-sha2-nistp256")
PUBLIC = {
    name: key.export_public_key().decode().strip()
    for name, key in {"key": KEY, "old": OLD, "authority": AUTHORITY, "ecdsa": ECDSA}.items()
}
RENAMES = ("rename", "posix_rename")


def outcome(server, login="desk:${DESK_PASSWORD}", host="127.0.0.1", **options):
    """Return the codes of the check at start-up and of an upload, with None for a success."""
    to = Destination.parse(f"sftp://{login}@{host}:{server.line.port}/a.json")
    receiver, codes = Receiver(to, {"known_hosts": "known_hosts", **options}, server.root.parent), []
    for step in (receiver.check, lambda: receiver.send(Upload(to.path, b"[]", "key", time.monotonic() + 60))):
        try:
            codes.append(step())
        except UnreachableError as error:
            codes.append(error.code)
    receiver.close()
    assert server.files() == ([] if codes[1] else [b"[]"])
    return tuple(codes)


def list_hosts(server, lines):
    host, salt = f"[127.0.0.1]:{server.line.port}", bytes(range(20))
    hashed = "|".join(["|1", *(base64.b64encode(x).decode() for x in (salt, hmac.digest(salt, host.encode(), "sha1")))])
    text = lines.format(host=host, hashed=hashed, port=server.line.port, **PUBLIC)
    server.known_hosts.write_bytes(text.encode("latin-1"))


@pytest.mark.parametrize(
    ("lines", "at_start", "at_upload"),
    [
        ("{host} {old}\n{host} {key}", None, None),
        ("{host} {key}\r\n{host}\t{old}\r\n", None, None),
        ("{host} {ecdsa}", None, None),
        ("{hashed} {key}", None, None),
        ("other,[127.0.?.*]:* {key}", None, None),
        ("127.0.0.1 {key}", None, None),
        ("@cert-authority * {authority}\n@revoked * {old}\n{host} {key}", None, None),
        ("broken\n@unknown * {old}\n|1|x {old}\nother ssh-rsa AAAA\n# a note\n{host} {key} Zürich", None, None),
        ("{host} {old}", None, "host_key_changed"),
        ("[127.0.0.1]:1 {key}\n#{host} {key}", "host_key_unknown", "host_key_unknown"),
        ("*,!{host},!127.0.0.1 {key}", "host_key_unknown", "host_key_unknown"),
        ("{host} {key}\n@revoked * {key} Zürich", "host_key_invalid", "host_key_invalid"),
        ("127.0.0.1 {key}\n@revoked {host} {key}", "host_key_invalid", "host_key_invalid"),
        ("@cert-authority * {key}", None, "host_key_unknown"),
    ],
)
def test_known_hosts_is_read_as_openssh_reads_it(start, lines, at_start, at_upload):
    server = start(Sftp, server_host_keys=[KEY, ECDSA])
    list_hosts(server, lines)
    assert outcome(server) == (at_start, at_upload)
    assert server.passwords == ([] if at_upload else [PASSWORD])


def test_a_host_name_matches_in_any_case(start):
    server = start(Sftp, server_host_keys=[KEY])
    list_hosts(server, "[LocalHost]:{port} {key}")
    assert outcome(server, host="LOCALHOST") == (None, None)


def test_a_host_with_another_kind_of_key_is_reported_as_changed(start):
    server = start(Sftp, server_host_keys=[KEY])
    list_hosts(server, "{host} {ecdsa}")
    assert outcome(server) == (None, "host_key_changed")


@pytest.mark.parametrize(
    ("lines", "certified", "at_upload"),
    [
        ("@cert-authority * {authority}", {}, None),
        ("@cert-authority * {authority}\n{host} {old}", {}, None),
        ("@cert-authority * {old}\n{host} {key}", {}, None),
        ("{host} {key}", {}, None),
        ("@cert-authority * {old}", {}, "host_key_invalid"),
        ("@cert-authority * {authority}\n@revoked * {key}", {}, "host_key_invalid"),
        ("@cert-authority * {authority}\n@revoked * {authority}", {}, "host_key_invalid"),
        ("@cert-authority * {authority}", {"principals": ["other"]}, "host_key_invalid"),
        ("@cert-authority * {authority}", {"valid_before": 1_000_000}, "host_key_invalid"),
    ],
)
def test_a_host_certificate(start, lines, certified, at_upload):
    certificate = AUTHORITY.generate_host_certificate(KEY, "desk", **{"principals": ["127.0.0.1"]} | certified)
    server = start(Sftp, server_host_keys=[(KEY, certificate)])
    list_hosts(server, lines)
    assert outcome(server)[1] == at_upload


@pytest.mark.parametrize(
    ("key", "form", "passphrase"),
    [(KEY, "openssh", None), (KEY, "pkcs8-pem", None), (ECDSA, "pkcs8-pem", "Zürich"), (ECDSA, "pkcs1-pem", None)],
)
def test_each_format_of_private_key(tmp_path, start, key, form, passphrase):
    server = start(Sftp)
    server.user_key = key
    key.write_private_key(tmp_path / "id", form, passphrase)
    assert outcome(server, "desk", key_file="id", passphrase=passphrase) == (None, None)


def test_with_no_login_the_key_in_the_home_folder_is_used(tmp_path, start):
    server = start(Sftp)
    assert outcome(server, "desk") == ("key_unusable", "login_refused")
    (folder := tmp_path / "home" / ".ssh").mkdir(parents=True)
    (folder / "config").write_text("Host *\n  Port 1\n  PubkeyAuthentication no\n")  # which is not read
    server.user_key.write_private_key(folder / "id_ed25519")
    (folder / "id_rsa").write_text("not a key")
    assert outcome(server, "desk:wrong") == (None, "login_refused")
    assert outcome(server, "desk") == (None, None)


@pytest.mark.parametrize(
    "options",
    [
        {"kex_algs": ["diffie-hellman-group14-sha1"], "encryption_algs": ["aes128-cbc"]},
        {"kex_algs": ["diffie-hellman-group-exchange-sha1"], "mac_algs": ["hmac-sha1"]},
        {"encryption_algs": ["3des-cbc"], "mac_algs": ["hmac-md5"]},
    ],
)
def test_an_old_server_is_accepted(start, options):
    assert outcome(start(Sftp, **options)) == (None, None)


def test_obsolete_algorithms_are_named_as_the_cause(tmp_path, start):
    desk = Desk(tmp_path, start(Sftp, kex_algs=["diffie-hellman-group1-sha1"]).table)
    desk.publish(10)
    assert "only obsolete" in str(desk.attempt().errors["town"])


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (None, "", "There is no key file"),
        (b"", "", "must be a private key"),
        (KEY.export_public_key(), "", "must be a private key"),
        (KEY.export_private_key()[:-80], "", "must be a private key"),
        (KEY.export_private_key("pkcs8-pem", "sesame"), "", "check options.passphrase"),
        (KEY.export_private_key("pkcs8-pem", "sesame"), "options.passphrase = 'barley'", "check options.passphrase"),
    ],
    ids=["missing", "empty", "public", "cut", "no passphrase", "wrong passphrase"],
)
def test_an_unusable_key_is_found_at_the_start_without_connecting(tmp_path, start, content, options, cause):
    server = start(Sftp)
    if content is not None:
        (tmp_path / "id").write_bytes(content)
    table = f"{server.table.replace(':${DESK_PASSWORD}', '')}\noptions.key_file = 'id'\n{options}"
    (error,) = check_deliveries(Desk(tmp_path, table).settings.deliveries).values()
    assert (cause in str(error), str(tmp_path / "id") in str(error), server.line.connections) == (True, True, 0)


def test_the_password_replaces_an_unusable_key_with_a_warning(tmp_path, start):
    server = start(Sftp)
    (tmp_path / "id").write_text("PuTTY-User-Key-File-3: ssh-ed25519")
    assert outcome(server, "desk:wrong", key_file="id") == ("key_unusable", "key_unusable")
    warnings, _ = deliver_twice(Desk(tmp_path, f"{server.table}\noptions.key_file = 'id'"), server)
    assert f"The password was used instead of the key. The key file {tmp_path / 'id'}" in warnings


def test_a_prompt_in_any_language_gets_the_password_once(start):
    server = start(Sftp, password_auth=False)
    server.prompt = "Kennwort: "
    assert (outcome(server, "desk:wrong"), server.passwords) == ((None, "login_refused"), ["wrong"])
    assert outcome(server) == (None, None)


def test_an_upgrade_that_left_paramiko_installed_fails_only_that_delivery(tmp_path, start, monkeypatch):
    server = start(Sftp)
    with monkeypatch.context() as patch:
        patch.setattr("tasks.settings.destinations.find_spec", lambda module: module == "paramiko")
        patch.setitem(sys.modules, "asyncssh", None)
        patch.delitem(sys.modules, "tasks.deliver.receivers.sftp")
        desk = Desk(tmp_path, server.table)
        desk.publish(10)
        errors = [*check_deliveries(desk.settings.deliveries).values(), desk.attempt().errors["town"]]
    assert ["pip install 'loadfc[sftp]'" in str(error) for error in errors] == [True, True]
    assert desk.attempt().errors == {}


def test_a_fault_at_the_start_is_notified_and_its_fix_needs_no_restart(tmp_path, start, webhook, capsys):
    server = start(Sftp)
    desk = Desk(tmp_path, server.table, "to = 'out.csv'", more=f"[alerts]\nnotify = ['json://{webhook.address}']")
    report_delivery_faults(desk.settings)
    assert (capsys.readouterr().err, webhook.notices) == ("", [])
    server.known_hosts.write_text("not a key")
    report_delivery_faults(desk.settings)
    (notice,) = webhook.notices
    for text in (capsys.readouterr().err, notice["message"]):
        assert f"{server.known_hosts} has no key for this host and port" in text
    server.trust(server.host_key)
    desk.publish(10)
    assert desk.attempt().errors == {}


def deliver_twice(desk, server):
    """Deliver two issues. Return their warnings, and the names of all other files on the server."""
    (server.root / "in" / "town").mkdir(parents=True, exist_ok=True)
    warnings = []
    for first_mw in (10, 20):
        desk.publish(first_mw)
        attempt = desk.attempt()
        assert (attempt.errors, list(map(values, server.files()))) == ({}, [[first_mw]])
        warnings += attempt.warnings["town"]
    return " ".join(warnings), [path.name for path in server.root.rglob(".*")]


@pytest.mark.parametrize(
    ("denies", "is_direct"),
    [
        (lambda operation, path: operation != "open", True),
        (lambda operation, path: operation in RENAMES, True),
        (lambda operation, path: operation in RENAMES and path.exists(), True),
        (lambda operation, path: operation == "open" and path.suffix != ".json", True),
        (lambda operation, path: operation not in ("open", *RENAMES), False),
        (lambda operation, path: operation == "posix_rename", False),
    ],
    ids=["all but open", "rename", "rename of a real file", "other names", "stat and delete", "posix-rename"],
)
def test_a_restricted_account_gets_each_issue_and_no_hidden_file(tmp_path, start, denies, is_direct):
    server = start(Sftp)
    server.denies = denies
    warnings, hidden = deliver_twice(Desk(tmp_path, server.table), server)
    assert ("under their final names" in warnings, hidden) == (is_direct, [])


@pytest.mark.parametrize(
    "denies",
    [
        lambda operation, path: operation != "open" and path.exists(),
        lambda operation, path: operation in ("posix_rename", "remove"),
    ],
    ids=["only real files are protected", "the replaced file cannot be deleted"],
)
def test_a_hidden_file_that_cannot_be_deleted_is_named_and_is_no_failure(tmp_path, start, denies):
    server = start(Sftp)
    server.denies = denies
    warnings, hidden = deliver_twice(Desk(tmp_path, server.table), server)
    assert hidden and all(name in warnings for name in hidden)


def test_upload_only_does_nothing_but_create_the_file(tmp_path, start):
    server, operations = start(Sftp), []
    server.denies = lambda operation, path: operations.append((operation, path.suffix))
    assert deliver_twice(Desk(tmp_path, f"{server.table}\noptions.upload_only = true"), server) == ("", [])
    assert operations == [("open", ".json")] * 2


def test_retries_on_a_full_disk_leave_one_hidden_file_at_most_and_then_none(tmp_path, start):
    server = start(Sftp)
    server.denies, server.refuses = lambda operation, path: operation in ("stat", "lstat", "remove"), True
    desk = Desk(tmp_path, server.table)
    desk.publish(10)
    assert all("No space left" in str(desk.attempt().errors["town"]) for _ in range(3))
    assert (server.files(), len(list(server.root.rglob(".*")))) == ([], 1)
    server.refuses = False
    assert (desk.attempt().errors, list(server.root.rglob(".*"))) == ({}, [])


def test_a_direct_write_that_fails_leaves_no_cut_file_and_a_denied_one_is_a_failure(tmp_path, start):
    server = start(Sftp)
    desk = Desk(tmp_path, f"{server.table}\noptions.upload_only = true")
    desk.publish(10)
    server.refuses = True
    assert ("No space left" in str(desk.attempt().errors["town"]), server.files()) == (True, [])
    server.denies = lambda operation, path: True
    assert "Permission denied" in str(Desk(tmp_path, server.table).attempt().errors["town"])
