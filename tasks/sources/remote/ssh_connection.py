"""Opens an SSH connection, with the `known_hosts` files and private keys that OpenSSH accepts."""

import asyncio
import getpass
import logging
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Self
from urllib.parse import urlsplit

import asyncssh

from loadfc.errors import InputError
from tasks.secrets import expand, protect
from tasks.sources.errors import UnreachableError
from tasks.sources.remote.address import Address, SshOptions

HOME = "/~/"  # a path that starts so is relative to the user's home, as in curl
_DISCONNECTED = (asyncssh.SFTPConnectionLost, asyncssh.SFTPNoConnection)
_DEFAULT_PORT = 22
_HOST_KEY_ALGORITHMS = "ssh-ed25519,ecdsa-sha2-nistp*,rsa-sha2-*,ssh-rsa"
# These are offered last, for old servers. asyncssh's own defaults include diffie-hellman-group14-sha1.
_OLD_KEY_EXCHANGES = "+diffie-hellman-group-exchange-sha1"
_OLD_CIPHERS = "+aes256-cbc,aes192-cbc,aes128-cbc,3des-cbc"
_OLD_MACS = "+hmac-sha1-96,hmac-md5,hmac-md5-96"
_DEFAULT_KEY_NAMES = ("id_ed25519", "id_ecdsa", "id_rsa")


class HostKeys(NamedTuple):
    """What a `known_hosts` file says about one host, in the order that asyncssh takes."""

    trusted: list[asyncssh.SSHKey]
    authorities: list[asyncssh.SSHKey]
    revoked: list[asyncssh.SSHKey]


