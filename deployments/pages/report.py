"""The report: one HTML page that needs no network and runs no script."""

import pandas as pd

from deployments.pages.fleet_states import read_states
from deployments.pages.html import render_page
from loadfc.errors import LoadfcError
from storage.store import Store
from tasks.report.delivery_status import delivery_lines
from tasks.report.site_state import Subject, headline
from tasks.report.wording import time_text

MAX_SECTIONS = 12
_MAX_SCORED = 50  # scoring a site reads all of its load
_MAX_SITES_UNFOLDED = 3


def report_html(
    store: Store,
    subjects: list[Subject],
    credits: dict[str, str | None] | None = None,
    draw_all: bool = False,
    is_served: bool = False,
) -> str:
    """Render an overview, then each site's forecasts, track record, model, data health and alerts.

    A large fleet gets sections only for totals and for sites that need attention, unless `draw_all` is set.
    `credits` maps the text of each data credit to its link, if it has one.
    """
    # These are imported late, so that commands that draw nothing do not wait for matplotlib.
    from deployments.pages.explaining.site import Explanation
    from deployments.pages.site_section import site_section
    from deployments.pages.track_record import daily_scores, recent_day_ahead_scores

    now, notes = pd.Timestamp.now("UTC"), []
    if store.is_incomplete:
        notes.append("Some of the store's files are missing, so figures may be wrong. `loadfc status` says what to do.")
    states = read_states(subjects, now, is_served)
    notable = [state for state in states if state.needs_attention or state.subject.is_total]
    drawn = states if draw_all or len(states) <= MAX_SECTIONS else notable[:MAX_SECTIONS]
    if len(drawn) < len(states):
        notes.append(
            f"Charts are drawn only for totals and for sites that need attention, {MAX_SECTIONS} at most. "
            "`loadfc report --site NAME` draws any other site."
        )
    scored = list({state.name: state.subject for state in (*drawn, *states[:_MAX_SCORED])}.values())
    if len(scored) < len(states):
        notes.append(f"Accuracy is shown for the first {_MAX_SCORED} sites only. The table `accuracy` has all sites.")
    try:
        scores = {str(name): rows for name, rows in daily_scores(store, scored).groupby("site")}
    except LoadfcError as error:
        scores = {}
        notes.append(f"No site's accuracy could be scored. {error}")
    explained: list[Explanation] = []  # the totals come last, so that they reuse their sites' explanations
    made = {
        state.name: site_section(state, scores.get(state.name), now, explained)
        for state in sorted(drawn, key=lambda state: state.subject.is_total)
    }
    sections = {state.name: made[state.name] for state in drawn}
    if incomplete := [name for name, section in sections.items() if section.errors]:
        notes.append(f"The report is incomplete for {', '.join(incomplete)}. Each section says why.")
    zones = {subject.site.timezone for subject in subjects}
    timezone = zones.pop() if len(zones) == 1 else "UTC"
    return render_page(
        "page.html",
        headline=headline(states),
        notes=notes,
        states=states,
        deliveries=delivery_lines(each for state in states for each in state.deliveries),
        scores={name: recent_day_ahead_scores(daily) for name, daily in scores.items()},
        sections=sections,
        credits=credits or {},
        made=f"{time_text(now, timezone)} ({timezone})",
        unfolded=len(drawn) <= _MAX_SITES_UNFOLDED,
    )
