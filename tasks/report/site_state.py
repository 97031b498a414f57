"""The current state of a site or a total, which `status`, the report and the live page all show."""

from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from functools import cached_property
from typing import Literal, get_args

import pandas as pd

from loadfc.data.input_kinds import InputKind
from loadfc.forecasting.day_forecast import ForecastKind
from loadfc.forecasting.overrides import Override
from loadfc.site import Site
from storage.files.atomic import StoreError
from storage.published import newest_issue
from storage.records.alerts import Alert, read_alerts
from storage.records.overrides import read_overrides
from storage.store import SiteStore, Store
from storage.tables import DAILY_FORECASTS, DAILY_TOTALS, FORECASTS, TOTAL_FORECASTS, Table
from tasks.report.alert_texts import listed_alerts
from tasks.report.delivery_status import DeliveryStatus
from tasks.report.issues import ISSUE_COLUMNS, DeliveryDay, Issue, read_daily, rows_of
from tasks.report.overrides import override_text
from tasks.report.wording import counted, day_text
from tasks.settings.deliveries import Delivery
from tasks.settings.settings import Settings, SiteSettings
from tasks.settings.totals import members_ids
from tasks.sources.feeds.feed import credit_links

Condition = Literal[
    "unreadable", "missing", "failed", "late", "fallback", "degraded", "warning", "due", "ok", "inactive"
]
CONDITIONS: tuple[Condition, ...] = get_args(Condition)  # the worst first
_DAY = timedelta(days=1)
_OTHER_SITES = "this total was made for other sites than the settings now list"


@dataclass(frozen=True)
class Subject:
    """A site or a total."""

    store: SiteStore
    site: Site
    kinds: tuple[InputKind, ...] = ()  # a site's inputs
    members: tuple["Subject", ...] = ()  # a total's sites
    deliveries: tuple[Delivery, ...] = field(default=(), repr=False, hash=False)

    @property
    def is_total(self) -> bool:
        return bool(self.members)

    @property
    def kind(self) -> str:
        """Such as "total of 8 sites, Europe/Berlin"."""
        return f"total of {counted(len(self.members), 'site')}, " * self.is_total + self.site.timezone

    @property
    def name(self) -> str:
        return self.store.name

    @property
    def table(self) -> Table:
        return TOTAL_FORECASTS if self.is_total else FORECASTS

    @property
    def daily_table(self) -> Table:
        return DAILY_TOTALS if self.is_total else DAILY_FORECASTS

    def read_forecasts(self, since: pd.Timestamp, columns: tuple[str, ...] = ()) -> pd.DataFrame:
        """Read the forecasts issued from `since` on, with the given columns or with all of them.

        Where a total was made for other sites than it has now, the rows get `has_other_sites`, a status of at least
        `degraded`, and a reason that says so.
        """
        names = (*(columns or self.table.columns), "members_id")
        rows = self.store.versions(self.table, since, tuple(name for name in names if name in self.table.schema.names))
        if not self.is_total:
            return rows
        expected = members_ids({member.name: member.site for member in self.members}, rows["target_date"])
        other = rows["members_id"].notna() & (rows["members_id"] != expected)
        return rows.assign(
            has_other_sites=other,
            status=rows["status"].mask(other & (rows["status"] == "ok"), "degraded"),
            reason=rows["reason"].mask(other, (f"{_OTHER_SITES}; " + rows["reason"]).fillna(_OTHER_SITES)),
        )

    def read_issue(
        self, kind: ForecastKind, issued_at: pd.Timestamp, published_at: pd.Timestamp | None = None
    ) -> pd.DataFrame:
        """Read all days and columns of one forecast. Without `published_at`, read its newest version."""
        rows = rows_of(self.read_forecasts(issued_at), kind)
        rows = rows[rows["issued_at"] == issued_at]
        return newest_issue(rows if published_at is None else rows[rows["published_at"] == published_at])


