"""The live page's routes. All URLs are relative, so any prefix works. The caller adds access control."""

import asyncio
import json
import time
from importlib.resources import files
from pathlib import Path

from starlette.applications import Starlette
from starlette.requests import Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Route

from deployments.pages.live.reader import NoChartError, Reader

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src blob: data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}
_OWN = files("deployments.pages.live") / "static"
_FILES = {
    "/": (_OWN / "index.html", "text/html"),
    "/live.js": (_OWN / "live.js", "text/javascript"),
    "/live.css": (_OWN / "live.css", "text/css"),
    "/page.css": (files("deployments.pages") / "templates" / "page.css", "text/css"),
}


def live_app(config: Path, sites: list[str] | None, ui_url: str | None = None) -> Starlette:
    """Return the application for the named sites, or for all. Nothing is read until the page is opened.

    `ui_url` is the address of the Prefect UI, which may be relative to the page.
    """
    reader = Reader(config.absolute(), sites)

    async def state(request: Request) -> Response:
        """Answer from memory, without waiting. The board is left out if the page already has this version."""
        snapshot = reader.newest()
        board = snapshot.board if snapshot.version != request.query_params.get("have") else "null"
        age_seconds = time.monotonic() - snapshot.read_at if snapshot.read_at else None
        head = {"now": time.time(), "age_seconds": age_seconds, "version": snapshot.version, "fault": snapshot.fault}
        head["ui_url"] = ui_url
        return Response(f'{json.dumps(head)[:-1]}, "board": {board}}}', headers=_HEADERS, media_type="application/json")

    async def chart(request: Request) -> Response:
        try:
            png = await asyncio.wrap_future(reader.chart(request.query_params.get("site", "")))
        except NoChartError as error:
            return PlainTextResponse(str(error), 404, _HEADERS)
        return Response(png, headers=_HEADERS, media_type="image/png")

    app = Starlette(routes=[*map(_file_route, _FILES), Route("/state.json", state), Route("/chart.png", chart)])
    app.state.reader = reader
    return app


def _file_route(path: str) -> Route:
    file, media_type = _FILES[path]
    content = file.read_bytes()

    async def send(request: Request) -> Response:
        return Response(content, headers=_HEADERS, media_type=media_type)

    return Route(path, send)
