"""Copies the readings of `[meters]` into the store: first the whole source to a temporary file, then meter by meter.

So nothing is stored from a source that fails part-way, and memory does not grow with the source.
"""

import hashlib
import tempfile
from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import timedelta
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import IO

import numpy as np
import pandas as pd

from loadfc.errors import InputError
from loadfc.io.errors import NoRowsError, masking
from loadfc.io.layouts.clock_changes import as_utc
from loadfc.io.series.meter_rows import MeterReader
from loadfc.io.series.meter_series import meter_readings
from loadfc.timekeeping.clock import day_number, microseconds
from storage.files.atomic import explained_write
from storage.records.inputs import LONGEST_LATENESS
from storage.records.meter_versions import Arrival, Stored, new_readings
from storage.records.meters import append_rows, count_readings, newest_readings, read_meter_loads
from storage.tables import METER_LOADS
from tasks.fetch.meters.pieces import Pieces, timed_out, with_retries
from tasks.fetch.meters.progress import Progress, state_folder
from tasks.fetch.meters.revisions import RevisionGuard, with_converted_past
from tasks.fetch.meters.spill import Spill
from tasks.run.context import SiteRun
from tasks.secrets import redact
from tasks.settings.meters import check_site_count
from tasks.settings.settings import MeterSettings
from tasks.timeouts import call_with_timeout

BATCH_ROWS = 2_000_000  # compared with the store at a time, and written to one file
_MOST_STORED_ROWS = 8_000_000  # read for one batch, if the meters have a reading every 15 minutes
_CONTEXT_SECONDS = 2 * 86_400  # of stored readings before the new ones; this also covers any UTC offset
_HISTORY_METERS = 100  # whose whole history is read together
_READING_KEYS = {"unit", "scale", "columns", "where", "decimal", "date_order", "timezone", "stamps", "interval"}


@dataclass
class Scan:
    reader: MeterReader
    pieces: Pieces
    spill: Spill


def scan_source(
    run: SiteRun, settings: MeterSettings, progress: Progress, file: IO[bytes], on_piece: Callable[[], None]
) -> Scan:
    """Parse what `progress` does not cover into the temporary `file`."""
    source = settings.readings
    look_back = LONGEST_LATENESS if settings.estimated else timedelta(days=source.revision_days)

    def attempt() -> Scan:
        file.seek(0)
        reader = MeterReader(source, run.site.timezone, settings.estimated, progress.stamping)
        scan = Scan(reader, Pieces(run, source, progress, look_back), Spill(file))
        for piece, is_new in scan.pieces:
            on_piece()
            if (records := reader.read(piece)) and is_new:
                with explained_write(state_folder(run.store.root)):
                    scan.spill.add(records)
            if not settings.contracts:
                check_site_count(len(scan.spill.counts))
        return scan

    with masking(redact):
        scan = with_retries(run, source, attempt)
    if not (scan.spill.counts or scan.pieces.is_partial):
        raise _no_readings(scan.reader)
    if settings.other_timezones and scan.reader.uses_site_zone:
        raise InputError(
            f"The timestamps of [meters] have no UTC offset, and the sites are in several time zones. Set `timezone` "
            f'in [meters], such as "{run.site.timezone}", or add the offsets.',
            code="ambiguous_format",
        )
    return scan


