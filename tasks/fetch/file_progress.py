"""How much of an input file is already stored, so that a run can parse only the rows that were appended since."""

import hashlib
import json
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path

import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from storage.files.atomic import explained_write, write_whole
from storage.files.layout import slug
from storage.records.inputs import count_versions
from storage.records.withdrawals import Spans
from tasks.run.context import SiteRun
from tasks.sources.files.bookmark import Bookmark, Bookmarks

_NEVER = pd.Timestamp("2200-01-01", tz="UTC")
_TIMES = ("parsed_at", "stored_until", "counted_at", "next_due", "last_due")
# Some checks need the whole file, and the part that is parsed incrementally grows until the next full parse.
_FULL_PARSE_EVERY = timedelta(days=7)


@dataclass(frozen=True)
class FileProgress:
    bookmark: Bookmarks
    warnings: list[str]  # from the last full parse
    warning_codes: list[str]
    parsed_at: pd.Timestamp  # the run's time at the last full parse
    stored_until: pd.Timestamp  # the full parse stored every row that was available by this time
    key: str = ""  # see `_key`; set when the progress of a full parse is saved
    counted_at: pd.Timestamp = _NEVER  # on the real clock
    version_count: int | None = None  # how many rows were in the store at `counted_at`
    next_due: pd.Timestamp = _NEVER  # when the first row that is not yet stored becomes available
    last_due: pd.Timestamp = _NEVER  # when the file's last row becomes available

    def can_skip_full_parse(self, run: SiteRun, series: InputKind) -> bool:
        """Return True if parsing only the appended rows is enough for a run that uses the whole history."""
        if self.warnings or self.version_count is None or run.now() - self.parsed_at >= _FULL_PARSE_EVERY:
            return False
        return count_versions(run.store, series, self.counted_at) == self.version_count  # no stored file was lost

    def after_reading(self, series: InputKind, rows: pd.DataFrame, spans: Spans, now: pd.Timestamp) -> "FileProgress":
        """Return the progress after `rows`, which reach the end of the file, were stored as far as known `now`."""
        progress = self
        if len(rows):
            dues = rows["available_at"].array
            last_due = dues.max()
            progress = replace(self, next_due=dues[dues > now].min() if last_due > now else _NEVER, last_due=last_due)
        # The reader drops zeros that fill future rows, and they count as readings once their time has passed.
        if series == "load" and (
            rows.empty or max(span.last for span in spans) > rows[kind_of(series).time_column].max()
        ):
            progress = replace(progress, next_due=now)
        return progress


def save_progress(run: SiteRun, series: InputKind, progress: FileProgress) -> None:
    """Call this once the rows are in the store."""
    if not progress.key:
        counted_at = pd.Timestamp.now("UTC")
        count = count_versions(run.store, series, counted_at)
        progress = replace(progress, key=_key(run, series), counted_at=counted_at, version_count=count)
    times = {name: getattr(progress, name).isoformat() for name in _TIMES}
    with explained_write(path := _path(run, series)):
        path.unlink(missing_ok=True)  # the old progress must go even if the new one cannot be written
    write_whole(path, json.dumps(vars(progress) | times, default=vars).encode(), durable=False)


def load_progress(run: SiteRun, series: InputKind) -> FileProgress | None:
    """Return None if the file must be parsed in full."""
    try:
        saved = json.loads(_path(run, series).read_bytes())
        saved |= {name: pd.Timestamp(saved[name]) for name in _TIMES}
        saved["bookmark"] = Bookmarks({name: Bookmark(**each) for name, each in saved["bookmark"]["each"].items()})
        progress = FileProgress(**saved)
        return progress if progress.key == _key(run, series) and progress.stored_until <= run.now() else None
    except (OSError, AttributeError, KeyError, TypeError, ValueError):
        return None


def _path(run: SiteRun, series: InputKind) -> Path:
    return run.store.state_folder / f"read_{slug(series)}.json"


def _key(run: SiteRun, series: InputKind) -> str:
    """The key changes with the settings, which affect parsing, and when a damaged file that held rows is set aside."""
    set_aside = [path.name for path in run.store.set_aside() if path.parent.name == kind_of(series).table]
    return hashlib.sha256(repr((run.sources[series].model_dump_json(), run.site, set_aside)).encode()).hexdigest()
