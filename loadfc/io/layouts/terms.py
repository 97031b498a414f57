"""The components that add up to the load."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Term:
    """One component of the load: a table, a column, or the rows with one label."""

    label: str
    sign: int = 1
    may_be_absent: bool = False  # A missing value counts as zero, as for a night tariff during the day.
    is_inferred_export: bool = False
    identity: str = ""  # If set, the terms with this identity in all files are one component.

    def within(self, other: "Term", label: str, sign: int) -> "Term":
        """Return the term for the readings that belong to both, such as one zone's export."""
        is_export = self.is_inferred_export or other.is_inferred_export
        identity = "\n".join(filter(None, [self.identity, other.identity]))
        return Term(label.strip(), sign, self.may_be_absent or other.may_be_absent, is_export, identity)


WHOLE = Term("")
