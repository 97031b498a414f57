"""The step that puts an artifact on a run's page in the Prefect UI, once the forecasts and the notices are out.

There is only one, since the UI sorts artifacts by their random ids, and the overview must come first.
"""

import re
import traceback
from dataclasses import replace

from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact

from loadfc.forecasting.day_forecast import ForecastKind
from storage.files.layout import slug
from storage.store import Store
from tasks.report.run_overview import needs_attention, overview_markdown
from tasks.report.site_state import Subject, subjects_of
from tasks.run.context import SiteResult, SiteRun, worst_first
from tasks.secrets import redact
from tasks.settings.settings import Settings

MOST_DRAWN = 5  # of a fleet
_MOST_PREVIEWED = 2  # the overview, and the worst forecast


def show_run(settings: Settings, site_runs: list[SiteRun], results: list[SiteResult]) -> list[SiteResult]:
    """Returns the results, with a warning for each whose charts failed. Nothing here fails a site."""
    kind: ForecastKind = "intraday" if site_runs[0].flow == "intraday" else "day_ahead"
    published = [result for result in worst_first(results) if result.issued_at is not None]
    drawn = published
    if site_runs[0].in_fleet:
        drawn = [each for each in published if needs_attention(each) or each.site in settings.totals][:MOST_DRAWN]
    store, sections, warnings = Store(settings.store.resolve()), [], {}
    for result in drawn:
        try:
            sections.append(_forecast_section(subjects_of(settings, store, [result.site])[0], kind, result))
        except Exception as error:  # whatever it is, the forecast is out, and the site has not failed
            get_run_logger().warning("%s", redact(traceback.format_exc()))
            warnings[result.site] = [
                f"The run's charts could not be drawn ({redact(repr(error))}). The forecast is published."
            ]
    results = [replace(each, warnings=(*each.warnings, *warnings.get(each.site, ()))) for each in results]
    key = f"{kind}-{slug(results[0].site)}"
    if len(results) > 1 or warnings:
        note = (
            f"Charts are drawn only for totals and for what needs attention, {MOST_DRAWN} at most. "
            "`loadfc report --site NAME` draws any other."
        )
        key = "sites"
        sections.insert(0, overview_markdown(results, note * (len(drawn) < len(published)), settings.totals))
    if not sections:
        return results
    markdowns, previews = zip(*sections, strict=True)
    refused = _show(key, "\n".join(markdowns), "\n\n".join(previews[:_MOST_PREVIEWED]))
    return [*results[:-1], replace(results[-1], warnings=(*results[-1].warnings, *refused))]


def _forecast_section(subject: Subject, kind: ForecastKind, result: SiteResult) -> tuple[str, str]:
    from tasks.report.run_summary import run_markdown  # only now, since a sound fleet needs no matplotlib

    return run_markdown(subject, kind, result.issued_at, result.alerts)


def _show(key: str, markdown: str, preview: str) -> tuple[str, ...]:
    """Returns any warning. The forecasts are out by now, so a server that refuses fails nothing."""
    try:
        create_markdown_artifact(markdown, key=re.sub("[^a-z0-9]+", "-", key), description=preview)
    except Exception as error:
        warning = f"The artifact {key} could not be created ({type(error).__name__})."
        get_run_logger().warning("%s", warning)
        return (warning,)
    return ()
