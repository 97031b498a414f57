"""The step that puts artifacts on a run's page in the Prefect UI, once the forecasts and the notices are out."""

import re
import traceback
from dataclasses import replace

from prefect import get_run_logger
from prefect.artifacts import create_markdown_artifact

from loadfc.forecasting.day_forecast import ForecastKind
from storage.store import Store, slug
from tasks.config.settings import Settings
from tasks.context import SiteResult, SiteRun, worst_first
from tasks.reports.run_overview import needs_attention, overview_markdown
from tasks.reports.site_state import Subject, subjects_of
from tasks.secrets import redact

MOST_DRAWN = 5  # of a fleet


def show_run(settings: Settings, site_runs: list[SiteRun], results: list[SiteResult]) -> list[SiteResult]:
    """Returns the results, with a warning for each whose charts failed. Nothing here fails a site."""
    kind: ForecastKind = "intraday" if site_runs[0].flow == "intraday" else "day_ahead"
    published = [result for result in worst_first(results) if result.issued_at is not None]
    drawn = published
    if site_runs[0].in_fleet:
        drawn = [each for each in published if needs_attention(each) or each.site in settings.totals][:MOST_DRAWN]
    store, warnings = Store(settings.store.resolve()), {}
    # The UI lists a run's newest artifact first.
    for result in reversed(drawn):
        (subject,) = subjects_of(settings, store, [result.site])
        warnings[result.site] = _show_forecast(subject, kind, result)
    results = [replace(each, warnings=(*each.warnings, *warnings.get(each.site, ()))) for each in results]
    if len(results) > 1 or any(warnings.values()):
        note = (
            f"Charts are drawn only for totals and for what needs attention, {MOST_DRAWN} at most. "
            "`loadfc report --site NAME` draws any other."
        )
        refused = _show("sites", *overview_markdown(results, note * (len(drawn) < len(published)), settings.totals))
        results[-1] = replace(results[-1], warnings=(*results[-1].warnings, *refused))
    return results


def _show_forecast(subject: Subject, kind: ForecastKind, result: SiteResult) -> tuple[str, ...]:
    """Returns any warning."""
    try:
        from tasks.reports.run_summary import run_markdown  # only now, since a sound fleet needs no matplotlib

        markdown, preview = run_markdown(subject, kind, result.issued_at, result.alerts)
    except Exception as error:  # whatever it is, the forecast is out, and the site has not failed
        get_run_logger().warning("%s", redact(traceback.format_exc()))
        return (f"The run's charts could not be drawn ({redact(repr(error))}). The forecast is published.",)
    return _show(f"{kind}-{slug(subject.name)}", markdown, preview)


def _show(key: str, markdown: str, preview: str) -> tuple[str, ...]:
    """Returns any warning. The forecasts are out by now, so a server that refuses fails nothing."""
    try:
        create_markdown_artifact(markdown, key=re.sub("[^a-z0-9]+", "-", key), description=preview)
    except Exception as error:
        warning = f"The artifact {key} could not be created ({type(error).__name__})."
        get_run_logger().warning("%s", warning)
        return (warning,)
    return ()
