"""Which stored forecast stands for each day, and so is the one to deliver."""

from dataclasses import dataclass, field, replace
from datetime import date, timedelta

import pandas as pd

from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.numerics.metrics import LEVELS
from loadfc.site import LONGEST_HORIZON_DAYS, Site
from storage.tables import FORECASTS, TOTAL_FORECASTS
from tasks.run.context import SiteRun
from tasks.total_members import OLD_UPDATE

BOUNDS = tuple(f"{side}_{level}" for level in LEVELS for side in ("lower", "upper"))
_COLUMNS = (
    *("kind", "target_date", "target_start", "interval_minutes", "status", "replayed", "before_gate", "load_mw"),
    *(f"{bound}_mw" for bound in BOUNDS),
)


@dataclass(frozen=True, eq=False)
class IssuedDay:
    """One delivery day of one issue, of a site or a total."""

    run: SiteRun
    day: date
    issued_at: pd.Timestamp
    published_at: pd.Timestamp
    rows: pd.DataFrame = field(repr=False)
    is_stale: bool = False  # it stands in for a newer issue that is due

    @property
    def is_incomplete(self) -> bool:
        return bool(self.run.members) and bool((self.rows["sites_missing"] > 0).any())


def gate_forecast(run: SiteRun, day: date) -> IssuedDay | None:
    """As in `gate_forecasts` and `gate_totals`."""
    rows = _stored(run, "day_ahead", day, LONGEST_HORIZON_DAYS)
    rows = rows[rows["before_gate"] & (rows["target_date"] == pd.Timestamp(day))]
    return _newest(run, day, rows) if len(rows) else None


def standing_days(run: SiteRun, kind: ForecastKind, *, by_day: bool) -> list[IssuedDay]:
    """From the day that is due on, each day's newest issue from before its gate; failing that, its newest.

    Unless each day has a place of its own (`by_day`), only the days that the newest issue covers. A replay of an
    earlier time sees the later issues too, so that it never puts an older one in their place.
    """
    now = run.now()
    today = run.site.market_date(now)
    first_day = run.site.due_day(now) if kind == "day_ahead" else today
    rows = _stored(run, kind, first_day, run.site.horizon_days if kind == "day_ahead" else 0)
    # Or a live run would deliver what a replay has stored.
    rows = rows[rows["replayed"] == (run.replay_at is not None)]
    if not by_day:
        rows = rows[rows["target_date"].isin(rows["target_date"][rows["issued_at"] == rows["issued_at"].max()])]
    days = [
        _newest(run, day.date(), own[own["before_gate"]] if own["before_gate"].any() else own)
        for day, own in rows.groupby("target_date")
    ]
    return [each for each in days if not by_day or each.day <= today + timedelta(days=run.site.horizon_days)]


def is_only_replayed(run: SiteRun, day: date) -> bool:
    """Whether the day before has day-ahead issues for this day, and replays made them all."""
    rows = _stored(run, "day_ahead", day, 1)
    return bool(len(rows) and rows["replayed"].all())


def due_by(days: list[IssuedDay], kind: ForecastKind) -> pd.Timestamp:
    """The time by which a file is judged: now, or when its newest issue was due if that came early."""
    sites = ((each.run.site, each.issued_at) for each in days if kind == "day_ahead")
    return max([days[0].run.now(), *(site.issue_at(site.market_date(issued_at)) for site, issued_at in sites)])


def with_stale_marked(days: list[IssuedDay], kind: ForecastKind, file_day: date | None) -> list[IssuedDay]:
    """The contents of one file, which is for `file_day` alone if that is given."""
    as_of = due_by(days, kind)

    def fresh_from(site: Site) -> pd.Timestamp:
        if kind == "intraday":
            return as_of - OLD_UPDATE
        return site.market_at(min(site.due_day(as_of), file_day or date.max) - timedelta(days=1))

    return [replace(each, is_stale=each.issued_at < fresh_from(each.run.site)) for each in days]


def _stored(run: SiteRun, kind: ForecastKind, first_day: date, lead_days: int) -> pd.DataFrame:
    table, more = (TOTAL_FORECASTS, ("sites_missing",)) if run.members else (FORECASTS, ())
    rows = run.store.versions(table, run.site.market_at(first_day - timedelta(days=lead_days)), (*_COLUMNS, *more))
    return rows[(rows["kind"] == kind) & (rows["target_date"] >= pd.Timestamp(first_day))]


def _newest(run: SiteRun, day: date, rows: pd.DataFrame) -> IssuedDay:
    issued_at = rows["issued_at"].max()
    rows = rows[rows["issued_at"] == issued_at]
    published_at = rows["published_at"].max()  # a total is stored again once a site that it lacked has come
    rows = rows[rows["published_at"] == published_at].drop_duplicates("target_start")
    return IssuedDay(run, day, issued_at, published_at, rows.sort_values("target_start"))
