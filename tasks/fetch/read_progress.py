"""How far each of a site's files has been stored, and when it was last read whole."""

import hashlib
import zlib
from dataclasses import asdict, dataclass, replace
from datetime import timedelta

import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from storage.records.bookmarks import read_bookmark, save_bookmark
from storage.records.inputs import count_versions
from storage.records.withdrawals import Spans
from tasks.run.context import SiteRun
from tasks.secrets import redact
from tasks.sources.files.bookmark import Bookmark

_NEVER = pd.Timestamp("2200-01-01", tz="UTC")
_TIMES = ("counted_at", "whole_at", "read_at", "next_due", "last_due")
_WHOLE_EVERY_DAYS = 7  # in a fleet; chosen by hand


@dataclass(frozen=True)
class ReadProgress:
    key: str  # as it was after the whole reading
    bookmark: Bookmark
    warnings: list[str]  # of the whole reading
    version_count: int | None  # of the rows that had been stored by `counted_at`; only in a fleet
    counted_at: pd.Timestamp  # on the real clock
    whole_at: pd.Timestamp
    read_at: pd.Timestamp  # the whole reading has stored all rows that were known by then
    next_due: pd.Timestamp = _NEVER  # when the first row that is not yet stored becomes known
    last_due: pd.Timestamp = _NEVER  # when the last of all does

    def is_reached_by(self, rows: pd.DataFrame) -> bool:
        """Whether rows from the file's end go as far as the last reading did."""
        return bool(rows["available_at"].max() >= self.last_due)

    def spares_the_whole(self, run: SiteRun, series: InputKind) -> bool:
        """Whether a day-ahead run can do with the file's end. A fleet's sites take turns over the week."""
        if not run.in_fleet or self.warnings or self.version_count is None:
            return False
        today = run.now().date()
        turn = today - timedelta(days=(today.toordinal() + zlib.crc32(run.name.encode())) % _WHOLE_EVERY_DAYS)
        is_recent = self.whole_at >= run.site.at(turn)
        return is_recent and count_versions(run.store, series, self.counted_at) == self.version_count


def whole_reading(
    run: SiteRun, series: InputKind, bookmark: Bookmark, rows: pd.DataFrame, warnings: list[str], now: pd.Timestamp
) -> ReadProgress:
    """For all of a file's `rows`, once those that were known `now` have been stored."""
    counted_at = pd.Timestamp.now("UTC")
    count = count_versions(run.store, series, counted_at) if run.in_fleet else None
    read_at = min(now, rows["available_at"].max()) if len(rows) else now
    return ReadProgress(_key(run, series), bookmark, list(map(redact, warnings)), count, counted_at, now, read_at)


def note_progress(
    run: SiteRun, series: InputKind, progress: ReadProgress, rows: pd.DataFrame, spans: Spans, now: pd.Timestamp
) -> None:
    """For `rows` that reach the file's end, of which those known `now` have been stored."""
    if len(rows):
        dues = rows["available_at"].array
        last_due = dues.max()
        progress = replace(progress, next_due=dues[dues > now].min() if last_due > now else _NEVER, last_due=last_due)
    # Zeros that stand for times to come are blank until then, and so may be due whatever the file does.
    if series == "load" and (rows.empty or max(end for _, end in spans) > rows[kind_of(series).time_column].max()):
        progress = replace(progress, next_due=now)
    facts = vars(progress) | {name: getattr(progress, name).isoformat() for name in _TIMES}
    save_bookmark(run.store, series, facts | {"bookmark": asdict(progress.bookmark)})


def progress_of(run: SiteRun, series: InputKind) -> ReadProgress | None:
    """None if the file must be read whole."""
    facts = read_bookmark(run.store, series)
    if facts.get("key") != _key(run, series):
        return None
    try:
        facts |= {name: pd.Timestamp(facts[name]) for name in _TIMES} | {"bookmark": Bookmark(**facts["bookmark"])}
        progress = ReadProgress(**facts)
        return progress if progress.read_at <= run.now() else None
    except (KeyError, TypeError, ValueError):
        return None


def _key(run: SiteRun, series: InputKind) -> str:
    """Other settings may read the same bytes differently, and a file that was set aside may have held their rows."""
    set_aside = [path.name for path in run.store.set_aside() if path.parent.name == kind_of(series).table]
    facts = (run.sources[series].model_dump_json(), run.site, set_aside)
    return hashlib.sha256(repr(facts).encode()).hexdigest()