@dataclass
class ReadingsImport:
    run: SiteRun  # of the site that stands for all sites of meters
    settings: MeterSettings
    arrival: Arrival
    forecast_meters: Collection[str]  # those that a published forecast may have used
    on_progress: Callable[[], None]
    added: int = 0

    def store(self, before: Progress, seconds: float, *, is_full: bool) -> Progress:
        """Store what is new, and return the progress to save. With `is_full`, compare the whole source."""
        progress, folder = self._usable(before, is_full=is_full), state_folder(self.run.store.root)
        self.arrival = replace(self.arrival, corrects_settings=before.reading_id not in ("", progress.reading_id))
        with ExitStack() as stack:
            with explained_write(folder):
                folder.mkdir(parents=True, exist_ok=True)
                file = stack.enter_context(tempfile.TemporaryFile(dir=folder))  # a killed run leaves nothing of it
            scan = partial(scan_source, self.run, self.settings, progress, file, self.on_progress)
            guard = RevisionGuard(self.run.now().date(), before.current_meters())
            return self._stored(call_with_timeout(seconds, scan, timed_out("meters", seconds)), progress, guard)

    def _usable(self, before: Progress, *, is_full: bool) -> Progress:
        """Return what is known of the source, without the position in it if all of it must be read."""
        source, root = self.settings.readings, self.run.store.root
        reading = self.settings.estimated, self.run.site.timezone, source.model_dump_json(include=_READING_KEYS)
        ids = {"settings_id": _digest(reading, source.model_dump_json()), "reading_id": _digest(reading)}
        if before.settings_id != ids["settings_id"] or count_readings(root) < before.stored_count:
            return Progress(last_issue=before.last_issue).model_copy(update=ids)
        if is_full or (before.next_due is not None and before.next_due <= self.arrival.now):
            return before.model_copy(update={"files": [], "query": None})
        return before

    def _stored(self, scan: Scan, progress: Progress, guard: RevisionGuard) -> Progress:
        reader, spill, root = scan.reader, scan.spill, self.run.store.root
        spans, waiting, waiting_rows = dict(progress.spans), {}, 0
        due = [progress.next_due] if scan.pieces.is_partial and progress.next_due else []
        is_accepted = day_number(guard.today) <= self.run.site.last_accepted_day("load")
        may_change = is_accepted or self.arrival.corrects_settings
        history = _history_reader(root, sorted(spill.counts))
        for names, since in meter_batches(spill, progress):
            self.on_progress()
            for name, rows, stored in zip(
                names, spill.records_of(names), _stored_readings(root, names, since), strict=True
            ):
                known = slice(0 if self.arrival.corrects_settings else None)
                with masking(redact):
                    read = meter_readings(reader, name, rows, stored.starts[known], stored.minutes[known])
                if read is None:
                    continue
                if not may_change and (fault := guard.fault(name, read, stored, partial(history, name))):
                    reader.faults[name] = fault
                    continue
                ends = read.starts + read.minutes * 60
                due += ends[ends > self.arrival.now][:1].tolist()
                first, last = spans.get(name, (read.starts[0], 0))
                spans[name] = int(min(first, read.starts[0])), int(max(last, min(read.starts[-1], self.arrival.now)))
                waiting[name] = new_readings(read, stored, self.arrival, was_forecast=name in self.forecast_meters)
                if self.arrival.corrects_settings:
                    waiting[name] = with_converted_past(waiting[name], read, history(name))
                if (waiting_rows := waiting_rows + len(waiting[name].starts)) >= BATCH_ROWS:
                    guard.check_source(until=name)
                    self._write(waiting)
                    waiting, waiting_rows = {}, 0
        guard.check_source()
        self._write(waiting)
        if not spans:
            raise _no_readings(reader)
        return progress.model_copy(
            update={
                "stored_count": count_readings(root),
                "stamping": reader.stamping,
                "files": scan.pieces.marks,
                "query": scan.pieces.query_mark,
                "next_due": min(due, default=None),
                "spans": spans,
                "faults": (progress.faults if scan.pieces.is_partial else {}) | reader.faults,
            }
        )

    def _write(self, by_meter: dict[str, Stored]) -> None:
        if not by_meter:
            return
        rows = Stored(*map(np.concatenate, zip(*by_meter.values(), strict=True)))
        codes = np.repeat(np.arange(len(by_meter)), [len(own.starts) for own in by_meter.values()])
        frame = {
            "meter": pd.Categorical.from_codes(codes, list(by_meter)),
            "interval_start": as_utc(rows.starts),
            "interval_minutes": rows.minutes,
            "load_mw": rows.load_mw,
            "estimated": rows.estimated,
            "available_at": as_utc(rows.known_at),
        }
        append_rows(self.run.store.root, METER_LOADS, pd.DataFrame(frame, copy=False))
        self.added += len(codes)


def _no_readings(reader: MeterReader) -> InputError:
    if reader.faults:
        return InputError(f"No meter can be read. {next(iter(reader.faults.values()))}", code="bad_line")
    return reader.empty or NoRowsError("The source of [meters] has no readings. Check it.")


def meter_batches(spill: Spill, progress: Progress) -> Iterator[tuple[list[str], int]]:
    """Yield meters in order of name, and the time from which their stored readings are needed."""
    newest = max((last for _, last in (*spill.spans.values(), *progress.spans.values())), default=0)
    names: list[str] = []
    since, row_count = newest, 0
    for name in sorted(spill.counts):
        own = spill.spans[name][0] - _CONTEXT_SECONDS
        if names and (row_count >= BATCH_ROWS or len(names) * (newest - min(since, own)) / 900 > _MOST_STORED_ROWS):
            yield names, since
            names, since, row_count = [], newest, 0
        names.append(name)
        since, row_count = min(since, own), row_count + spill.counts[name]
    if names:
        yield names, since


def _stored_readings(root: Path, names: list[str], since: int) -> Iterator[Stored]:
    rows = newest_readings(read_meter_loads(root, names, since=pd.Timestamp(since, unit="s", tz="UTC")))
    starts, known_at = (microseconds(rows[name]) // 1_000_000 for name in ("interval_start", "available_at"))
    minutes, load_mw, estimated = (rows[name].to_numpy() for name in ("interval_minutes", "load_mw", "estimated"))
    for first, end in pairwise(rows["meter"].cat.codes.to_numpy().searchsorted(np.arange(len(names) + 1))):
        own = slice(first, end)
        yield Stored(starts[own], minutes[own], load_mw[own], estimated[own], known_at[own])


def _history_reader(root: Path, names: list[str]) -> Callable[[str], Stored]:
    """Return a function that gives all of a meter's stored readings. It is fastest if called in order of name."""

    @lru_cache(maxsize=1)
    def part(number: int) -> list[Stored]:
        return list(_stored_readings(root, names[number * _HISTORY_METERS :][:_HISTORY_METERS], 0))

    def history(name: str) -> Stored:
        number, place = divmod(bisect_left(names, name), _HISTORY_METERS)
        return part(number)[place]

    return history


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
