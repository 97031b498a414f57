"""The one notice of a run: the worst first, and the sites that share a fault on one line."""

import re
from collections import Counter, defaultdict
from typing import NamedTuple

from storage.records.alerts import Alert
from tasks.alerts.findings import news_in

_STANDINGS = ("critical", "warning", "cleared")
_APPRISE_KINDS = dict(zip(_STANDINGS, ("failure", "warning", "success"), strict=True))
_SITES_NAMED = 10
_CAUSES_APART = 5  # of one fault; the sites with any other share a line
_OTHER_CAUSES = "\uffff"  # sorts last

SiteAlert = tuple[str, Alert]


class Notice(NamedTuple):
    title: str
    body: str
    kind: str  # as Apprise calls it


def digest(alerts: list[SiteAlert], link: str | None = None) -> Notice:
    """From one or more alerts, each with its site's name."""
    shared: dict[tuple[int, str, str, str], list[SiteAlert]] = defaultdict(list)
    causes: dict[tuple[int, str, str], set[str]] = defaultdict(set)
    for site, alert in alerts:
        fault = (_STANDINGS.index(_standing(alert)), alert.code, alert.subject)
        nameless = re.sub(rf"(?<!\w){re.escape(site)}(?!\w)", "0", alert.message)
        cause = news_in(alert.code, nameless) if alert.resolved_at is None else ""
        if cause not in causes[fault] and len(causes[fault]) >= _CAUSES_APART:
            cause = _OTHER_CAUSES
        causes[fault].add(cause)
        shared[*fault, cause].append((site, alert))
    groups = [shared[key] for key in sorted(shared)]
    sites = list(dict.fromkeys(site for site, _ in alerts))
    worst = groups[0][0][1]
    title = f"{worst.code} ({worst.subject}) {'opened' if worst.resolved_at is None else 'cleared'}"
    if len(groups) > 1:
        counts = Counter(_standing(group[0][1]) for group in groups[1:])
        title += ", and " + ", ".join(f"{count} more {standing}" for standing, count in counts.items())
    return Notice(
        f"loadfc {sites[0] if len(sites) == 1 else f'{len(sites):,} sites'}: {title}",
        "\n".join([*map(_line, groups), *([f"The run: {link}"] if link else [])]),
        _APPRISE_KINDS[_standing(worst)],
    )


def _standing(alert: Alert) -> str:
    return alert.severity if alert.resolved_at is None else "cleared"


def _line(group: list[SiteAlert]) -> str:
    sites, (first_site, first) = list(dict.fromkeys(site for site, _ in group)), group[0]
    names = ", ".join(sites[:_SITES_NAMED]) + (f" and {len(sites) - _SITES_NAMED:,} more" * (len(sites) > _SITES_NAMED))
    whose = "" if all(alert.message == first.message for _, alert in group) else f"At {first_site}: "
    was = "" if first.resolved_at is None else "It was: "
    message = " ".join(first.message.split())
    return f"{_standing(first).capitalize()}: {first.code} ({first.subject}) at {names}. {was}{whose}{message}"
