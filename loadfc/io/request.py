"""What the caller wants from a set of files."""

from dataclasses import dataclass
from datetime import datetime

from loadfc.data.input_kinds import InputKind
from loadfc.site import Site


@dataclass(frozen=True)
class ReadRequest:
    """The input to read, and the site that it belongs to."""

    series: InputKind
    site: Site
    now: datetime  # A load of zero in an interval that ends after this time is a placeholder, not a reading.
    established: bool = False  # The site has stored rows of this input, so a risky guess is a warning, not an error.
    inherited: bool = False  # Some of those rows were stored by a release that took every file at face value.

    @property
    def timezone(self) -> str:
        return self.site.timezone
