"""An operator's acknowledgement of an alert. `recording` decides when it ends."""

from dataclasses import replace

import pandas as pd

from loadfc.errors import InputError, some_names
from storage.records.alerts import Acknowledgement, read_alerts, write_alerts
from storage.store import Store
from tasks.run.context import parse_time
from tasks.run.entries import author, checked_text, named_run
from tasks.settings.settings import Settings


def acknowledge_alerts(
    settings: Settings, name: str, code: str, reason: str, by: str | None = None, until: str | None = None
) -> str:
    """Acknowledge the open alerts of a site or total that have this code. Return a line that says what was done."""
    run, now = named_run(settings, name), pd.Timestamp.now("UTC").floor("s")
    end = parse_time(run.site, until) if until else None
    acknowledgement = Acknowledgement(now, author(by), checked_text(reason, "reason"), end)
    Store.open(settings.store)
    with run.store.lock("alerts"):  # a run reads the alerts again under this lock before it changes them
        still_open = [alert for alert in read_alerts(run.store) if alert.is_open]
        if not (chosen := [alert for alert in still_open if alert.code == code]):
            codes = sorted({alert.code for alert in still_open})
            others = f"Its open alerts are: {', '.join(codes)}." if codes else "It has no open alert at all."
            raise InputError(f"{name} has no open alert with the code {code!r}. {others}")
        # The alerts of a site that is only replayed follow the replays' clock.
        is_replayed = not run.was_live(now) and run.store.has_rows(run.forecast_table)
        if end is not None and end <= (max(alert.opened_at for alert in chosen) if is_replayed else now):
            raise InputError(f"{end:%Y-%m-%d %H:%M} has passed at {name}. Give a later end, or none.")
        write_alerts(run.store, [replace(each, acknowledgement=acknowledgement, notices_due=False) for each in chosen])
    subjects = some_names([alert.subject for alert in chosen])
    return (
        f"Acknowledged {code} ({subjects}) at {name}, until {'it clears' if end is None else f'{end:%Y-%m-%d %H:%M}'}. "
        "A new cause or a worse severity is still notified."
    )
