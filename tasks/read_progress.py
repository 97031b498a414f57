"""How far each of a site's files had been stored when it was last read whole."""

import hashlib
from dataclasses import asdict, dataclass

import pandas as pd

from loadfc.data.input_kinds import InputKind, kind_of
from storage.bookmarks import read_bookmark, save_bookmark
from storage.withdrawals import Spans
from tasks.context import SiteRun
from tasks.secrets import redact
from tasks.sources.files.bookmark import Bookmark

_NEVER = pd.Timestamp("2200-01-01", tz="UTC")


@dataclass(frozen=True)
class ReadProgress:
    bookmark: Bookmark
    read_at: pd.Timestamp  # the rows that were known by then are stored
    next_due: pd.Timestamp  # when the first of the others becomes known
    last_due: pd.Timestamp  # when the last of all does
    warnings: list[str]

    def is_reached_by(self, rows: pd.DataFrame) -> bool:
        """Whether rows from the file's end go as far as the whole did."""
        return bool(rows["available_at"].max() >= self.last_due)


def note_progress(
    run: SiteRun,
    series: InputKind,
    bookmark: Bookmark,
    rows: pd.DataFrame,
    spans: Spans,
    warnings: list[str],
    stored_by: pd.Timestamp,
) -> None:
    """For the `rows` of a whole reading, of which those known at `stored_by` have been stored."""
    if rows.empty:
        last_due = next_due = _NEVER
    else:
        dues = rows["available_at"]
        last_due, next_due = dues.max(), min(dues[dues > stored_by].nsmallest(1), default=_NEVER)
    # Zeros that stand for times to come are blank until then, and so may be due whatever the file does.
    if series == "load" and (rows.empty or max(end for _, end in spans) > rows[kind_of(series).time_column].max()):
        next_due = stored_by
    times = [each.isoformat() for each in (min(stored_by, last_due), next_due, last_due)]
    facts = {"key": _key(run, series), "bookmark": asdict(bookmark), "times": times}
    save_bookmark(run.store, series, facts | {"warnings": list(map(redact, warnings))})


def progress_of(run: SiteRun, series: InputKind) -> ReadProgress | None:
    """None if the file must be read whole."""
    facts = read_bookmark(run.store, series)
    if facts.get("key") != _key(run, series):
        return None
    try:
        read_at, next_due, last_due = map(pd.Timestamp, facts["times"])
        progress = ReadProgress(Bookmark(**facts["bookmark"]), read_at, next_due, last_due, list(facts["warnings"]))
        return progress if progress.read_at <= run.now() else None
    except (KeyError, TypeError, ValueError):
        return None


def _key(run: SiteRun, series: InputKind) -> str:
    """Other settings may read the same bytes differently, and a file that was set aside may have held their rows."""
    set_aside = [path.name for path in run.store.set_aside() if path.parent.name == kind_of(series).table]
    facts = (run.sources[series].model_dump_json(), run.site, set_aside)
    return hashlib.sha256(repr(facts).encode()).hexdigest()
