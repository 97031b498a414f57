"""What the reader learns about the files: stated facts, assumptions and warnings."""

from dataclasses import dataclass, field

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
    is_plausible: bool = True
    file_name: str = ""  # The file that is being read.
    zone_is_assumed: bool = False
    has_plain_stamps: bool = False  # The time column has the documented name, `timestamp`.

    def note(self, text: str) -> None:
        """Record something that a file or a setting states."""
        if text not in self.notes:
            self.notes.append(text)

    def assume(self, text: str) -> None:
        """Record a safe assumption about something that no file or setting states."""
        if text not in self.assumptions:
            self.assumptions.append(text)

    def warn(self, code: str, question: Question) -> None:
        """Record a warning. If the same settings would resolve several warnings, only the first is kept."""
        question.code, question.file_name = code, question.file_name or self.file_name
        if all(question.topic != other.topic for other in self.warnings):
            self.warnings.append(question)

    def ask(self, code: str, question: Question) -> None:
        """Report a guess that could be badly wrong: as an error for a new site, or a warning for an established one."""
        if not self.established:
            question.code = code
            raise question
        self.warn(code, question)

    def infer(self, code: str, text: str, fixes: list[Fix], otherwise: str = "") -> None:
        """Record an inference that departs from the file's face value, such as a unit from a known layout.

        A site with `inherited` rows may have stored them without it, so it is warned until a setting confirms it.
        """
        problem = f"{text} Stored rows that were read differently will change."
        question = Question(problem, fixes, otherwise, code=code)
        question.file_name = self.file_name
        if self.inherited and all(question.topic != other.topic for other in self.inferences):
            self.inferences.append(question)

    def implausible(self, code: str, question: Question, *, serious: bool) -> None:
        """Record that the values are implausible as they were read. A serious case is treated as in `ask`."""
        self.is_plausible = False
        (self.ask if serious else self.warn)(code, question)
