"""How the flows differ. Stages read these properties, and use a flow's name only to label it."""

from dataclasses import dataclass
from datetime import timedelta

from loadfc.forecasting.day_forecast import ForecastKind


@dataclass(frozen=True)
class FlowKind:
    name: str
    publishes: ForecastKind | None = None
    # True if the run is for tomorrow at any time of day. Other runs attend to tomorrow only from the issue time on.
    is_for_tomorrow: bool = False
    only_revises: bool = False  # True if it makes no forecast, and publishes only what overrides have changed
    backs_up: str | None = None  # the flow whose unfinished work it completes, and whose `run_failed` it then clears
    expires_after: timedelta = timedelta(hours=24)  # a scheduled run that starts later than this is dropped
    timeout: timedelta | None = timedelta(hours=23)  # by default, a hung run ends before the next day's run starts

    @property
    def has_gate(self) -> bool:
        """True if the run must finish before the day-ahead market closes."""
        return self.publishes == "day_ahead"

    @property
    def is_incremental(self) -> bool:
        """True if the run fetches and reads only recent data."""
        return self.publishes == "intraday"


NO_FLOW = FlowKind("")  # for commands that only read
DAY_AHEAD = FlowKind("day-ahead", "day_ahead", is_for_tomorrow=True)
WATCHDOG = FlowKind("watchdog", "day_ahead", backs_up=DAY_AHEAD.name, expires_after=timedelta(hours=12))
INTRADAY = FlowKind("intraday", "intraday", expires_after=timedelta(minutes=15), timeout=timedelta(minutes=45))
RETUNE = FlowKind("retune")
UPKEEP = FlowKind("upkeep")
BACKFILL = FlowKind("backfill", timeout=None)
OVERRIDE = FlowKind("override", "intraday", only_revises=True)
OUTLOOK = FlowKind("outlook")
FLOW_KINDS = {kind.name: kind for kind in (DAY_AHEAD, WATCHDOG, INTRADAY, RETUNE, UPKEEP, BACKFILL, OUTLOOK)}
