"""What was learnt while reading: what the files said, what was assumed, and what is in doubt."""

from dataclasses import dataclass, field

from loadfc.io.faults import Offer, Question


@dataclass
class Findings:
    """The record of one reading of a source."""

    established: bool = False  # the site has stored rows of this series, so a doubt must not stop it
    inherited: bool = False  # some were stored by a release that made no inferences
    said: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    doubts: list[Question] = field(default_factory=list)
    changes: list[Question] = field(default_factory=list)  # readings that may differ from what is stored
    makes_sense: bool = True
    file_name: str = ""  # the one being read
    zone_is_assumed: bool = False
    has_plain_stamps: bool = False  # the column is the documented `timestamp`

    def note(self, text: str) -> None:
        """Record what a file or a setting says."""
        if text not in self.said:
            self.said.append(text)

    def assume(self, text: str) -> None:
        """Record what neither says, and is safe to take for granted."""
        if text not in self.assumed:
            self.assumed.append(text)

    def warn(self, doubt: Question) -> None:
        """Go on, and tell the operator. Of the doubts that one setting would settle, the first is kept."""
        doubt.file_name = doubt.file_name or self.file_name
        if all(doubt.topic != other.topic for other in self.doubts):
            self.doubts.append(doubt)

    def ask(self, question: Question) -> None:
        """Stop at a guess that could be badly wrong; but a site in service goes on with it, and is warned."""
        if not self.established:
            raise question
        self.warn(question)

    def infer(self, reading: str, offers: list[Offer], otherwise: str = "") -> None:
        """Record a reading that departs from the plain one, by which an earlier release may have stored the rows.

        Such a site gets the inferred reading too, and is told until a setting says which is meant.
        """
        change = Question(f"{reading} Rows that were stored by another reading change with it.", offers, otherwise)
        change.file_name = self.file_name
        if self.inherited and all(change.topic != other.topic for other in self.changes):
            self.changes.append(change)

    def object(self, doubt: Question, *, gravely: bool) -> None:
        """Record that the values make no sense as they were read."""
        self.makes_sense = False
        (self.ask if gravely else self.warn)(doubt)
