"""Runs the backtests of one settings file. A site that is in several totals is backtested once."""

from argparse import Namespace
from dataclasses import dataclass, field, replace
from datetime import timedelta
from functools import cached_property, partial
from traceback import format_exception

import pandas as pd
from tqdm import tqdm

from deployments.cli.backtesting.scratch import Scratch
from deployments.cli.console import warn
from deployments.cli.file_inputs import read_input
from loadfc.data.input_kinds import InputKind
from loadfc.data.inputs import (
    Inputs,
    assemble,
    flagged_readings,
    has_weather_forecasts,
    with_load_only,
    with_supplied_load,
)
from loadfc.errors import InputError, is_unexpected
from loadfc.evaluation.backtesting import run_backtest
from loadfc.evaluation.review import Review, SiteBacktest, backtest_measure, review_backtest, review_total
from loadfc.evaluation.total_backtest import add_backtests
from loadfc.numerics.metrics import Measure
from loadfc.site import Site
from loadfc.timekeeping.durations import parse_duration
from storage.records.portfolios import read_whole_portfolio
from storage.store import Store
from tasks.check import stored_kinds
from tasks.fetch.ingest import FEED_HISTORY
from tasks.run.context import SiteRun, make_site_runs
from tasks.secrets import redact
from tasks.settings.settings import Settings
from tasks.sources.meter_load import has_meters


@dataclass(frozen=True)
class Outcome:
    """The backtest of a site or a total, with that of `naive`. A site's `sites` holds only itself."""

    name: str
    site: Site
    rows: pd.DataFrame
    naive: pd.DataFrame
    sites: dict[str, SiteBacktest]

    @property
    def is_total(self) -> bool:
        return self.name not in self.sites

    @property
    def model(self) -> str:
        return " and ".join(sorted({each.made.inputs.site.model for each in self.sites.values()}))

    @property
    def uses_observed_weather(self) -> bool:
        return any(
            each.made.observed_weather and each.made.inputs.site.model != "naive" for each in self.sites.values()
        )

    @cached_property
    def measure(self) -> Measure:
        if self.is_total:
            return Measure.suiting(self.rows["actual_mw"].to_numpy())
        return backtest_measure(self.sites[self.name].made)

    def review(self) -> Review:
        if self.is_total:
            return review_total(self.site, self.model, self.rows, self.naive, self.sites, self.measure)
        own = self.sites[self.name]
        return review_backtest(own.made, self.naive, own.series)


