"""A table: its header, its data rows, and ways to look up and parse its columns."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from datetime import tzinfo

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from loadfc.errors import InputError
from loadfc.io.cells.column_names import VALUE_ROLES, words
from loadfc.io.cells.numbers import Numbers, is_numeric, parse_numbers
from loadfc.io.cells.units import GLUED_UNIT
from loadfc.io.errors import Fix, Question, correct_setting, listed, quoted
from loadfc.io.findings import Findings
from loadfc.io.grid import Grid
from loadfc.io.layouts.header import Header, Heading
from loadfc.io.layouts.terms import WHOLE, Term
from loadfc.io.options import ReadOptions, as_list

_SAMPLE_ROWS = 30
_MAX_FIXES = 4
_MIN_VALUES = 10


@dataclass
class Table:
    body: Grid
    header: Header
    settings: ReadOptions
    findings: Findings
    has_layout_zone: bool = False  # `settings.timezone` comes from a known layout, not from the user.
    plain_zone: tzinfo | None = None  # The zone of the timestamps if nothing were inferred.
    term: Term = WHOLE  # The table's part in the load, if the file has several tables.
    _sampled: tuple[Grid, Grid] | None = None  # A cache of the body and its sample.

    @property
    def headings(self) -> list[Heading]:
        return self.header.headings

    def named(self, name: int | str, setting: str) -> Heading:
        """Return the column that a setting identifies by name, or by number counted from 1."""
        if isinstance(name, int):
            found = [heading for heading in self.headings if heading.index == name - 1]
        else:
            found = [heading for heading in self.headings if heading.is_called(name)]
            found = found or [each for each in self.headings if each.name and words(each.name) == words(name)]
            found = [heading for heading in found if not heading.below] or found
            found = found or [each for each in self.headings if name == str(each.index + 1)]  # A TOML key is text.
        if not found:
            remedy = f"{correct_setting(setting, self.findings.established)}. {self.column_list()}"
            raise Question(f"There is no column {quoted(str(name))}.", [], remedy, code="missing_column")
        if len(found) > 1:
            numbers = " and ".join(str(heading.index + 1) for heading in found[:2])
            message = f"Columns {numbers} are both called {quoted(str(name))}. Give `{setting}` its number."
            raise InputError(message, code="ambiguous_format")
        return found[0]

    def column_list(self) -> str:
        return f"The columns are {listed(heading.name or heading.label for heading in self.headings)}."

    def set_columns(self, role: str) -> dict[Heading, int]:
        """Return the columns that the settings assign to this role, each with its sign."""
        given, columns = self.settings.columns.get(role, []), {}
        for name in as_list(given):
            is_minus = isinstance(given, list) and str(name).startswith("-")
            if is_minus and isinstance(name, int):
                columns[self.named(-name, "columns")] = -1
            elif is_minus and not any(each.is_called(str(name)) for each in self.headings):
                columns[self.named(str(name)[1:], "columns")] = -1
            else:
                columns[self.named(name, "columns")] = 1
        return columns

    def set_column(self, role: str) -> Heading | None:
        return next(iter(self.set_columns(role)), None)

    @property
    def taken(self) -> list[Heading]:
        """The columns that the settings assign to any role."""
        return [heading for role in self.settings.columns for heading in self.set_columns(role)]

    def with_role(self, role: str) -> list[Heading]:
        return [heading for heading in self.headings if heading.role and heading.role[0] == role]

    def column(self, role: str) -> Heading | None:
        """Return the column that the settings assign to this role, or else the one whose name fits it best."""
        return self.set_column(role) or self.only(self.best_named(role), role)

    def best_named(self, role: str) -> list[Heading]:
        """Return the unassigned columns whose names fit this role best, preferring those that have values."""
        taken = self.taken
        ranks = {heading: heading.role[1] for heading in self.with_role(role) if heading.role and heading not in taken}
        best = [heading for heading, rank in ranks.items() if rank == min(ranks.values())]
        best = [heading for heading in best if len(best) == 1 or self.sample(heading)] or best
        # Beside "temp", a column such as "tempf" repeats it in another unit.
        glued = [heading for heading in best if GLUED_UNIT.search(heading.name) and role != "load"]
        return [heading for heading in best if heading not in glued] or best

    def column_called(self, role: str, pattern: str) -> Heading | None:
        """Return the column that the settings assign to this role, or else the one whose name matches `pattern`."""
        fitting = [heading for heading in self.headings if re.fullmatch(pattern, words(heading.name))]
        exact = [heading for heading in fitting if heading.is_called(role)]
        return self.set_column(role) or self.only(exact or fitting, role)

    def only(self, candidates: list[Heading], role: str) -> Heading | None:
        if len(candidates) > 1:
            raise self.choice(candidates, role)
        return candidates[0] if candidates else None

    def choice(self, candidates: list[Heading], role: str) -> Question:
        shown = listed(f"{each.index + 1}: {each.above} {each.text}".replace("  ", " ") for each in candidates)
        return Question(f"More than one column could be `{role}`: {shown}.", self._fixes(candidates, role))

    def reference(self, heading: Heading) -> int | str:
        """Return the column's name for use in a setting, or its number if the name is not unique."""
        is_unique = sum(other.is_called(heading.name) for other in self.headings) == 1
        return heading.name if heading.name.isprintable() and heading.name and is_unique else heading.index + 1

    def _fixes(self, candidates: list[Heading], role: str) -> list[Fix]:
        return [Fix({"columns": {role: self.reference(heading)}}) for heading in candidates[:_MAX_FIXES]]

    def value_column(self, role: str, time_columns: Collection[Heading]) -> Heading:
        """Return the column with this role, or else the only column that holds numbers."""
        if chosen := self.column(role):
            return chosen
        unknown = [heading for heading in self.headings if not heading.role and heading not in time_columns]
        numeric = [heading for heading in unknown if (texts := self.sample(heading)) and is_numeric(texts[0])]
        numeric = [heading for heading in numeric if heading.name] or numeric  # An unnamed one is a row index.
        if len(numeric) > 1:  # Drop constant columns, such as a meter's number.
            kinds = {heading: len(set(self.sample(heading))) for heading in numeric}
            numeric = [heading for heading in numeric if kinds[heading] > 1 or max(kinds.values()) < _MIN_VALUES]
        if len(numeric) != 1:
            raise self.missing(role)
        return numeric[0]

    def missing(self, role: str) -> Question:
        """Build the error for a missing column. It suggests only columns that have no other known role."""
        unknown = [heading for heading in self.headings if not heading.role and self.sample(heading)]
        if role in (*VALUE_ROLES, "value"):
            unknown = [heading for heading in unknown if len(np.unique(self.sample_numbers(heading))) > 1]
        return Question(
            f"No column was recognised as `{role}`. {self.column_list()}",
            self._fixes(unknown, role),
            f"If another column has it, give its header or number as `{role}` in `columns`.",
            code="missing_column",
        )

    def sample_numbers(self, heading: Heading) -> np.ndarray:
        """Return a column's numbers in the sampled rows, which are the same for every column. Other cells are NaN."""
        texts = self._sample_rows.column(heading.index).to_pylist()
        cells = pa.array([text if is_numeric(text) else "" for text in texts], pa.string())
        try:
            return parse_numbers(
                cells, self._sample_rows.lines, "", self.settings.decimal, self.body.usual_decimal or "."
            ).values
        except InputError:
            return np.full(len(texts), np.nan)

    def sample(self, heading: Heading) -> list[str]:
        """Return the non-empty cells of a column in the sampled rows."""
        return [text for text in self._sample_rows.column(heading.index).to_pylist() if text]

    @property
    def _sample_rows(self) -> Grid:
        if self._sampled is None or self._sampled[0] is not self.body:
            spread = np.linspace(0, len(self.body) - 1, _SAMPLE_ROWS).astype(int)
            rows = np.union1d(np.arange(min(len(self.body), _SAMPLE_ROWS)), spread)
            self._sampled = self.body, self.body.select(rows)
        return self._sampled[1]

    def numbers(self, heading: Heading, may_be_thousands: bool = True) -> Numbers:
        usual = self.body.usual_decimal if may_be_thousands else ".,"
        cells = self.body.column(heading.index)
        if self.header.layout and self.header.layout.has_codes:
            cells = pc.replace_substring_regex(cells, ",.*", "")
        numbers = parse_numbers(cells, self.body.lines, heading.label, self.settings.decimal, usual)
        if numbers.decimal == ",":
            self.note("Numbers have a decimal comma.")
        return numbers

    def note(self, text: str) -> None:
        self.findings.note(text)

    def assume(self, text: str) -> None:
        self.findings.assume(text)
