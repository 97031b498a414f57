"""Builds the Markdown page of a run. There is only one, because the Prefect UI shows several in random order."""

import re
from dataclasses import dataclass

from storage.files.layout import slug
from tasks.report.run_overview import needs_attention, overview_markdown
from tasks.report.site_state import subjects_of
from tasks.run.results import SiteResult, reportable_error, worst_first
from tasks.run.state import Run

MOST_CHARTED = 5  # a site's charts take as long as its forecast
_MOST_PREVIEWED = 2  # the overview and the worst forecast
_CHARTS_NOTE = (
    f"Charts are drawn only for totals and for sites that need attention, {MOST_CHARTED} at most. "
    "`loadfc report --site NAME` draws any other."
)


@dataclass(frozen=True)
class RunPage:
    key: str
    markdown: str
    preview: str


def run_page(run: Run) -> RunPage | None:
    """Return an overview of the results followed by charts of the forecasts, or None if there is nothing to show."""
    published = charted = [result for result in worst_first(run.results) if result.issued_at is not None]
    if len(run.sites) > MOST_CHARTED:
        charted = [each for each in published if needs_attention(each) or each.is_total][:MOST_CHARTED]
    sections = [section for result in charted if (section := _forecast_section(run, result))]
    key = f"{run.flow.publishes}-{slug(run.sites[0].name)}"
    if len(run.results) > 1 or len(sections) < len(charted):
        key = "sites"
        sections.insert(0, overview_markdown(run.results, _CHARTS_NOTE if len(charted) < len(published) else ""))
    if not sections:
        return None
    markdowns, previews = zip(*sections, strict=True)
    return RunPage(re.sub("[^a-z0-9]+", "-", key), "\n".join(markdowns), "\n\n".join(previews[:_MOST_PREVIEWED]))


def _forecast_section(run: Run, result: SiteResult) -> tuple[str, str] | None:
    from tasks.report.run_summary import run_markdown  # imports matplotlib, which a run without charts does not need

    assert run.flow.publishes and result.issued_at
    try:
        (subject,) = subjects_of(run.settings, run.store, [result.site])
        return run_markdown(subject, run.flow.publishes, subject.site.instant(result.issued_at), result.alerts)
    except Exception as error:
        result.warn(f"The forecast is published, but its charts could not be drawn. {reportable_error(error)}")
        return None
