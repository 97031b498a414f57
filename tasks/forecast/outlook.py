"""The outlook stage: project each site over the months ahead, add up the totals, and store each month's figures."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import zip_longest

import pandas as pd

from loadfc.errors import LoadfcError, some_names
from loadfc.forecasting.status import STATUSES, Degradation
from loadfc.long_term.outlook import DEFAULT_MONTHS, added, month_rows, outlook_days, project_site
from loadfc.long_term.projection import Projection
from storage.tables import OUTLOOKS
from tasks.check import check_inputs
from tasks.report.wording import Unit, counted
from tasks.run.context import SiteRun, make_total_runs
from tasks.run.precedence import is_gate_run_active
from tasks.run.results import SiteResult
from tasks.run.state import Run
from tasks.run.workers import Chunk

# Called with each site or total, its projection, and its rows of `outlooks`.
OnOutlook = Callable[[SiteRun, Projection, pd.DataFrame], None]
_Projected = tuple[SiteResult, Projection | None]
_POLL_SECONDS = 1.0
_REASONS_GIVEN = 5  # in a total; its sites' own rows have the others


@dataclass(frozen=True)
class _Request:
    run: SiteRun
    as_of: pd.Timestamp
    months: int

    @property
    def span(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        start, end = map(self.run.site.market_at, outlook_days(self.run.site, self.as_of, self.months))
        return start, end

    @property
    def is_supplied(self) -> bool:
        first, after = outlook_days(self.run.site, self.as_of, self.months)
        return self.run.site.supply.within(first, (after - first).days)


@dataclass
class _Sum:
    """A total's projection so far. Only the sum is kept, since one site's scenarios take 10 MB or more."""

    request: _Request
    projection: Projection | None = None
    missing: list[str] = field(default_factory=list)
    sites_by_fault: dict[Degradation, list[str]] = field(default_factory=lambda: defaultdict(list))

    def add(self, name: str, projection: Projection | None) -> None:
        if not (projection := projection and projection.between(*self.request.span)):
            self.missing.append(name)
            return
        for each in projection.degradations:
            self.sites_by_fault[each].append(name)
        projection = replace(projection, degradations=())
        self.projection = added(self.projection, projection) if self.projection else projection

    def finished(self) -> Projection:
        if self.projection is None:
            raise LoadfcError("None of the total's sites has an outlook. See their own errors.", code="no_sites")
        incomplete = Degradation("fallback", "sites_missing", "no outlook, so the total is incomplete")
        faults = ({incomplete: self.missing} if self.missing else {}) | self.sites_by_fault
        worst = sorted(faults, key=lambda each: (-STATUSES.index(each.status), each.reason))[:_REASONS_GIVEN]
        named = (replace(each, reason=f"{some_names(sorted(faults[each]))}: {each.reason}") for each in worst)
        return replace(self.projection, degradations=(*named, *self.projection.degradations))


def make_outlooks(run: Run, months: int | None = None, on_outlook: OnOutlook | None = None) -> None:
    """Project each site over the months ahead, and each total of which the run has every site."""
    while run.workers.is_busy:  # the fetch
        run.workers.poll()
    now = pd.Timestamp.now("UTC").floor("s")  # one for all sites, so that a run across midnight has one first day

    def request(each: SiteRun, months: int) -> _Request:
        return _Request(each, each.replay_at or each.site.instant(now), months)

    sites = {each.name: request(each, months or each.site.outlook_months or DEFAULT_MONTHS) for each in run.sites}
    run.totals = [each for each in make_total_runs(run.settings, run.sites) if set(each.members) <= sites.keys()]
    sums = [_Sum(request(each, min(sites[name].months for name in each.members))) for each in run.totals]
    for each in (*sites.values(), *(total.request for total in sums)):
        if not each.is_supplied:
            each.run.result.summary = each.run.site.supply.gap_text(each.run.site.market_date(each.span[0]))

    def on_result(name: str, ran_on: str, outcome: _Projected | LoadfcError) -> None:
        site_run = sites[name].run
        if isinstance(outcome, LoadfcError):
            outcome = replace(site_run.result, error=outcome), None
        site_run.result, projection = outcome
        site_run.result.ran_on = ran_on
        if projection:
            with site_run.isolating_errors():
                _publish(sites[name], projection, on_outlook)
        for total in sums:
            if name in total.request.run.members:
                total.add(name, projection)

    def on_retry(name: str, error: LoadfcError) -> None:
        sites[name].run.result.warn(f"The site was run a second time. {error}")

    # A worker gets one site at a time, and none during a day-ahead run, which so waits for one site at most.
    due = [each for each in sites.values() if each.is_supplied]
    for batch in zip_longest(*run.workers.split(due, len(due)) if due else ()):
        while is_gate_run_active(run):
            time.sleep(_POLL_SECONDS)
        for each in filter(None, batch):
            run.workers.submit(Chunk("sites", _project, {each.run.name: each}, each.run.deadline, on_result, on_retry))
        while run.workers.is_busy:
            run.workers.poll()
    for total in sums:
        if total.request.is_supplied:
            with total.request.run.isolating_errors():
                _publish(total.request, total.finished(), on_outlook, len(total.missing))


def _project(requests: dict[str, _Request], on_start: Callable[[str], None]) -> Iterator[tuple[str, _Projected]]:
    for name, request in requests.items():
        on_start(name)
        run, projection = request.run, None
        with run.isolating_errors():
            inputs = check_inputs(run).usable_inputs()
            run.result.warn(*(str(outcome.error) for outcome in run.fetched.values() if outcome.error))
            projection = project_site(inputs, request.as_of, request.months)
        yield name, (run.result, projection)


def _publish(request: _Request, projection: Projection, on_outlook: OnOutlook | None, sites_missing: int = 0) -> None:
    run = request.run
    rows = month_rows(projection, run.site, request.as_of).assign(
        sites_missing=sites_missing,
        run_id=run.run_id,
        published_at=pd.Timestamp.now("UTC"),
        replayed=run.replay_at is not None,
    )
    run.store.append(OUTLOOKS, rows)
    run.result.summary = "not supplied in any whole month ahead"
    if len(rows):
        first, energy_mwh, peak = rows.iloc[0], rows["energy_mwh"].sum(), rows.iloc[rows["peak_mw"].argmax()]
        run.result.status = first["status"]
        run.result.summary = (
            f"{counted(len(rows), 'month')} from {first['month']:%B %Y}: "
            f"{Unit.for_load(abs(energy_mwh)).energy(energy_mwh)}, with the highest peak, "
            f"{Unit.for_load(abs(peak['peak_mw'])).power(peak['peak_mw'])}, in {peak['month']:%B %Y} "
            f"({': '.join(rows[['status', 'reason']].iloc[0].dropna())})"
        )
    if on_outlook:
        on_outlook(run, projection, rows)
