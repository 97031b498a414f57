"""A run's summary, as Markdown for a Prefect artifact."""

from collections.abc import Iterable
from dataclasses import astuple
from typing import TYPE_CHECKING

import pandas as pd

from loadfc.forecasting.pipeline import ForecastResult
from storage.store import SiteStore
from tasks.reports.markdown import markdown_text
from tasks.reports.wording import time_text

if TYPE_CHECKING:
    from tasks.reports.plot import Picture


def run_markdown(store: SiteStore, made: ForecastResult, open_alerts: pd.DataFrame) -> str:
    """The forecast, its parts, yesterday's outcome and the health of the data. Charts are `data:` URIs."""
    # Only now, so that commands that draw nothing do not wait for matplotlib.
    from tasks.reports.briefing import brief, review_yesterday
    from tasks.reports.health import data_health
    from tasks.reports.plot import Size

    if made.rows.empty:
        return f"# {markdown_text(store.name)}\n\nNo interval was left to forecast.\n"
    history, size = made.history, Size(720, 270, density=1)
    timezone = history.site.timezone
    briefing, yesterday = brief(history, made.rows, size), review_yesterday(store, history, size)
    alerts = [
        (alert.severity, alert.code, time_text(alert.opened_at, timezone), alert.message)
        for alert in (open_alerts.itertuples() if len(open_alerts) else ())
    ]
    blocks = [
        f"# {markdown_text(store.name)}",
        f"**{briefing.title}**",
        f"Status **{briefing.status}**. Issued {briefing.issued} by the {briefing.model} model. "
        f"Times are local ({markdown_text(timezone)}).",
        "\n".join(f"- Reason: {markdown_text(reason)}" for reason in briefing.reasons),
        _image(briefing.curve),
        _table(("Day", "Peak", "At", "Its 80% interval", "Lowest", "Energy"), map(astuple, briefing.days)),
        "## Decomposition",
        briefing.peak_parts,
        _image(briefing.parts),
        f"## Yesterday, {yesterday.day}",
        yesterday.verdict,
        _image(yesterday.picture) if yesterday.picture else "",
        "## Data health",
        _table(("Check", "Finding"), data_health(store, history, history.as_of).items()),
        "## Open alerts",
        _table(("Severity", "Code", "Since", "Message"), alerts) if alerts else "None.",
    ]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _image(picture: "Picture") -> str:
    return f"![{picture.description}]({picture.uri})"


def _table(header: tuple[str, ...], rows: Iterable[tuple[str, ...]]) -> str:
    return "\n".join(f"| {' | '.join(map(markdown_text, row))} |" for row in (header, ("---",) * len(header), *rows))
