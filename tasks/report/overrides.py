"""How commands and pages describe overrides."""

from loadfc.forecasting.overrides import Override
from loadfc.site import Site
from tasks.report.wording import time_text


def override_text(override: Override, site: Site) -> str:
    """Such as "ov-1a2b3c4d: add 5 MW from Fri 17 Jan 2025 08:00 to 12:00, by Ann: Second furnace"."""
    change = {"add": "add {} MW", "set": "set to {} MW", "scale": "scale by {}"}[override.action]
    start, end = site.instant(override.start_at), site.instant(override.end_at)
    until = f"{end:%H:%M}" if start.date() == end.date() else time_text(end, site.timezone)
    span = f"from {time_text(start, site.timezone)} to {until}"
    amount = f"{override.amount:,.10g}"
    state = f" (withdrawn {time_text(override.withdrawn_at, site.timezone)})" if override.withdrawn_at else ""
    return f"{override.override_id}{state}: {change.format(amount)} {span}, by {override.author}: {override.reason}"
