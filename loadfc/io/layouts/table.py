"""The rows under a header, the columns among them, and what was understood on the way."""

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
from loadfc.io.faults import Offer, Question, correct_setting, listed, quoted
from loadfc.io.findings import Findings
from loadfc.io.grid import Grid
from loadfc.io.layouts.header import Header, Heading
from loadfc.io.options import ReadOptions, as_list

_SAMPLE_ROWS = 30
_MOST_OFFERS = 4
_FEWEST_VALUES = 10


@dataclass
class Table:
    body: Grid
    header: Header
    settings: ReadOptions
    findings: Findings
    has_layout_zone: bool = False  # `settings.timezone` is a known layout's, and not the user's
    plain_zone: tzinfo | None = None  # of its stamps, without anything inferred
    _sampled: tuple[Grid, Grid] | None = None  # the body, and its sample

    @property
    def headings(self) -> list[Heading]:
        return self.header.headings

    def named(self, name: int | str, setting: str) -> Heading:
        """The column that a setting names, or numbers from 1."""
        if isinstance(name, int):
            found = [heading for heading in self.headings if heading.index == name - 1]
        else:
            found = [heading for heading in self.headings if heading.is_called(name)]
            found = found or [
                heading for heading in self.headings if heading.name and words(heading.name) == words(name)
            ]
            found = [heading for heading in found if not heading.below] or found
        if not found:
            remedy = f"{correct_setting(setting, self.findings.established)}.\n{self.column_list()}"
            raise InputError(f"There is no column {quoted(str(name))}. {remedy}", code="missing_column")
        if len(found) > 1:
            numbers = " and ".join(str(heading.index + 1) for heading in found[:2])
            message = f"Columns {numbers} are both called {quoted(str(name))}. Give `{setting}` its number."
            raise InputError(message, code="ambiguous_format")
        return found[0]

    def column_list(self) -> str:
        return f"The columns are {listed(heading.name or heading.label for heading in self.headings)}."

    def set_columns(self, role: str) -> dict[Heading, int]:
        """The columns that the settings give this role, each with its sign."""
        given, columns = self.settings.columns.get(role, []), {}
        for name in as_list(given):
            if isinstance(name, int) and isinstance(given, list):
                columns[self.named(abs(name), "columns")] = -1 if name < 0 else 1
            elif (
                isinstance(given, list)
                and str(name).startswith("-")
                and not any(each.is_called(str(name)) for each in self.headings)
            ):
                columns[self.named(str(name)[1:], "columns")] = -1
            else:
                columns[self.named(name, "columns")] = 1
        return columns

    def set_column(self, role: str) -> Heading | None:
        return next(iter(self.set_columns(role)), None)

    @property
    def taken(self) -> list[Heading]:
        """The columns that the settings give a role."""
        return [heading for role in self.settings.columns for heading in self.set_columns(role)]

    def with_role(self, role: str) -> list[Heading]:
        return [heading for heading in self.headings if heading.role and heading.role[0] == role]

    def column(self, role: str) -> Heading | None:
        """The column that the settings give this role, or else the one whose name fits it best."""
        return self.set_column(role) or self.only(self.best_named(role), role)

    def best_named(self, role: str) -> list[Heading]:
        """The free columns whose names fit this role best. An empty one gives way to one with values."""
        taken = self.taken
        ranks = {heading: heading.role[1] for heading in self.with_role(role) if heading.role and heading not in taken}
        best = [heading for heading, rank in ranks.items() if rank == min(ranks.values())]
        return [heading for heading in best if len(best) == 1 or self.sample(heading)] or best

    def column_called(self, role: str, pattern: str) -> Heading | None:
        """The column that the settings give this role, or else the one whose whole name fits the pattern."""
        fitting = [heading for heading in self.headings if re.fullmatch(pattern, words(heading.name))]
        exact = [heading for heading in fitting if heading.is_called(role)]
        return self.set_column(role) or self.only(exact or fitting, role)

    def only(self, candidates: list[Heading], role: str) -> Heading | None:
        if len(candidates) > 1:
            raise self.choice(candidates, role)
        return candidates[0] if candidates else None

    def choice(self, candidates: list[Heading], role: str) -> Question:
        shown = listed(f"{each.index + 1}: {each.above} {each.text}".replace("  ", " ") for each in candidates)
        return Question(f"More than one column could be `{role}`: {shown}.", self._offers(candidates, role))

    def reference(self, heading: Heading) -> int | str:
        """How a setting names the column: by its name if that is its own, or else by its number."""
        is_unique = sum(other.is_called(heading.name) for other in self.headings) == 1
        return heading.name if heading.name.isprintable() and heading.name and is_unique else heading.index + 1

    def _offers(self, candidates: list[Heading], role: str) -> list[Offer]:
        return [Offer({"columns": {role: self.reference(heading)}}) for heading in candidates[:_MOST_OFFERS]]

    def value_column(self, role: str, time_columns: Collection[Heading]) -> Heading:
        """The column of this role; failing that, the only one that holds numbers."""
        if chosen := self.column(role):
            return chosen
        unknown = [heading for heading in self.headings if not heading.role and heading not in time_columns]
        numeric = [heading for heading in unknown if (texts := self.sample(heading)) and is_numeric(texts[0])]
        numeric = [heading for heading in numeric if heading.name] or numeric  # a nameless one numbers the rows
        if len(numeric) > 1:  # a meter's number is the same in every row
            kinds = {heading: len(set(self.sample(heading))) for heading in numeric}
            numeric = [heading for heading in numeric if kinds[heading] > 1 or max(kinds.values()) < _FEWEST_VALUES]
        if len(numeric) != 1:
            raise self.missing(role)
        return numeric[0]

    def missing(self, role: str) -> Question:
        """Columns that are known to be something else are not offered."""
        unknown = [heading for heading in self.headings if not heading.role and self.sample(heading)]
        if role in (*VALUE_ROLES, "value"):
            unknown = [heading for heading in unknown if len(np.unique(self.sample_numbers(heading))) > 1]
        return Question(
            f"No column was recognised as `{role}`. {self.column_list()}",
            self._offers(unknown, role),
            f"If another column has it, give its header or number as `{role}` in `columns`.",
            code="missing_column",
        )

    def sample_numbers(self, heading: Heading) -> np.ndarray:
        """A column's numbers in the same rows for every column; NaN for any other cell."""
        texts = self._sample_rows.column(heading.index).to_pylist()
        cells = pa.array([text if is_numeric(text) else "" for text in texts], pa.string())
        try:
            return parse_numbers(
                cells, self._sample_rows.lines, "", self.settings.decimal, self.body.usual_decimal or "."
            ).values
        except InputError:
            return np.full(len(texts), np.nan)

    def sample(self, heading: Heading) -> list[str]:
        """Some filled cells of a column, from the top down."""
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
