"""One site's section of a run's Prefect artifact, as Markdown."""

from collections.abc import Iterable

import pandas as pd

from loadfc.forecasting.day_forecast import ForecastKind
from storage.records.alerts import Alert
from tasks.report.alert_texts import listed_alerts
from tasks.report.charts import Picture, Size
from tasks.report.escaping import markdown_message, markdown_table, markdown_text
from tasks.report.forecast_summary import review_last_day, stored_history, summarize
from tasks.report.health import data_health
from tasks.report.site_state import Subject
from tasks.report.wording import NOTHING, time_text

_SIZE = Size(720, 270, density=1)
_MOST_FIGURES_IN_ROW = 5


def run_markdown(
    subject: Subject, kind: ForecastKind, issued_at: pd.Timestamp, open_alerts: Iterable[Alert]
) -> tuple[str, str]:
    """Return the Markdown for a stored forecast, and a short preview of it.

    The Markdown has the open alerts, the forecast and its parts, the last outcome and the health of the data.
    """
    rows, timezone = subject.read_issue(kind, issued_at), subject.site.timezone
    history = stored_history(subject, issued_at)
    summary = summarize(subject, rows, history, _SIZE)
    alerts = [
        f"- **{alert.severity}: {alert.code}**, since {time_text(alert.opened_at, timezone)}. "
        f"{markdown_message(alert.message)}"
        for alert in listed_alerts(open_alerts, timezone=timezone)
    ]
    # Prefect's V1 UI does not wrap a table's cells, so the days' many figures are split among narrow tables.
    day_tables = []
    for first in range(1, len(summary.headings), _MOST_FIGURES_IN_ROW):
        headings = (summary.headings[0], *summary.headings[first : first + _MOST_FIGURES_IN_ROW])
        days = [tuple(day.get(heading, NOTHING) for heading in headings) for day in summary.days]
        day_tables.append(markdown_table(headings, days))
    blocks = [
        f"# {markdown_text(subject.name)}",
        f"**{summary.title}**",
        f"Status **{summary.label}**. Issued {summary.issued} {markdown_text(summary.origin)}. "
        f"Times are local ({markdown_text(subject.kind)}).",
        markdown_text(summary.lateness or ""),
        "\n".join([*(f"- Reason: {markdown_message(reason)}" for reason in summary.reasons), *alerts]),
        _image(summary.curve),
        *day_tables,
        "## Decomposition",
        summary.peak_parts,
        _image(summary.parts),
    ]
    if history:
        last = review_last_day(subject, history.as_of, _SIZE)
        blocks += [
            f"## Outcome of {last.day}",
            last.verdict,
            _image(last.picture) if last.picture else "",
            "## Data health",
            markdown_table(("Check", "Finding"), data_health(subject.store, history, history.as_of).items()),
        ]
    preview = f"**{markdown_text(subject.name)}: {summary.label}**\n\n{_image(summary.curve)}"
    return "\n\n".join(filter(None, blocks)) + "\n", preview


def _image(picture: Picture) -> str:
    return f"![{picture.description}]({picture.uri})"
