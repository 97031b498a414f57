"""The steps that send forecasts on, once every site is done. Each delivery has a thread, so none waits for another."""

import queue
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from prefect import get_run_logger
from prefect.runtime import deployment

from storage.store import Store
from tasks.delivery.outcome import (
    has_failed,
    is_unfinished,
    log_round,
    with_round,
    with_warnings,
    without_former_deliveries,
)
from tasks.delivery.retries import later_rounds
from tasks.delivery.rounds import Round, Share, make_round
from tasks.notify import notify
from tasks.run.context import SiteResult, SiteRun, make_site_runs, make_total_runs
from tasks.run.prefect_task import step
from tasks.secrets import redact
from tasks.settings.deliveries import Delivery
from tasks.settings.settings import Settings

# Chosen by hand.
_FIRST_ROUND_SECONDS = 5.0  # the run's notice waits for it
_RETRY_SECONDS_ON_SCHEDULE = 1800.0  # the watchdog starts at most 20 minutes before the gate, so its retries reach it
_RETRY_SECONDS_BY_HAND = 30.0

_REPLAY = "A replay delivers nothing for a site in live service."


def deliver(settings: Settings, site_runs: list[SiteRun], results: list[SiteResult]) -> list[SiteResult]:
    """One short round of each delivery that has one of these sites or their totals."""
    everyone = _everyone(settings, site_runs)
    by_name = {each.site: without_former_deliveries(everyone[each.site], each, settings.deliveries) for each in results}
    shares = []
    for delivery in settings.deliveries:
        own = [
            name for name in delivery.sites if name in by_name and _is_its_turn(everyone[name], by_name[name], delivery)
        ]
        live = {name for name in (own if delivery.to.has("site") else delivery.sites) if everyone[name].is_dry_run()}
        held = live if delivery.to.has("site") or not live else set(own)
        by_name |= {name: with_warnings(by_name[name], _REPLAY) for name in held}
        if runs := [everyone[name] for name in own if name not in held]:
            shares.append(Share(delivery, runs, everyone))
    return send(site_runs[0], shares, by_name) if shares else list(by_name.values())


@step
def send(run: SiteRun, shares: list[Share], by_name: dict[str, SiteResult]) -> list[SiteResult]:
    """Send the forecasts to their receivers."""
    for share, done in _side_by_side(lambda share: iter([make_round(share, _FIRST_ROUND_SECONDS)]), shares):
        by_name = by_name | {own.name: with_round(own, by_name[own.name], done) for own in share.own}
    return list(by_name.values())


def keep_delivering(settings: Settings, site_runs: list[SiteRun], results: list[SiteResult]) -> list[SiteResult]:
    """Finish what `deliver` had no time for, and try again what failed, for as long as this run may wait."""
    if not settings.deliveries:
        return results
    everyone, by_name = _everyone(settings, site_runs), {result.site: result for result in results}
    seconds, shares = _retry_seconds(site_runs[0]), []
    for delivery in settings.deliveries:
        served = (by_name[name] for name in delivery.sites if name in by_name)
        may_retry = seconds > 0 and delivery.kind == "day_ahead"
        if left := [
            each for each in served if is_unfinished(each, delivery) or (may_retry and has_failed(each, delivery))
        ]:
            shares.append(Share(delivery, [everyone[each.site] for each in left], everyone))

    for share, done in _side_by_side(partial(later_rounds, retry_end=time.monotonic() + seconds), shares):
        before = [by_name[own.name] for own in share.own]
        after = [with_round(own, by_name[own.name], done) for own in share.own]
        # At once, since another delivery may keep the run waiting for a long time yet.
        if [each.outbox for each in before] != [each.outbox for each in after]:
            problems = notify(Store.open(settings.store), settings, site_runs, after, told=before)
            after = [*after[:-1], with_warnings(after[-1], *problems)]
        for own, result in zip(share.own, after, strict=True):
            by_name[own.name] = replace(result, outbox=())
            own.outbox.clear()
    return list(by_name.values())


def _is_its_turn(run: SiteRun, result: SiteResult, delivery: Delivery) -> bool:
    """An intraday run also sends a day-ahead forecast that another run has left undelivered."""
    if run.flow != "intraday":
        return delivery.kind == "day_ahead"
    now = run.now()
    return (
        delivery.kind == "intraday" or has_failed(result, delivery) or now <= run.site.gate_for(run.site.due_day(now))
    )


def _retry_seconds(run: SiteRun) -> float:
    if run.replay_at or run.flow == "intraday":
        return 0
    return _RETRY_SECONDS_ON_SCHEDULE if deployment.id else _RETRY_SECONDS_BY_HAND


def _everyone(settings: Settings, site_runs: list[SiteRun]) -> dict[str, SiteRun]:
    """With the sites and totals that are not in this run, since a file may hold theirs too."""
    replay_at = site_runs[0].replay_at
    others = make_site_runs(settings, None, replay_at.isoformat() if replay_at else None) if settings.deliveries else []
    return {run.name: run for runs in (others, site_runs) for run in (*runs, *make_total_runs(settings, runs))}


def _side_by_side(rounds: Callable[[Share], Iterator[Round]], shares: list[Share]) -> Iterator[tuple[Share, Round]]:
    """Each delivery's rounds as they end. Only the caller's thread talks to Prefect."""
    ended: queue.SimpleQueue[tuple[Share, Round | Exception] | None] = queue.SimpleQueue()

    def work(share: Share) -> None:
        try:
            for done in rounds(share):
                ended.put((share, done))
        except Exception as error:  # a fault of ours, which must cost neither the other deliveries nor the notice
            ended.put((share, error))
        finally:
            ended.put(None)

    for share in shares:
        threading.Thread(target=work, args=(share,), daemon=True).start()
    for _ in shares:
        for share, done in iter(ended.get, None):
            if isinstance(done, Exception):
                get_run_logger().error("%s", redact("".join(traceback.format_exception(done))))
                cause = f"Unexpected {redact(repr(done))}. Its traceback is in the Prefect UI."
                done = Round(share.delivery, errors={run.name: cause for run in share.own})
            log_round(done)
            yield share, done
