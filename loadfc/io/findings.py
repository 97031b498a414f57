"""What the reader learns about the files: stated facts, assumptions and warnings."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from loadfc.errors import InputError
from loadfc.io.errors import Fix, Question


@dataclass
class Findings:
    """The record of one attempt to read a set of files. Each warning has a code that identifies its kind."""

    established: bool = False  # As in `ReadRequest`.
    inherited: bool = False  # As in `ReadRequest`.
    notes: list[str] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)
    warnings: list[Question] = field(default_factory=list)
    inferences: list[Question] = field(default_factory=list)
    interpretation: dict[str, str] = field(default_factory=dict)  # As in `ReadResult`.
    used_columns: set[str] = field(default_factory=set)  # The labels of the columns that hold times and values.
    # For each entry of a list in `where` or `columns`: None once a file has had it, and until then the error to raise.
    unmatched: dict[tuple[str, str], InputError | None] = field(default_factory=dict)
    empty_files: list[str] = field(default_factory=list)
    is_plausible: bool = True
    may_sum_wrongly: bool = False  # The sum may count a flow twice, or add an export, so it is not suggested.
    file_name: str = ""  # The file that is being read.
    zone_is_assumed: bool = False
    has_plain_stamps: bool = False  # The time column has the documented name, `timestamp`.

    def interpret(self, **facts: str) -> None:
        """Record how the current file is read. Of several files, the last one's facts remain."""
        self.interpretation.update(facts)

    def note(self, text: str) -> None:
        """Record something that a file or a setting states."""
        if text not in self.notes:
            self.notes.append(text)

    def assume(self, text: str) -> None:
        """Record a safe assumption about something that no file or setting states."""
        if text not in self.assumptions:
            self.assumptions.append(text)

    def warn(
        self, code: str, problem: str, fixes: Iterable[Fix] = (), otherwise: str = "", line: int | None = None
    ) -> None:
        """Record a warning. The arguments are those of a `Question`."""
        self._record(self.warnings, code, Question(problem, fixes, otherwise, line))

    def ask(self, code: str, question: Question) -> None:
        """Report a guess that could be badly wrong: as an error for a new site, or a warning for an established one."""
        if not self.established:
            question.code = code
            raise question
        self._record(self.warnings, code, question)

    def infer(self, code: str, text: str, fixes: list[Fix], otherwise: str = "") -> None:
        """Record an inference that departs from the file's face value, such as a unit from a known layout.

        A site with `inherited` rows may have stored them without it, so it is warned until a setting confirms it.
        """
        if self.inherited:
            problem = f"{text} Stored rows that were read differently will change."
            self._record(self.inferences, code, Question(problem, fixes, otherwise))

    def implausible(self, code: str, question: Question, *, serious: bool) -> None:
        """Record that the values are implausible as they were read. A serious case is treated as in `ask`."""
        self.is_plausible = False
        if serious:
            self.ask(code, question)
        else:
            self._record(self.warnings, code, question)

    def _record(self, questions: list[Question], code: str, question: Question) -> None:
        """Add the question, unless the same settings would resolve an earlier one."""
        question.code, question.file_name = code, question.file_name or self.file_name
        if all((question.keys or str(question)) != (other.keys or str(other)) for other in questions):
            questions.append(question)
