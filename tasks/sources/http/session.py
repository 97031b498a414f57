"""What the HTTP requests of sources and deliveries share."""

from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

import requests


class Session(requests.Session):
    def use_login(self, user: str | None, password: str | None, *, has_key: bool) -> None:
        """Set the login. `has_key` says that a header or the query identifies the client.

        While `auth` is None, requests takes a login from .netrc, even in place of an Authorization header.
        """
        if user or password:  # as bytes, because requests allows only Latin-1 in text
            self.auth = requests.auth.HTTPBasicAuth((user or "").encode(), (password or "").encode())
        else:
            self.auth = (lambda request: request) if has_key else None

    def get_redirect_target(self, resp: requests.Response) -> None:
        """Disable automatic redirects, which read the body without a limit and send our headers to any host."""


def seconds_until(header: str) -> float:
    """Read a Retry-After or Expires header, which is a date or a number of seconds. Return 0 for anything else."""
    if header.strip().isdecimal():
        return float(header)
    try:
        then = parsedate_to_datetime(header)
    except (ValueError, OverflowError):
        return 0.0
    return max(0.0, (then.replace(tzinfo=then.tzinfo or UTC) - datetime.now(UTC)).total_seconds())
