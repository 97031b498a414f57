"""Which sites a run works on. A site is left alone on the days on which it is not supplied."""

from tasks.run.context import SiteRun


def is_in_service(run: SiteRun) -> bool:
    """Return True if the site is supplied today or within its horizon. Otherwise it has no alerts."""
    return run.site.supply.within(run.site.market_date(run.now()), run.site.horizon_days + 1)


def has_work(run: SiteRun) -> bool:
    """Return True if the site is supplied on a day that this run would forecast. If not, its result says so."""
    today = run.site.market_date(run.now())
    if run.flow.has_gate:
        first, days = run.delivery_day(), run.site.horizon_days
    elif run.flow.publishes:
        first, days = today, (run.delivery_day() - today).days + 1
    else:
        first, days = today, run.site.horizon_days + 1
    if not (is_supplied := run.site.supply.within(first, days)):
        run.result.summary = run.site.supply.gap_text(first)
    return is_supplied
