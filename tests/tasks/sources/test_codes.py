"""Errors and warnings carry a code for their cause, which survives wrapping and pickling."""

import pickle
import ssl
import threading
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from loadfc.errors import InputError
from loadfc.io.errors import LineError, NoRowsError, Question
from tasks.secrets import protect
from tasks.sources.errors import SourceError, TransientError
from tasks.sources.files.source import FileSource
from tasks.sources.files.tables import inspect
from tasks.sources.http.call import Call
from tasks.sources.http.client import Client
from tasks.sources.http.transport import download
from tests.loadfc.io.samples import iso, loads, table, times
from tests.tasks.sources.files.reading import request

CLEAN = table("timestamp,load", iso(times()), loads(144))


@pytest.mark.parametrize(
    ("content", "settings", "code"),
    [
        (CLEAN, {"path": "gone.csv"}, "file_missing"),
        (CLEAN, {"path": "."}, "bad_path"),
        (CLEAN, {"path": "${LOADFC_TEST_UNSET}.csv"}, "variable_not_set"),
        ("%PDF-1.7", {}, "unreadable_file"),
        ("PK\x03\x04 cut off", {}, "unreadable_file"),
        ("a," * 2_001 + "\n", {}, "over_limit"),
        ("timestamp,load\n", {}, "no_rows"),
        (CLEAN, {"columns": {"load": "gone"}}, "missing_column"),
        (CLEAN.replace("load", "price"), {}, "missing_column"),
        (CLEAN, {"table": 2}, "missing_table"),
        ("timestamp,load\n01/02/2024 00:00,1\n01/02/2024 01:00,2\n", {}, "ambiguous_format"),
        (CLEAN + "2024-01-15T00:00:00+01:00,many\n", {}, "bad_line"),
        (CLEAN + "2024-01-12T00:00:00+01:00,1\n", {}, "conflicting_rows"),
    ],
    ids=lambda value: value if isinstance(value, str) and value.isidentifier() else "",
)
def test_each_cause_of_an_unreadable_source_has_its_code(tmp_path, content, settings, code):
    (tmp_path / "a.csv").write_text(content)
    with pytest.raises(InputError) as caught:
        FileSource(**{"path": "a.csv"} | settings).read(request(tmp_path), Client())
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (copy.code, str(copy)) == (code, str(caught.value))


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (SourceError("refused", 403), "http_403"),
        (SourceError("not data"), "unusable_reply"),
        (SourceError("too large", code="over_limit"), "over_limit"),
        (TransientError("busy", 503, 20.0), "transient"),
        (LineError(7, "not a number"), "bad_line"),
        (NoRowsError("empty"), "no_rows"),
        (Question("no such column", line=3, code="missing_column"), "missing_column"),
    ],
)
def test_errors_survive_pickling(error, code):
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), str(copy), copy.code, vars(copy)) == (type(error), str(error), code, vars(error))


def test_a_guess_has_the_same_code_as_an_error_and_as_a_warning(tmp_path):
    (tmp_path / "a.csv").write_text(table("time,Consumption", iso(times()), loads(144) / 100))
    with pytest.raises(InputError) as caught:
        FileSource(path="a.csv").read(request(tmp_path), Client())
    established = replace(request(tmp_path), established=True)
    FileSource(path="a.csv").read(established, Client())
    assert established.warning_codes == {caught.value.code} == {"missing_unit"}


def test_a_secret_is_masked_before_a_quotation_is_shortened(tmp_path):
    secret = protect("hush" * 20)
    (tmp_path / f"{secret}.csv").write_text(f"{CLEAN}2024-01-15T00:00:00+01:00,{secret}\n")
    (tmp_path / "events.csv").write_text(f"start,end,name\n2024-01-12,2024-01-13,{secret}\n")
    for path in (f"{secret}.csv", f"{secret}.gone"):
        with pytest.raises(InputError, match=r"\*\*\*") as caught:
            FileSource(path=path).read(request(tmp_path), Client())
        assert "hush" not in str(caught.value)
    assert "hush" not in "".join(inspect(FileSource(path="events.csv"), request(tmp_path, "events"), Client()))


def test_an_untrusted_certificate_is_not_worth_a_retry(tmp_path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.now(UTC)
    name = x509.Name.from_rfc4514_string("CN=127.0.0.1")
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now, now + timedelta(days=1))
    pem = serialization.Encoding.PEM
    (tmp_path / "server.pem").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        + builder.sign(key, hashes.SHA256()).public_bytes(pem)
    )
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(tmp_path / "server.pem")
    with HTTPServer(("127.0.0.1", 0), BaseHTTPRequestHandler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.handle_request, daemon=True).start()
        with pytest.raises(SourceError) as caught:
            download(Call(f"https://127.0.0.1:{server.server_port}/", {}, {}), 20, 100)
    assert (type(caught.value), caught.value.code) == (SourceError, "untrusted_certificate")
