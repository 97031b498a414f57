"""A delivery's `to`: a path or URL with `{site}` and `{date}` fields, and `${NAME}` environment variables."""

import re
from dataclasses import dataclass
from datetime import date
from importlib.util import find_spec
from pathlib import PurePosixPath
from urllib.parse import quote

from loadfc.errors import InputError
from tasks.secrets import expand
from tasks.sources.remote.address import S3, SFTP, VARIABLE, WEB, Address

FORMATS = (".csv", ".xlsx", ".json", ".parquet")
# Older releases' extra installed paramiko. After an upgrade without the extra, only that delivery may fail.
_EXTRAS = {SFTP: (("asyncssh", "paramiko"), "sftp"), S3: (("s3fs",), "s3")}
_FIELD = re.compile(r"\$\{\w+\}|\{site\}|\{date\}")
_UNSAFE = re.compile(r"[^\w .,&()+=-]|^[ .-]|[ .]$")  # These are unsafe in a file name on some system.
# This matches a malformed URL: a scheme or host before a colon (one letter is a drive), user@host, or a login.
_MEANT_AS_URL = re.compile(r"^[^/\\]{2,}:|^[^/\\]*@[^/\\]*/|:[^/\\]*@")


@dataclass(frozen=True)
class Destination(Address):
    """The parts of `to`."""

    key = "to"

    def has(self, name: str) -> bool:
        return f"{{{name}}}" in _FIELD.findall(self.path)

    @property
    def suffix(self) -> str:
        return ".json" if self.scheme in WEB else PurePosixPath(self.path).suffix.lower()

    @property
    def server(self) -> str:
        """The host, with the user name if the path starts in that user's home directory."""
        in_home = self.scheme in SFTP and self.path.startswith("/~/")
        return f"{self.login.partition(':')[0]}@{self.host}" if in_home else self.host

    def check(self) -> None:
        """Raise for any mistake that can be detected without the environment or the network."""
        if re.search("[{}]", _FIELD.sub("", self.path)):
            raise InputError("`to` has braces that are not {site}, {date} or ${NAME}. Correct them.")
        if re.search("[{}]", VARIABLE.sub("", self.host)):
            raise InputError("`to` has {site} or {date} in its host or bucket. Put them in the path.")
        if self.starts_in_environment:
            return
        if not self.scheme and _MEANT_AS_URL.search(self.path):
            raise InputError(
                "`to` looks like a remote address, but there is no URL scheme such as sftp://. "
                "Write it like sftp://user@host/in/bid.csv, or start a local path with ./."
            )
        if re.search(r"\$[A-Za-z_]", self.host + self.path) and self.scheme not in WEB:
            raise InputError("`to` has a $ without braces. Write a variable as ${NAME}.")
        super().check()
        if self.suffix not in FORMATS:
            raise InputError(f"`to` must end in {', '.join(FORMATS)}, or be a web address. Give the file's name.")
        if self.scheme and self.scheme not in WEB:
            _check_installed(self.scheme)

    def filled(self, site: str | None, day: date | None, *, expanded: bool = False) -> str:
        """Fill in the fields that are given, in a single pass so that a site's name is never read as a field."""

        def value(found: re.Match[str]) -> str:
            if found[0] == "{site}" and site is not None:
                return _url_segment(site) if self.scheme in WEB else file_name(site)
            if found[0] == "{date}" and day is not None:
                return day.isoformat()
            return expand(found[0]) if expanded else found[0]

        return _FIELD.sub(value, self.path)

    def shown(self, site: str | None = None, day: date | None = None) -> str:
        """Return the destination for display, without a login, a query or any value from the environment."""
        path = self.filled(site, day)
        if self.scheme in WEB or self.starts_in_environment:
            path = path.partition("?")[0]
        return f"{self.scheme}://{self.host}{path}" if self.scheme else path


def file_name(site: str) -> str:
    """Turn a site's name into a safe and unique file name, by percent-encoding unsafe characters."""
    return _UNSAFE.sub(lambda odd: "".join(f"%{byte:02X}" for byte in odd[0].encode()), site)


def _url_segment(site: str) -> str:
    # Clients and servers read "%2E%2E" as "..", so a name that has only dots is encoded twice.
    return quote(site if site.strip(".") else file_name(site), safe="")


def _check_installed(scheme: str) -> None:
    for schemes, (modules, extra) in _EXTRAS.items():
        if scheme in schemes:
            if not any(map(find_spec, modules)):
                raise InputError(f"{scheme}:// needs the {extra} extra. Install it: pip install 'loadfc[{extra}]'.")
            return
    import fsspec

    try:
        fsspec.get_filesystem_class(scheme)
    except ValueError:
        raise InputError(f"{scheme}:// is not known. Use a path, sftp://, s3://, https:// or an fsspec URL.") from None
    except ImportError as error:
        raise InputError(f"{scheme}:// needs another package. {str(error).rstrip('.')}.") from None
