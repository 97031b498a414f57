"""Access control for the Prefect UI, the live page and the HTTP API."""

import base64
import hmac
import ipaddress
import os
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse, PlainTextResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

LIVE_PATH, API_PATH = "/live", "/v1"
TOKEN_VARIABLE = "LOADFC_API_TOKEN"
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
    refusal = PlainTextResponse(
        "Give the Prefect server's name and password.", 401, {"WWW-Authenticate": 'Basic realm="loadfc"'}
    )
    return _behind(app, _ui_credentials(), refusal)


def behind_password_or_token(app: ASGIApp) -> ASGIApp:
    """Require any one of the `api_credentials`, if there are any."""
    credentials = api_credentials()
    ways = {"basic": "the Prefect server's name and password", "bearer": f"the bearer token in {TOKEN_VARIABLE}"}
    challenges = ", ".join(f'{scheme.title()} realm="loadfc"' for scheme in credentials)
    message = f"Give {', or '.join(map(ways.__getitem__, credentials))}."
    return _behind(app, credentials, JSONResponse({"detail": message}, 401, {"WWW-Authenticate": challenges}))


def api_credentials() -> dict[str, bytes]:
    """Return what opens the HTTP API, by authentication scheme: the UI's password and the token, if they are set."""
    token = os.environ.get(TOKEN_VARIABLE, "").strip()
    return _ui_credentials() | ({"bearer": os.fsencode(token)} if token else {})


def warn_of_lone_token() -> None:
    """A token makes the port look protected, but without a password its holder can also start runs."""
    if list(api_credentials()) == ["bearer"]:
        print(
            f"warning: {TOKEN_VARIABLE} protects only {API_PATH}. All else on that port is open to anyone who can "
            f'reach it. Set {PASSWORD_VARIABLE} to "name:password" before you share the token.',
            flush=True,
        )


def _ui_credentials() -> dict[str, bytes]:
    password = os.environ.get(PASSWORD_VARIABLE) or os.environ.get(CLIENT_PASSWORD_VARIABLE)
    return {"basic": base64.b64encode(password.encode())} if password else {}


def _behind(app: ASGIApp, credentials: dict[str, bytes], refusal: Response) -> ASGIApp:
    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        scheme, _, given = dict(scope["headers"]).get(b"authorization", b"").partition(b" ")
        expected = credentials.get(scheme.decode("latin-1").lower())
        await (app if expected and hmac.compare_digest(given.strip(), expected) else refusal)(scope, receive, send)

    return guarded if credentials else app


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
