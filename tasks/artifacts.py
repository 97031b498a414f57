"""The step that puts artifacts on a run's page in the Prefect UI."""

import re
import traceback

from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact

from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.pipeline import ForecastResult
from storage.alert_log import as_frame
from storage.store import slug
from tasks.alerts.raising import AlertReport
from tasks.config.settings import Settings
from tasks.context import SiteResult, SiteRun, worst_first
from tasks.reports.markdown import markdown_text
from tasks.reports.run_summary import run_markdown
from tasks.secrets import redact


def show_forecast(run: SiteRun, made: ForecastResult, kind: ForecastKind, report: AlertReport) -> tuple[str, ...]:
    """Put the forecast's chart on the run's page, and the other charts one click away. Returns any warning."""
    try:
        markdown = run_markdown(run.store, made, as_frame(report.open))
    except Exception as error:  # whatever it is, the forecast is out, and the site has not failed
        get_run_logger().warning("%s", redact(traceback.format_exc()))
        return (f"The run's charts could not be drawn ({redact(repr(error))}). The forecast is published.",)
    first_chart = next(block for block in markdown.split("\n\n") if block.startswith("!["))
    show(markdown, f"{kind}-{slug(run.name)}", first_chart)
    return ()


def show(markdown: str, key: str, preview: str | None = None) -> None:
    """Add an artifact. The forecast is already out by now, so a server that refuses is only logged."""
    try:
        create_markdown_artifact(markdown, key=re.sub("[^a-z0-9]+", "-", key), description=preview)
    except Exception as error:
        get_run_logger().warning("The artifact %s could not be created (%s).", key, type(error).__name__)


def show_run(settings: Settings, site_runs: list[SiteRun], results: list[SiteResult]) -> list[SiteResult]:
    """Once the forecasts and the notices are out. Returns the results, with a warning where a chart failed."""
    if len(results) > 1:
        show(_overview(results), "sites")
    return results


def _overview(results: list[SiteResult]) -> str:
    rows = [
        f"| {markdown_text(result.site)} | {'**failed**' if result.standing == 'failed' else result.standing} "
        f"| {markdown_text(' '.join([str(result.error or result.summary), *result.remarks]))} "
        f"| {markdown_text(result.ran_on)} |"
        for result in worst_first(results)
    ]
    return "\n".join(["| Site | Result | Details | Ran on |", "| --- | --- | --- | --- |", *rows])
