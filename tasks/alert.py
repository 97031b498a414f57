"""The step that opens and clears alerts, and shows them in Prefect."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import pandas as pd
from prefect import get_run_logger
from prefect.events import emit_event

from loadfc.errors import LoadfcError
from storage.files.layout import slug
from tasks.alerts.digest import digest
from tasks.alerts.findings import Findings
from tasks.alerts.forecast_faults import missing_after_failure
from tasks.alerts.input_faults import damaged_files
from tasks.alerts.raising import AlertReport, raise_alerts
from tasks.run.context import SiteRun
from tasks.run.prefect_task import step


@step
def alert(run: SiteRun, findings: Findings, as_of: pd.Timestamp) -> AlertReport:
    """Open and clear alerts. Their notices go out once every site is done."""
    report = raise_alerts(run, findings | damaged_files(run), as_of)
    for changed in report.changed:
        cleared = changed.resolved_at is not None
        body = digest([(run.name, changed)]).body
        get_run_logger().log(logging.INFO if cleared else logging.WARNING, "%s", body)
        emit_event(
            f"loadfc.alert.{'resolved' if cleared else 'opened'}",
            resource={"prefect.resource.id": f"loadfc.site.{slug(run.name)}", "prefect.resource.name": run.name},
            payload={name: getattr(changed, name) for name in ("code", "subject", "severity", "message")},
        )
    return report


@contextmanager
def alerting_if_it_fails(run: SiteRun) -> Iterator[Findings]:
    """Whatever stops a forecast, the operator is told, also of the faults added to the findings that this gives."""
    findings: Findings = {}
    try:
        yield findings
    except Exception as error:
        cause = (
            str(error) if isinstance(error, LoadfcError) else f"Unexpected {error!r}. See the run in the Prefect UI."
        )
        alert(run, findings | missing_after_failure(run, cause), run.now())
        raise
