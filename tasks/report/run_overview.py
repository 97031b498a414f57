"""A Markdown table of the results of all of a run's sites. It stays short however many there are."""

from collections import Counter

from tasks.report.markdown import markdown_table, markdown_text
from tasks.report.wording import counted
from tasks.run.results import SiteResult, count_outcomes, worst_first
from tasks.secrets import redact

MOST_ROWS = 50
_MOST_PREVIEWED = 6
_MOST_GROUPS = 20
_LONGEST_PREVIEW = 140


def needs_attention(result: SiteResult) -> bool:
    return result.outcome != "done" or bool(result.remarks)


def overview_markdown(results: list[SiteResult], note: str) -> tuple[str, str]:
    """Return the overview, with `note` under its first line, and a short preview of it."""
    ordered = sorted(worst_first(results), key=lambda result: not needs_attention(result))
    tally = f"**{count_outcomes(results)}**"
    rows = [
        (result.site + " (total)" * result.is_total, result.outcome, _details(result), result.ran_on)
        for result in ordered[:MOST_ROWS]
    ]
    blocks = [tally, note, markdown_table(("Site", "Result", "Details", "Ran on"), rows)]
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


def _details(result: SiteResult) -> str:
    return redact(" ".join([str(result.error or f"{result.summary}."), *result.remarks]))


def _shortened(result: SiteResult) -> str:
    line = f"{result.site}: {_cause(result)}"
    return line if len(line) <= _LONGEST_PREVIEW else f"{line[:_LONGEST_PREVIEW]}…"


def _cause(result: SiteResult) -> str:
    codes = sorted({alert.code for alert in result.alerts}) + ["warning"] * bool(result.warnings)
    return result.outcome + (f" ({', '.join(codes)})" if codes else "")


def _tallied(heading: str, counts: Counter[str]) -> str:
    rows = [(name, f"{count:,}") for name, count in counts.items()]
    if others := list(counts.values())[_MOST_GROUPS:]:
        rows[_MOST_GROUPS:] = [(f"{len(others):,} others", f"{sum(others):,}")]
    return markdown_table((heading, "Sites"), rows)
