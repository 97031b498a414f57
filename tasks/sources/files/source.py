"""The `file` source: it resolves `path` to each file's bytes, parses them, and describes them for `loadfc inspect`."""

import glob
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Literal

import pandas as pd
from pydantic import Field

from loadfc.data.input_kinds import INPUT_KINDS
from loadfc.data.schema import conform
from loadfc.errors import InputError
from loadfc.io.errors import ReadError, correct_setting, masking, naming
from loadfc.io.limits import MAX_BYTES, MAX_FILES, check_limit
from loadfc.io.options import ReadOptions
from loadfc.io.reader import ReadResult, read_series
from loadfc.io.series.summary import describe
from tasks.secrets import expand, redact
from tasks.sources.base import Request, Source
from tasks.sources.files.bookmark import Files
from tasks.sources.http.client import Client

_MAX_NOTES = 20
_URL = re.compile(r"(?P<scheme>[a-z][a-z0-9+]+)://(?:[^/?#]*@)?(?P<place>[^?#]*)", re.IGNORECASE)
_LARGEST_DOWNLOAD_BYTES = 100_000_000
_OFFICE_LOCK_PREFIX = "~$"


class _PathSource(Source):
    """A separate base class keeps `path` before the reader's options. Stored digests depend on that order."""

    source: Literal["file"] = "file"
    path: str = Field(min_length=1)


class FileSource(ReadOptions, _PathSource):
    """A path, glob or URL that leads to tables, metering standards' files, or archives of them."""

    provides = tuple(INPUT_KINDS)
    windowed = False

    def __hash__(self) -> int:
        return hash(self.path)  # The inherited hash fails on the fields that are dictionaries.

    def read(self, request: Request, client: Client) -> pd.DataFrame:
        return self.read_files(self.files(request, client), request).drop(columns="line", errors="ignore")

    def files(self, request: Request, client: Client) -> Files:
        with masking(redact):
            return list(_contents(self.path, request.folder, client, request.established))

    def read_files(self, files: Files, request: Request) -> pd.DataFrame:
        """Parse the files. Each row includes the `file` and `line` that it came from."""
        return _read(self, request, files).rows


def inspect(source: FileSource, request: Request, client: Client) -> list[str]:
    """Read the source and return lines that describe its format, its contents, the assumptions and the warnings."""
    result = _read(source, request, source.files(request, client))
    rows = conform(result.rows, request.series, request.site, source.known_after(request.series))
    with masking(redact):
        summary = describe(rows, request.series, request.timezone)
    lines = [
        *result.notes[:_MAX_NOTES],
        *summary,
        *(f"Assumed: {text}" for text in result.assumptions[:_MAX_NOTES]),
        *(f"Warning: {' '.join(text.splitlines())}" for text in request.warnings),
    ]
    return [redact(line) for line in lines]


def _read(source: FileSource, request: Request, files: Files) -> ReadResult:
    result = read_series(files, request, source, mask=redact)
    request.interpretation.clear()
    request.interpretation.update(result.interpretation)
    for message, code in result.warnings:
        request.warn(message, code)
    return result


def _contents(path: str, folder: Path, client: Client, established: bool) -> Iterator[tuple[str, bytes]]:
    """Yield each file's name (without credentials) and bytes, in order of name. `established` is as in `Request`."""
    target = expand(path)
    if url := _URL.match(target):
        # An unescaped password may contain "/", "?" or "#", and would then be shown as part of the address.
        may_hold_password = "@" in target[url.start("place") :]
        name = "The address in `path`" if may_hold_password else f"{url['scheme']}://{url['place']}"
        with naming(name):
            if url["scheme"].lower() not in ("http", "https"):
                message = "Only http and https addresses are read. Set `path` to one, or to a local file."
                raise InputError(message, code="bad_path")
        data = client.read(bytes, target, max_bytes=_LARGEST_DOWNLOAD_BYTES)
        with naming(name):
            check_limit(len(data), MAX_BYTES, "bytes")
        yield name, data
        return
    with naming(str(folder / target)):
        files = _matches(target, folder, correct_setting("path", established))
    for file in files:
        with naming(str(file)):
            data = _bytes_of(file)
        yield str(file), data


def _matches(target: str, folder: Path, remedy: str) -> list[Path]:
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
        check_limit(sum(file.stat().st_size for file in files), MAX_BYTES, "bytes")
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
