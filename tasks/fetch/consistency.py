"""Decides whether a source may change its stored history, and notices when it is read differently from before."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from loadfc.data.input_kinds import InputKind, kind_name
from loadfc.quality.implausible import acceptance
from loadfc.timekeeping.clock import day_number
from storage.files.atomic import StoreError
from storage.records.inputs import Origin
from storage.records.replacement import replace_series
from storage.records.revisions import EVERY_ASPECT, Aspect, StationRevisionError, WholesaleRevisionError
from tasks.fetch.read_record import ReadRecord, load_read_record, save_read_record
from tasks.fetch.source_reader import SourceRows
from tasks.run.context import SiteRun
from tasks.sources.base import Source


@dataclass
class ConsistentWrite:
    """A write that may change much of the history only if the settings were corrected, or accept the change."""

    run: SiteRun
    series: InputKind
    source: Source
    backup_number: int
    name: str  # what a message calls the source
    read: SourceRows
    origin: Origin
    store_rows: Callable[[Origin], int]
    notes: list[str]  # for the run's output

    def store(self) -> int:
        """Return the number of rows added. Warnings go to `origin.warnings`."""
        record = ReadRecord.of(self.source, self.run.site.timezone, self.read.request)
        saved = self._saved_record()
        last = saved or record
        changes = ", and ".join(record.changes(last))
        try:
            added = self._replace_and_store(record, last, record.corrected_since(last), was_misread=True)
        except WholesaleRevisionError as error:
            self._require_acceptance(error, changes)
            added = self._replace_and_store(record, last, EVERY_ASPECT, was_misread=False)
        if changes:
            self._warn(f"The file is read differently from the last time: {changes}")
        if record != saved:
            self._save_record(record)
        return added

    def _replace_and_store(
        self, record: ReadRecord, last: ReadRecord, may_change: frozenset[Aspect], *, was_misread: bool
    ) -> int:
        run, allowed = self.run, replace(self.origin, may_change=may_change)
        if may_change and not self.source.windowed:
            whole, zones = replace(allowed, spans=self.read.spans), record.zone_changes(last)
            count = replace_series(
                run.store, self.series, self.read.rows, run.site.timezone, whole, zones, was_misread=was_misread
            )
            if count:
                self.notes.append(f"{self.name}: {count:,} stored row(s) were replaced.")
        return self.store_rows(allowed)

    def _require_acceptance(self, error: WholesaleRevisionError, changes: str) -> None:
        today = self.run.now().date()
        if day_number(today) > self.run.site.last_accepted_day(kind_name(self.series)):
            outcome = (
                "The other stations were read, and replace it. If its unit or time zone has changed, correct its rows."
                if isinstance(error, StationRevisionError)
                else "Nothing was taken from it, and the forecast uses the stored rows. If the source has changed its "
                "unit or time zone, set `unit` or `timezone` for it."
            )
            raise type(error)(
                f"{self.name}: The {self.series} contradicts what is stored: {error}{changes and f', and {changes}'}. "
                f"{outcome} If the new values are right, add "
                f"`{acceptance(self.series, today)}` to the site's settings."
            ) from None

    def _saved_record(self) -> ReadRecord | None:
        try:
            return load_read_record(self.run, self.series, self.backup_number)
        except StoreError as error:
            self._warn(f"A change in how it is read may have been missed, because {error}")
            return None

    def _save_record(self, record: ReadRecord) -> None:
        try:
            save_read_record(self.run, self.series, self.backup_number, record)
        except StoreError as error:
            self.notes.append(
                f"How the {self.series} was read could not be recorded, so a change may be missed. {error}"
            )

    def _warn(self, what: str) -> None:
        remedy = "Check it with `loadfc inspect`. If that is right, the next day-ahead run clears this alert."
        self.origin.warnings[f"{self.name}: {what}. {remedy}"] = "read_differently"
