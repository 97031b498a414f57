"""Delivers to an SFTP server with a known host key. fsspec's SFTP is not used, because it takes no known_hosts file."""

import logging
import posixpath
import socket
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

import paramiko

from loadfc.errors import InputError
from tasks.deliver.receivers.base import RefusedError, UnreachableError, Upload, partial_name
from tasks.secrets import expand, protect
from tasks.settings.deliveries import SftpOptions
from tasks.settings.destinations import Destination
from tasks.settings.keys import Table

_LOG_CHANNEL = "loadfc.sftp"


class Sftp:
    def __init__(self, to: Destination, options: Table, base: Path) -> None:
        keys = SftpOptions(**options)
        address = urlsplit(f"//{expand(to.host)}")
        try:
            self._address = (address.hostname or "", address.port or 22)
        except ValueError:
            raise InputError("The port in `to` is not a number up to 65535. Correct it.") from None
        self._user, self._password = to.credentials()
        self._known_hosts = base / Path(expand(keys.known_hosts)).expanduser()
        self._key_file = keys.key_file and base / Path(expand(keys.key_file)).expanduser()
        if self._key_file and not self._key_file.is_file():
            raise InputError(f"There is no key file {self._key_file}. Correct options.key_file.")
        self._passphrase = keys.passphrase and protect(expand(keys.passphrase))
        self._socket: socket.socket | None = None
        self._sftp: paramiko.SFTPClient | None = None
        self._client = paramiko.SSHClient()
        self._client.set_missing_host_key_policy(_RefuseUnknownHost(self._known_hosts))
        self._client.set_log_channel(_LOG_CHANNEL)
        logging.getLogger(_LOG_CHANNEL).setLevel(logging.CRITICAL)  # it prints a traceback for each failure

    def send(self, upload: Upload) -> None:
        sftp = self._sftp = self._sftp or self._connect(upload)
        path = upload.path.removeprefix("/~/")  # relative to the user's home, as in curl
        partial = partial_name(path)
        try:
            with _create(sftp, partial) as file:
                file.write(upload.content)
            if sftp.stat(partial).st_size != len(upload.content):
                raise OSError("the stored file is incomplete")
            upload.seconds_left()
            _rename(sftp, partial, path)
        except (OSError, EOFError, paramiko.SSHException, paramiko.SFTPError) as error:
            if not ((transport := self._client.get_transport()) and transport.is_active()):
                raise UnreachableError("The connection was lost. Check the server.") from None
            with suppress(OSError):
                sftp.remove(partial)
            cause = "".join(filter(str.isprintable, getattr(error, "strerror", None) or str(error)))[:100]
            raise RefusedError(f"The server refused the file: {cause}. Check the folder and its permissions.") from None

    def _connect(self, upload: Upload) -> paramiko.SFTPClient:
        try:
            with suppress(FileNotFoundError):  # then no host is known, which `_RefuseUnknownHost` reports
                self._client.load_system_host_keys(str(self._known_hosts))
        except (OSError, ValueError, paramiko.hostkeys.InvalidHostKey):
            raise InputError(
                f"{self._known_hosts} is not a valid known_hosts file. Check options.known_hosts."
            ) from None
        no_login = not (self._password or self._key_file)  # if so, use the agent and ~/.ssh, as ssh does
        try:
            self._socket = socket.create_connection(self._address, upload.seconds_left())
            self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self._client.connect(
                *self._address,
                username=self._user,
                password=self._password,
                key_filename=str(self._key_file) if self._key_file else None,
                passphrase=self._passphrase,
                sock=self._socket,
                allow_agent=no_login,
                look_for_keys=no_login,
            )
            return self._client.open_sftp()
        except paramiko.BadHostKeyException as error:
            raise UnreachableError(
                f"The host's key, {error.key.fingerprint}, is not the one in {self._known_hosts}, so nothing was "
                "sent. Ask its owner whether it has changed."
            ) from None
        except (OSError, EOFError, paramiko.SSHException) as error:
            transport = self._client.get_transport()
            is_connected = transport and transport.is_active() and transport.initial_kex_done
            if isinstance(error, paramiko.AuthenticationException) or (
                transport and is_connected and not transport.is_authenticated()
            ):
                raise UnreachableError("The login was refused. Check the name, and the password or key.") from None
            raise UnreachableError("The connection failed. Check the address and the server.") from None

    def close(self) -> None:
        if self._socket:
            with suppress(OSError):
                self._socket.shutdown(socket.SHUT_RDWR)  # interrupts any blocked paramiko call
            self._client.close()
            self._socket.close()


class _RefuseUnknownHost(paramiko.MissingHostKeyPolicy):
    def __init__(self, known_hosts: Path) -> None:
        self._known_hosts = known_hosts

    def missing_host_key(self, client: paramiko.SSHClient, hostname: str, key: paramiko.PKey) -> None:
        raise UnreachableError(
            f"The host's key, {key.fingerprint}, is not in {self._known_hosts}, so nothing was sent. Have its owner "
            "confirm it, then add it there with ssh-keyscan."
        )


def _create(sftp: paramiko.SFTPClient, path: str) -> paramiko.SFTPFile:
    try:
        return sftp.open(path, "wb")
    except FileNotFoundError:
        _make_folder(sftp, posixpath.dirname(path))
        return sftp.open(path, "wb")


def _make_folder(sftp: paramiko.SFTPClient, folder: str) -> None:
    try:
        sftp.stat(folder)
    except FileNotFoundError:
        if (parent := posixpath.dirname(folder)) not in ("", folder):
            _make_folder(sftp, parent)
        sftp.mkdir(folder)


def _rename(sftp: paramiko.SFTPClient, partial: str, path: str) -> None:
    try:
        sftp.posix_rename(partial, path)
    except OSError:  # without OpenSSH's extension, a rename cannot overwrite a file
        try:
            sftp.rename(partial, path)
        except OSError:
            _swap(sftp, partial, path)


def _swap(sftp: paramiko.SFTPClient, partial: str, path: str) -> None:
    """Replace a file with two renames. The old file is absent for a moment, and is restored if the second fails."""
    sftp.rename(path, older := partial_name(path))
    try:
        sftp.rename(partial, path)
    except OSError:
        sftp.rename(older, path)
        raise
    sftp.remove(older)
