"""Access control for the Prefect UI and the live page."""

import base64
import hmac
import ipaddress
import os
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Receive, Scope, Send

LIVE_PATH = "/live"
PASSWORD_VARIABLE = "PREFECT_SERVER_API_AUTH_STRING"
CLIENT_PASSWORD_VARIABLE = "PREFECT_API_AUTH_STRING"


def non_ascii_password_message(variable: str) -> str | None:
    """Return the error message if Prefect's server cannot check this password, and so would answer 500."""
    if os.environ.get(variable, "").isascii():
        return None
    return (
        f"The name or password in {variable} has a character that is not ASCII, such as an accented letter, "
        "and the Prefect server cannot check those. Choose one with only ASCII letters, digits and punctuation."
    )


def refusing_foreign_hosts(app: ASGIApp) -> ASGIApp:
    """Refuse requests whose `Host` header is not a loopback name or the public address, to prevent DNS rebinding."""
    public = _host_of(os.environ.get("PREFECT_UI_URL", ""))
    refusal = PlainTextResponse(
        "This server answers only as localhost. Behind a proxy, set PREFECT_UI_URL to the public address.", 400
    )

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "lifespan":
            host = _host_of(f"//{Headers(scope=scope).get('host', '')}")
            if not (host and (is_loopback(host) or host == public)):
                return await refusal(scope, receive, send)
        return await app(scope, receive, send)

    return guarded


def behind_password(app: ASGIApp) -> ASGIApp:
    """Require HTTP Basic authentication with the Prefect server's name and password, if those are set."""
    if not (password := os.environ.get(PASSWORD_VARIABLE) or os.environ.get(CLIENT_PASSWORD_VARIABLE)):
        return app
    expected = b"Basic " + base64.b64encode(password.encode())
    refusal = PlainTextResponse(
        "Give the Prefect server's name and password.", 401, {"WWW-Authenticate": 'Basic realm="loadfc"'}
    )

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        given = dict(scope["headers"]).get(b"authorization", b"")
        await (app if hmac.compare_digest(given, expected) else refusal)(scope, receive, send)

    return guarded


def is_loopback(host: str) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _host_of(url: str) -> str | None:
    try:
        return urlsplit(url).hostname
    except ValueError:
        return None
