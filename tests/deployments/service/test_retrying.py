"""A request that finds Prefect's database busy. `forms.py` has the same with a real server and a browser."""

import asyncio

import httpx
import pytest
from starlette.applications import Starlette
from starlette.responses import Response
from starlette.routing import Route

from deployments.service.prefect_server.retrying import retrying_when_busy


@pytest.mark.parametrize(
    ("method", "status", "seconds", "answer", "attempts"),
    [("POST", 503, 60, 201, 3), ("POST", 503, 0, 503, 1), ("POST", 500, 60, 500, 1), ("GET", 503, 60, 503, 1)],
)
def test_only_a_busy_write_is_repeated_and_only_for_a_while(method, status, seconds, answer, attempts):
    bodies = []

    async def fails_twice(request):
        bodies.append(await request.body())
        if len(bodies) <= 2:
            raise RuntimeError
        return Response(status_code=201)

    async def parts():
        yield b"first, "
        yield b"second"

    routes = [Route("/", fails_twice, methods=["GET", "POST"])]
    app = Starlette(routes=routes, exception_handlers={Exception: lambda *_: Response(status_code=status)})
    transport = httpx.ASGITransport(retrying_when_busy(app, seconds), raise_app_exceptions=False)
    reply = asyncio.run(httpx.AsyncClient(transport=transport).request(method, "http://localhost/", content=parts()))
    assert (reply.status_code, bodies) == (answer, [b"first, second"] * attempts)


def test_an_error_that_is_not_retried_still_reaches_the_server_which_logs_it():
    async def fails(request):
        raise RuntimeError("a bug")

    transport = httpx.ASGITransport(retrying_when_busy(Starlette(routes=[Route("/", fails, methods=["POST"])])))
    with pytest.raises(RuntimeError, match="a bug"):
        asyncio.run(httpx.AsyncClient(transport=transport).post("http://localhost/"))
