"""Retries the requests that Prefect's server refuses because its SQLite database is busy.

SQLite fails a transaction at once if another one writes between its read and its write, and the server then answers
503. Prefect's Python client retries such a request, but its UI does not, so a form could be refused at random.
"""

import asyncio
import time
from http import HTTPStatus

from starlette.types import ASGIApp, Message, Receive, Scope, Send

_PAUSE_SECONDS = 0.1


def retrying_when_busy(app: ASGIApp, seconds: float = 10.0) -> ASGIApp:
    """Repeat a request other than GET while its answer is 503, for at most this long."""

    async def retrying(scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or scope["method"] == "GET":
            await app(scope, receive, send)
            return
        received: list[Message] = []
        deadline = time.monotonic() + seconds

        async def is_answered() -> bool:
            unread, is_busy = list(received), False

            async def receive_again() -> Message:
                if unread:
                    return unread.pop(0)
                received.append(await receive())
                return received[-1]

            async def send_unless_busy(message: Message) -> None:
                nonlocal is_busy
                is_busy |= message.get("status") == HTTPStatus.SERVICE_UNAVAILABLE and time.monotonic() < deadline
                if not is_busy:
                    await send(message)

            try:
                await app(dict(scope), receive_again, send_unless_busy)
            except Exception:  # Starlette raises the error again after it has sent the answer
                if not is_busy:
                    raise
            return not is_busy

        while not await is_answered():
            await asyncio.sleep(_PAUSE_SECONDS)

    return retrying
