"""Sends JSON by POST. The HTTP libraries quote URLs and headers in their exceptions, so those are never passed on."""

from contextlib import suppress
from urllib.parse import parse_qs

import requests
import urllib3

from tasks.deliver.receivers.base import Receiver, RefusedError, UnreachableError, Upload
from tasks.secrets import expand, protect
from tasks.settings.deliveries import WebOptions
from tasks.settings.destinations import Destination
from tasks.settings.keys import Table
from tasks.sources.http.call import mask_http_logs, names_a_key
from tasks.sources.http.session import Session, header_bytes, seconds_until

_BODY_READS, _BODY_READ_BYTES, _BODY_READ_SECONDS = 4, 1 << 16, 0.25
_NOT_ABOUT_THIS_FILE = {401, 407, 429, 502, 503, 504}


class Web(Receiver):
    def __init__(self, to: Destination, options: Table) -> None:
        mask_http_logs()
        if query := to.path.partition("?")[2]:
            protect(query)
        self._origin = f"{to.scheme}://{expand(to.host)}"
        headers = WebOptions(**options).headers
        self._session = Session()
        self._session.headers.update({"User-Agent": "loadfc", "Content-Type": "application/json"})
        self._session.headers.update({name: header_bytes(expand(text)) for name, text in headers.items()})
        uses_variable = any("${" in text for text in (query, *headers.values()))
        has_key = uses_variable or names_a_key([*headers, *parse_qs(query)])
        self._session.use_login(*((part or "").encode() for part in to.credentials()), has_key=has_key)

    def send(self, upload: Upload) -> None:
        reply = self._post(upload)
        status, code = reply.status_code, f"http_{reply.status_code}"
        if status // 100 == 2:
            return
        if status // 100 == 3:
            raise RefusedError(
                f"It redirects (status {status}), and loadfc does not follow redirects. Put the new address in `to`."
            )
        remedy = "Check the credentials." if status in (401, 403) else "Check the receiver's log."
        if status not in _NOT_ABOUT_THIS_FILE:
            raise RefusedError(f"It answered with status {status}. {remedy}", code=code)
        seconds = seconds_until(reply.headers.get("Retry-After", ""))
        pause = f", and asks for a pause of {seconds:.0f} s" if seconds else ""
        error = UnreachableError(f"It answered with status {status}{pause}. {remedy}", code=code)
        error.retry_after_seconds = seconds
        raise error

    def _post(self, upload: Upload) -> requests.Response:
        url, headers = self._origin + upload.path, {"Idempotency-Key": upload.key}
        try:
            with self._session.post(
                url, data=upload.content, headers=headers, timeout=upload.seconds_left(), stream=True
            ) as reply:
                _skip_body(reply)
                return reply
        except requests.exceptions.SSLError:
            raise UnreachableError(
                "TLS failed, or its certificate is not trusted. REQUESTS_CA_BUNDLE names the trusted ones."
            ) from None
        except (requests.ConnectionError, requests.Timeout, urllib3.exceptions.HTTPError):
            raise UnreachableError("The connection failed. Check the address and the receiver.") from None

    def close(self) -> None:
        self._session.close()


def _skip_body(reply: requests.Response) -> None:
    """Read a short and prompt body, so that the next file can use the connection. Only the status counts."""
    if open_socket := getattr(reply.raw.connection, "sock", None):
        with suppress(OSError, urllib3.exceptions.HTTPError):
            open_socket.settimeout(_BODY_READ_SECONDS)
            for _ in range(_BODY_READS):
                reply.raw.read1(_BODY_READ_BYTES, decode_content=False)
