"""`loadfc serve` as its users live with it: a real server, a schedule that fires, and a browser."""

import os
import shutil
import signal
import socket
from datetime import timedelta
from urllib.parse import urlsplit

import pandas as pd
import pytest
import requests

from tests.browser import open_page
from tests.serving import serving, until, zone_at_noon
from tests.sites import command, environment, select, site_table, write_config, write_files

FLOWS = ["backfill", "day-ahead", "intraday", "retune", "upkeep", "watchdog"]


def status_of(url, host, **options):
    return requests.get(url, headers={"Host": host}, timeout=60, **options).status_code


def chart_widths(chromium, url):
    with open_page(chromium) as page:
        page.goto(url)
        charts = page.locator('img[src^="data:image/png"]')
        charts.first.click()  # the forecast is on the run's page, and leads to the other charts
        page.get_by_role("heading", name="Decomposition").wait_for()
        return charts.evaluate_all(
            "images => Promise.all(images.map(one => one.decode().then(() => one.naturalWidth)))"
        )


def test_a_schedule_fires_and_a_restart_catches_up(tmp_path, webhook, chromium):
    zone = zone_at_noon()
    today = pd.Timestamp.now(zone).date()
    write_files(tmp_path, today - timedelta(days=40), today, zone)
    (tmp_path / "tasks.py").write_text("raise SystemExit('the wrong tasks')")
    (tmp_path / "flows").mkdir()
    (tmp_path / "flows" / "__init__.py").write_text("raise SystemExit('the wrong flows')")
    paths = {"load": "load.csv", "weather": "weather.csv"}  # no weather forecast, so an alert is due

    def site(name, issue_time):
        return site_table(
            name, zone, keys=f"issue_time = '{issue_time}'\ngate = '23:00'\nresolution = '1h'", paths=paths
        )

    config = write_config(tmp_path, site("missed", "06:00"), site("removed", "22:00"))
    shared_intraday = ("intraday", f"{zone.replace('/', '-')} every 60 min")
    (temporary := tmp_path / "tmp").mkdir()
    with serving(tmp_path, TMPDIR=str(temporary)) as service:
        assert service.url.startswith("http://127.0.0.1:")
        for path in ("/", "/api/health", "/live/"):
            assert [status_of(service.url + path, host) for host in ("localhost", "rebound.example")] == [200, 400]
        assert command("serve", "--port", "0", cwd=tmp_path, env=environment()).returncode == 1
        assert service.url in command("status", cwd=tmp_path, env=environment()).stdout
        (caught_up,) = until(lambda: service.runs("day-ahead", "COMPLETED", "FAILED", "CRASHED"))
        assert (caught_up["state_type"], caught_up["name"]) == (
            "COMPLETED",
            f"missed day-ahead {today + timedelta(days=1)}",
        )
        until(lambda: f"Fallback: {caught_up['name']}. published" in service.printed)
        assert "Warning: fallback (forecast) at missed." in service.printed

        shutil.rmtree(temporary)  # as the system does after some days
        until(lambda: "made anew" in service.printed)
        service.start("backfill", "removed", start=str(today - timedelta(days=9)), end=str(today - timedelta(days=8)))
        until(lambda: service.runs("backfill", "COMPLETED"))
        assert len(select(config, "FROM loads WHERE site = 'removed'")) >= 48  # an intraday run may add more
        service.start("retune", "removed")
        until(lambda: service.runs("retune", "RUNNING", "COMPLETED"))
        # A run that holds intraday's only slot when the service stops.
        until(lambda: service.take_slot(*shared_intraday))
        beside = service.start("intraday", shared_intraday[1])
        until(lambda: beside["id"] in [run["id"] for run in service.runs("intraday", "CANCELLED")])
        until(lambda: "Cancelled: intraday" in service.printed)
        service.stop(lambda: os.killpg(service.process.pid, signal.SIGINT))

    issue_at = (pd.Timestamp.now(zone) + timedelta(seconds=45)).ceil("min")
    alerts = f"[alerts]\nnotify = ['json://{webhook.address}']"
    write_config(tmp_path, site("missed", "06:00"), site("town", f"{issue_at:%H:%M}"), alerts)
    with serving(tmp_path) as service:
        deployments = service.deployments()
        assert service.printed.index("fallback (forecast) at missed") < service.printed.index("Serving 2")
        assert deployments[shared_intraday]["global_concurrency_limit"]["active_slots"] == 0 or service.runs(
            "intraday", "PENDING", "RUNNING"
        )
        assert "run_failed (intraday) opened" in webhook.titles()[0]
        own = {(flow, name) for flow in FLOWS for name in ("missed", "town") if flow != "intraday"}
        assert set(deployments) == own | {shared_intraday}
        (schedule,) = [one["schedule"] for one in deployments["day-ahead", "town"]["schedules"]]
        assert (schedule["cron"], schedule["timezone"]) == (f"{issue_at.minute} {issue_at.hour} * * *", zone)
        assert not service.runs("retune", "RUNNING", "PENDING")

        (fired,) = until(
            lambda: [run for run in service.runs("day-ahead", "COMPLETED") if run["name"].startswith("town")]
        )
        assert fired["auto_scheduled"]
        assert len(service.runs("day-ahead", "COMPLETED")) == 2
        rows = select(config, "FROM gate_forecasts WHERE site = 'town'")
        assert (len(rows), set(rows["run_id"])) == (24, {fired["id"]})
        (notice,) = [
            one for one in webhook.notices if one["title"].startswith("loadfc town: fallback (forecast) opened")
        ]
        assert (fired["state_name"], f"{service.url}/runs/flow-run/{fired['id']}" in notice["message"]) == (
            "Fallback",
            True,
        )
        assert min(chart_widths(chromium, f"{service.url}/v2/runs/flow-run/{fired['id']}?tab=Artifacts")) > 300
        service.stop(service.process.terminate)


@pytest.mark.slow
def test_serve_refuses_an_open_address_without_a_password_and_a_port_in_use(tmp_path):
    write_config(tmp_path)
    done = command("serve", "--host", "0.0.0.0", cwd=tmp_path, env=environment())
    assert (done.returncode, "PREFECT_SERVER_API_AUTH_STRING" in done.stderr) == (2, True)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command("serve", "--port", taken.getsockname()[1], cwd=tmp_path, env=environment())
    assert (done.returncode, "--port" in done.stderr) == (1, True)


def test_beside_another_server_the_live_page_has_its_password_and_its_end_is_told(tmp_path, prefect_server, webhook):
    site = site_table("joined", zone_at_noon(), keys="issue_time = '22:00'\ngate = '23:00'")
    write_config(tmp_path, site, f"[alerts]\nnotify = ['json://{webhook.address}']")
    variables = {"PREFECT_API_URL": prefect_server.api_url, "PREFECT_API_AUTH_STRING": "desk:sesame"}
    with serving(tmp_path, port=urlsplit(prefect_server.api_url).port, **variables) as service:
        assert "takes a free port" in service.printed
        logins = [None, ("desk", "barley"), ("desk", "sesame")]
        assert [status_of(service.page_url, "[::1]:80", auth=login) for login in logins] == [401, 401, 200]
        assert status_of(service.page_url, "localhost.example", auth=logins[-1]) == 400
        service.web_server().kill()
        assert service.process.wait(120) == 1
    assert "The web server has stopped answering" in webhook.notices[-1]["message"]
