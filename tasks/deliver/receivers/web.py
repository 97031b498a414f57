"""Sends JSON by POST. The HTTP libraries quote URLs and headers in their exceptions, so those are never passed on."""

import requests
import urllib3

from tasks.deliver.receivers.base import RefusedError, UnreachableError, Upload
from tasks.secrets import expand, protect
from tasks.settings.deliveries import WebOptions
from tasks.settings.destinations import Destination
from tasks.settings.keys import Table
from tasks.sources.http.call import mask_http_logs

_LONGEST_REPLY_BYTES = 1 << 16
_NOT_ABOUT_THIS_FILE = {401, 407, 429, 502, 503, 504}


class Web:
    def __init__(self, to: Destination, options: Table) -> None:
        mask_http_logs()
        if query := to.path.partition("?")[2]:
            protect(query)
        self._origin = f"{to.scheme}://{expand(to.host)}"
        self._session = requests.Session()
        # Even with allow_redirects off, requests would read a redirect's body without limit.
        self._session.get_redirect_target = lambda resp: None  # type: ignore[method-assign]
        self._session.headers.update({"User-Agent": "loadfc", "Content-Type": "application/json"})
        self._session.headers.update({name: expand(text) for name, text in WebOptions(**options).headers.items()})
        user, password = to.credentials()
        if user or password:
            self._session.auth = requests.auth.HTTPBasicAuth((user or "").encode(), (password or "").encode())

    def send(self, upload: Upload) -> None:
        status = self._post(upload)
        if status // 100 == 3:
            raise RefusedError(
                f"It redirects (status {status}), and loadfc does not follow redirects. Put the new address in `to`."
            )
        if status // 100 != 2:
            remedy = "Check the credentials." if status in (401, 403) else "Check the receiver's log."
            fault = UnreachableError if status in _NOT_ABOUT_THIS_FILE else RefusedError
            raise fault(f"It answered with status {status}. {remedy}", code=f"http_{status}")

    def _post(self, upload: Upload) -> int:
        url, headers = self._origin + upload.path, {"Idempotency-Key": upload.key}
        try:
            with self._session.post(
                url, data=upload.content, headers=headers, timeout=upload.seconds_left(), stream=True
            ) as reply:
                reply.raw.read(_LONGEST_REPLY_BYTES, decode_content=False)  # frees the connection for the next
                return reply.status_code
        except requests.exceptions.SSLError:
            raise UnreachableError(
                "TLS failed, or its certificate is not trusted. REQUESTS_CA_BUNDLE names the trusted ones."
            ) from None
        except (requests.ConnectionError, requests.Timeout, urllib3.exceptions.HTTPError):
            raise UnreachableError("The connection failed. Check the address and the receiver.") from None

    def close(self) -> None:
        self._session.close()
