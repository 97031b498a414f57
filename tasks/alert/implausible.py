"""The alerts for a forecast's failed plausibility checks."""

from loadfc.data.input_kinds import InputKind
from loadfc.errors import summarize
from loadfc.forecasting.pipeline import ForecastResult
from loadfc.quality.implausible import Implausible, acceptance
from storage.records.revisions import StationRevisionError, WholesaleRevisionError
from tasks.alert.recording import open_alerts
from tasks.run.context import SiteRun
from tasks.run.findings import Code, Finding, Findings

_UNCHECKED: tuple[Code, str] = ("run_failed", "plausibility checks")


def implausible_findings(run: SiteRun, made: ForecastResult) -> Findings:
    """Return one finding for each subject. An update clears none, since the day-ahead forecast stays as it is."""
    findings: Findings = {}
    if "checks_failed" in made.causes:  # then nothing shows that an earlier fault has gone
        message = (
            f"The forecast was not checked for implausible values ({summarize(made.errors[-1])}). "
            "Check it before it is used, and report the traceback in the run's log."
        )
        findings[_UNCHECKED] = Finding("warning", message, frozenset(["checks_failed"]))
    elif made.kind == "day_ahead":
        findings = {("implausible", subject): None for code, subject in open_alerts(run) if code == "implausible"}
        findings[_UNCHECKED] = None
    # A refused source already has a `source_error`, which says more.
    for subject in {each.subject for each in made.implausible} - set(refused_series(run)):
        findings["implausible", subject] = _finding([each for each in made.implausible if each.subject == subject])
    return findings


def refused_series(run: SiteRun) -> list[InputKind]:
    """Return the series that this run did not store, because their source has revised the history wholesale."""
    return [
        series
        for series, outcome in run.fetched.items()
        if isinstance(outcome.error, WholesaleRevisionError) and not isinstance(outcome.error, StationRevisionError)
    ]


def _finding(found: list[Implausible]) -> Finding:
    subject, last_day = found[0].subject, max(each.last_day for each in found)
    check = "Check the inputs with `loadfc inspect`" if subject == "forecast" else f"Check the {subject} source"
    message = (
        f"The forecast is degraded, because {found[0].reason}. {check}, and run `loadfc run` again. "
        f"If this is real, first add `{acceptance(subject, last_day)}` to the site's settings."
    )
    return Finding("critical" if subject in ("load", "forecast") else "warning", message)
