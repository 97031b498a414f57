"""Lists and reads the files on an SFTP server."""

import asyncio
import glob
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import asyncssh

from tasks.secrets import redact
from tasks.sources.errors import SourceError
from tasks.sources.remote.address import Address, SshOptions
from tasks.sources.remote.ssh_connection import HOME, SshLogin, refusal_in

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class SftpServer:
    sftp: asyncssh.SFTPClient

    async def sizes(self, pattern: str) -> dict[str, int]:
        home, pattern = HOME * pattern.startswith(HOME), pattern.removeprefix(HOME)
        sizes = {}
        try:  # an account may be allowed to read a file, but not to list its folder
            if glob.has_magic(pattern):
                found = await self.sftp.glob_sftpname(pattern)
            else:
                found = [asyncssh.SFTPName(pattern, attrs=await self.sftp.stat(pattern))]
        except (asyncssh.SFTPNoSuchFile, asyncssh.SFTPNoSuchPath):
            return {}
        for each in found:
            is_link = each.attrs.type == asyncssh.FILEXFER_TYPE_SYMLINK
            facts = await self.sftp.stat(each.filename) if is_link else each.attrs
            if facts.type != asyncssh.FILEXFER_TYPE_DIRECTORY:
                sizes[f"{home}{each.filename!s}"] = facts.size or 0
        return sizes

    async def read(self, path: str) -> bytes:
        # No `async with`: after a timeout, it would wait for the silent server to close the file.
        file = await self.sftp.open(path.removeprefix(HOME), "rb")
        data: bytes = await file.read()
        await file.close()
        return data


@asynccontextmanager
async def sftp_server(
    address: Address, options: dict[str, Any], folder: Path, seconds: float
) -> AsyncIterator[SftpServer]:
    """Log in within `seconds`. A failure in the body becomes a `SourceError` too."""
    login = SshLogin.of(address, SshOptions(**options), folder)
    warnings: list[str] = []
    connection = await asyncio.wait_for(login.connect(warnings), seconds)
    for warning in warnings:
        _log.warning("%s", redact(warning))
    try:
        yield SftpServer(await asyncio.wait_for(connection.start_sftp_client(), seconds))
    except TimeoutError:
        raise
    except (OSError, asyncssh.Error) as error:
        if refusal := refusal_in(error):
            message = f"The server refused to read it: {refusal}. Check the path and its permissions."
            raise SourceError(message, code="refused") from None
        message = "The connection was lost before the reply was complete. Check the server and the network."
        raise SourceError(message, code="connection_lost") from None
    finally:
        connection.abort()
