"""Days on which load may pass `limit_mw`."""

from contextlib import suppress

import pandas as pd

from storage.files.atomic import StoreError
from storage.records.alerts import read_alerts
from tasks.alerts.findings import Finding, Findings
from tasks.run.context import SiteRun

ALERT_FROM_PCT = 20.0  # chosen by hand


def limit_risks(run: SiteRun, days: pd.DataFrame) -> Findings:
    """An alert for each day at risk. It clears with a newer forecast that is safe, or the first after that day."""
    findings: Findings = {}
    today = str(run.site.market_date(days["issued_at"].iloc[0]))
    with suppress(StoreError):  # storing the alerts tells of that
        standing = (each for each in read_alerts(run.store) if each.code == "limit_risk" and each.resolved_at is None)
        findings = {("limit_risk", each.subject): None for each in standing if each.subject < today}
    for day in days.to_dict("records"):
        if day["over_limit_pct"] >= ALERT_FROM_PCT:
            findings["limit_risk", str(day["target_date"])] = Finding(
                "warning",
                f"On {day['target_date']} the load has a {day['over_limit_pct']:.0f}% chance of passing the limit of "
                f"{day['limit_mw']:,.6g} MW. The forecast peak is {day['peak_mw']:,.6g} MW, most likely in the hour "
                f"from {day['peak_start']:%H:%M}. Tell whoever can shift load or raise the limit.",
            )
        elif not day.get("sites_missing"):  # a total that lacks a site only looks safe
            findings["limit_risk", str(day["target_date"])] = None
    return findings
