"""One attempt at one request, limited in time and size.

The HTTP libraries quote URLs and headers in their exceptions, so none of those exceptions leaves this module.
"""

import gzip
import io
import re
import ssl
import time
import zlib
from dataclasses import dataclass
from urllib.parse import unquote, urljoin, urlsplit

import requests
import urllib3

from tasks.secrets import redact
from tasks.sources.errors import SourceError, TransientError
from tasks.sources.http.call import Call, is_web_address, mask_http_logs
from tasks.sources.http.session import Session, header_bytes, seconds_until
from tasks.timeouts import TimedOutError, call_with_timeout

# Some Japanese operators refuse the default User-Agent of the requests library.
USER_AGENT = "Mozilla/5.0 (compatible; loadfc electricity load forecasting)"
TIMEOUTS_PER_REPLY = 4  # A reply that trickles in is abandoned after this many timeouts.
NOT_MODIFIED = 304
DEPRECATED = 203  # MET Norway marks a deprecated API with this status.
_MAX_REDIRECTS = 5
_CHUNK_BYTES = 1 << 16
_REDIRECTS = {301, 302, 303, 307, 308}
_TRANSIENT = {408, 425, 429, 500, 502, 503, 504, 520, 521, 522, 523, 524, 599}  # 599: ENTSO-E's gateway timed out
_REASON = re.compile(r'<text>([^<]+)</text>|"(?:reason|message|error)"\s*:\s*"((?:[^"\\]|\\.)+)"')


@dataclass(frozen=True)
class Download:
    """A successful reply, with any echo of the request's keys masked."""

    body: bytes
    status: int = 200
    last_modified: str = ""  # The unparsed Last-Modified header.
    expires_in_seconds: float = 0.0


def download(call: Call, timeout_seconds: float, max_bytes: int) -> Download:
    """Make the request once. Raises `TransientError` if a retry may succeed, and otherwise `SourceError`."""
    mask_http_logs()
    whole_seconds = timeout_seconds * TIMEOUTS_PER_REPLY
    deadline = time.monotonic() + whole_seconds
    try:  # Socket timeouts do not limit a DNS lookup or slowly sent headers.
        return call_with_timeout(whole_seconds, lambda: _follow(call, timeout_seconds, deadline, max_bytes))
    except TimedOutError:
        failure: SourceError = TransientError(f"the reply took more than {whole_seconds:g} s")
    except Exception as error:
        failure = _as_source_error(error, timeout_seconds)
    raise failure  # Outside the handler, so that the library's exception is not its context.


def _follow(call: Call, timeout_seconds: float, deadline: float, max_bytes: int) -> Download:
    secrets = call.secrets()
    url, params, headers = call.url, dict(call.params), dict(call.headers)
    with Session() as session:
        session.headers.update({"User-Agent": USER_AGENT, "Accept-Encoding": "gzip"})
        for _ in range(_MAX_REDIRECTS + 1):
            session.use_login(*map(header_bytes, requests.utils.get_auth_from_url(url)), has_key=call.has_key)
            with session.get(url, params=params, headers=headers, timeout=timeout_seconds, stream=True) as reply:
                is_unchanged = reply.status_code == NOT_MODIFIED and "If-Modified-Since" in headers
                if is_unchanged or reply.status_code in (200, DEPRECATED):
                    body = b"" if is_unchanged else call.without_keys(_body(reply, deadline, max_bytes))
                    modified, expires = (reply.headers.get(name, "") for name in ("Last-Modified", "Expires"))
                    return Download(body, reply.status_code, modified, seconds_until(expires))
                if reply.status_code not in _REDIRECTS or "Location" not in reply.headers:
                    raise _refusal(reply, call, deadline)
                target = urljoin(url, reply.headers["Location"])
            if not is_web_address(target):
                raise SourceError("it redirects to something that is not a web address")
            if _origin(target) != _origin(url):
                if any(secret in target or secret in unquote(target) for secret in secrets):
                    raise SourceError("it redirects to another host, which is not given the key")
                headers = {}
            url, params = target, {}
    raise SourceError(f"it redirects more than {_MAX_REDIRECTS} times")


def _origin(url: str) -> tuple[str, str | None, int | None]:
    parts = urlsplit(url)
    return parts.scheme, parts.hostname, parts.port


def _body(reply: requests.Response, deadline: float, max_bytes: int) -> bytes:
    too_large = SourceError(f"the reply is larger than the limit of {max_bytes / 1e6:g} MB", code="over_limit")
    if (reply.raw.length_remaining or 0) > max_bytes:
        raise too_large
    received = bytearray()
    while chunk := reply.raw.read1(_CHUNK_BYTES, decode_content=False):
        received += chunk
        if len(received) > max_bytes:
            raise too_large
        if time.monotonic() > deadline:
            raise TransientError("the reply came too slowly")
    encoding = reply.headers.get("Content-Encoding", "identity").lower()
    if encoding in ("br", "compress", "deflate", "zstd"):
        raise SourceError(f"the reply is compressed with {encoding}, which was not asked for")
    # Decompress here, because urllib3 accepts a truncated gzip stream without an error.
    body = gzip.GzipFile(fileobj=io.BytesIO(received)).read(max_bytes + 1) if "gzip" in encoding else bytes(received)
    if len(body) > max_bytes:
        raise too_large
    return body


def _refusal(reply: requests.Response, call: Call, deadline: float) -> SourceError:
    status = reply.status_code
    try:
        found = _REASON.search(call.without_keys(_body(reply, deadline, _CHUNK_BYTES)).decode(errors="replace"))
    except (SourceError, urllib3.exceptions.HTTPError, OSError, EOFError, zlib.error):
        found = None  # The status alone is enough.
    reason = "".join(filter(str.isprintable, redact(found[1] or found[2])))[:200].rstrip(". ") if found else ""
    message = f"status {status} ({reason})" if reason else f"status {status}"
    if status in _TRANSIENT:
        return TransientError(message, status, seconds_until(reply.headers.get("Retry-After", "")))
    return SourceError(message, status)


def _as_source_error(error: Exception, timeout_seconds: float) -> SourceError:
    if isinstance(error, SourceError):
        error.__context__ = None
        return error
    if isinstance(error, requests.Timeout | urllib3.exceptions.TimeoutError):
        return TransientError(f"no answer for {timeout_seconds:g} s")
    if isinstance(error, requests.exceptions.SSLError) and _is_certificate_error(error):
        message = "its TLS certificate is not trusted (REQUESTS_CA_BUNDLE names the trusted ones)"
        return SourceError(message, code="untrusted_certificate")
    if isinstance(error, requests.ConnectionError):
        return TransientError("the connection failed")
    if isinstance(error, urllib3.exceptions.HTTPError | OSError | EOFError | zlib.error) and not isinstance(
        error, ValueError
    ):
        return TransientError("the reply was cut off")
    return SourceError(f"the request could not be made ({type(error).__name__})", code="request_failed")


def _is_certificate_error(error: BaseException) -> bool:
    """requests and urllib3 wrap the original error, either as an argument or as the cause."""
    wrapped = (inner for inner in (*error.args, error.__cause__) if isinstance(inner, BaseException))
    return isinstance(error, ssl.SSLCertVerificationError) or any(map(_is_certificate_error, wrapped))
