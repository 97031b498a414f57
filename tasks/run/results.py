"""What a run has done for one site or total. The stages fill it in, and the flow returns it."""

import logging
import traceback
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from loadfc.errors import LoadfcError
from loadfc.forecasting.status import Status
from storage.records.alerts import Alert
from tasks.run.findings import Code, Finding
from tasks.secrets import redact

# From the worst to the best.
OUTCOMES = ("failed", "still failing", "fallback", "degraded", "with a critical alert", "waiting", "done")
_log = logging.getLogger(__name__)


class FaultsFoundError(LoadfcError):
    """The watchdog's check ran to its end and found faults, which have alerts of their own."""


class RunStoppedError(LoadfcError):
    """The whole run crashed, timed out or could not start."""


@dataclass
class FetchOutcome:
    """The result of fetching one input series for one site."""

    error: LoadfcError | None = None  # set if neither the main source nor a backup supplied fresh rows
    findings: dict[Code, Finding | None] = field(default_factory=dict)  # by alert code; the subject is the series
    was_skipped: bool = False  # the feed was asked so recently that it cannot have changed
    history_is_incomplete: bool = False  # there was no time to fetch all of it
    rows_added: int = 0
    log_error: LoadfcError | None = None  # why the fetch log could not be written
    warnings: list[str] = field(default_factory=list)


@dataclass
class SiteResult:
    site: str
    is_total: bool = False
    summary: str = ""
    warnings: list[str] = field(default_factory=list)
    error: LoadfcError | None = None
    is_known_failure: bool = False  # the previous run of this flow failed with the same cause
    published: bool = False
    issued_at: pd.Timestamp | None = None  # in UTC, of the forecast that the run published or found already published
    status: Status = "ok"  # of the forecast
    is_waiting: bool = False  # a total that waits for another run's sites
    ran_on: str = ""  # the machine and the process
    alerts: list[Alert] = field(default_factory=list)  # the open ones
    alert_changes: list[Alert] = field(default_factory=list)  # opened or cleared, and not yet shown in Prefect
    unstored_alerts: list[Alert] = field(default_factory=list)  # those of a dry run, or that the store did not accept
    write_errors: dict[str, LoadfcError | None] = field(default_factory=dict)  # see `SiteRun.optional_write`
    needs_forecast: bool = False  # the watchdog is to make it
    retune_due: bool = False
    pending_deliveries: set[str] = field(default_factory=set)  # labels of those that another attempt may complete
    delivery_paused_until: dict[str, float] = field(default_factory=dict)  # by label, in `time.monotonic` seconds
    merged_files: list[Path] = field(default_factory=list)

    def warn(self, *warnings: str) -> None:
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))

    def add_summary(self, text: str) -> None:
        self.summary = f"{self.summary}; {text}" if self.summary else text

    @property
    def outcome(self) -> str:
        """One of `OUTCOMES`."""
        if self.error:
            return "still failing" if self.is_known_failure else "failed"
        if self.status != "ok":
            return self.status
        if any(alert.severity == "critical" for alert in self.alerts):
            return "with a critical alert"
        return "waiting" if self.is_waiting else "done"

    @property
    def remarks(self) -> list[str]:
        """The open alerts with the critical ones first, followed by the warnings."""
        alerts = sorted(self.alerts, key=lambda alert: alert.severity != "critical")
        return [
            *(f"{alert.severity}: {alert.code}: {alert.message}" for alert in alerts),
            *(f"warning: {warning}" for warning in self.warnings),
        ]


def worst_first(results: Iterable[SiteResult]) -> list[SiteResult]:
    return sorted(results, key=lambda result: (OUTCOMES.index(result.outcome), not result.alerts))


def count_outcomes(results: list[SiteResult]) -> str:
    """Return a line such as "8 site(s): 1 fallback, 7 done. 1 total(s): 1 done."."""
    sentences = []
    for noun, is_total in (("site", False), ("total", True)):
        if counts := Counter(result.outcome for result in worst_first(results) if result.is_total == is_total):
            parts = ", ".join(f"{count:,} {outcome}" for outcome, count in counts.items())
            sentences.append(f"{counts.total():,} {noun}(s): {parts}.")
    return " ".join(sentences)


def reportable_error(error: Exception) -> LoadfcError:
    """Return an error that can be shown to the operator, with secrets masked. Log the traceback of a bug."""
    if isinstance(error, LoadfcError):
        error.args = (redact(str(error)),)
        return error
    log_traceback(error)
    message = f"Unexpected {redact(repr(error))}. Its traceback is in the Prefect run log or the command's output."
    return LoadfcError(message, code=type(error).__name__)


def log_traceback(error: BaseException) -> None:
    _log.error("%s", redact("".join(traceback.format_exception(error))))
