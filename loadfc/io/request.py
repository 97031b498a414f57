"""What the caller wants from a set of files."""

from dataclasses import dataclass, field
from datetime import datetime

from loadfc.data.input_kinds import InputKind
from loadfc.site import Site


@dataclass(frozen=True)
class ReadRequest:
    """The input to read, and the site that it belongs to."""

    series: InputKind
    site: Site
    now: datetime  # A load of zero in an interval that ends after this time is a placeholder, not a reading.
    # The site has stored rows of this input, so a risky guess is a warning and does not stop its forecasts.
    established: bool = field(default=False, compare=False)
    # Some of those rows were stored by the first release, which inferred no units, time zones or columns.
    inherited: bool = field(default=False, compare=False)
    # The site's rows are stored by station, so a `station` column counts even if only one station is left in it.
    has_stations: bool = False
    # A source fills this in when it reads files. See `ReadResult.interpretation`.
    interpretation: dict[str, str] = field(default_factory=dict, compare=False)

    @property
    def timezone(self) -> str:
        return self.site.timezone
