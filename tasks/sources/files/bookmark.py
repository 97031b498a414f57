"""Where the last reading of a source's files ended, so that later runs can read only what has been added since."""

import zlib
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of

Files = list[tuple[str, bytes]]  # each one's name and bytes

# So much of what was read is read again, and must come out as it is stored. Chosen by hand.
_OVERLAP = timedelta(days=2)
_OVERLAP_LINES = 200


@dataclass(frozen=True)
class Bookmark:
    file_count: int
    last_bytes: int  # the size of the last file
    checksum: int
    # The part to read again: from this file on, but without its bytes from `cut_from` up to `cut_to`.
    first_file: int = 0
    cut_from: int = 0
    cut_to: int = 0

    def is_start_of(self, files: Files) -> bool:
        """Whether the files have at most grown: at the last one's end, or by further ones."""
        return len(files) >= self.file_count and _checksum(files[: self.file_count], self.last_bytes) == self.checksum

    def is_all_of(self, files: Files) -> bool:
        """For files that it `is_start_of`."""
        return len(files) == self.file_count and len(files[-1][1]) == self.last_bytes

    def grown_to(self, files: Files) -> "Bookmark":
        """For files that it `is_start_of`. The part to read again begins where it did."""
        added = files[self.file_count :]
        checksum = zlib.crc32(memoryview(files[self.file_count - 1][1])[self.last_bytes :], self.checksum)
        last_bytes = len(files[-1][1])
        return replace(
            self, file_count=len(files), last_bytes=last_bytes, checksum=_checksum(added, last_bytes, checksum)
        )

    def tail(self, files: Files) -> Files | None:
        """The newest rows under their header; None if that would be everything."""
        name, data = files[self.first_file]
        cut = name, data[: self.cut_from] + data[self.cut_to :]
        return [cut, *files[self.first_file + 1 :]] if self.first_file or self.cut_to else None


def bookmark_of(
    files: Files, given: pd.DataFrame, rows: pd.DataFrame, series: InputKind, as_of: pd.Timestamp
) -> Bookmark:
    """`given` are the files' rows with their `file` and `line`, and `rows` the same conformed.

    The part to read again has every row that is not yet known at `as_of`, and the last days' before them.
    """
    kind, names = kind_of(series), [name for name, _ in files]
    whole = (len(files), len(files[-1][1]), _checksum(files, len(files[-1][1])))
    if kind.is_list or rows.empty or not {"file", "line"} <= set(given):
        return Bookmark(*whole)
    column = kind.freshness_column if kind.freshness_column in given else kind.time_column
    start = rows[column][rows["available_at"] > min(as_of, rows["available_at"].max()) - _OVERLAP].min()
    wanted = given.loc[~(given[column] < start), ["file", "line"]]
    if wanted.empty or not set(wanted["file"].unique()) <= set(names):  # an archive's members
        return Bookmark(*whole)
    first_file = min(map(names.index, wanted["file"].unique()))
    name, data = files[first_file]
    header_lines = int(given["line"][given["file"] == name].min()) - 1
    cut_lines = int(wanted["line"][wanted["file"] == name].min()) - 1 - _OVERLAP_LINES
    line_starts = np.append(0, np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1)
    if not 0 <= header_lines < cut_lines < len(line_starts) or b"\0" in data:  # only plain text can be cut
        return Bookmark(*whole, first_file)
    return Bookmark(*whole, first_file, int(line_starts[header_lines]), int(line_starts[cut_lines]))


def _checksum(files: Files, last_bytes: int, checksum: int = 0) -> int:
    for place, (name, data) in enumerate(files, 1):
        checksum = zlib.crc32(name.encode(errors="replace"), checksum)
        checksum = zlib.crc32(memoryview(data)[: last_bytes if place == len(files) else None], checksum)
    return checksum