@dataclass(frozen=True)
class SshLogin:
    """The files are read at each use, so a corrected file needs no restart. Every fault is an `UnreachableError`."""

    host: str
    port: int | None
    user: str | None = field(repr=False)
    password: str | None = field(repr=False)
    known_hosts: Path
    key_file: Path | None
    passphrase: str | None = field(repr=False)

    @classmethod
    def of(cls, address: Address, options: SshOptions, folder: Path) -> Self:
        """Read the environment. Relative paths in `options` start from `folder`."""
        parts = urlsplit(f"//{expand(address.host)}")
        try:
            host, port = parts.hostname or "", parts.port
        except ValueError:
            raise InputError(f"The port in `{address.key}` is not a number up to 65535. Correct it.") from None
        return cls(
            host,
            port,
            *address.credentials(),
            known_hosts=folder / Path(expand(options.known_hosts)).expanduser(),
            key_file=folder / Path(expand(options.key_file)).expanduser() if options.key_file else None,
            passphrase=options.passphrase and protect(expand(options.passphrase)),
        )

    def check(self) -> None:
        """Raise if the key or `known_hosts` cannot be used. This does not contact the server."""
        options, known = self._options(self._client_keys()), self._host_keys()
        if not (known.trusted or known.authorities):
            raise UnreachableError(
                f"{self.known_hosts} has no key for this host and port. Add the host's key there with ssh-keyscan, "
                "and have its owner confirm it, or correct options.known_hosts.",
                code="host_key_unknown",
            )
        if set(known.revoked).issuperset(known.trusted + known.authorities):
            raise self._untrusted_host(known, None)
        if not (self.password or options.client_keys or options.agent_path):
            raise UnreachableError(
                "There is no password, no SSH agent and no usable key in ~/.ssh. Set options.key_file.",
                code="key_unusable",
            )

    async def connect(self, warnings: list[str]) -> asyncssh.SSHClientConnection:
        logging.getLogger("asyncssh").setLevel(logging.WARNING)  # its other records name the user
        client_keys, key_error = None, None
        try:  # files are read in threads, because other deliveries share this event loop
            client_keys = await asyncio.to_thread(self._client_keys)
        except UnreachableError as error:
            if not self.password:
                raise
            key_error = error
            warnings.append(f"The password was used instead of the key. {error}")
        options, known = await asyncio.to_thread(lambda: (self._options(client_keys), self._host_keys()))
        client = _Client(self.password)

        async def connect_trusting(keys: HostKeys) -> asyncssh.SSHClientConnection:
            # With "+", the kinds of key that are listed for the host come first.
            algorithms = ("+" if keys.trusted or keys.authorities else "") + _HOST_KEY_ALGORITHMS
            return await asyncssh.connect(
                self.host,
                self.port or _DEFAULT_PORT,
                config=None,
                options=options,
                client_factory=lambda: client,
                known_hosts=keys,
                server_host_key_algs=algorithms,
            )

        try:
            if known.trusted and known.authorities:  # like ssh, try the plain key if the certificate is not accepted
                with suppress(asyncssh.HostKeyNotVerifiable):
                    return await connect_trusting(known)
                return await connect_trusting(known._replace(authorities=[]))
            return await connect_trusting(known)
        except asyncssh.HostKeyNotVerifiable:
            raise self._untrusted_host(known, client.unlisted_key) from None
        except asyncssh.KeyExchangeFailed:
            raise UnreachableError(
                "The server offers only obsolete or unknown algorithms for the key exchange, the cipher or its host "
                "key. `ssh -vv` lists them. Ask its owner to enable current ones.",
                code="no_common_algorithm",
            ) from None
        except asyncssh.ConnectionLost:  # a server with no common algorithm may close before its list has been read
            raise UnreachableError(
                "The server closed the connection before the login. It may offer only obsolete algorithms, or limit "
                "who can connect. `ssh -vv` shows more.",
                code="closed_before_login",
            ) from None
        except asyncssh.PermissionDenied:
            message = "The login was refused. Check the name, and the password or key."
            raise key_error or UnreachableError(message, code="login_refused") from None
        except (OSError, asyncssh.Error):
            message = "The connection failed. Check the address and the server."
            raise UnreachableError(message, code="unreachable") from None

    def _client_keys(self) -> list[asyncssh.SSHKeyPair] | None:
        """None turns keys and the agent off. Like ssh, skip a key in ~/.ssh that cannot be used."""
        passphrase = self.passphrase or self.password
        if self.key_file:
            return _private_keys(self.key_file, passphrase)
        if self.password:
            return None
        keys = []
        for name in _DEFAULT_KEY_NAMES:
            with suppress(UnreachableError, RuntimeError):  # the latter if the user has no home folder
                keys += _private_keys(Path.home() / ".ssh" / name, passphrase)
        return keys

    def _options(self, client_keys: list[asyncssh.SSHKeyPair] | None) -> asyncssh.SSHClientConnectionOptions:
        try:
            local_user = getpass.getuser()
        except (KeyError, OSError):  # a container's user may have no name, and asyncssh always needs one
            local_user = os.environ["LOGNAME"] = "loadfc"
        try:
            return asyncssh.SSHClientConnectionOptions(
                config=None,
                username=self.user or local_user,
                client_keys=client_keys,  # if the list is empty, asyncssh searches ~/.ssh itself
                passphrase=self.passphrase,
                agent_path=None if self.key_file else (),
                preferred_auth="publickey,password,keyboard-interactive",
                kex_algs=_OLD_KEY_EXCHANGES,
                encryption_algs=_OLD_CIPHERS,
                mac_algs=_OLD_MACS,
                gss_host=None,
                x509_trusted_certs=None,
            )
        except (asyncssh.KeyImportError, asyncssh.KeyEncryptionError) as error:
            message = f"A key in ~/.ssh cannot be used: {error}. Name the right one in options.key_file."
            raise UnreachableError(message, code="key_unusable") from None

    def _host_keys(self) -> HostKeys:
        try:
            text = self.known_hosts.read_text(encoding="utf-8-sig", errors="replace")
        except FileNotFoundError:
            text = ""
        except OSError as error:
            message = f"{self.known_hosts} cannot be read: {error.strerror}. Check options.known_hosts and the file."
            raise UnreachableError(message, code="known_hosts_unreadable") from None
        port = None if self.port == _DEFAULT_PORT else self.port
        listed = _parse_known_hosts(text)
        trusted, authorities, revoked, *_ = listed.match(self.host, "", port)
        if port:
            # When no key is listed for the port, asyncssh matches the bare name, and forgets the port's revocations.
            revoked = [*revoked, *listed.match(f"[{self.host}]:{port}", "", None)[2]]
        return HostKeys(list(trusted), list(authorities), list(revoked))

    def _untrusted_host(self, known: HostKeys, unlisted_key: asyncssh.SSHKey | None) -> UnreachableError:
        if unlisted_key is None:
            return UnreachableError(
                f"The host's key is revoked in {self.known_hosts}, or its certificate is expired, is for another name "
                "or has an authority that is not listed there. Ask its owner for the current key.",
                code="host_key_invalid",
            )
        start = f"The host's key, {unlisted_key.get_fingerprint()}, is not"
        if known.trusted:
            return UnreachableError(
                f"{start} the one in {self.known_hosts}, so nothing was sent. Ask its owner whether it has changed.",
                code="host_key_changed",
            )
        return UnreachableError(
            f"{start} in {self.known_hosts}, so nothing was sent. Have its owner confirm it, then add it there with "
            "ssh-keyscan.",
            code="host_key_unknown",
        )


