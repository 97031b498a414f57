"""The web server's process. It uses a socket that its parent opened, and stops when the parent ends."""

import os
import socket
import sys
import threading
import time
from pathlib import Path

import uvicorn
from starlette.applications import Starlette
from starlette.responses import RedirectResponse
from starlette.routing import Mount, Route
from starlette.types import ASGIApp, Receive, Scope, Send

from deployments.service.prefect_server.access import (
    API_PATH,
    LIVE_PATH,
    api_credentials,
    behind_password,
    behind_password_or_token,
    is_loopback,
    refusing_foreign_hosts,
)
from deployments.service.prefect_server.retrying import retrying_when_busy

_GRACE_SECONDS = 15


def main(descriptor: str, prefect: str, config: str | None = None, *sites: str) -> None:
    """Serve on the socket with this file descriptor. With a `config`, also serve the live page and the HTTP API.

    `prefect` is "persistent", "temporary" (a Prefect server with no UI and no scheduler) or "none".
    """
    listener = socket.socket(fileno=int(descriptor))
    app = retrying_when_busy(_app(prefect, config, list(sites) or None))
    if config:
        app = _with_api(app, Path(config), list(sites) or None)
    if is_loopback(listener.getsockname()[0]):
        app = refusing_foreign_hosts(app)
    server = uvicorn.Server(uvicorn.Config(app, log_level="warning", timeout_graceful_shutdown=2))

    def stop_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        server.should_exit = True
        time.sleep(_GRACE_SECONDS)
        os._exit(1)

    threading.Thread(target=stop_with_parent, daemon=True).start()
    server.run(sockets=[listener])
    os._exit(0)  # its database is closed, and unloading Prefect would keep the parent waiting for seconds


def _app(prefect: str, config: str | None, sites: list[str] | None) -> ASGIApp:
    """Build the application that `prefect server start` runs. That command is not used, as it cannot check `Host`."""
    app = Starlette()
    if prefect != "none":
        from prefect.server.api.server import create_app

        app = create_app(ephemeral=prefect == "temporary", final=True)
    if config:
        from deployments.pages.live.app import live_app

        ui_url = os.environ.get("PREFECT_UI_URL", "").rstrip("/") if prefect == "none" else ".."
        # These routes must come before the UI, which matches every path.
        page = Mount(LIVE_PATH, behind_password(live_app(Path(config), sites, ui_url)))
        app.routes[:0] = [Route(LIVE_PATH, RedirectResponse(f"{LIVE_PATH[1:]}/")), page]
    return app


def _with_api(app: ASGIApp, config: Path, sites: list[str] | None) -> ASGIApp:
    """The API's requests bypass Prefect's middleware, where waiting ones would fill the 100 places that runs need."""
    from deployments.api.app import api_app

    api = behind_password_or_token(api_app(config, sites, list(api_credentials())))

    async def either(scope: Scope, receive: Receive, send: Send) -> None:
        is_for_api = scope["type"] == "http" and f"{scope['path']}/".startswith(f"{API_PATH}/")
        await (api if is_for_api else app)(scope, receive, send)

    return either


if __name__ == "__main__":
    main(*sys.argv[1:])
