"""A store that is in live service whatever the time of day, with forecasts put straight into its tables."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd

from storage.tables import FORECASTS, TOTAL_FORECASTS
from tasks.deliver.attempts import attempt_delivery
from tasks.deliver.files import BOUNDS
from tasks.deliver.stage import deliver
from tasks.run.flow_kinds import DAY_AHEAD
from tasks.run.state import open_run
from tests.sites import site_table, write_config
from tests.storage.direct import select

BEFORE_GATE = "model = 'naive'\nissue_time = '01:00'\ngate = '23:00'"
AFTER_GATE = "model = 'naive'\nissue_time = '01:00'\ngate = '02:00'"


def zone_at_noon():
    return f"Etc/GMT{datetime.now(UTC).hour - 12:+d}"


def values(content):
    """The first value of each site and day in a delivered JSON file."""
    return [row["value"] for row in json.loads(content) if "T00:00" in row["start_local"]]


class Desk:
    def __init__(self, folder, *deliveries, sites=("town",), keys=BEFORE_GATE, timezone=None, more=""):
        tables = [site_table(name, timezone or zone_at_noon(), keys=keys) for name in sites]
        self.config = write_config(folder, *tables, more, *(f"[[delivery]]\n{table}" for table in deliveries))
        run = self.run()
        self.settings, self.everyone, self.now = run.settings, run.all_in_settings, run.sites[0].now
        self._issues = 0

    def run(self, flow=DAY_AHEAD, as_of=None):
        return open_run(flow, self.config, None, as_of)

    @property
    def tomorrow(self):
        return self.now().date() + timedelta(days=1)

    def publish(self, first_mw, name="town", *, day=None, days=1, minutes=15, **columns):
        """Each issue is a second newer than the last. The load rises from `first_mw`, and each bound differs."""
        run, day = self.everyone[name], day or self.tomorrow
        self._issues += 1
        starts = pd.date_range(
            run.site.at(day), run.site.at(day + timedelta(days=days)), freq=f"{minutes}min", inclusive="left"
        )
        load_mw = first_mw + np.sqrt(np.arange(len(starts)))
        rows = pd.DataFrame(
            {
                "kind": "day_ahead",
                "issued_at": (run.site.issue_at(day - timedelta(days=1)) + timedelta(seconds=self._issues)),
                "target_start": starts,
                "target_date": starts.date,
                "interval_minutes": minutes,
                "load_mw": load_mw,
                **{f"{bound}_mw": load_mw + place for place, bound in enumerate(BOUNDS, 1)},
                "override_mw": 0.0,
                "status": "ok",
                "published_at": pd.Timestamp.now("UTC"),
                "replayed": False,
                "before_gate": True,
                **columns,
            }
        )
        table = TOTAL_FORECASTS if run.members else FORECASTS
        run.store.append(table, rows.reindex(columns=table.columns))
        return rows["issued_at"].iloc[0]

    def attempt(self, names=None, seconds=30, **options):
        """Make one attempt at the first delivery, without recording alerts."""
        own = [self.everyone[name] for name in names or self.settings.deliveries[0].sites]
        return attempt_delivery(self.settings.deliveries[0], own, self.everyone, seconds, **options)

    def deliver(self, run=None):
        """Run the delivery stage, and return the run."""
        deliver(run := run or self.run())
        return run

    def select(self, sql):
        return select(self.config, sql)

    def attempts(self):
        return self.select("FROM deliveries ORDER BY attempted_at")["result"].tolist()
