"""Ninety replayed days of Tokyo's load, with seeded faults in its files: python -m tests.benchmarks.feed_drill

It asserts that every day is published, that every fault is notified, and that the forecasts stay accurate.
"""

import random
import tempfile
from datetime import timedelta
from pathlib import Path

import pandas as pd

import loadfc
from flows.daily import day_ahead
from tests import datasets
from tests.sites import Webhook, run_flow, select, site_table, write_config

HOUR = timedelta(hours=1)
EXPECTED = {
    "load down": [("source_error", "load"), ("stale_data", "load")],
    "load late": [("stale_data", "load")],
    "weather down": [("source_error", "weather"), ("stale_data", "weather")],
    "forecast late": [("stale_data", "weather_forecast"), ("fallback", "forecast")],
    "gap": [("missing_data", "load")],
    "spike": [("outlier", "load")],
    "zeros": [("outlier", "load")],
    "stuck": [("flatline", "load")],
    "revision": [],
}


def serve_files(folder, series, now, fault, dice):
    """Write the files as the feeds would show them. Gaps and bad values stay in `series`; outages pass."""
    load = series["load"]
    start = int((load["timestamp"] <= now - dice.randint(10, 24) * HOUR).sum())
    if fault == "gap":
        load.loc[start : start + dice.randint(1, 5), "load"] = None
    elif fault == "spike":
        load.loc[start, "load"] *= dice.uniform(1.6, 5)
    elif fault == "zeros":
        load.loc[start : start + 1, "load"] = 0
    elif fault == "stuck":
        load.loc[start : start + 6, "load"] = load.loc[start, "load"]
    elif fault == "revision":
        load.loc[start - 72 : start - 48, "load"] *= 1.01
    shown = dict(series)
    shown["load"] = load[load["timestamp"] <= now - (dice.randint(8, 14) * HOUR if fault == "load late" else 0 * HOUR)]
    if fault == "forecast late":
        issued = series["weather_forecast"]["issued_at"]
        shown["weather_forecast"] = series["weather_forecast"][issued < (now - 27 * HOUR).isoformat()]
    for name, rows in shown.items():
        rows.drop(columns="timestamp", errors="ignore").to_csv(folder / f"{name}.csv", index=False)
    if fault in ("load down", "weather down"):
        (folder / f"{fault.split()[0]}.csv").write_text("<html><body>Down for maintenance</body></html>")


def feed_drill(folder, webhook, rounds, days_apart, history_from):
    """Each fault occurs once in each round. Return the MAPE with the faults and without them."""
    days = pd.date_range("2023-02-01 09:00", periods=rounds * days_apart * len(EXPECTED), tz="Asia/Tokyo")
    series = {name: datasets.read("tepco", name) for name in ("load", "weather", "weather_forecast")}
    load = series["load"][series["load"]["timestamp"].between(history_from, "2023-05-05")].reset_index(drop=True)
    series["load"] = load.astype({"load": float})
    clean_inputs = loadfc.Inputs.from_frames(loadfc.Site(**datasets.PLACES["tepco"]), **series)
    clean = loadfc.backtest(clean_inputs, days[1].date(), days[-1].date() + timedelta(days=1))
    series["load"] = series["load"].assign(datetime=load["timestamp"], timestamp=pd.to_datetime(load["timestamp"]))

    dice = random.Random(2023)
    faults = dict(zip(days[1::days_apart], dice.sample([*EXPECTED] * rounds, rounds * len(EXPECTED)), strict=True))
    config = write_config(
        folder, site_table("tokyo", "Asia/Tokyo", "JP"), f"[alerts]\nnotify = ['json://{webhook.address}']"
    )
    for now in days:
        serve_files(folder, series, now, faults.get(now), dice)
        assert run_flow(day_ahead, config, now).is_completed()

    published = select(config, "FROM gate_forecasts ORDER BY target_start")
    assert published.groupby("target_date").size().tolist() == [24] * len(days)
    alerts = select(config, "FROM alerts")
    raised = set(zip(alerts["opened_at"], alerts["code"], alerts["subject"], strict=True))
    expected = {(now, *alert) for now, fault in faults.items() for alert in EXPECTED[fault]}
    assert expected <= raised
    assert {code for _, code, _ in raised - expected} <= {"accuracy_drift", "weather_out_of_range"}
    lines = [line for notice in webhook.notices for line in notice["message"].splitlines()]
    assert len(lines) == len(alerts) + alerts["resolved_at"].notna().sum()
    assert len(webhook.notices) == len({*alerts["opened_at"], *alerts["resolved_at"].dropna()})
    assert len(select(config, "FROM load_versions")) - len(select(config, "FROM loads")) == 25 * rounds

    blind = [now for now, fault in faults.items() if fault in ("forecast late", "weather down")]
    working = ~published["issued_at"].isin(blind)
    drilled_pct = loadfc.score(published.assign(actual_mw=clean["actual_mw"])[working])["mape_pct"]
    clean_pct = loadfc.score(clean[working])["mape_pct"]
    assert abs(drilled_pct - clean_pct) <= 0.3
    return drilled_pct, clean_pct


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, Webhook() as receiver:
        figures = feed_drill(Path(name), receiver, rounds=2, days_apart=5, history_from="2021-01-01")
    print("MAPE with faults {:.3f}%, without {:.3f}%".format(*figures))
