"""Builds the Markdown page of a run. There is only one, because the Prefect UI shows several in random order."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass

from loadfc.errors import some_names
from storage.files.layout import slug
from tasks.report.alert_texts import listed_alerts, states_error
from tasks.report.escaping import markdown_message, markdown_table, markdown_text
from tasks.report.site_state import subjects_of
from tasks.report.wording import counted
from tasks.run.results import SiteResult, count_outcomes, reportable_error, worst_first
from tasks.run.state import Run
from tasks.secrets import redact

MOST_CHARTED = 5  # a site's charts take as long as its forecast
_MOST_SECTIONS_PREVIEWED = 2  # the overview and the worst forecast
_CHARTS_NOTE = (
    f"Charts are drawn only for totals and for sites that need attention, {MOST_CHARTED} at most. "
    "`loadfc report --site NAME` draws any other."
)
MOST_ROWS = 50
_MOST_PREVIEWED = 6
_MOST_GROUPS = 20
_LONGEST_PREVIEW = 140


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
    # With several results, the overview lists the alerts.
    sections = [section for result in charted if (section := _forecast_section(run, result, len(run.results) == 1))]
    key = f"{run.flow.publishes}-{slug(run.sites[0].name)}"
    if len(run.results) > 1 or len(sections) < len(charted):
        key = "sites"
        sections.insert(0, overview_markdown(run.results, _CHARTS_NOTE if len(charted) < len(published) else ""))
    if not sections:
        return None
    markdowns, previews = zip(*sections, strict=True)
    preview = "\n\n".join(previews[:_MOST_SECTIONS_PREVIEWED])
    return RunPage(re.sub("[^a-z0-9]+", "-", key), "\n".join(markdowns), preview)


def _forecast_section(run: Run, result: SiteResult, with_alerts: bool) -> tuple[str, str] | None:
    from tasks.report.run_summary import run_markdown  # imports matplotlib, which a run without charts does not need

    assert run.flow.publishes and result.issued_at
    try:
        (subject,) = subjects_of(run.settings, run.store, [result.site])
        alerts = result.alerts if with_alerts else []
        return run_markdown(subject, run.flow.publishes, subject.site.instant(result.issued_at), alerts)
    except Exception as error:
        result.warn(f"The forecast is published, but its charts could not be drawn. {reportable_error(error)}")
        return None


def needs_attention(result: SiteResult) -> bool:
    return result.outcome != "done" or bool(result.remarks)


def overview_markdown(results: list[SiteResult], note: str) -> tuple[str, str]:
    """Return the faults, a table of the results and `note`, which stay short for any number of sites, and a preview.

    The faults are a list, because Prefect's V1 UI does not wrap a table's cells.
    """
    ordered = sorted(worst_first(results), key=lambda result: not needs_attention(result))
    tally = f"**{count_outcomes(results)}**"
    rows = [
        (result.site + " (total)" * result.is_total, result.outcome, result.ran_on, _details(result))
        for result in ordered[:MOST_ROWS]
    ]
    blocks = [
        tally,
        _fault_list(ordered[:MOST_ROWS]),
        markdown_table(("Site", "Result", "Ran on", "Details"), rows),
        note,
    ]
    if rest := ordered[MOST_ROWS:]:
        blocks += [
            f"## The other {counted(len(rest), 'site')}",
            _tallied("Result", Counter(map(_cause, rest))),
            "## Where all ran",
            _tallied("Ran on", Counter(each.ran_on for each in ordered)),
        ]
    faulty = [result for result in ordered if needs_attention(result)]
    lines = [f"- {markdown_text(_shortened(result))}" for result in faulty[:_MOST_PREVIEWED]]
    lines += [f"- and {len(faulty) - _MOST_PREVIEWED:,} more"] * (len(faulty) > _MOST_PREVIEWED)
    return "\n\n".join(filter(None, blocks)) + "\n", "\n\n".join(filter(None, [tally, "\n".join(lines)]))


def _fault_list(results: list[SiteResult]) -> str:
    """List each fault once, with the sites that share it."""
    sharing: dict[tuple[str, str], list[str]] = defaultdict(list)
    for result in filter(needs_attention, results):
        alerts = listed_alerts(result.alerts, has_failed=bool(result.error))
        error = "" if any(states_error(alert, result.error) for alert in alerts) else str(result.error or "")
        is_explained = result.error or any((each.code, each.subject) == ("fallback", "forecast") for each in alerts)
        faults = [
            (result.outcome, error),
            *((f"{alert.severity}: {alert.code}", alert.message) for alert in alerts),
            *(("warning", warning) for warning in result.warnings),
            (result.outcome, "" if is_explained else result.summary[:1].upper() + result.summary[1:]),
        ]
        for label, text in faults:
            if text:
                sharing[label, redact(text)].append(result.site)
    return "\n".join(
        f"- **{markdown_text(some_names(sites))}**, {label}. {markdown_message(text)}"
        for (label, text), sites in sharing.items()
    )


def _details(result: SiteResult) -> str:
    return ", ".join(_codes(result)) if needs_attention(result) else redact(result.summary)


def _codes(result: SiteResult) -> list[str]:
    return sorted({alert.code for alert in result.alerts}) + ["warning"] * bool(result.warnings)


def _shortened(result: SiteResult) -> str:
    line = f"{result.site}: {_cause(result)}"
    return line if len(line) <= _LONGEST_PREVIEW else f"{line[:_LONGEST_PREVIEW]}…"


def _cause(result: SiteResult) -> str:
    codes = _codes(result)
    return result.outcome + (f" ({', '.join(codes)})" if codes else "")


def _tallied(heading: str, counts: Counter[str]) -> str:
    rows = [(name, f"{count:,}") for name, count in counts.items()]
    if others := list(counts.values())[_MOST_GROUPS:]:
        rows[_MOST_GROUPS:] = [(f"{len(others):,} others", f"{sum(others):,}")]
    return markdown_table((heading, "Sites"), rows)
