"""The queries of the views `accuracy` and `total_accuracy`, which differ only in how they find the actual load.

Subqueries are repeated, because DuckDB does not push a filter on the site into a CTE that is used twice.
"""

from loadfc.numerics.metrics import LEVELS, SMALLEST_DIVISOR_SHARE
from storage.published import counted_issue_sql

_SITE_COVERED_SHARE = 0.66  # of an interval, by accepted readings
_GRID = "interval_minutes * 60000 AS step_ms, epoch_ms(target_start) % step_ms AS phase_ms"
_SPAN = "interval_minutes * 60000 AS step_ms, epoch_ms(target_start) AS start_ms"


def site_accuracy_sql(forecasts: str, loads: str) -> str:
    """Return a query that scores each site against its accepted readings. The arguments are subqueries."""
    scored = _scored(forecasts)
    actuals = _actuals(f"(SELECT DISTINCT site, {_GRID} FROM {scored})", loads, _SITE_COVERED_SHARE)
    return _scores(f"(SELECT *, {_SPAN} FROM {scored}) JOIN {actuals} USING (site, step_ms, start_ms)")


def total_accuracy_sql(totals: str, loads: str) -> str:
    """Return a query that scores each interval of a total against the sites in it, if all have all their readings."""
    # A list of names can be long, so rows carry its digest. An update stores it only where it changes.
    lists = f"(SELECT DISTINCT md5(member_names) AS list_id, member_names FROM {totals})"
    issue = "PARTITION BY site, kind, issued_at, published_at, target_date"
    listed = (
        f"(SELECT DISTINCT * EXCLUDE (own_id), last_value(own_id IGNORE NULLS) OVER ({issue} ORDER BY target_start) "
        f"AS list_id FROM (SELECT * EXCLUDE (member_names), md5(member_names) AS own_id FROM {totals}) "
        "QUALIFY published_at = max(published_at) OVER (PARTITION BY site, kind, issued_at, target_date))"
    )
    sums = f"""(
        SELECT list_id, step_ms, start_ms, sum(actual_mw) AS actual_mw, sum(typical_mw) AS typical_mw
        FROM (SELECT DISTINCT list_id, {_SPAN} FROM scored)
        JOIN members USING (list_id)
        JOIN {_actuals("grids", loads, 1)} USING (site, step_ms, start_ms)
        GROUP BY list_id, step_ms, start_ms HAVING count(*) = max(member_count)
    )"""
    return f"""
        WITH scored AS MATERIALIZED {_scored(listed)},
        members AS MATERIALIZED (
            SELECT list_id, unnest(sites) AS site, len(sites) AS member_count
            FROM (SELECT list_id, from_json(member_names, '["VARCHAR"]') AS sites FROM {lists})
        ),
        grids AS (
            SELECT DISTINCT site, step_ms, phase_ms
            FROM (SELECT DISTINCT list_id, {_GRID} FROM scored) JOIN members USING (list_id)
        )
        {_scores(f"(SELECT *, {_SPAN} FROM scored) JOIN {sums} USING (list_id, step_ms, start_ms)")}
    """


def _scored(forecasts: str) -> str:
    """The day-ahead forecasts that count, and each interval's last update."""
    last_updates = (
        f"FROM {forecasts} WHERE kind = 'intraday' QUALIFY row_number() OVER "
        "(PARTITION BY site, target_date, target_start ORDER BY replayed, issued_at DESC, published_at DESC) = 1"
    )
    return f"(({counted_issue_sql(forecasts)}) UNION ALL ({last_updates}))"


def _actuals(grids: str, loads: str, covered_share: float) -> str:
    """Each site's mean load in the intervals of its grids, with its typical load."""
    accepted = f"(FROM {loads} WHERE flag IS NULL)"
    return f"""(
        FROM (
            SELECT site, step_ms, avg(load_mw) AS actual_mw,
                epoch_ms(interval_start) - (epoch_ms(interval_start) - phase_ms) % step_ms AS start_ms
            FROM {accepted} JOIN {grids} USING (site) WHERE interval_minutes * 60000 <= step_ms
            GROUP BY site, step_ms, start_ms HAVING sum(interval_minutes) * 60000 >= {covered_share} * step_ms
        )
        JOIN (SELECT site, avg(abs(load_mw)) AS typical_mw FROM {accepted} GROUP BY site) USING (site)
    )"""


def _scores(rows: str) -> str:
    coverage = ", ".join(
        f"100 * avg((actual_mw BETWEEN lower_{n}_mw AND upper_{n}_mw)::INTEGER) AS coverage_{n}_pct" for n in LEVELS
    )
    divisor_mw = f"greatest(abs(actual_mw), {SMALLEST_DIVISOR_SHARE} * typical_mw, 1e-9)"
    return f"""
        SELECT site, target_date, kind, model, count(*) AS intervals,
            100 * avg(abs(actual_mw - load_mw) / {divisor_mw}) AS mape_pct,
            avg(abs(actual_mw - load_mw)) AS mae_mw, avg(load_mw - actual_mw) AS bias_mw, {coverage},
            count(*) FILTER (override_mw <> 0) AS overridden_intervals,
            100 * avg(abs(actual_mw - load_mw + override_mw) / {divisor_mw}) AS mape_without_overrides_pct,
            avg(abs(actual_mw - load_mw + override_mw)) AS mae_without_overrides_mw
        FROM {rows} GROUP BY ALL
    """