@dataclass
class SetUp:
    """A settings file, and the sites and totals of it that are to be backtested."""

    settings: Settings
    names: list[str]
    arguments: Namespace
    model: str | None = None  # takes the place of each site's own
    scratch: Scratch | None = None  # where feeds' history goes, if not in the store
    label: str = ""  # comes before a site's name in messages
    _members: dict[tuple[str, int], SiteBacktest] = field(default_factory=dict)

    @cached_property
    def runs(self) -> dict[str, SiteRun]:
        """The sites that have to be backtested: the chosen ones, and those in the chosen totals."""
        names = [member for name in self.names for member in self.sites_in(name)]
        return {run.name: run for run in make_site_runs(self.settings, names)} if names else {}

    def sites_in(self, name: str) -> list[str]:
        """Return the sites of a total, or the site itself, if they are supplied on any of the days."""
        total, start, end = self.settings.totals.get(name), self.arguments.start, self.arguments.end
        sites = self.settings.select(list(total.sites) if total else [name])
        return [each.name for each in sites if each.site.supply.between(start, end).spans]

    def backtest(self, name: str) -> Outcome:
        names, kind, lead = self.sites_in(name), self.arguments.kind, parse_duration(self.arguments.lead or "1h")
        if not (total := self.settings.totals.get(name)):
            own = self._site_backtest(name, lead)
            if own.made.rows.empty:
                raise InputError(f"{self.label}{name} has too little history for these days. Choose later days.")
            return Outcome(name, own.made.inputs.site, own.made.rows, own.naive.rows, {name: own})
        sites = {member: self._site_backtest(member, lead) for member in names}
        minutes = {
            member: int(each.made.rows["interval_minutes"].to_numpy().max(initial=0)) for member, each in sites.items()
        }
        if kind == "intraday":  # all of a total's interval is forecast at one time, so finer sites need other updates
            finer = [member for member in names if minutes[member] < max(minutes.values())]
            sites |= {member: self._site_backtest(member, lead, max(minutes.values())) for member in finer}
        rows = naive = add_backtests({member: each.made for member, each in sites.items()}, total.site, kind, lead)
        if any(each.naive is not each.made for each in sites.values()):
            naive = add_backtests({member: each.naive for member, each in sites.items()}, total.site, kind, lead)
        return Outcome(name, total.site, rows, naive, sites)

    @cached_property
    def _in_totals(self) -> set[str]:
        return {member for name in self.names if name in self.settings.totals for member in self.sites_in(name)}

    def _site_backtest(self, name: str, lead: timedelta, span_minutes: int = 0) -> SiteBacktest:
        if known := self._members.get((name, span_minutes)):
            return known
        run, arguments, is_member = self.runs[name], self.arguments, name in self._in_totals
        start, end = arguments.start, arguments.end
        site = replace(run.site, model=self.model or run.site.model)
        series = {kind: self._series(run, kind) for kind in stored_kinds(run)}
        portfolio = read_whole_portfolio(run.store, site.at(start)) if has_meters(run.sources) else None
        inputs = with_supplied_load(assemble(site, series, portfolio=portfolio))
        self._require_readings(name, inputs)
        observed = not has_weather_forecasts(inputs, site.at(start), site.at(end + timedelta(days=1)))
        run_days = partial(
            run_backtest,
            start=start,
            end=end,
            kind=arguments.kind,
            lead=lead,
            observed_weather=observed,
            may_skip_days=is_member,  # a live total goes on without a site that cannot be forecast yet
            span_minutes=span_minutes,
        )
        progress = partial(tqdm, desc=f"{self.label}{name} {site.model}", unit="day")
        keep_fits = is_member or bool(arguments.report)
        made = naive = run_days(inputs, refit=arguments.refit, progress=progress, keep_fits=keep_fits)
        if site.model != "naive":
            plain = replace(site, model="naive", second_opinion=None)
            progress = partial(tqdm, desc=f"{self.label}{name} naive", unit="day")
            naive = run_days(with_load_only(inputs, plain), refit="monthly", progress=progress)
        for model, problems in {site.model: made.problems, "naive": naive.problems}.items():
            for problem in problems:
                warn(f"{self.label}{name} {model}: warning: {problem.message}")
                if is_unexpected(problem.error):
                    warn(redact("".join(format_exception(problem.error)).rstrip()))
        result = SiteBacktest(made, naive, series)
        if is_member:
            self._members[name, span_minutes] = result
        return result

    def _series(self, run: SiteRun, series: InputKind) -> pd.DataFrame:
        if self.scratch and run.sources[series].windowed:
            Store.open(run.store.root)
            self.scratch.copy_history(run, series)
        return read_input(run, series, self.arguments.start - FEED_HISTORY, self.arguments.end, self.label)

    def _require_readings(self, name: str, inputs: Inputs) -> None:
        spans = inputs.site.supply.between(self.arguments.start, self.arguments.end).spans
        if len(starts := flagged_readings(inputs)["interval_start"]):
            first, last = (inputs.site.instant(stamp).date() for stamp in starts.agg(["min", "max"]))
            if spans[0][0] > last + timedelta(days=7) or spans[-1][1] > last + timedelta(days=366):
                raise InputError(
                    f"The load of {self.label}{name} runs from {first} to {last}. Choose days in that span."
                )
