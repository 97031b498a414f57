"""An hour of `loadfc serve` on the real clock: `python -m tests.benchmarks.soak`.

Twelve 15-minute sites in three zones share a market, whose issue time and gate fall within the hour. The first intraday
run is killed, then the service is restarted, and later the day-ahead run is killed. Somebody watches the live page.
"""

import tempfile
import time
from collections import Counter
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import requests

from tests.benchmarks.markdown import print_header, print_row
from tests.serving import serving, until, zone_at_noon
from tests.sites import Webhook, command, environment, select, site_table, write_config, write_files

QUARTER = timedelta(minutes=15)
ZONES = [zone_at_noon(hours_east) for hours_east in (0, -1, 1)]
SITES = {f"meter-{number}": ZONES[max(0, (number - 6) // 2)] for number in range(12)}
ENDED = ("COMPLETED", "FAILED", "CRASHED", "CANCELLED")
LEVEL = 1.05  # the last quarter of the samples against the second


def now():
    return pd.Timestamp.now(ZONES[0])


def set_up(folder, webhook, issue_at):
    tables = []
    for seed, (name, zone) in enumerate(SITES.items()):
        span = now().date() - timedelta(days=200), now().date()
        write_files(folder / name, *span, zone, interval_minutes=15, seed=seed)
        paths = {series: f"{name}/{series}.csv" for series in ("weather", "weather_forecast", "load")}
        keys = f"market_timezone = '{ZONES[0]}'\nissue_time = '{issue_at:%H:%M}'\ngate = '{issue_at + QUARTER:%H:%M}'"
        tables.append(site_table(name, zone, keys=keys, paths=paths) + "delay = '0min'\n")
    config = write_config(folder, f"alerts.notify = ['json://{webhook.address}']", *tables)
    yesterday = (issue_at - timedelta(days=1)).isoformat()
    assert command("run", "--as-of", yesterday, cwd=folder, env=environment()).returncode == 0
    return config


def kill_a_run(service, flow):
    run = until(lambda: service.runs(flow, "RUNNING"), 3_600)[0]
    service.process_of(run).kill()
    return run


def watch(service, end, samples):
    """Until then, ask what the live page asks, and note the memory and the open files of the standing processes."""
    main, server = psutil.Process(service.process.pid), service.web_server()
    while now() < end:
        state = requests.get(f"{service.page_url}state.json", timeout=30).json()
        assert not state["fault"], state
        if state["board"] and len(state["board"]["cards"]) == len(SITES):
            site = list(SITES)[len(samples) % len(SITES)]
            requests.get(f"{service.page_url}chart.png", {"site": site}, timeout=60).raise_for_status()
            reader = max(server.children(), key=lambda child: child.memory_info().rss)
            sizes = [(one.memory_info().rss / 1e6, one.num_fds()) for one in (main, server, reader)]
            samples.append(np.ravel(sizes))
        time.sleep(min(10, max((end - now()).total_seconds(), 0)))


def soak(folder, webhook):
    first_quarter = (now() + timedelta(minutes=4)).ceil("15min")
    issue_at = first_quarter + QUARTER
    config = set_up(folder, webhook, issue_at)
    with serving(folder) as service:
        began = now()
        killed = [kill_a_run(service, "intraday")]
        watch(service, now() + timedelta(minutes=2), [])
        service.stop(service.process.terminate)
    printed, samples = service.printed, []
    with serving(folder) as service:
        watch(service, issue_at, samples)
        killed.append(kill_a_run(service, "day-ahead"))
        end = began + timedelta(hours=1)
        watch(service, max(end, end.floor("15min") + timedelta(minutes=3)), samples)
        runs = {flow: service.runs(flow, *ENDED) for flow in ("day-ahead", "watchdog", "intraday")}
        quarters = pd.date_range(began.ceil("15min"), end, freq="15min")
        service.stop(service.process.terminate)
    print(printed + service.printed)

    print_header(f"Runs in {(now() - began).total_seconds() / 60:.0f} minutes", "Flow", "Due", "Ended as")
    for flow, due in {"day-ahead": 1, "watchdog": 1, "intraday": len(quarters) * len(ZONES)}.items():
        scheduled = [run for run in runs[flow] if run["auto_scheduled"]]
        print_row(flow, str(due), str(dict(Counter(run["state_name"] for run in scheduled))))
        assert len({(run["deployment_id"], run["expected_start_time"]) for run in scheduled}) == len(scheduled) == due
        unfinished = {run["id"] for run in scheduled if run["state_type"] != "COMPLETED"}
        assert unfinished == {run["id"] for run in killed if run["flow_id"] == scheduled[0]["flow_id"]}
    issues = select(config, "SELECT DISTINCT site, kind, run_id, issued_at FROM forecasts WHERE NOT replayed")
    assert not issues.duplicated(["site", "run_id"]).any()
    assert (issues[issues["kind"] == "intraday"].groupby("site").size() >= len(quarters) - 1).sum() == len(SITES)
    gate = select(config, "SELECT site, count(*) AS rows FROM gate_forecasts WHERE NOT replayed GROUP BY site")
    assert gate["rows"].tolist() == [96] * len(SITES)
    told = "\n".join(notice["message"] for notice in webhook.notices)
    assert all(f"The {flow} run failed. Crashed" in told for flow in ("intraday", "day-ahead")), told
    assert select(config, "FROM alerts WHERE resolved_at IS NULL AND code IN ('run_failed', 'forecast_missing')").empty

    medians = np.array([np.median(part, axis=0) for part in np.array_split(np.array(samples), 4)])
    print_header("Medians by quarter of the time since the restart", "", "1st", "2nd", "3rd", "4th")
    names = [f"{process}, {size}" for process in ("serve", "server", "the page's reader") for size in ("MB", "files")]
    for name, row in zip(names, medians.T, strict=True):
        print_row(name, *(f"{size:.0f}" for size in row))
    assert (medians[3] <= LEVEL * medians[1] + 2).all()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name, Webhook() as receiver:
        soak(Path(name), receiver)
