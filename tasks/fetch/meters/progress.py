"""What the last read of `[meters]` covered, so that the next reads only what is new. Losing it costs a full read."""

from pathlib import Path

from pydantic import BaseModel, ValidationError

from loadfc.io.series.meter_rows import Stamping
from storage.files.atomic import write_whole
from storage.records.inputs import LONGEST_LATENESS


class FileMark(BaseModel):
    name: str
    stamp: str  # changes whenever the file does
    digests: list[str] = []  # of its pieces of text


class QueryMark(BaseModel):
    column: str
    start_us: int  # the next run looks for changes from this time on
    older_count: int  # of the rows before that
    counts: dict[int, int]  # of the rows with each later time


class Progress(BaseModel):
    """Times are in seconds since 1970."""

    settings_id: str = ""  # a digest of [meters]
    reading_id: str = ""  # a digest of those of its keys that decide what a cell means
    stored_count: int = 0
    stamping: Stamping | None = None
    files: list[FileMark] = []
    query: QueryMark | None = None
    next_due: int | None = None  # the first end of an interval that was left out because it had not ended
    last_issue: int | None = None  # of any forecast of a site of meters
    spans: dict[str, tuple[int, int]] = {}  # each meter's first and last reading
    faults: dict[str, str] = {}  # by meter

    def current_meters(self) -> list[str]:
        """Return the meters with recent readings. A former customer's history may stay in the source."""
        since = max((last for _, last in self.spans.values()), default=0) - LONGEST_LATENESS.total_seconds()
        return [name for name, (_, last) in self.spans.items() if last >= since]


def state_folder(root: Path) -> Path:
    return root / "state" / "_meters"


def load_progress(root: Path) -> Progress:
    try:
        return Progress.model_validate_json((state_folder(root) / "progress.json").read_bytes())
    except (OSError, ValidationError):
        return Progress()


def save_progress(root: Path, progress: Progress) -> None:
    write_whole(state_folder(root) / "progress.json", progress.model_dump_json().encode())