@dataclass(frozen=True)
class SiteState:
    """A site's or total's forecasts for today and tomorrow, with its deliveries and open alerts."""

    subject: Subject
    as_of: pd.Timestamp  # the current time, or the time of the newest replay if `is_replay`
    today: DeliveryDay
    tomorrow: DeliveryDay
    is_replay: bool = False  # True if the site is shown as of its newest replay
    is_live: bool = False  # True if it is served or has recent live forecasts, so that a replay is not enough
    intraday: Issue | None = None  # the first day of the newest intraday update
    last_issued_at: pd.Timestamp | None = None  # when the newest forecast of any kind was issued
    alerts: tuple[Alert, ...] = ()  # the open alerts, critical ones first
    deliveries: tuple[DeliveryStatus, ...] = ()  # of the forecast for `assessed_day`, or of `intraday`
    overrides: tuple[Override, ...] = ()  # of today and later days; also withdrawn ones, which may have been bid
    errors: tuple[str, ...] = ()  # why parts of the store could not be read

    @property
    def name(self) -> str:
        return self.subject.name

    @property
    def next_gate_day(self) -> date:
        """The delivery day whose gate closes next."""
        return self.tomorrow.day + _DAY * (self.as_of > self.subject.site.gate_for(self.tomorrow.day))

    @property
    def next_gate(self) -> pd.Timestamp:
        return self.subject.site.gate_for(self.next_gate_day)

    @property
    def valid_until(self) -> pd.Timestamp:
        """The next time at which `condition` can change without any new data."""
        site = self.subject.site
        times = (site.issue_at(self.today.day), self.next_gate, site.market_at(self.tomorrow.day))
        return min(time for time in times if time >= self.as_of)

    @property
    def is_due(self) -> bool:
        """Whether tomorrow's run is due and has not published, with the gate still open."""
        is_open = self.subject.site.issue_at(self.today.day) <= self.as_of and self.next_gate_day == self.tomorrow.day
        return is_open and self.is_supplied(self.tomorrow) and not self._due_issue(self.tomorrow)

    def is_supplied(self, day: DeliveryDay) -> bool:
        return day.day in self.subject.site.supply

    @cached_property
    def assessed_day(self) -> DeliveryDay:
        """The day that `condition` is about: tomorrow once its forecast is out or its gate has closed, else today."""
        has_closed = self.next_gate_day > self.tomorrow.day
        is_decided = has_closed or self._due_issue(self.tomorrow)
        return self.tomorrow if is_decided and self.is_supplied(self.tomorrow) else self.today

    @cached_property
    def condition(self) -> Condition:
        issue = self._due_issue(self.assessed_day)
        critical = [each for each in self.alerts if each.severity == "critical"]
        holds: dict[Condition, object] = {
            "unreadable": self.errors,
            # A site whose only replay is an intraday run is not missing a gate forecast.
            "missing": not issue and not self.is_replay and self.is_supplied(self.assessed_day),
            "failed": any(alert.code == "run_failed" for alert in critical),
            "late": issue and not issue.before_gate,
            "fallback": issue and issue.status == "fallback",
            "degraded": critical or (issue and issue.status == "degraded"),
            "warning": self.alerts,
            "due": self.is_due and not self.is_replay,
            "inactive": not self.is_supplied(self.assessed_day),
        }
        return next((condition for condition in CONDITIONS if holds.get(condition)), "ok")

    @property
    def needs_attention(self) -> bool:
        return self.condition not in ("due", "ok", "inactive")

    @property
    def rank(self) -> tuple[int, bool]:
        """A sort key that puts the worst condition first and, within a condition, totals before sites."""
        return CONDITIONS.index(self.condition), not self.subject.is_total

    def lines(self, day: DeliveryDay, labelled: bool = True) -> list[str]:
        """Describe a day's gate forecast or its absence, and then any forecast issued after the gate."""
        gate, site = self.subject.site.gate_for(day.day), self.subject.site
        if not self.is_supplied(day):
            return [site.supply.gap_text(day.day)]

        def text(issue: Issue) -> str:
            return f"{issue.figures}; {issue.label}" if labelled else issue.figures

        if day.at_gate:
            first = f"{'at' if self.as_of > gate else 'for'} the gate: {text(day.at_gate)}"
        elif self.errors and not self.last_issued_at:
            first = "not known"
        elif self.as_of > gate:
            first = "no forecast at the gate"
        else:
            due_at = site.issue_at(day.day - _DAY)
            first = f"{'overdue since' if self.as_of > due_at else 'due at'} {due_at:%H:%M}"
        return [first, *([f"after the gate: {text(day.after_gate)}"] if day.after_gate else [])]

    def risk(self, day: DeliveryDay) -> str | None:
        """Describe the risk of passing the limit on a day, or return None if there is no limit or no forecast."""
        if not (issue := day.counted):
            return None
        if issue.daily and (risk := issue.daily.risk(issue.unit)):
            return risk + f", without {counted(issue.sites_missing, 'site')}" * bool(issue.sites_missing)
        limit_mw = self.subject.site.limit_mw
        return None if limit_mw is None else f"unknown chance above {issue.unit.power(limit_mw)}"

    @property
    def listed_alerts(self) -> list[Alert]:
        """The open alerts for display, with each cause stated once."""
        return listed_alerts(self.alerts, timezone=self.subject.site.timezone)

    @property
    def listed_overrides(self) -> list[str]:
        return [override_text(each, self.subject.site) for each in self.overrides]

    @property
    def listed_deliveries(self) -> list[DeliveryStatus]:
        """The deliveries for display beside the alerts, without the errors that those state."""
        alerted = {alert.subject for alert in self.alerts if alert.code == "delivery_failed"}
        return [replace(each, error=None) if each.to in alerted else each for each in self.deliveries]

    @property
    def note(self) -> str | None:
        """A remark that the reader needs in order to interpret the state, if there is one."""
        if not self.is_supplied(self.assessed_day):
            return f"It is {self.subject.site.supply.gap_text(self.assessed_day.day)}."
        if self.is_replay:
            return f"It has only replayed forecasts, so it is shown as of {self.as_of:%Y-%m-%d %H:%M}."
        for day in (self.tomorrow, self.assessed_day):
            if self.is_live and day.counted and day.counted.replayed:
                return f"Only a replay has forecast {day_text(day.day)}. Live runs do not deliver a replay's forecast."
        if not self._due_issue(self.assessed_day) and (older := self.assessed_day.at_gate):
            return f"The run for {day_text(older.day)} published nothing, so an earlier run's forecast is used."
        if self.last_issued_at and not (self.today.counted or self.tomorrow.counted):
            return f"Its last forecast was issued {self.last_issued_at:%Y-%m-%d %H:%M}."
        return None

    def _due_issue(self, day: DeliveryDay) -> Issue | None:
        """Return the forecast from the day before `day`. Older forecasts and a live site's replays do not count."""
        eve = self.subject.site.market_at(day.day - _DAY)
        issues = [each for each in (day.at_gate, day.after_gate) if each and not (each.replayed and self.is_live)]
        return next((issue for issue in issues if issue.issued_at >= eve and self.is_supplied(day)), None)


