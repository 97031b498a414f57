"""Downloads the files that an s3:// or sftp:// path names. The result is all of them in full, or an error."""

import asyncio
import posixpath
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any, Protocol

from loadfc.errors import InputError
from loadfc.io.limits import MAX_BYTES, MAX_FILES, check_limit
from tasks.secrets import expand
from tasks.sources.errors import SourceError
from tasks.sources.files.bookmark import Files
from tasks.sources.remote.address import SFTP, Address, SshOptions

_SKIPPED_PREFIXES = (".", "~$")  # hidden files, such as unfinished uploads, and the lock files of office programs
_SLOWEST_BYTES_PER_SECOND = 200_000  # a download's timeout grows with the file's size at this rate
_DOWNLOADS_AT_ONCE = 8


class Server(Protocol):
    async def sizes(self, pattern: str) -> dict[str, int]:
        """Return the size in bytes of each file that the path or glob matches."""

    async def read(self, path: str) -> bytes: ...


def download(address: Address, options: dict[str, Any], folder: Path, timeout_seconds: float, remedy: str) -> Files:
    """Return the name and bytes of each file, in order of name. `remedy` is for a path that matches nothing."""
    pattern = expand(address.path)

    async def read_all() -> Files:
        async with _connected(address, options, folder, timeout_seconds) as server:
            sizes = await asyncio.wait_for(server.sizes(pattern), timeout_seconds)
            paths = sorted(path for path in sizes if not _is_skipped(path, pattern))
            if not paths:
                raise InputError(f"There is no such file. {remedy}; for a folder, add /*.csv.", code="file_missing")
            check_limit(len(paths), MAX_FILES, "matching files")
            check_limit(sum(map(sizes.__getitem__, paths)), MAX_BYTES, "bytes")
            files: Files = []
            for first in range(0, len(paths), _DOWNLOADS_AT_ONCE):
                some = paths[first : first + _DOWNLOADS_AT_ONCE]
                seconds = timeout_seconds + sum(map(sizes.__getitem__, some)) / _SLOWEST_BYTES_PER_SECOND
                contents = await asyncio.wait_for(asyncio.gather(*map(server.read, some)), seconds)
                for path, data in zip(some, contents, strict=True):
                    if len(data) < sizes[path]:
                        message = f"Only {len(data):,} of the {sizes[path]:,} bytes of {path} arrived."
                        raise SourceError(f"{message} Check the server.", code="connection_lost")
                    files.append((f"{address.scheme}://{address.host}{path}", data))
            return files

    try:
        return asyncio.run(read_all())
    except TimeoutError:
        message = "The server timed out. Check it and the network, or raise `timeout` in [fetch]."
        raise SourceError(message, code="timeout") from None


def check_ssh_login(address: Address, options: dict[str, Any], folder: Path) -> None:
    try:
        from tasks.sources.remote.ssh_connection import SshLogin
    except ImportError:
        raise _extra_missing(address) from None
    SshLogin.of(address, SshOptions(**options), folder).check()


def _connected(address: Address, options: dict, folder: Path, seconds: float) -> AbstractAsyncContextManager[Server]:
    try:
        if address.scheme in SFTP:
            from tasks.sources.remote.sftp_server import sftp_server

            return sftp_server(address, options, folder, seconds)
        from tasks.sources.remote.s3_bucket import s3_bucket
    except ImportError:
        raise _extra_missing(address) from None
    return s3_bucket(address, options)


def _extra_missing(address: Address) -> InputError:
    extra = "sftp" if address.scheme in SFTP else "s3"
    message = f"{address.scheme}:// needs the {extra} extra. Install it: pip install 'loadfc[{extra}]'."
    return InputError(message, code="extra_missing")


def _is_skipped(path: str, pattern: str) -> bool:
    name = posixpath.basename(path)
    return name.startswith(_SKIPPED_PREFIXES) and not posixpath.basename(pattern).startswith(_SKIPPED_PREFIXES)
