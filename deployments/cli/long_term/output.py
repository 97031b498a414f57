"""Prints each site's result as text or JSON, and writes its chart."""

import json
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import pandas as pd

from deployments.cli.console import check_writable, csv_text, exit_status, warn, write_text
from loadfc.errors import InputError, LoadfcError
from storage.files.atomic import write_whole
from storage.files.layout import slug
from tasks.report.wording import Unit
from tasks.secrets import redact
from tasks.settings.settings import Settings

if TYPE_CHECKING:
    from tasks.report.charts import Picture

_SITE = "{site}"


@dataclass(frozen=True)
class Result:
    """One site's result in each of its forms."""

    text: str
    draw: Callable[[ModuleType], list["Picture"]]  # is given the module of charts, which is slow to import
    record: dict[str, object] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    rows: pd.DataFrame | None = None  # for --out


@dataclass
class Output:
    """Collects the results of a command. Make it first, so that a bad path is refused before the work starts."""

    arguments: Namespace
    settings: Settings
    names: list[str]
    _records: list[dict[str, object]] = field(default_factory=list)
    _rows: list[pd.DataFrame] = field(default_factory=list)
    _errors: list[LoadfcError] = field(default_factory=list)

    def __post_init__(self) -> None:
        paths = {"--out": [self._out] if self._out else [], "--chart": []}
        if chart := self.arguments.chart:
            if chart.suffix.lower() != ".png":
                raise InputError(f"{chart} is not a PNG file name. Give --chart a file name that ends in .png.")
            if len(self.names) > 1 and _SITE not in str(chart):
                raise InputError(f"Each site has a chart of its own. Put {_SITE} in --chart, or choose one --site.")
            paths["--chart"] = [self._chart_path(name) for name in self.names]
        for flag, own in paths.items():
            for path in own:
                check_writable(path, flag)
                self.settings.own_files.refuse(path, flag)

    def add(self, name: str, result: Result) -> None:
        if not self._is_json:
            print("\n" * bool(self._records) + result.text, flush=True)
        warn(*(f"{name}: warning: {each}" for each in result.warnings))
        self._records.append({"site": name, **result.record, "warnings": list(result.warnings)})
        if result.rows is not None:
            self._rows.append(result.rows.assign(site=name)[["site", *result.rows.columns]])
        if self.arguments.chart:
            from deployments.pages.long_term import charts

            if pictures := result.draw(charts):
                write_whole(self._chart_path(name).resolve(), charts.stacked_png(pictures))
                warn(f"Wrote {self._chart_path(name)}")

    def add_each(self, results: Iterable[tuple[str, Callable[[], Result]]]) -> None:
        """Compute and add each result. A site that fails does not stop the others."""
        for name, compute in results:
            try:
                self.add(name, compute())
            except LoadfcError as error:
                self.fail(name, error)

    def fail(self, name: str, error: LoadfcError) -> None:
        warn(redact(f"{name}: error: {error}"))
        self._errors.append(error)

    def finish(self) -> int:
        """Print the JSON, write --out, and return the exit status."""
        if self._is_json:
            print(json.dumps(self._records, indent=2, ensure_ascii=False, allow_nan=False))
        if self._out and self._rows:
            rows = pd.concat(self._rows, ignore_index=True)
            write_text(self._out, csv_text(rows))
            warn(f"Wrote {len(rows):,} rows to {self._out}")
        return exit_status(self._errors)

    @property
    def _is_json(self) -> bool:
        return getattr(self.arguments, "format", "text") == "json"

    @property
    def _out(self) -> Path | None:
        return getattr(self.arguments, "out", None)

    def _chart_path(self, name: str) -> Path:
        return Path(str(self.arguments.chart).replace(_SITE, slug(name)))


def in_unit(table: pd.DataFrame, suffix: str, headings: dict[str, str]) -> pd.DataFrame:
    """Convert these columns of "mw" or "mwh" to a unit that suits the first, which fills `{}` in a heading."""
    unit = Unit.for_load(float(table[next(iter(headings))].abs().mean()))
    name = unit.name + "h" * (suffix == "mwh")
    return (table[list(headings)] / unit.size_mw).set_axis([each.format(name) for each in headings.values()], axis=1)


def share_pct(part: float, whole: float) -> float | None:
    """Return `part` in % of the size of `whole`, or None if that is zero."""
    return 100 * part / abs(whole) if whole else None
