"""Small projects for the tests of flows. The flows run as plain functions unless a test needs the server."""

from contextlib import contextmanager
from datetime import timedelta

import pandas as pd
import pytest

from tests.serving import zone_at_noon
from tests.sites import run_flow, select, site_table, write_config, write_files

NAIVE = "model = 'naive'"
LOAD_ONLY = {"load": "load.csv"}


def alerts_table(webhook):
    return f"[alerts]\nnotify = ['json://{webhook.address}']\nheartbeat = 'http://{webhook.address}/'"


def at(flow, config, when, **parameters):
    """Replay a time in April 2024, given like "10T09:00"."""
    return run_flow(flow, config, f"2024-04-{when}", **parameters)


def served_at(flow, config, when, **parameters):
    """Like `at`, but as a flow run on the Prefect server."""
    return flow(str(config), as_of=f"2024-04-{when}", return_state=True, **parameters)


def open_alerts(config):
    rows = select(config, "SELECT code, subject FROM alerts WHERE resolved_at IS NULL ORDER BY ALL")
    return list(map(tuple, rows.to_numpy()))


def notified(webhook):
    return "\n".join(notice["message"] for notice in webhook.notices)


def live_project(folder, *names, more="", keys="", gate="23:00", days=20):
    """Sites on the real clock, where it is now about noon and tomorrow's forecast is due."""
    zone = zone_at_noon()
    today = pd.Timestamp.now(zone).date()
    write_files(folder, today - timedelta(days=days), today, zone)
    keys = f"{NAIVE}\nissue_time = '01:00'\ngate = '{gate}'\n{keys}"
    return write_config(folder, *(site_table(name, zone, keys=keys, paths=LOAD_ONLY) for name in names), more)


def this_morning():
    return f"{pd.Timestamp.now(zone_at_noon()):%Y-%m-%d}T01:00"


@contextmanager
def broken(*names, error=ZeroDivisionError):
    """Make these functions raise. Worker processes are forked, so they are affected too."""

    def fail(*arguments, **options):
        raise error

    with pytest.MonkeyPatch.context() as patch:
        for name in names:
            patch.setattr(name, fail)
        yield
