"""How a series' main source was read the last time, so that a run can notice a change of column, unit or time zone."""

import json
from dataclasses import asdict, dataclass
from hashlib import sha256
from pathlib import Path

from loadfc.data.input_kinds import InputKind
from loadfc.io.cells.zones import zone_named
from storage.files.atomic import write_whole
from storage.files.layout import slug
from storage.records.replacement import ZoneChange
from storage.records.revisions import Aspect
from tasks.run.context import SiteRun
from tasks.sources.base import Request
from tasks.sources.files.source import FileSource

# These settings say what a file's values and times mean. The others, such as `path` and `columns`, choose the values,
# and a user may have to change them because the export has changed. So they do not vouch for a change of unit.
_CORRECTING: dict[Aspect, set[str]] = {
    "values": {"unit", "scale", "decimal", "running_total", "duplicates", "interval"},
    "times": {"timezone", "stamps", "interval", "date_order", "date_format"},
}


@dataclass(frozen=True)
class ReadRecord:
    digests: dict[Aspect, str]  # of the settings, which for a feed may hold secrets
    site_timezone: str
    interpretation: dict[str, str]  # see `ReadRequest.interpretation`

    @classmethod
    def of(cls, run: SiteRun, series: InputKind, request: Request) -> "ReadRecord":
        source, digests = run.sources[series], {}
        for aspect, names in _CORRECTING.items():
            included = names if isinstance(source, FileSource) else None
            text = source.model_dump_json(include=included, exclude={"api_key", "stale_after"}, exclude_defaults=True)
            digests[aspect] = sha256(text.encode()).hexdigest()[:12]
        return cls(digests, run.site.timezone, dict(request.interpretation))

    def corrected_since(self, last: "ReadRecord") -> frozenset[Aspect]:
        """Return the aspects of the source's rows whose meaning the user has changed in the settings."""
        aspects = {aspect for aspect, digest in self.digests.items() if digest != last.digests.get(aspect)}
        return frozenset(aspects | {"times"} if self.site_timezone != last.site_timezone else aspects)

    def changes(self, last: "ReadRecord") -> list[str]:
        """Describe what is now read differently."""
        return [
            f"its {key} is now {now!r} and not {before!r}"
            for key, now in self.interpretation.items()
            if (before := last.interpretation.get(key, now)) != now
        ]

    def zone_changes(self, last: "ReadRecord") -> list[ZoneChange]:
        """Return the old and the new zone of the site and of the file, if they have changed."""
        in_file = (last.interpretation.get("timezone", ""), self.interpretation.get("timezone", ""))
        pairs = [map(zone_named, names) for names in dict.fromkeys([in_file, (last.site_timezone, self.site_timezone)])]
        return [(old, new) for old, new in pairs if old and new and old != new]


def load_read_record(run: SiteRun, series: InputKind) -> ReadRecord | None:
    try:
        return ReadRecord(**json.loads(_path(run, series).read_bytes()))
    except (OSError, TypeError, ValueError):
        return None


def save_read_record(run: SiteRun, series: InputKind, record: ReadRecord) -> None:
    """Call this once the rows are in the store."""
    write_whole(_path(run, series), json.dumps(asdict(record)).encode())


def _path(run: SiteRun, series: InputKind) -> Path:
    return run.store.state_folder / f"read_as_{slug(series)}.json"
