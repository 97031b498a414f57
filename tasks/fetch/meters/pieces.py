"""Yields the pieces of a file or a query of `[meters]` or `[contracts]`, without those that were read before."""

import hashlib
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import IO, TypeVar

from loadfc.io.errors import ReadError, correct_setting, naming
from loadfc.io.formats.pieces import Piece, file_pieces, typed_pieces
from loadfc.io.limits import MAX_METER_TEXT_BYTES, check_limit
from tasks.fetch.meters.progress import FileMark, Progress, QueryMark
from tasks.fetch.meters.query_window import QueryWindow
from tasks.run.context import SiteRun
from tasks.secrets import expand
from tasks.settings.settings import FileOrQuery
from tasks.sources.files.source import FileSource, matching_files
from tasks.sources.sql.connection import connect
from tasks.sources.sql.source import SqlSource

Result = TypeVar("Result")
_QUERY_NAME = "The query's result"


@dataclass
class Pieces:
    run: SiteRun
    source: FileOrQuery
    earlier: Progress = field(default_factory=Progress)  # what need not be read again, if it is unchanged
    look_back: timedelta | None = None  # for a query without `updated_at`; None if it will not be continued
    # These two are complete once every piece has been taken.
    marks: list[FileMark] = field(default_factory=list)
    query_mark: QueryMark | None = None
    is_partial: bool = False  # whether anything was left out

    def __iter__(self) -> Iterator[tuple[Piece, bool]]:
        """Yield each piece, and whether it is new. An old one is yielded if later ones need its header."""
        return self._of_files(self.source) if isinstance(self.source, FileSource) else self._of_query(self.source)

    def _of_files(self, source: FileSource) -> Iterator[tuple[Piece, bool]]:
        """Everything after the first change is read, because a later row takes precedence over an earlier one."""
        earlier, is_old = {mark.name: mark for mark in self.earlier.files}, True
        for name, stamp, open_file in _files(self.run, source):
            before, mark = earlier.get(name, FileMark(name=name, stamp="")), FileMark(name=name, stamp=stamp)
            if is_old and before.stamp == stamp:
                self.marks.append(before)
                self.is_partial = True
                continue
            self.marks.append(mark)
            with open_file() as stream:
                for number, piece in enumerate(file_pieces(name, stream, source)):
                    if isinstance(piece.content, bytes):
                        mark.digests.append(_digest(piece.content))
                    is_old = (
                        is_old
                        and number < len(mark.digests)
                        and mark.digests[-1] in before.digests[number : number + 1]
                    )
                    self.is_partial |= is_old
                    if not (is_old and piece.lines_before):
                        yield piece, not is_old

    def _of_query(self, source: SqlSource) -> Iterator[tuple[Piece, bool]]:
        run, before = self.run, self.earlier.query
        with connect(source.url, run.folder, run.client.policy) as database:
            now = min(run.now(), run.started_at).tz_convert("UTC")
            window = QueryWindow.of(database, source, self.look_back, now) if self.look_back else None
            since = None
            if window and before and before.column == window.column:
                since = window.changes_since(before, database, source)
            self.is_partial = since is not None
            for piece in typed_pieces(_QUERY_NAME, database.batches(source.query, source.site, since)):
                if window and not since:
                    window.count_rows(piece.content)
                yield piece, True
        self.query_mark = window.mark() if window else None


def with_retries(run: SiteRun, source: FileOrQuery, read: Callable[[], Result]) -> Result:
    """Start a query again if its connection is lost. A download has retries of its own."""
    return read() if isinstance(source, FileSource) else run.client.retrying(read)


def timed_out(table: str, seconds: float) -> str:
    return (
        f"[{table}] could not be read within {seconds:.0f} s, which is as long as the run could wait. "
        "The next run tries again. Check the source or set issue_time earlier."
    )


def _files(run: SiteRun, source: FileSource) -> list[tuple[str, str, Callable[[], IO[bytes]]]]:
    """Return each file's name, a text that changes whenever the file does, and a function that opens it."""
    if source.is_remote:
        today = run.now().date()
        files = source.files(run.repeat_request("load", today, today), run.client)
        return [(name, _digest(data), partial(io.BytesIO, data)) for name, data in files]
    target = expand(source.path)
    with naming(str(run.folder / target)):
        statuses = {path: path.stat() for path in matching_files(target, run.folder, correct_setting("path", False))}
        check_limit(sum(status.st_size for status in statuses.values()), MAX_METER_TEXT_BYTES, "bytes")
    return [
        (str(path), f"{status.st_size} {status.st_mtime_ns} {status.st_ctime_ns}", partial(_opened, path))
        for path, status in statuses.items()
    ]


def _opened(path: Path) -> IO[bytes]:
    with naming(str(path)):
        try:
            return path.open("rb")
        except OSError as error:
            raise ReadError(f"The file cannot be read ({error.strerror}). Check its permissions.") from None


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
