"""The time available to a run. Each of its timeouts is a share of that time."""

import time
from dataclasses import dataclass
from datetime import timedelta
from math import inf

import pandas as pd

from loadfc.site import Site
from tasks.run.flow_kinds import FlowKind

_SHORTEST_RUN = timedelta(minutes=1)
_RUN_WITHOUT_GATE = timedelta(minutes=15)  # an intraday run, or a day-ahead run that is already late


@dataclass(frozen=True)
class Deadline:
    """Measured on the real clock, so that it means the same in every worker process."""

    began_at: float = 0.0  # in seconds since the epoch
    allowed_seconds: float = inf

    @classmethod
    def of_run(cls, flow: FlowKind, site: Site, now: pd.Timestamp) -> "Deadline":
        """`now` is the run's own clock, so a replay has as much time as the live run had."""
        if not flow.publishes:
            return cls()
        until_gate = site.gate_for(site.market_date(now) + timedelta(days=1)) - now
        is_gate_open = flow.has_gate and until_gate > timedelta(0)
        return cls(time.time(), (max(until_gate, _SHORTEST_RUN) if is_gate_open else _RUN_WITHOUT_GATE).total_seconds())

    @property
    def due_at(self) -> float:
        return self.began_at + self.allowed_seconds

    def seconds_left(self, share: float = 1.0) -> float:
        """Return the time until this share of the run's time is used up. It is negative after that."""
        return self.began_at + share * self.allowed_seconds - time.time()