def refusal_in(error: OSError | asyncssh.Error) -> str | None:
    """Return the server's reason for refusing a file, or None if the connection was lost. Raise if it has no SFTP."""
    if isinstance(error, asyncssh.ChannelOpenError):
        raise UnreachableError("The server accepts the login, but not SFTP. Ask its owner.") from None
    if not isinstance(error, asyncssh.SFTPError) or isinstance(error, _DISCONNECTED):
        return None
    return "".join(filter(str.isprintable, error.reason))[:100] or "it gave no reason"


class _Client(asyncssh.SSHClient):
    def __init__(self, password: str | None) -> None:
        self.unlisted_key: asyncssh.SSHKey | None = None
        self._password = password

    def validate_host_public_key(self, host: str, addr: str, port: int, key: asyncssh.SSHKey) -> bool:
        """Refuse a host key that is not listed, and keep it for the error message."""
        self.unlisted_key = key
        return False

    def password_auth_requested(self) -> str | None:
        """Give the password only once, because repeated failures can lock the account."""
        password, self._password = self._password, None
        return password

    def kbdint_auth_requested(self) -> str | None:
        return "" if self._password else None

    def kbdint_challenge_received(
        self, name: str, instructions: str, lang: str, prompts: Sequence[tuple[str, bool]]
    ) -> list[str] | None:
        """Answer a single prompt in any language. asyncssh alone answers only one that has the word "password"."""
        if not prompts:
            return []
        password = self.password_auth_requested() if len(prompts) == 1 else None
        return [password] if password else None


def _parse_known_hosts(text: str) -> asyncssh.SSHKnownHosts:
    """Unlike asyncssh alone, OpenSSH skips a line that it cannot read, ignores case, and allows any comment."""
    listed = asyncssh.SSHKnownHosts()
    for fields in map(str.split, text.split("\n")):
        marker = [fields.pop(0)] if fields and fields[0].startswith("@") else []
        with suppress(ValueError):
            names, kind, key = fields[:3]
            listed.load(" ".join([*marker, names if names.startswith("|") else names.lower(), kind, key]))
    return listed


def _private_keys(path: Path, passphrase: str | None) -> list[asyncssh.SSHKeyPair]:
    """Return the key, with the certificate in `NAME-cert.pub` if there is one. `path` may name either file."""
    try:
        return list(asyncssh.load_keypairs([str(path).removesuffix("-cert.pub")], passphrase))
    except FileNotFoundError:
        message = f"There is no key file {path}. Correct options.key_file."
    except OSError as error:
        message = f"The key file {path} cannot be read: {error.strerror}. Check options.key_file and its permissions."
    except ValueError as error:
        message = (
            f"The key file {path} cannot be used: {error}. It must be a private key in OpenSSH, PKCS#8 or PEM format; "
            "convert a PuTTY key with puttygen. If it is encrypted, check options.passphrase."
        )
    raise UnreachableError(message, code="key_unusable")
