"""Helpers with which commands print text and write files."""

import sys
from collections.abc import Iterable
from pathlib import Path
from tempfile import TemporaryFile

import pandas as pd

from loadfc.errors import InputError, LoadfcError
from storage.files.atomic import write_whole
from tasks.report.escaping import as_csv_text


def exit_status(errors: Iterable[LoadfcError]) -> int:
    return max((2 if isinstance(error, InputError) else 1 for error in errors), default=0)


def warn(*lines: str) -> None:
    for line in lines:
        print(line, file=sys.stderr)


def say_waiting() -> None:
    print("Waiting for the runs in progress to end.", flush=True)


def text_table(frame: pd.DataFrame) -> str:
    """Format a frame in aligned columns, with text to the left and numbers to the right."""
    columns = []
    for place, name in enumerate(frame.columns):
        column = frame.iloc[:, place]
        cells = [str(name), *(_cell(value) for value in column.tolist())]
        width = max(map(len, cells))
        align = str.rjust if pd.api.types.is_numeric_dtype(column) else str.ljust
        columns.append([align(cell, width) for cell in (cells[0], "-" * width, *cells[1:])])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def csv_text(frame: pd.DataFrame) -> str:
    """Format a frame as CSV, with ISO 8601 times. Text is escaped so that spreadsheets do not read it as a formula."""
    return pd.DataFrame(
        {place: frame.iloc[:, place].map(_csv_cell, na_action="ignore") for place in range(frame.shape[1])}
    ).to_csv(index=False, header=[_csv_cell(name) for name in frame.columns], lineterminator="\n")


def check_writable(path: Path, flag: str = "--out") -> None:
    """Refuse an unusable output path before a long job starts."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give {flag} a file name.")
        if path.is_file() or not path.exists():  # a file is replaced by a rename, so its folder must be writable
            TemporaryFile(dir=next(folder for folder in path.resolve().parents if folder.exists())).close()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Give {flag} another path.") from None


def write_text(path: Path, text: str) -> None:
    if path.exists() and not path.is_file():  # such as /dev/stdout, which a rename would replace
        path.write_text(text, encoding="utf-8")
    else:
        write_whole(path.resolve(), text.encode())


def _cell(value: object) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    if isinstance(value, float):
        return f"{value:.2f}" if abs(value) >= 1 or value == 0 else f"{value:.3g}"
    return "".join(letter if letter.isprintable() else " " for letter in str(value))


def _csv_cell(value: object) -> object:
    if isinstance(value, str):
        return as_csv_text(value)
    return value.isoformat() if hasattr(value, "isoformat") else value
