"""One site's section of a run's Prefect artifact, as Markdown."""

from collections.abc import Iterable

import pandas as pd

from loadfc.forecasting.day_forecast import ForecastKind
from storage.records.alerts import Alert
from tasks.report.charts import Picture, Size
from tasks.report.escaping import markdown_table, markdown_text
from tasks.report.forecast_summary import review_yesterday, stored_history, summarize
from tasks.report.health import data_health
from tasks.report.site_state import Subject
from tasks.report.wording import NOTHING, time_text

_SIZE = Size(720, 270, density=1)


def run_markdown(
    subject: Subject, kind: ForecastKind, issued_at: pd.Timestamp, open_alerts: Iterable[Alert]
) -> tuple[str, str]:
    """Return the Markdown for a stored forecast, and a short preview of it.

    The Markdown has the open alerts, the forecast and its parts, yesterday's outcome and the health of the data.
    """
    rows, timezone = subject.read_issue(kind, issued_at), subject.site.timezone
    history = stored_history(subject, issued_at)
    summary = summarize(subject, rows, history, _SIZE)
    alerts = [
        (alert.severity, alert.code, time_text(alert.opened_at, timezone), alert.message)
        for alert in sorted(open_alerts, key=lambda alert: alert.severity != "critical")
    ]
    days = [tuple(day.get(heading, NOTHING) for heading in summary.headings) for day in summary.days]
    blocks = [
        f"# {markdown_text(subject.name)}",
        f"**{summary.title}**",
        f"Status **{summary.label}**. Issued {summary.issued} by the {markdown_text(summary.model)} model. "
        f"Times are local ({markdown_text(subject.kind)}).",
        markdown_text(summary.lateness or ""),
        "\n".join(f"- Reason: {markdown_text(reason)}" for reason in summary.reasons),
        markdown_table(("Open alert", "Code", "Since", "Message"), alerts) if alerts else "",
        _image(summary.curve),
        markdown_table(summary.headings, days),
        "## Decomposition",
        summary.peak_parts,
        _image(summary.parts),
    ]
    if history:
        yesterday = review_yesterday(subject, history, _SIZE)
        blocks += [
            f"## Yesterday, {yesterday.day}",
            yesterday.verdict,
            _image(yesterday.picture) if yesterday.picture else "",
            "## Data health",
            markdown_table(("Check", "Finding"), data_health(subject.store, history, history.as_of).items()),
        ]
    preview = f"**{markdown_text(subject.name)}: {summary.label}**\n\n{_image(summary.curve)}"
    return "\n\n".join(filter(None, blocks)) + "\n", preview


def _image(picture: Picture) -> str:
    return f"![{picture.description}]({picture.uri})"
