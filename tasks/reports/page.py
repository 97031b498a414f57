"""The report: one HTML page that needs no network and runs no script."""

from collections.abc import Iterable

import pandas as pd

from loadfc.site import Site
from storage.store import Store
from tasks.reports.html import render_page
from tasks.reports.wording import time_text

_MOST_SITES_UNFOLDED = 3


def report_html(store: Store, sites: dict[str, Site], credits: Iterable[str] = ()) -> str:
    """An overview of the sites, then each one's newest forecast, track record, model, data health and alerts."""
    # Only now, so that commands that draw nothing do not wait for matplotlib.
    from tasks.reports.site_section import site_section
    from tasks.reports.track_record import daily_scores

    now, scores = pd.Timestamp.now("UTC"), daily_scores(store, list(sites))
    sections = [
        site_section(store.site(name), site, scores[scores["site"] == name], now) for name, site in sites.items()
    ]
    zones = {site.timezone for site in sites.values()}
    timezone = zones.pop() if len(zones) == 1 else "UTC"
    return render_page(
        "page.html",
        sites=sections,
        credits=list(dict.fromkeys(credits)),
        made=f"{time_text(now, timezone)} ({timezone})",
        unfolded=len(sections) <= _MOST_SITES_UNFOLDED,
    )
