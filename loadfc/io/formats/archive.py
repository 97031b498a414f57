"""Unpack zip and gzip archives in memory, within the size limits."""

import gzip
import io
import re
import zipfile
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

from loadfc.errors import InputError
from loadfc.io.errors import NoRowsError, ReadError, naming, printable
from loadfc.io.limits import MAX_FILES, MAX_NESTED_ARCHIVES, MAX_UNPACKED_BYTES, check_limit

_GZIP, _ZIP, _EMPTY_ZIP = b"\x1f\x8b", b"PK\x03\x04", b"PK\x05\x06"
_BOUNDED_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # zipfile cannot limit the output of other methods.
_DAMAGED = "The archive or workbook is damaged or still being written. Export it again."
_UNPACKING_ERRORS = (zipfile.BadZipFile, zlib.error, OSError, EOFError, ValueError, NotImplementedError, OverflowError)
_TIME_IN_NAME = re.compile(  # Unix time, a date with a short or a full year, or a weather model's run
    r"(?<!\d)(?:1\d{9}|[23]\d[01]\d[0-3]\d)(?!\d)|(?:\d\d[-_.]?\d\d[-_.]?)?(?:19|20)\d\d[-_./\\T\d]*[Zz]?|\d\d[Zz]\b"
)


@dataclass(frozen=True)
class File:
    name: str  # A printable name. For a member of an archive, it starts with the archive's name.
    data: bytes
    is_member: bool = False


@dataclass
class _Tally:
    """Running totals over all the archives of one `path`, checked against the limits."""

    size: int = 0
    count: int = 0
    gzip_parts: int = 0

    def add_gzip_parts(self, count: int) -> None:
        """Count gzip members. An empty one unpacks to nothing but still takes time."""
        self.gzip_parts += count
        check_limit(self.gzip_parts, 10 * MAX_FILES, "parts in gzip files")

    def add(self, size: int, count: int) -> None:
        self.size, self.count = self.size + size, self.count + count
        check_limit(self.size, MAX_UNPACKED_BYTES, "bytes once unpacked")
        check_limit(self.count, MAX_FILES, "files in archives")


def unpacked(files: Iterable[tuple[str, bytes]]) -> Iterator[File]:
    """Yield the files, with each archive replaced by its members in order of name."""
    tally = _Tally()
    seen: Counter[str] = Counter()
    for name, data in files:
        for file in _opened(File(name, data), tally, 0):
            seen[file.name] += 1  # Names must be unique, but a zip may hold the same name twice.
            yield file if seen[file.name] == 1 else replace(file, name=f"{file.name} (copy {seen[file.name]})")


def _opened(file: File, tally: _Tally, depth: int) -> Iterator[File]:
    with naming(file.name):
        try:
            members = _members(file, tally)
        except _UNPACKING_ERRORS as error:
            raise error if isinstance(error, InputError) else ReadError(_DAMAGED) from None
        if members is not None:
            check_limit(depth + 1, MAX_NESTED_ARCHIVES, "archives within one another")
    if members is None:
        yield file
    for member in members or []:
        yield from _opened(member, tally, depth + 1)


def _members(file: File, tally: _Tally) -> list[File] | None:
    """Return an archive's members, or None if the file is not an archive. A workbook does not count as one."""
    if file.data.startswith(_GZIP):
        tally.add_gzip_parts(file.data.count(_GZIP + b"\x08"))
        with gzip.GzipFile(fileobj=io.BytesIO(file.data)) as stream:
            data = stream.read(MAX_UNPACKED_BYTES - tally.size + 1)
        tally.add(len(data), 0)
        return [File(file.name, data, file.is_member)]
    if not file.data.startswith((_ZIP, _EMPTY_ZIP)):
        return None
    check_limit(file.data.count(b"PK\x01\x02"), 10 * MAX_FILES, "entries")  # Check before parsing the directory.
    with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
        names = archive.namelist()
        if any(name.startswith("xl/") for name in names) or {"mimetype", "[Content_Types].xml"} & set(names):
            if file.is_member:
                tally.add(sum(entry.file_size for entry in archive.infolist()), 0)
            return None
        entries = sorted(filter(_is_content, archive.infolist()), key=lambda entry: entry.filename)
        tally.add(sum(entry.file_size for entry in entries), len(entries))
        if not entries:
            raise NoRowsError("The archive is empty. Export it again.")
        return [File(f"{file.name}/{printable(entry.filename)}", _read(archive, entry), True) for entry in entries]


def _is_content(entry: zipfile.ZipInfo) -> bool:
    path = PurePosixPath(entry.filename)
    return not (entry.filename.endswith("/") or "__MACOSX" in path.parts or path.name.startswith((".", "~$")))


def _read(archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> bytes:
    if entry.flag_bits & 1:
        raise ReadError("The archive has a password. Unpack it, or save it without one.")
    if entry.compress_type not in _BOUNDED_METHODS:
        raise ReadError("The archive uses a compression method other than Deflate. Unpack it, or zip it again.")
    with archive.open(entry) as stream:
        return stream.read(entry.file_size + 1)


def without_time(file_name: str) -> str:
    """Return what the names of one meter's or one vendor's successive files have in common."""
    return _TIME_IN_NAME.sub("*", file_name)