def subjects_of(settings: Settings, store: Store, names: list[str] | None) -> list[Subject]:
    """Return the sites and totals with these names, or all of them if `names` is empty."""
    totals = [total for total in settings.totals.values() if not names or total.name in names]
    site_names = names and [name for name in names if name not in settings.totals]
    sites = [] if names and not site_names else settings.select(site_names)

    def of_site(one: SiteSettings) -> Subject:
        return Subject(store.site(one.name), one.site, tuple(one.sources))

    subjects = [of_site(one) for one in sites]
    for total in totals:
        members = tuple(of_site(settings.sites[name]) for name in total.sites)
        subjects.append(Subject(store.site(total.name), total.site, members=members))
    served = [(delivery, set(delivery.sites)) for delivery in settings.deliveries]
    return [replace(one, deliveries=tuple(each for each, own in served if one.name in own)) for one in subjects]


def credits_of(settings: Settings, subjects: list[Subject]) -> dict[str, str | None]:
    """Return the credits for the feeds behind these sites and totals, each with its link or None."""
    sites = (settings.sites[site.name] for subject in subjects for site in subject.members or [subject])
    return credit_links(source for site in sites for _, source in site.all_sources())


def read_state(subject: Subject, now: pd.Timestamp, is_served: bool = False) -> SiteState:
    """Read a subject's state. A damaged file is recorded in `errors`, and everything else is still read.

    A site that has only replays is shown as of its newest replay, unless it `is_served`.
    """
    try:
        state = _with_forecasts(subject, subject.site.instant(now), is_served)
    except StoreError as error:
        today = subject.site.market_date(now)
        days = [DeliveryDay(day, None, None) for day in (today, today + _DAY)]
        state = SiteState(subject, subject.site.instant(now), days[0], days[1], errors=(str(error),))
    try:
        due = {
            "day_ahead": (state.assessed_day.counted, state.assessed_day.day),
            "intraday": (state.intraday, state.today.day),
        }
        served = [each for each in subject.deliveries if due[each.kind][1] in subject.site.supply]
        deliveries = tuple(DeliveryStatus.of(subject.store, each, *due[each.kind]) for each in served)
        state = replace(state, deliveries=deliveries)
        state = replace(state, overrides=tuple(read_overrides(subject.store, subject.site.market_at(state.today.day))))
    except StoreError as error:
        state = replace(state, errors=(*state.errors, str(error)))
    try:
        still_open = [alert for alert in read_alerts(subject.store) if alert.is_open]
    except StoreError as error:
        return replace(state, errors=(*state.errors, str(error)))
    return replace(state, alerts=tuple(sorted(still_open, key=lambda alert: alert.severity != "critical")))


