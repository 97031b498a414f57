"""Which forecast counts: the Python functions, the SQL views, `export` and deliveries must all agree."""

import tempfile
from argparse import Namespace
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

import duckdb
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from deployments.cli.commands.export import export
from loadfc.errors import LoadfcError
from storage.maintenance.compaction import merge_small_files
from storage.maintenance.retirement import retire
from storage.published import counted_issue, counted_positions, latest_intervals
from storage.tables import FORECASTS, LOADS, TABLES
from storage.views import direct_definitions
from tests.storage.direct import no_database  # noqa: F401
from tests.storage.writer import START, forecast_rows
from tests.tasks.deliver.desk import BEFORE_GATE, Desk

SITES = ("a", "b", "c")
TOTAL = "portfolio"


class Issue(NamedTuple):
    """Issues are published in the order of their list, and `load_mw` is the position in that list."""

    kind: str = "day_ahead"
    replayed: bool = False
    on_time: bool = True  # for its first day; it is always on time for its second
    minute: int = 0  # of the issue time; two issues can share it
    interval_minutes: int = 60
    market_shift_hours: int = 0
    days: int = 1
    copies: int = 1  # rows are stored twice during a compaction


ISSUES = st.lists(
    st.builds(
        Issue,
        st.sampled_from(["day_ahead", "day_ahead", "intraday"]),
        st.booleans(),
        st.booleans(),
        st.integers(0, 3),
        st.sampled_from([60, 30]),
        st.integers(0, 1),
        st.integers(1, 2),
        st.integers(1, 2),
    ),
    min_size=2,
    max_size=5,
)
# Each of these is decided by one more part of the rule.
EACH_STEP_OF_THE_RULE = {
    "a": [Issue(on_time=False), Issue(replayed=True, minute=1)],
    "b": [Issue(interval_minutes=30), Issue(on_time=False, minute=1)],
    "c": [Issue(minute=2, market_shift_hours=1), Issue(minute=1, interval_minutes=30)],
    TOTAL: [Issue(interval_minutes=30), Issue(copies=2)],
}


def store_issues(run, first_day, issues):
    midnight, published_at = run.site.at(first_day), pd.Timestamp.now("UTC") - timedelta(minutes=1)
    for number, issue in enumerate(issues):
        is_update = issue.kind == "intraday"
        times = pd.date_range(
            midnight, periods=issue.days * 1440 // issue.interval_minutes, freq=f"{issue.interval_minutes}min"
        )
        times = times[5 if is_update else 0 :]
        rows = {name: float(number) for name in FORECASTS.columns if name.endswith("_mw")} | {
            "kind": issue.kind,
            "issued_at": midnight - timedelta(hours=20, minutes=-issue.minute),
            "target_start": times + timedelta(hours=issue.market_shift_hours),
            "target_date": times.date,
            "interval_minutes": issue.interval_minutes,
            "model": str(number),
            "status": "ok",
            "published_at": published_at + timedelta(seconds=number),
            "replayed": issue.replayed,
            "before_gate": ((times.date > first_day) | issue.on_time) & (not is_update),
            "sites_missing": 0,
        }
        for _ in range(issue.copies):
            run.store.append(run.forecast_table, pd.DataFrame(rows).reindex(columns=run.forecast_table.columns))
    starts = pd.date_range(midnight, periods=4 * 50, freq="15min")
    readings = {"interval_start": starts, "interval_minutes": 15, "load_mw": 9.0}
    run.store.append(LOADS, pd.DataFrame(readings).assign(available_at=START, fetched_at=START))


def expected_number(issues, day_number):
    """The rule as the manual states it: live before replayed, then on time before late, then the newest."""
    ranked = [
        (not issue.replayed, issue.on_time or day_number > 0, issue.minute, number)
        for number, issue in enumerate(issues)
        if issue.kind == "day_ahead" and day_number < issue.days
    ]
    return max(ranked)[-1] if ranked else None


def intervals(rows, start="target_start", value="load_mw"):
    return sorted(zip(pd.to_datetime(rows[start], utc=True), rows[value], strict=True))


def file_intervals(path, name):
    rows = pd.read_parquet(path) if path.exists() else None
    return [] if rows is None else intervals(rows[rows["site"] == name], "start_utc", "value")


def read_views(folder):
    definitions = direct_definitions(folder)
    with duckdb.connect(config={"threads": 1}) as connection:
        names = ("gate_forecasts", "gate_totals", "latest_forecasts", "accuracy")
        return {name: connection.execute(definitions[name]).df() for name in names}


