"""`quantile` and `resolution`, in a delivery and in `loadfc export`."""

import io
import json
import re
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from flows.daily import day_ahead
from flows.intraday import intraday
from loadfc import Site
from loadfc.forecasting.intervals import BOUNDS, QUANTILES
from loadfc.forecasting.reshaping import at_resolution, error_correlation, quantile_mw
from loadfc.timekeeping.clock import microseconds
from storage.records.forecasts import record_site
from tasks.deliver.contents import file_content
from tasks.deliver.files import gate_forecast, latest_forecast
from tasks.run.context import make_site_runs
from tasks.settings.settings_file import parse_settings, read_settings
from tasks.settings.shape import Shape
from tests.sites import run_flow, site_table, write_config, write_files
from tests.storage.direct import select
from tests.stores import configure, put_forecast

SITE = Site(timezone="Europe/Berlin", country="DE")
CURVES = [*BOUNDS[:3], "load_mw", *BOUNDS[3:]]
SCORES = np.array([-1.96, -1.2816, -0.6745, 0, 0.6745, 1.2816, 1.96])  # of the normal distribution
DAY = date(2024, 6, 5)


def forecast(load_mw, minutes=60, day=DAY, sigma_mw=10.0, floor_mw=-np.inf, **columns):
    starts = pd.date_range(SITE.at(day), periods=len(load_mw), freq=f"{minutes}min").tz_convert("UTC")
    curves = {
        name: np.maximum(load_mw + score * sigma_mw, floor_mw) for name, score in zip(CURVES, SCORES, strict=True)
    }
    times = {"target_start": starts, "target_date": pd.Timestamp(day), "interval_minutes": minutes}
    return pd.DataFrame(times | curves | {"override_mw": 0.0, "is_set": False, "error_correlation": np.nan} | columns)


def table(issued, **shape):
    return pd.read_parquet(io.BytesIO(file_content([issued], Shape(**shape), ".parquet")))


def test_a_quantile_agrees_with_the_bounds_and_rises_between_them():
    rows = forecast(np.array([-50.0, 0, 500]), sigma_mw=np.array([1, 5, 20]))
    for name, level in zip([*BOUNDS, "load_mw"], [*QUANTILES, 0.5], strict=True):
        assert quantile_mw(rows, level).tolist() == rows[name].tolist()
    assert (np.diff([quantile_mw(rows, level) for level in np.linspace(0.025, 0.975, 96)], axis=0) > 0).all()
    loads_mw = np.random.default_rng(0).normal(500, 20, 100_000)
    for level in (0.05, 0.18, 0.33, 0.67, 0.95):
        assert (loads_mw < quantile_mw(rows, level)[2]).mean() == pytest.approx(level, abs=0.006)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.lists(st.sampled_from([0.0, 0.001, 3.0, 100.0]) | st.floats(-100, 100), min_size=1, max_size=25),
    st.sampled_from([5, 15, 30]),
    st.booleans(),
)
@example([0.0, 0, 0, 100, 100, 0, 0], 15, True)
def test_a_finer_resolution_keeps_the_energy_the_order_of_the_bounds_and_the_limits(loads_mw, minutes, is_limited):
    site = Site(timezone="Europe/Berlin", country="DE", max_mw=100 if is_limited else None)
    loads_mw = np.array(loads_mw)
    rows = forecast(loads_mw, sigma_mw=np.abs(np.roll(loads_mw, 1)) / 4, floor_mw=0 if is_limited else -np.inf)
    rows[CURVES] = rows[CURVES].clip(upper=site.max_mw)
    finer = at_resolution(rows, minutes, site)
    curves_mw = finer[CURVES].to_numpy()
    np.testing.assert_allclose(curves_mw.reshape(len(rows), -1, len(CURVES)).mean(axis=1), rows[CURVES], atol=1e-9)
    assert (np.diff(curves_mw) >= 0).all()
    assert not is_limited or 0 <= curves_mw.min() <= curves_mw.max() <= 100
    assert set(np.diff(microseconds(finer["target_start"]))) == {minutes * 60_000_000}


def test_a_finer_resolution_recovers_a_smooth_load_that_crosses_zero():
    true_mw = 100 * np.sin(np.arange(96) * 2 * np.pi / 48)
    finer = at_resolution(forecast(true_mw.reshape(24, 4).mean(axis=1)), 15, SITE)
    assert np.abs(finer["load_mw"] - true_mw).max() < 2  # steps would be 20 MW off


