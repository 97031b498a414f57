"""Decode a reply as CSV, JSON, XML or zip, refusing anything that is too large or too deeply nested."""

import csv
import gzip
import io
import json
import math
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from tasks.sources.errors import SourceError, TransientError
from tasks.sources.http.client import MAX_BYTES

MAX_DEPTH = 20
MAX_MEMBERS = 1_000
_BLANKS = {"", "-", "―", "…", "..."}
_BARE_NAN = re.compile(rb"-?(?:nan|inf)(?=[,\]}])")
_CONTAINERS = (dict, list)
_TOO_DEEP = f"the reply is nested more than {MAX_DEPTH} levels deep"


@contextmanager
def expected_layout() -> Iterator[None]:
    """Decorate a parser so that an unexpected layout raises `SourceError`, not `KeyError` or the like."""
    try:
        yield
    except (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, csv.Error) as error:
        detail = f"no {error}" if isinstance(error, KeyError) else str(error).partition("\n")[0]
        raise SourceError(f"the reply is not laid out as expected ({detail[:120]})") from None


def csv_rows(body: bytes) -> list[list[str]]:
    """Return the cells of a UTF-8 or CP932 file, with full-width letters and brackets converted to ASCII."""
    _check_is_data(body)
    text = _decoded(body)
    lines = unicodedata.normalize("NFKC", text).splitlines()
    rows = [[cell.strip() for cell in row] for row in csv.reader(lines)]
    # Without a Content-Length, HTTP cannot detect a body that stops in the middle of a row.
    if not text.endswith(("\n", "\r")) and len(rows) > 1 and any(rows[-1]) and len(rows[-1]) < len(rows[-2]):
        raise TransientError("the reply was cut off")
    return rows


def column(header: list[str], name: str) -> int:
    if name not in header:
        raise SourceError(f"the reply has no column {name}", code="missing_column")
    return header.index(name)


def number(value: object) -> float:
    """Convert a number or a text to a float. A blank gives NaN."""
    if value is None or (isinstance(value, str) and value in _BLANKS):
        return math.nan
    result = float(str(value).replace(",", ""))
    return result if math.isfinite(result) else math.nan


def json_document(body: bytes, max_bytes: int = MAX_BYTES) -> Any:
    _check_is_data(body, max_bytes)
    try:
        document = json.loads(_BARE_NAN.sub(b"null", body))
    except RecursionError:
        raise SourceError(_TOO_DEEP) from None
    except ValueError:
        raise TransientError("the reply is cut off or is not JSON") from None
    level = [document] if type(document) in _CONTAINERS else []
    for _ in range(MAX_DEPTH):
        children = (node.values() if isinstance(node, dict) else node for node in level)
        level = [child for siblings in children for child in siblings if type(child) in _CONTAINERS]
    if level:
        raise SourceError(_TOO_DEEP)
    return document


def xml_document(body: bytes) -> Element:
    """Return the root element, with namespaces removed from all tags."""
    _check_is_data(body)
    depth = 0
    try:
        for event, element in iterparse(io.BytesIO(body), ("start", "end"), forbid_dtd=True):
            depth += 1 if event == "start" else -1
            if depth > MAX_DEPTH:
                raise SourceError(_TOO_DEEP)
            element.tag = element.tag.rpartition("}")[2]
    except DefusedXmlException:
        raise SourceError("the reply declares a DTD or entities, which data never needs") from None
    except ParseError:
        raise TransientError("the reply is cut off or is not XML") from None
    return element


def zip_members(body: bytes, name_pattern: str) -> list[bytes]:
    """Return the members whose base names match the pattern, in order of name."""
    _check_is_data(body)
    try:
        with zipfile.ZipFile(io.BytesIO(body)) as archive:
            members = archive.infolist()
            if len(members) > MAX_MEMBERS or sum(member.file_size for member in members) > MAX_BYTES:
                raise SourceError(f"the zip holds more than {MAX_MEMBERS} files or {MAX_BYTES / 1e6:g} MB")
            wanted = [member for member in members if re.search(f"(?:^|/){name_pattern}$", member.filename)]
            return [_unpacked(archive, member) for member in sorted(wanted, key=lambda member: member.filename)]
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError):
        raise TransientError("the reply is cut off or is not a readable zip") from None


def gunzipped(body: bytes) -> bytes:
    """Return the content of a `.gz` file, which HTTP may already have decompressed."""
    if body.startswith(b"\x1f\x8b"):
        try:
            body = gzip.GzipFile(fileobj=io.BytesIO(body)).read(MAX_BYTES + 1)
        except (OSError, EOFError, zlib.error):
            raise TransientError("the reply is cut off or is not a readable gzip") from None
    _check_is_data(body)
    return body


def _decoded(body: bytes) -> str:
    for encoding in ("utf-8-sig", "cp932"):
        with suppress(UnicodeDecodeError):
            return body.decode(encoding)
    raise TransientError("the reply is cut off or is not text")


def _unpacked(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    # zipfile limits its output to the declared size only for these methods, and only when `read` is given a size.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise SourceError("the zip uses an unsupported compression method")
    with archive.open(member) as content:
        return content.read(member.file_size)


def _check_is_data(body: bytes, max_bytes: int = MAX_BYTES) -> None:
    if len(body) > max_bytes:
        raise SourceError(f"the reply is larger than the limit of {max_bytes / 1e6:g} MB", code="over_limit")
    if not body.strip():
        raise TransientError("the reply is empty")
    if re.search(rb"<!doctype html|<html|<head|<body", body[:500], re.IGNORECASE):
        raise SourceError("the reply is a web page, not data")