@settings(max_examples=8, derandomize=True, database=None, deadline=None)
@given(st.fixed_dictionaries(dict.fromkeys((*SITES, TOTAL), ISSUES)))
@example(EACH_STEP_OF_THE_RULE)
def test_functions_views_export_and_delivery_agree_on_which_forecast_counts(issues_by_name):
    with tempfile.TemporaryDirectory() as name:
        folder, keys = Path(name), f"{BEFORE_GATE}\nhorizon_days = 2"
        desk = Desk(folder, "to = '{date}.parquet'", sites=SITES, keys=keys, more=f"[totals.{TOTAL}]\nsites = 'all'")
        days = [desk.tomorrow, desk.tomorrow + timedelta(days=1)]
        for name, issues in issues_by_name.items():
            store_issues(desk.everyone[name], days[0], issues)
        views = read_views(desk.settings.store)
        assert desk.attempt().errors == {}
        for day in days:
            out = folder / f"export-{day}.parquet"
            try:
                export(
                    Namespace(
                        config=desk.config, date=day, out=out, unit="MW", site=None, quantile=None, resolution=None
                    )
                )
            except LoadfcError as error:
                assert "No forecast" in str(error)

        for name, issues in issues_by_name.items():
            run = desk.everyone[name]
            stored = run.store.versions(run.forecast_table)
            own = {view: rows[rows["site"] == name] for view, rows in views.items()}
            if name != TOTAL:
                assert intervals(latest_intervals(stored)) == intervals(own["latest_forecasts"])
            stored = stored[stored["kind"] == "day_ahead"]
            all_counted = stored.take(counted_positions(stored))
            for day_number, day in enumerate(days):
                of_day = {view: rows[rows["target_date"] == pd.Timestamp(day)] for view, rows in own.items()}
                counted = counted_issue(stored[stored["target_date"] == pd.Timestamp(day)])
                assert set(counted["load_mw"]) == {expected_number(issues, day_number)} - {None}
                assert counted["interval_minutes"].sum() in (0, 1440)
                assert counted.equals(all_counted[all_counted["target_date"] == pd.Timestamp(day)])

                at_gate = intervals(counted[counted["before_gate"]])
                assert intervals(of_day["gate_totals" if name == TOTAL else "gate_forecasts"]) == at_gate
                assert file_intervals(folder / f"export-{day}.parquet", name) == at_gate
                assert file_intervals(folder / f"{day}.parquet", name) == intervals(counted[~counted["replayed"]])
                if name != TOTAL:
                    scored = of_day["accuracy"].query("kind == 'day_ahead'").set_index("model")["intervals"]
                    assert scored.to_dict() == counted["model"].value_counts().to_dict()


def any_value(kind):
    return [1.0] if pa.types.is_list(kind) else START if pa.types.is_timestamp(kind) else "1"


@pytest.mark.parametrize("table", [table for table in TABLES if table.internal], ids=lambda table: table.name)
def test_files_with_and_without_internal_columns_are_read_and_merged_together(store, table):
    site = store.site("a")
    for number in range(3):
        rows = forecast_rows(number).head(1).reindex(columns=table.columns)
        rows[table.key[0]] = rows[table.version] = START + timedelta(days=number)
        if "alert_id" in rows:
            rows["alert_id"] = str(number)
        site.append(table, rows.assign(**{name: [any_value(table.schema.field(name).type)] for name in table.internal}))
    for path in site.files(table)[::2]:  # as an older release wrote them, and listed first and last
        pq.write_table(pq.read_table(path).drop_columns(list(table.internal)), path)

    def read():
        rows = site.versions(table, None, table.internal)[list(table.internal)]
        with duckdb.connect(store.database, read_only=True) as connection:
            return rows.count().tolist(), len(rows), connection.sql(f"FROM {table.name} ORDER BY ALL").df()

    *counts, view = read()
    assert (counts, len(view)) == ([[1] * len(table.internal), 3], 3)
    retire(merge_small_files(site))
    *merged_counts, merged_view = read()
    assert (len(site.files(table)), merged_counts, merged_view.equals(view)) == (1, counts, True)


def test_no_view_shows_an_internal_column(store):
    with duckdb.connect(store.database, read_only=True) as connection:
        shown = connection.sql("SELECT table_name, column_name FROM duckdb_columns() WHERE NOT internal").fetchall()
    assert ("forecasts", "load_mw") in shown
    internal = {(table.name, name) for table in TABLES for name in table.internal}
    assert internal.isdisjoint(shown)
    # `run_id` is internal in one table and public in others.
    only_internal = {name for _, name in internal} - {name for table in TABLES for name in table.columns}
    assert only_internal.isdisjoint(name for _, name in shown)
