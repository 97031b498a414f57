"""Formats a notification: the most severe alerts first, and one line for all the sites that share a fault."""

from collections import Counter, defaultdict
from typing import NamedTuple

from loadfc.errors import some_names
from storage.records.alerts import Alert

_LEVELS = ("critical", "warning", "cleared")
_APPRISE_TYPES = dict(zip(_LEVELS, ("failure", "warning", "success"), strict=True))
_SITES_NAMED = 10
_MOST_LINES_PER_FAULT = 5  # sites with any further cause share one more line
_OTHER_CAUSES = "\uffff"  # sorts last

SiteAlert = tuple[str, Alert]


class Notification(NamedTuple):
    title: str
    body: str
    apprise_type: str


def digest(alerts: list[SiteAlert], link: str | None = None) -> Notification:
    """Format one or more alerts, each paired with its site's name."""
    lines: dict[tuple[int, str, str, str], list[SiteAlert]] = defaultdict(list)
    causes: dict[tuple[int, str, str], set[str]] = defaultdict(set)
    for site, alert in alerts:
        fault = (_LEVELS.index(_level(alert)), alert.code, alert.subject)
        cause = " ".join(sorted(alert.causes or ())) if alert.is_open else ""
        if cause not in causes[fault] and len(causes[fault]) >= _MOST_LINES_PER_FAULT:
            cause = _OTHER_CAUSES
        causes[fault].add(cause)
        lines[*fault, cause].append((site, alert))
    groups = [lines[key] for key in sorted(lines)]
    sites = list(dict.fromkeys(site for site, _ in alerts))
    worst = groups[0][0][1]
    title = f"{worst.code} ({worst.subject}) {'opened' if worst.is_open else 'cleared'}"
    if len(groups) > 1:
        counts = Counter(_level(group[0][1]) for group in groups[1:])
        title += ", and " + ", ".join(f"{count} more {level}" for level, count in counts.items())
    return Notification(
        f"loadfc {sites[0] if len(sites) == 1 else f'{len(sites):,} sites'}: {title}",
        "\n".join([*map(_line, groups), *([f"The run: {link}"] if link else [])]),
        _APPRISE_TYPES[_level(worst)],
    )


def _level(alert: Alert) -> str:
    return alert.severity if alert.is_open else "cleared"


def _line(group: list[SiteAlert]) -> str:
    sites, (first_site, first) = list(dict.fromkeys(site for site, _ in group)), group[0]
    names = some_names(sites, _SITES_NAMED)
    whose = "" if all(alert.message == first.message for _, alert in group) else f"At {first_site}: "
    was = "" if first.is_open else "It was: "
    message = " ".join(first.message.split())
    return f"{_level(first).capitalize()}: {first.code} ({first.subject}) at {names}. {was}{whose}{message}"
