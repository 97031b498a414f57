"""What a read of `[meters]` and `[contracts]` found, and which site's alert each finding becomes."""

import hashlib
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial

from loadfc.errors import LoadfcError, some_names
from storage.records.meters import read_contracts
from tasks.alert.recording import record_findings
from tasks.run.context import SiteRun
from tasks.run.findings import Finding, Findings, Severity
from tasks.run.results import FetchOutcome
from tasks.run.state import Run, in_this_process
from tasks.sources.meter_load import has_meters

_MOST_NAMED = 20
_AFTER_A_FAULT = "If the next day-ahead run does not clear this alert, `loadfc backfill` reads the whole source again."


@dataclass
class MetersOutcome:
    error: LoadfcError | None = None  # why the readings could not be read
    contracts_error: LoadfcError | None = None
    faults: dict[str, str] = field(default_factory=dict)  # by meter
    contract_faults: dict[str, str] = field(default_factory=dict)
    uncontracted: list[str] = field(default_factory=list)  # meters with recent readings and no contract
    rows_added: int = 0


def report_outcome(run: Run, outcome: MetersOutcome) -> None:
    """Give each site of meters the result of its load's fetch, and its alerts.

    What concerns no site that is supplied goes to the first one by name, so that it is notified once.
    """
    assert run.settings.meters
    settings, first = run.settings, run.sites[0]
    own = [each for each in run.sites if has_meters(each.sources)]
    for site_run in own:
        site_run.fetched["load"] = FetchOutcome(outcome.error, rows_added=outcome.rows_added)
    of_meters = [name for name, each in settings.sites.items() if has_meters(each.sources)]
    # Without any site of meters to fail, a total would lack them all unnoticed.
    run.stage_errors["meters"] = None if of_meters else outcome.contracts_error or outcome.error
    day = first.delivery_day()
    supplied = {name for name in of_meters if day in settings.sites[name].site.supply}
    holder = min(supplied or of_meters or settings.sites)
    contracts = read_contracts(first.store.root)
    contracts = contracts[contracts["site"].isin(supplied)]
    site_of = defaultdict(lambda: holder, zip(contracts["meter"], contracts["site"], strict=True))
    findings: dict[str, Findings] = defaultdict(dict)
    for name, faults in _by_site(outcome.faults, site_of).items():
        finding = _of_meters("warning", faults, "Some or all readings of {} are left out.", _AFTER_A_FAULT)
        findings[name]["doubtful_input", "meters"] = finding
    for name, faults in _by_site(outcome.contract_faults, site_of).items():
        finding = _of_meters("critical", faults, "The contracts of {} stay as they were stored.")
        findings[name]["source_error", "contracts"] = finding
    if outcome.contracts_error and of_meters:
        finding = Finding.of("critical", outcome.contracts_error, "Forecasts use the stored contracts. ")
        findings[holder]["source_error", "contracts"] = finding
    if outcome.uncontracted:
        faults = dict.fromkeys(outcome.uncontracted, "Add each to [contracts], or leave it out of [meters].")
        finding = _of_meters(
            "warning", faults, "There are readings but no contract for {}, which no forecast includes."
        )
        findings[holder]["doubtful_input", "meters without a contract"] = finding
    if problems := run.settings.meters.problems:
        findings[holder]["doubtful_input", "sites of meters"] = _of_meters("warning", problems, "")
    in_this_process([each for each in run.sites if each in own or each.name == holder], partial(_record, findings))


def _record(findings: dict[str, Findings], run: SiteRun) -> None:
    subjects = ("meters", "meters without a contract", "sites of meters")
    cleared: Findings = {("source_error", "contracts"): None}
    record_findings(run, cleared | {("doubtful_input", subject): None for subject in subjects} | findings[run.name])


def _by_site(faults: dict[str, str], site_of: dict[str, str]) -> dict[str, dict[str, str]]:
    by_site: dict[str, dict[str, str]] = defaultdict(dict)
    for meter, fault in faults.items():
        by_site[site_of[meter]][meter] = fault
    return by_site


def _of_meters(severity: Severity, faults: dict[str, str], opening: str, closing: str = "") -> Finding:
    """Each name is a cause of its own, so that the alert is notified again only for a name that it has not had."""
    names = sorted(faults)
    listed = f"the meter{'s' * (len(names) > 1)} " + some_names((f'"{name}"' for name in names), _MOST_NAMED)
    causes = frozenset(hashlib.sha256(name.encode()).hexdigest()[:8] for name in names)
    return Finding(severity, f"{opening.format(listed)} {faults[names[0]]} {closing}".strip(), causes)
