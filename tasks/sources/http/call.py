"""One GET request, and the masking of the keys in it."""

import hashlib
import json
import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from urllib.parse import parse_qsl, quote, quote_plus, unquote, urlsplit

from loadfc.errors import InputError
from tasks.secrets import MASK, protect, redact

_KEY_NAME = re.compile(r"key$|token|secret|password|signature|^sig$|^authorization$", re.IGNORECASE)
_QUERY = re.compile(r"\?[^\s\"']+")


@dataclass(frozen=True, repr=False)
class Call:
    url: str
    params: Mapping[str, str] = field(default_factory=dict)
    headers: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not is_web_address(self.url):
            raise InputError("A source's address is not a valid URL. Write it as http://HOST/... or https://HOST/...")

    @property
    def address(self) -> str:
        """The URL as messages show it: without user, password or query."""
        parts = urlsplit(redact(self.url))
        return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}" if parts.netloc else MASK

    @property
    def digest(self) -> str:
        """A hash that identifies the request without revealing a key."""
        parts = [self.url, sorted(self.params.items()), sorted(self.headers.items())]
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:24]

    @property
    def has_key(self) -> bool:
        return names_a_key(name for name, value in self._named_values() if value)

    def secrets(self) -> set[str]:
        """Return the keys, and any other part of the request that came from the environment."""
        keys = self._keys()
        parts = [value for _, value in self._named_values()] + urlsplit(self.url).path.split("/")
        return keys | {part for part in parts if redact(part) != part}

    def without_keys(self, body: bytes) -> bytes:
        """Mask API keys in a reply. Other secrets stay, because a value such as a meter's number may be data."""
        for spelling in _spellings(self._keys()):
            body = body.replace(spelling, MASK.encode())
        return body

    def is_echoed_in(self, body: bytes) -> bool:
        return any(spelling in body for spelling in _spellings(self.secrets()))

    def _keys(self) -> set[str]:
        keys = {protect(value) for name, value in self._named_values() if _KEY_NAME.search(name)}
        return {key for key in keys if redact(key) != key}

    def _named_values(self) -> list[tuple[str, str]]:
        parts = urlsplit(self.url)
        password = ("password", unquote(parts.password or ""))
        return [*self.params.items(), *self.headers.items(), *parse_qsl(parts.query), password]


def names_a_key(names: Iterable[str]) -> bool:
    """Return True if any of these headers or parameters is named like a credential."""
    return any(map(_KEY_NAME.search, names))


def _spellings(secrets: set[str]) -> set[bytes]:
    return {
        spelling.encode()
        for secret in secrets
        for spelling in (secret, quote(secret, safe=""), quote_plus(secret), secret.replace("/", r"\/"))
    }


def is_web_address(url: str) -> bool:
    try:
        parts = urlsplit(url)
        return parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _mask_record(record: logging.LogRecord) -> bool:
    record.msg, record.args = _QUERY.sub(f"?{MASK}", redact(record.getMessage())), ()
    record.exc_info = None
    return True


def mask_http_logs() -> None:
    """Mask the URLs that urllib3 logs. Filters are not inherited, so each of its loggers needs one."""
    for module in ("connection", "connectionpool", "poolmanager", "response", "util.retry"):
        logging.getLogger(f"urllib3.{module}").addFilter(_mask_record)
