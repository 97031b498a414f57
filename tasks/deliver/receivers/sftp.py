"""Delivers to an SFTP server, also with an account that may only create files."""

import posixpath
from contextlib import suppress
from pathlib import Path, PurePosixPath

import asyncssh
from fsspec.asyn import get_loop, sync

from tasks.deliver.receivers.base import RefusedError, UnreachableError, Upload, partial_name
from tasks.settings.deliveries import SftpOptions
from tasks.settings.destinations import Destination
from tasks.settings.keys import Table
from tasks.sources.remote.ssh_connection import HOME, SshLogin, refusal_in

_NOT_ALLOWED = (asyncssh.SFTPPermissionDenied, asyncssh.SFTPOpUnsupported)


class Sftp:
    def __init__(self, to: Destination, options: Table, base: Path) -> None:
        keys = SftpOptions(**options)
        self._login = SshLogin.of(to, keys, base)
        self._upload_only = keys.upload_only
        self._may_rename = not keys.upload_only
        self._connection: asyncssh.SSHClientConnection | None = None
        self._sftp: asyncssh.SFTPClient | None = None

    def check(self) -> None:
        self._login.check()

    def send(self, upload: Upload) -> None:
        sync(get_loop(), self._send, upload, timeout=upload.seconds_left())  # the timeout cancels the upload

    def close(self) -> None:
        if self._connection:
            get_loop().call_soon_threadsafe(self._connection.close)

    async def _send(self, upload: Upload) -> None:
        path = upload.path.removeprefix(HOME)
        try:
            if (sftp := self._sftp) is None:
                self._connection = await self._login.connect(upload.warnings)
                sftp = self._sftp = await self._connection.start_sftp_client()
                self._may_rename = self._may_rename and await _allows_renames(sftp, path)
            if self._may_rename and await _write_and_rename(sftp, path, upload):
                return
            upload.seconds_left()
            await _write(sftp, await _create(sftp, path), path, upload.content)
            self._may_rename = False
        except (OSError, asyncssh.Error) as error:
            if not (cause := refusal_in(error)):
                raise UnreachableError("The connection was lost. Check the server.") from None
            hint = "" if self._upload_only else " If the account may only create files, set options.upload_only = true."
            raise RefusedError(
                f"The server refused the file: {cause}. Check the folder and its permissions.{hint}"
            ) from None
        if not self._upload_only:
            upload.warnings.append(
                "The server does not allow a hidden file to be renamed, so files are written under their final names, "
                "where a reader may find one incomplete. Set options.upload_only = true to accept that."
            )


async def _allows_renames(sftp: asyncssh.SFTPClient, path: str) -> bool:
    """Ask to rename a file that does not exist, since an account that cannot rename a file seldom can delete it."""
    for rename in (sftp.posix_rename, sftp.rename):
        with suppress(asyncssh.SFTPError):
            try:
                await rename(partial_name(path), partial_name(path))
            except _NOT_ALLOWED:
                continue
        return True
    return False


async def _write_and_rename(sftp: asyncssh.SFTPClient, path: str, upload: Upload) -> bool:
    """Return False if the server refuses the hidden name or the rename."""
    partial = partial_name(path, upload.key)  # a retry overwrites what a broken connection left
    try:
        file = await _create(sftp, partial)
    except asyncssh.SFTPError as error:
        await _remove(sftp, partial)  # some servers overwrite nothing
        if isinstance(error, _NOT_ALLOWED):
            return False
        raise
    await _write(sftp, file, partial, upload.content)
    size = None
    with suppress(asyncssh.SFTPError):  # the account may not be allowed to look
        size = (await sftp.stat(partial)).size
    if size not in (None, len(upload.content)):
        await _remove(sftp, partial)
        raise asyncssh.SFTPFailure("the stored file is incomplete")
    upload.seconds_left()
    try:
        await _rename(sftp, partial, path, upload.warnings)
    except asyncssh.SFTPError:
        if not await _remove(sftp, partial):
            upload.warnings.append(_left_behind(partial))
        return False
    return True


async def _create(sftp: asyncssh.SFTPClient, path: str) -> asyncssh.SFTPClientFile:
    try:
        return await sftp.open(path, "wb")
    except (asyncssh.SFTPNoSuchFile, asyncssh.SFTPNoSuchPath):
        for folder in reversed(PurePosixPath(path).parents[:-1]):
            with suppress(asyncssh.SFTPError):  # it exists, or the next `open` reports that it does not
                await sftp.mkdir(folder)
        return await sftp.open(path, "wb")


async def _write(sftp: asyncssh.SFTPClient, file: asyncssh.SFTPClientFile, path: str, content: bytes) -> None:
    """Fill and close the file at `path`, or else try to remove it."""
    try:
        async with file:
            await file.write(content)
    except asyncssh.SFTPError:
        await _remove(sftp, path)
        raise


async def _rename(sftp: asyncssh.SFTPClient, partial: str, path: str, warnings: list[str]) -> None:
    for rename in (sftp.posix_rename, sftp.rename):
        with suppress(asyncssh.SFTPError):
            return await rename(partial, path)
    # Without OpenSSH's extension, a rename cannot overwrite a file. So the old one is absent for a moment.
    await sftp.rename(path, older := partial_name(path))
    try:
        await sftp.rename(partial, path)
    except asyncssh.SFTPError:
        await sftp.rename(older, path)
        raise
    if not await _remove(sftp, older):
        warnings.append(_left_behind(older))
    return None


async def _remove(sftp: asyncssh.SFTPClient, path: str) -> bool:
    """Return whether the file is gone."""
    try:
        await sftp.remove(path)
    except asyncssh.SFTPError as error:
        return isinstance(error, asyncssh.SFTPNoSuchFile)
    return True


def _left_behind(path: str) -> str:
    return (
        f"The server did not let the hidden file {posixpath.basename(path)} be deleted. "
        "With options.upload_only = true, no hidden files are written."
    )
