"""The `file` source: it resolves `path` to each file's name and bytes."""

import glob
import os
import re
from collections import Counter
from collections.abc import Hashable, Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from loadfc.errors import InputError, LoadfcError
from loadfc.io.errors import ReadError, correct_setting, masking, naming
from loadfc.io.limits import MAX_BYTES, MAX_FILES, check_limit
from loadfc.io.reader import ReadResult
from tasks.secrets import expand, redact
from tasks.sources.base import Request, Source
from tasks.sources.files.bookmark import Files, Groups
from tasks.sources.files.remote import check_ssh_login, download
from tasks.sources.files.stations import STATION, files_by_station, read_stations
from tasks.sources.files.tables import TableSource
from tasks.sources.http.client import Client
from tasks.sources.remote.address import S3, SFTP, WEB, Address, SshOptions

_URL = re.compile(r"(?P<scheme>[a-z][a-z0-9+]+)://(?:[^/?#]*@)?(?P<place>[^?#]*)", re.IGNORECASE)
_LARGEST_DOWNLOAD_BYTES = 100_000_000
_OFFICE_LOCK_PREFIX = "~$"


class _PathSource(Source):
    """A separate base class keeps `path` before the reader's options. Stored digests depend on that order."""

    path: str = Field(min_length=1)


class FileSource(TableSource, _PathSource):
    """A path, glob or URL that leads to tables, metering standards' files, or archives of them."""

    source: Literal["file"] = "file"
    options: dict[str, Any] = Field(default_factory=dict, repr=False, exclude=True)  # For s3:// and sftp://.

    def __hash__(self) -> int:
        return hash(self.path)  # The inherited hash fails on the fields that are dictionaries.

    @model_validator(mode="after")
    def _check_address(self) -> Self:
        if not (address := Address.parse(self.path)).starts_in_environment:
            self._check(address)
        return self

    @property
    def pattern(self) -> str:
        """The path as a glob that matches the files of all stations."""
        return re.sub(rf"\*?{re.escape(STATION)}\*?", "*", self.path)

    @property
    def contents_key(self) -> Hashable:
        return self.path, repr(self.options)

    @property
    def location(self) -> str:
        """All the files on a server come from one process, because servers limit simultaneous logins."""
        address = Address.parse(os.path.expandvars(self.path))
        return repr((address.login, address.host, self.options)) if address.scheme in SFTP + S3 else self.path

    @property
    def is_remote(self) -> bool:
        return "://" in os.path.expandvars(self.path)

    def files(self, request: Request, client: Client) -> Files:
        with masking(redact):
            if Address.parse(expand(self.path)).scheme not in SFTP + S3:
                return list(_contents(self.pattern, request.folder, client, request.established))
            self._check(address := Address.parse(self.pattern).resolved())
            seconds, remedy = client.policy.timeout.total_seconds(), correct_setting("path", request.established)
            try:
                return client.retrying(lambda: download(address, self.options, request.folder, seconds, remedy))
            except LoadfcError as error:
                error.args = (redact(f"{address.scheme}://{address.host}{address.path}: {error}"),)
                raise

    def groups(self, files: Files, request: Request) -> Groups:
        if STATION not in self.path:
            return super().groups(files, request)
        if self.is_remote:
            address = Address.parse(self.path).resolved()
            names = f"{address.scheme}://*{expand(address.path)}"
        else:
            names = Path(glob.escape(str(request.folder)), Path(expand(self.path)).expanduser()).as_posix()
        return files_by_station(files, names)

    def parse(self, files: Files, request: Request) -> ReadResult:
        if STATION not in self.path:
            return super().parse(files, request)
        return read_stations(self.groups(files, request), partial(super().parse, request=request))

    def check_login(self, folder: Path) -> None:
        """Raise if an SFTP server's key or `known_hosts` cannot be used. This does not contact the server."""
        if Address.parse(os.path.expandvars(self.path)).scheme in SFTP:
            self._check(address := Address.parse(self.path).resolved())
            check_ssh_login(address, self.options, folder)

    def _check(self, address: Address) -> None:
        if address.scheme in WEB and STATION in self.path:
            message = f"A web server does not list its files, so {STATION} cannot be used. Use a `station` column."
            raise InputError(message, code="bad_path")
        if address.scheme in SFTP + S3:
            address.check()
        elif self.options:
            raise InputError("Only an s3:// or sftp:// path takes options. Remove them.", code="bad_path")
        if address.scheme in SFTP:
            known = SshOptions.model_fields
            if wrong := [key for key, value in self.options.items() if key not in known or not isinstance(value, str)]:
                raise InputError(f"options.{wrong[0]} is not valid. sftp:// takes {', '.join(known)}, each as text.")


def _contents(path: str, folder: Path, client: Client, established: bool) -> Iterator[tuple[str, bytes]]:
    """Yield each file's name (without credentials) and bytes, in order of name. `established` is as in `Request`."""
    target = expand(path)
    if url := _URL.match(target):
        # An unescaped password may contain "/", "?" or "#", and would then be shown as part of the address.
        may_hold_password = "@" in target[url.start("place") :]
        name = "The address in `path`" if may_hold_password else f"{url['scheme']}://{url['place']}"
        with naming(name):
            if url["scheme"].lower() not in ("http", "https"):
                message = "Only http, https, s3 and sftp addresses are read. Set `path` to one, or to a local file."
                raise InputError(message, code="bad_path")
        data = client.read(bytes, target, max_bytes=_LARGEST_DOWNLOAD_BYTES)
        with naming(name):
            check_limit(len(data), MAX_BYTES, "bytes")
        yield name, data
        return
    with naming(str(folder / target)):
        files = matching_files(target, folder, correct_setting("path", established))
        check_limit(sum(file.stat().st_size for file in files), MAX_BYTES, "bytes")
    for file in files:
        with naming(str(file)):
            data = _bytes_of(file)
        yield str(file), data


def matching_files(target: str, folder: Path, remedy: str) -> list[Path]:
    """Return the local files that a path or glob names, in order of name. `remedy` is for one that names none."""
    try:
        pattern = Path(target).expanduser()
        literal = folder / pattern
        if literal.is_dir():
            suffixes = Counter(file.suffix for file in islice(literal.iterdir(), MAX_FILES) if file.is_file())
            if not suffixes:
                raise InputError(f"This is a folder with no files. {remedy}.", code="file_missing")
            usual = Path(target, f"*{suffixes.most_common(1)[0][0]}").as_posix()
            raise InputError(f'This is a folder. Name a file, or several as in path = "{usual}".', code="bad_path")
        names = [str(literal)] if literal.exists() else _glob(str(pattern), folder)
        files = sorted(file for name in names if (file := folder / name).is_file())
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"The path cannot be opened ({_cause(error)}). {remedy}.", code="bad_path") from None
    if not files:
        message = f"There is no such file. {remedy}; a relative path starts from the settings file."
        raise InputError(message, code="file_missing")
    return files


def _glob(pattern: str, folder: Path) -> list[str]:
    found = glob.iglob(pattern, root_dir=folder, recursive=True)  # noqa: PTH207 (Path.glob refuses absolute patterns)
    names = list(islice(found, MAX_FILES + 1))
    check_limit(len(names), MAX_FILES, "matching files")
    return [name for name in names if not Path(name).name.startswith(_OFFICE_LOCK_PREFIX)]


def _bytes_of(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise ReadError(f"The file cannot be read ({_cause(error)}). Check its permissions.") from None


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)
