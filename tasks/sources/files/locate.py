"""Resolve the `path` setting to the bytes of each file."""

import glob
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from loadfc.errors import InputError
from loadfc.io.errors import ReadError, correct_setting, naming
from loadfc.io.limits import MAX_BYTES, MAX_FILES, check_limit
from tasks.secrets import expand
from tasks.sources.http.client import Client

_URL = re.compile(r"(?P<scheme>[a-z][a-z0-9+]+)://(?:[^/?#]*@)?(?P<place>[^?#]*)", re.IGNORECASE)
_LARGEST_DOWNLOAD_BYTES = 100_000_000
_OFFICE_LOCK_PREFIX = "~$"


def contents(path: str, folder: Path, client: Client, established: bool) -> Iterator[tuple[str, bytes]]:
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
            data = _read(file)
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


def _read(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise ReadError(f"The file cannot be read ({_cause(error)}). Check its permissions.") from None


def _cause(error: Exception) -> str:
    return str(getattr(error, "strerror", None) or error)
