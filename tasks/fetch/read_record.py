"""How a source was read the last time, so that a run can notice a change of column, unit or time zone."""

import json
from dataclasses import asdict, dataclass
from hashlib import sha256
from pathlib import Path

from loadfc.data.input_kinds import InputKind
from loadfc.io.cells.zones import zone_named
from storage.files.atomic import StoreError, write_whole
from storage.files.layout import slug
from storage.records.replacement import ZoneChange
from storage.records.revisions import Aspect
from tasks.run.context import SiteRun
from tasks.sources.base import Request, Source
from tasks.sources.files.tables import TableSource

# These settings say what a file's values and times mean. The others, such as `path` and `columns`, choose the values,
# and a user may have to change them because the export has changed. So they do not vouch for a change of unit.
_CORRECTING: dict[Aspect, set[str]] = {
    "values": {"unit", "scale", "decimal", "running_total", "duplicates", "interval"},
    "times": {"timezone", "stamps", "interval", "date_order", "date_format"},
}
_EXPLAINED_BY: dict[Aspect, str] = {"values": "unit", "times": "timezone"}  # keys of `ReadRecord.interpretation`


@dataclass(frozen=True)
class ReadRecord:
    digests: dict[Aspect, str]  # of the settings, which for a feed may hold secrets
    site_timezone: str
    interpretation: dict[str, str]  # see `ReadRequest.interpretation`

    @classmethod
    def of(cls, source: Source, site_timezone: str, request: Request) -> "ReadRecord":
        digests = {}
        for aspect, names in _CORRECTING.items():
            included = names if isinstance(source, TableSource) else None
            text = source.model_dump_json(include=included, exclude={"api_key", "stale_after"}, exclude_defaults=True)
            digests[aspect] = sha256(text.encode()).hexdigest()[:12]
        return cls(digests, site_timezone, dict(request.interpretation))

    def corrected_since(self, last: "ReadRecord") -> frozenset[Aspect]:
        """Return the aspects of the source's rows whose meaning the user has changed in the settings."""
        aspects = {aspect for aspect, digest in self.digests.items() if digest != last.digests.get(aspect)}
        return frozenset(aspects | {"times"} if self.site_timezone != last.site_timezone else aspects)

    def changes(self, last: "ReadRecord") -> list[str]:
        """Describe what is now read differently, apart from what a corrected setting explains."""
        explained = {_EXPLAINED_BY[aspect] for aspect in self.corrected_since(last)}
        return [
            f"its {key} is now {now!r} and not {before!r}"
            for key, now in self.interpretation.items()
            if (before := last.interpretation.get(key, now)) != now and _without_station(key) not in explained
        ]

    def zone_changes(self, last: "ReadRecord") -> list[ZoneChange]:
        """Return the old and the new zone of the site and of the file, if they have changed."""
        keys = [key for key in self.interpretation if _without_station(key) == "timezone"]
        zones = [(last.interpretation.get(key, ""), self.interpretation[key]) for key in keys]
        pairs = [map(zone_named, names) for names in dict.fromkeys([*zones, (last.site_timezone, self.site_timezone)])]
        return [(old, new) for old, new in pairs if old and new and old != new]


def load_read_record(run: SiteRun, series: InputKind, backup_number: int) -> ReadRecord | None:
    """Return None if the source has not been read before. Raises `StoreError` if the record is damaged."""
    path = _path(run, series, backup_number)
    try:
        return ReadRecord(**json.loads(path.read_bytes()))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (OSError, TypeError, ValueError):
        raise StoreError(f"{path} could not be read") from None


def save_read_record(run: SiteRun, series: InputKind, backup_number: int, record: ReadRecord) -> None:
    """Call this once the rows are in the store."""
    write_whole(_path(run, series, backup_number), json.dumps(asdict(record)).encode())


def _without_station(key: str) -> str:
    """Return a key of `interpretation` without its station: "unit" for "unit at 'hill'"."""
    return key.partition(" at ")[0]


def _path(run: SiteRun, series: InputKind, backup_number: int) -> Path:
    backup = f"_backup_{backup_number}" if backup_number else ""
    return run.store.state_folder / f"read_as_{slug(series)}{backup}.json"
