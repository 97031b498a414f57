"""What the HTTP requests of sources and deliveries share."""

from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import requests


class Session(requests.Session):
    def use_login(self, user: bytes, password: bytes, *, has_key: bool) -> None:
        """Set the login. `has_key` says that a header or the query identifies the client.

        While `auth` is None, requests takes a login from .netrc, even in place of an Authorization header.
        """
        if user or password:
            self.auth = requests.auth.HTTPBasicAuth(user, password)
        else:
            self.auth = (lambda request: request) if has_key else None

    def get_redirect_target(self, resp: requests.Response) -> None:
        """Disable automatic redirects, which read the body without a limit and send our headers to any host."""


def header_bytes(text: str) -> bytes:
    """Encode as Latin-1, like requests. Text that requests would refuse is encoded as UTF-8."""
    try:
        return text.encode("latin-1")
    except UnicodeEncodeError:
        return text.encode()


def seconds_until(header: str) -> float:
    """Read a Retry-After or Expires header, which is a date or a number of seconds. Return 0 for anything else."""
    if header.strip().isdecimal():
        return float(header)
    try:
        then = parsedate_to_datetime(header)
    except (ValueError, OverflowError):
        return 0.0
    return max(0.0, (then.replace(tzinfo=then.tzinfo or UTC) - datetime.now(UTC)).total_seconds())
