"""Detect a file's text encoding and decode it."""

import codecs
import re
from collections.abc import Collection
from contextlib import suppress

from loadfc.io.errors import Fix, Question, ReadError, quoted

_MARKS = {  # The little-endian mark of UTF-32 begins with that of UTF-16, so it is tested first.
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
    codecs.BOM_UTF8: "UTF-8",
}
_OTHER_ENCODINGS = ("cp1250", "cp1251", "cp949", "gb18030", "big5", "cp932", "cp850", "cp1253", "cp1254", "cp1257")
_MAX_FIXES = 5
_SAMPLE_BYTES = 65_536
# In CP932, kana and common kanji start with bytes that are rare punctuation in Windows-1252, and seldom adjacent.
_JAPANESE = re.compile(rb"(?:[\x81-\x98][\x40-\xfc]){2}|[\x81-\x98][\x80-\xfc]")

# Symbols inside words, three accented letters in a row, or the letters of two scripts side by side.
_GARBLED = re.compile(
    r"[¡-¬®¯±³´¶-¹¼-¿ˇ˘˛˝─-▟][^\W\d]|[^\W\d][¡-¬¯±´¶¸¹¼-¿ˇ˘˛˝─-▟]|[¡-ſ]{3}|[ђ-џ][Ѐ-Я]|[A-Za-z][Ͱ-ӿ]|[а-я][Ѐ-Я]|[\uff61-\uff9f]"
)


def decode(data: bytes, encoding: str | None) -> tuple[str, str]:
    """Return the text with Unix line endings, and the name of its encoding."""
    fault = 0
    for name in [encoding] if encoding else likely_encodings(data[:_SAMPLE_BYTES]):
        try:
            # The incremental decoder tolerates a last character that is still being written.
            text = codecs.getincrementaldecoder(name)().decode(data)
        except ValueError as error:
            fault = getattr(error, "start", 0)
        else:
            return _plain(text), name
    raise Question(
        f"This is not {name} text.",
        encoding_fixes(data),
        "Or save the file as UTF-8, or name its `encoding`.",
        line=data.count(b"\n", 0, fault) + 1,
        code="unreadable_file",
    )


def encoding_fixes(data: bytes, wanted_names: Collection[str] = ()) -> list[Fix]:
    """Suggest encodings, each with a word as it reads it. Those that give one of `wanted_names` come first."""
    fixes: dict[str, tuple[bool, bool, Fix]] = {}
    for name in (*likely_encodings(data[:_SAMPLE_BYTES]), *_OTHER_ENCODINGS):
        with suppress(ValueError):
            text = codecs.getincrementaldecoder(name)().decode(data[:_SAMPLE_BYTES])
            if word := re.search(r"[A-Za-z]{0,20}[^\0-\x7f\ufeff]+\w*", text):
                fix = Fix({"encoding": name}, f"if the file says {quoted(word[0])}")
                is_unwanted = not any(wanted in text for wanted in wanted_names)
                fixes.setdefault(word[0], (is_unwanted, is_garbled(text), fix))
    return [fix for *_, fix in sorted(fixes.values(), key=lambda each: each[:2])[:_MAX_FIXES]]


def is_garbled(text: str) -> bool:
    """Return True if the text looks as if it was decoded in the wrong encoding."""
    return bool(_GARBLED.search(text[:_SAMPLE_BYTES]))


def likely_encodings(sample: bytes) -> list[str]:
    for mark, name in _MARKS.items():
        if sample.startswith(mark):
            return [name]
    opening = sample[:200]
    for name, high_bytes in (("UTF-16-LE", opening[1::2]), ("UTF-16-BE", opening[::2])):
        if high_bytes.count(0) > len(high_bytes) / 2:
            return [name]
    if not sample.isascii() and _JAPANESE.search(sample):
        return ["UTF-8", "CP932", "Windows-1252"]
    return ["UTF-8", "Windows-1252"]


def _plain(text: str) -> str:
    text = text.replace("\ufeff", "").rstrip("\0\x1a")
    if "\0" in text:
        raise ReadError("This is not text, a workbook or Parquet, or it is damaged. Export it again as CSV.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