@pytest.mark.parametrize("first_hour", [1, 6])
def test_a_finer_resolution_does_not_ring_beside_the_step_of_a_shift(first_hour):
    loads_mw = np.where(np.isin(np.arange(24), range(first_hour, 18)), 40.0, 1)
    rows = forecast(loads_mw, sigma_mw=loads_mw / 20)
    np.testing.assert_allclose(at_resolution(rows, 15, SITE)[CURVES], rows[CURVES].to_numpy().repeat(4, axis=0))


@pytest.mark.parametrize("minutes", [30, 60])
@pytest.mark.parametrize("correlation", [0, 0.6, 1])
def test_a_coarser_resolution_covers_as_stated_however_the_errors_are_correlated(correlation, minutes):
    random = np.random.default_rng(0)
    common, own = random.normal(0, 10, (2000, 24)).repeat(4, axis=1), random.normal(0, 10, (2000, 96))
    errors_mw = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
    rows = forecast(np.zeros(96), 15)
    rows["error_correlation"] = error_correlation(errors_mw[:365], microseconds(rows["target_start"]), SITE)
    coarser, means_mw = (
        at_resolution(rows, minutes, SITE),
        errors_mw[365:].reshape(1635, -1, minutes // 15).mean(axis=2),
    )
    for name, level in zip(BOUNDS, QUANTILES, strict=True):
        assert (means_mw < coarser[name].to_numpy()).mean() == pytest.approx(level, abs=0.01)


def test_rows_of_an_older_release_get_the_mean_of_their_bounds():
    rows = forecast(np.arange(4.0), 15)
    np.testing.assert_allclose(at_resolution(rows, 60, SITE)[CURVES].iloc[0], rows[CURVES].mean())


@pytest.fixture
def town(tmp_path):
    config, subjects = configure(tmp_path, ["town"], "Europe/Berlin")
    return subjects["town"], make_site_runs(read_settings(config), None)[0]


@pytest.mark.parametrize(("day", "hours"), [(date(2024, 3, 31), 23), (date(2024, 10, 27), 25)])
def test_every_resolution_has_the_days_energy_when_the_clocks_change(town, day, hours):
    subject, run = town
    put_forecast(subject, f"{day - timedelta(days=1)}T09:00", minutes=30)
    issued = gate_forecast(run, day)
    energy_kwh = table(issued, unit="kWh", quantile=0.67)["value"].sum()
    for resolution, count in {"5min": 12, "15min": 4, "30min": 2, "60min": 1, "1h": 1}.items():
        rows = table(issued, unit="kWh", quantile=0.67, resolution=resolution)
        assert (len(rows), rows["value"].sum()) == (hours * count, pytest.approx(energy_kwh))
        assert rows["start_local"].is_unique
        assert rows["start_local"].str.contains("T02:00").sum() == hours - 23
        assert table(issued, resolution=resolution)["value"].mean() * hours == pytest.approx(300 * (hours + 1))


def test_an_hour_has_the_worst_status_and_the_newest_issue_of_its_parts(town):
    subject, run = town
    put_forecast(subject, "2024-06-04T09:00", minutes=15, status="degraded")
    put_forecast(subject, "2024-06-05T10:20", 1000, "intraday", minutes=15)
    rows = table(latest_forecast(run, DAY), resolution="1h")[9:12]
    assert (rows["value"].tolist(), rows["status"].tolist()) == ([300, 400, 500], ["degraded", "degraded", "ok"])
    assert rows["issued_at"].dt.day.tolist() == [4, 5, 5]


def test_a_row_is_overridden_if_any_part_of_it_is_and_it_is_otherwise_ok(town):
    subject, run = town
    override_mw, statuses = np.isin(np.arange(48), [1, 2]) * -5.0, ["ok"] * 2 + ["degraded"] + ["ok"] * 45
    put_forecast(subject, "2024-06-04T09:00", minutes=30, override_mw=override_mw, status=statuses)
    for resolution, expected in {
        None: ["ok", "overridden", "degraded", "ok"],
        "1h": ["overridden", "degraded", "ok", "ok"],
        "15min": ["ok", "ok", "overridden", "overridden"],
    }.items():
        assert table(gate_forecast(run, DAY), resolution=resolution)["status"][:4].tolist() == expected


@pytest.mark.parametrize(("issued_at", "hours"), [("21:20", ["22", "23"]), ("23:20", [])])
def test_an_hour_that_an_update_does_not_fill_is_left_out(town, issued_at, hours):
    subject, run = town
    put_forecast(subject, f"{DAY}T{issued_at}", kind="intraday", minutes=15)
    content = file_content([latest_forecast(run, DAY)], Shape(resolution="1h", quantile=0.9), ".json")
    assert [row["start_local"][11:13] for row in json.loads(content)] == hours


def test_a_run_delivers_what_export_writes_and_narrows_hourly_bounds_for_a_site_and_a_total(tmp_path, cli):
    load = write_files(tmp_path, date(2024, 4, 1), DAY, interval_minutes=15)["load"]
    load["load"] *= np.random.default_rng(0).normal(1, 0.2, len(load))
    load.to_csv(tmp_path / "load.csv", index=False)
    deliveries = [
        f"[[delivery]]\nto = '{kind}.csv'\nkind = '{kind}'\nquantile = 0.9\nresolution = '1h'"
        for kind in ("day_ahead", "intraday")
    ]
    site = site_table(keys="model = 'naive'", paths={"load": "load.csv"})
    config = write_config(tmp_path, site, "[totals.all]\nsites = 'all'", *deliveries)
    run_flow(day_ahead, config, "2024-06-04T09:00")
    run_flow(intraday, config, "2024-06-04T12:00")
    words = ["export", "--config", config, "--date", DAY, "--out", out := tmp_path / "bid.csv"]
    assert cli(*words, "--quantile", "0.9", "--resolution", "60min")[0] == 0
    assert out.read_bytes() == (tmp_path / "day_ahead.csv").read_bytes()
    for kind in ("day_ahead", "intraday"):
        rows = pd.read_csv(tmp_path / f"{kind}.csv")
        assert rows["value"].equals(rows["upper_80"])
        for name, view in {"town": "forecasts", "all": "total_forecasts"}.items():
            stored_mw = select(config, f"SELECT avg(upper_80_mw - lower_80_mw) FROM {view} WHERE kind = '{kind}'")
            hourly_mw = rows.query("site == @name").eval("upper_80 - lower_80").mean()
            assert 0.45 < hourly_mw / stored_mw.iloc[0, 0] < 0.75, name  # noise of four quarter hours halves


@pytest.mark.parametrize(
    ("key", "value"), [("quantile", 67), ("quantile", 0.01), ("quantile", "nan"), ("resolution", "7min")]
)
def test_a_wrong_quantile_or_resolution_is_named(tmp_path, cli, key, value):
    config = write_config(tmp_path)
    status, printed = cli("export", "--config", config, "--date", DAY, "--out", tmp_path / "f.csv", f"--{key}", value)
    assert (status, f"--{key} cannot be '{value}'" in printed) == (2, True)
    write_config(tmp_path, site_table(), f"[[delivery]]\nto = 'f.csv'\n{key} = {value!r}")
    status, printed = cli("status", "--config", config)
    assert (status, f"[delivery 1] {key}" in printed) == (2, True)


def test_only_a_new_shape_makes_a_delivery_new(tmp_path):
    def delivery_id(keys):
        text = f"{site_table()}\n[[delivery]]\nto = 'out/{{site}}.csv'\n{keys}"
        return parse_settings(text, tmp_path / "loadfc.toml").deliveries[0].delivery_id

    assert delivery_id("") == "d3fe746e6725"  # as released
    assert delivery_id("resolution = '1h'") == delivery_id("resolution = '60min'")
    assert len({*map(delivery_id, ("", "quantile = 0.67", "quantile = 0.75", "resolution = '1h'"))}) == 4


@pytest.mark.parametrize("minutes", [15, 60])
def test_the_manuals_query_for_blocks_has_no_peak_at_weekends(town, minutes):
    (sql,) = re.findall(r"(?s)```sql\n(.*?)```", (Path(__file__).parents[3] / "docs" / "bidding.md").read_text())
    subject, run = town
    record_site(subject.store, subject.site)
    for eve in (24, 25, 26, 27):  # for Friday to Monday; the Sunday has 25 hours
        put_forecast(subject, f"2024-10-{eve}T09:00", minutes=minutes)
    blocks = select(run.folder / "loadfc.toml", sql)
    assert blocks["base_mw"].tolist() == pytest.approx([300 + 300 / hours for hours in (24, 24, 25, 24)])
    assert blocks["base_mwh"].tolist() == [7500, 7500, 7800, 7500]
    assert blocks["peak_mw"].fillna(0).tolist() == [325, 0, 0, 325]
    assert blocks["peak_mwh"].fillna(0).tolist() == [3900, 0, 0, 3900]
