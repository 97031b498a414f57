"""Record where the last read of a source's files ended, so that later runs can parse only the appended rows."""

import zlib
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np
import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of

Files = list[tuple[str, bytes]]  # The name and bytes of each file.
Groups = dict[str, Files]  # By station, if each has its own files. Otherwise there is one group, named "".

# An incremental read parses this much old data again, and it must match what is stored.
_OVERLAP = timedelta(days=2)
_OVERLAP_LINES = 200


@dataclass(frozen=True)
class Bookmark:
    file_count: int
    last_bytes: int  # The size of the last file.
    checksum: int
    # An incremental read starts at this file, and skips its bytes from `cut_from` up to `cut_to`.
    first_file: int = 0
    cut_from: int = 0
    cut_to: int = 0

    def is_start_of(self, files: Files) -> bool:
        """Return True if `files` have only grown since the bookmark: by appended data, or by further files."""
        return len(files) >= self.file_count and _checksum(files[: self.file_count], self.last_bytes) == self.checksum

    def is_all_of(self, files: Files) -> bool:
        """Return True if nothing was appended. Requires `is_start_of(files)`."""
        return len(files) == self.file_count and len(files[-1][1]) == self.last_bytes

    def grown_to(self, files: Files) -> "Bookmark":
        """Return the bookmark of the grown files, with the same starting point. Requires `is_start_of(files)`."""
        added = files[self.file_count :]
        checksum = zlib.crc32(memoryview(files[self.file_count - 1][1])[self.last_bytes :], self.checksum)
        last_bytes = len(files[-1][1])
        return replace(
            self, file_count=len(files), last_bytes=last_bytes, checksum=_checksum(added, last_bytes, checksum)
        )

    def tail(self, files: Files) -> Files | None:
        """Return the newest rows with their header, or None if that would be all the data."""
        name, data = files[self.first_file]
        cut = name, data[: self.cut_from] + data[self.cut_to :]
        return [cut, *files[self.first_file + 1 :]] if self.first_file or self.cut_to else None


@dataclass(frozen=True)
class Bookmarks:
    """A bookmark in each group of files, since they all grow at their own ends. The methods are as in `Bookmark`."""

    each: dict[str, Bookmark]

    @classmethod
    def of(
        cls, groups: Groups, given: pd.DataFrame, rows: pd.DataFrame, series: InputKind, as_of: pd.Timestamp
    ) -> "Bookmarks":
        """Make the bookmarks after a full read. The arguments are as in `_bookmark_of`."""

        def own(frame: pd.DataFrame, station: str) -> pd.DataFrame:
            return frame[frame["station"] == station] if station else frame

        return cls(
            {
                name: _bookmark_of(files, own(given, name), own(rows, name), series, as_of)
                for name, files in groups.items()
            }
        )

    def is_start_of(self, groups: Groups) -> bool:
        return groups.keys() == self.each.keys() and all(self.each[name].is_start_of(groups[name]) for name in groups)

    def is_all_of(self, groups: Groups) -> bool:
        return all(self.each[name].is_all_of(files) for name, files in groups.items())

    def grown_to(self, groups: Groups) -> "Bookmarks":
        return Bookmarks({name: self.each[name].grown_to(files) for name, files in groups.items()})

    def tail(self, groups: Groups) -> Files | None:
        tails = {name: self.each[name].tail(files) for name, files in groups.items()}
        return (
            [file for name, files in groups.items() for file in tails[name] or files] if any(tails.values()) else None
        )


def _bookmark_of(
    files: Files, given: pd.DataFrame, rows: pd.DataFrame, series: InputKind, as_of: pd.Timestamp
) -> Bookmark:
    """Make a bookmark after a full read. `given` has each row's `file` and `line`, and `rows` is `given` conformed.

    The next incremental read covers every row that is not yet available at `as_of`, and the two days before those.
    """
    kind, names = kind_of(series), [name for name, _ in files]
    whole = (len(files), len(files[-1][1]), _checksum(files, len(files[-1][1])))
    if kind.is_list or rows.empty or not {"file", "line"} <= set(given):
        return Bookmark(*whole)
    column = kind.freshness_column if kind.freshness_column in given else kind.time_column
    start = rows[column][rows["available_at"] > min(as_of, rows["available_at"].max()) - _OVERLAP].min()
    wanted = given.loc[~(given[column] < start), ["file", "line"]]
    if wanted.empty or not set(wanted["file"].unique()) <= set(names):  # They are members of an archive.
        return Bookmark(*whole)
    first_file = min(map(names.index, wanted["file"].unique()))
    name, data = files[first_file]
    header_lines = int(given["line"][given["file"] == name].min()) - 1
    cut_lines = int(wanted["line"][wanted["file"] == name].min()) - 1 - _OVERLAP_LINES
    line_starts = np.append(0, np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1)
    if not 0 <= header_lines < cut_lines < len(line_starts) or b"\0" in data:  # Only plain text can be cut.
        return Bookmark(*whole, first_file)
    return Bookmark(*whole, first_file, int(line_starts[header_lines]), int(line_starts[cut_lines]))


def _checksum(files: Files, last_bytes: int, checksum: int = 0) -> int:
    for place, (name, data) in enumerate(files, 1):
        checksum = zlib.crc32(name.encode(errors="replace"), checksum)
        checksum = zlib.crc32(memoryview(data)[: last_bytes if place == len(files) else None], checksum)
    return checksum