def headline(states: list[SiteState]) -> str:
    """Summarize the states in one line, such as "2 of 8 sites need attention: 1 missing, 1 fallback"."""
    troubled = [state for state in states if state.needs_attention]
    counts, faulty = (
        Counter("total" if one.subject.is_total else "site" for one in some) for some in (states, troubled)
    )
    if not troubled:
        whole = " and ".join(counted(counts[noun], noun) for noun in sorted(counts))
        return f"Nothing needs attention at {whole or '0 sites'}."
    share = " and ".join(f"{faulty[noun]:,} of {counted(counts[noun], noun)}" for noun in sorted(faulty))
    faults = Counter(state.condition for state in troubled)
    tally = ", ".join(f"{faults[condition]:,} {condition}" for condition in CONDITIONS if condition in faults)
    return f"{share} {'needs' if len(troubled) == 1 else 'need'} attention: {tally}."


def _with_forecasts(subject: Subject, now: pd.Timestamp, is_served: bool) -> SiteState:
    site, as_of = subject.site, now

    def since() -> pd.Timestamp:
        return site.market_at(site.market_date(as_of) - site.horizon_days * _DAY)

    rows = subject.read_forecasts(since(), ISSUE_COLUMNS)
    # Older issues are read only if the site has no recent live forecast.
    issues = subject.store.versions(subject.table, None, ("replayed",)) if rows["replayed"].all() else rows
    last_issued_at = site.instant(issues["issued_at"].max()) if len(issues) else None
    is_replay = last_issued_at is not None and not is_served and bool(issues["replayed"].all())
    # No replay publishes for a site after its last day, so from then on the real clock decides.
    is_replay = is_replay and bool(site.supply.between(site.market_date(last_issued_at) + 2 * _DAY, None).spans)
    if is_replay:
        as_of = last_issued_at
        rows = subject.read_forecasts(since(), ISSUE_COLUMNS)
    today, update = site.market_date(as_of), newest_issue(rows_of(rows, "intraday"))
    try:
        daily, errors = read_daily(subject.store, subject.daily_table, site, since()), []
    except StoreError as error:
        daily, errors = {}, [str(error)]
    return SiteState(
        subject,
        as_of,
        DeliveryDay.of(rows, site, today, daily),
        DeliveryDay.of(rows, site, today + _DAY, daily),
        is_replay,
        is_served or not rows_of(rows, "day_ahead")["replayed"].all(),
        Issue.of(update[update["target_date"] == update["target_date"].iloc[0]], site) if len(update) else None,
        last_issued_at,
        errors=tuple(errors),
    )
