"""`loadfc serve` as its users live with it: a real server, a schedule that fires, and a browser."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from datetime import timedelta
from functools import partial
from urllib.parse import urlsplit

import httpx
import pandas as pd
import pytest
import requests
from playwright.sync_api import expect

from deployments.service.prefect_server.launching import ServerRefusedError, explained_refusal
from deployments.service.schedules import FORM_FLOWS, form_deployment_name
from flows.outlook import outlook
from flows.prefect_runs import store_tag
from storage.store import Store
from tests.browser import LONG_TIMEOUT, keep_screenshot, open_page
from tests.deployments.service.forms import check_override_and_acknowledgement_forms
from tests.serving import serving, until, zone_at_noon
from tests.sites import command, environment, select, site_table, write_config, write_files

FLOWS = ["backfill", "day-ahead", "intraday", "retune", "upkeep", "watchdog"]
# The sites whose runs end in different states: the folder of their files, and their model.
FLEET = {
    **dict.fromkeys(["sound", "sound-2", "sound-3"], ("old", "naive")),
    **{"young": ("new", "naive"), "blind": ("new", "adaptive"), "broken": ("gone", "naive")},
}
# These runs share one process, since importing Prefect takes longer than they do.
RUNS = f"""
from deployments.cli import main
groups = (["sound"], ["young"], ["blind"], {list(FLEET)})
print([main(["run", *("--site=" + name for name in names)]) for names in groups])
"""


def status_of(url, host, **options):
    return requests.get(url, headers={"Host": host}, timeout=60, **options).status_code


def test_a_service_from_its_start_through_an_edit_to_a_restart(tmp_path, webhook, chromium):
    """The checks share one service, which is slow to start. Most of them run while a schedule waits for its minute."""
    zone = zone_at_noon()
    today = pd.Timestamp.now(zone).date()
    for name, days in (("old", 130), ("new", 20)):
        write_files(tmp_path / name, today - timedelta(days=days), today + timedelta(days=1), zone)
    (tmp_path / "tasks.py").write_text("raise SystemExit('the wrong tasks')")
    (tmp_path / "flows").mkdir()
    (tmp_path / "flows" / "__init__.py").write_text("raise SystemExit('the wrong flows')")

    def site(name, issue_time, data="new", model="adaptive"):
        """An adaptive site gets a fallback and an alert, since it has no weather forecast."""
        keys = f"model = '{model}'\nissue_time = '{issue_time}'\ngate = '23:00'\nresolution = '1h'"
        series = ("load", "weather") if model == "adaptive" else ("load",)
        return site_table(name, zone, keys=keys, paths={each: f"{data}/{each}.csv" for each in series})

    top = f"workers = 1\n[alerts]\nnotify = ['json://{webhook.address}']"
    tables = [top, site("missed", "06:00"), site("removed", "21:00")]
    tables += [site(name, "22:00", *own) for name, own in FLEET.items()]
    config, intraday = write_config(tmp_path, *tables), ("intraday", f"{zone.replace('/', '-')} every 60 min")
    (temporary := tmp_path / "tmp").mkdir()
    with serving(tmp_path, TMPDIR=str(temporary)) as service:
        issue_at = (pd.Timestamp.now(zone) + timedelta(seconds=25)).ceil("min")
        town = site("town", f"{issue_at:%H:%M}")
        write_config(tmp_path, *tables, town)
        until(lambda: "The settings file has changed. Serving 9 sites." in service.printed)
        (schedule,) = [one["schedule"] for one in service.deployments()["day-ahead", "town"]["schedules"]]
        assert (schedule["cron"], schedule["timezone"]) == (f"{issue_at.minute} {issue_at.hour} * * *", zone)

        check_access(service, tmp_path)
        check_catch_up(service, today)
        check_lost_temporary_folder(service, config, temporary, today)
        with open_page(chromium) as page:
            check_run_states(service, tmp_path, page)
            check_scheduled_run(service, config, webhook, page)
            check_override_and_acknowledgement_forms(service, config, page, today + timedelta(days=1))

        # The service is stopped during a retuning, and while a run holds intraday's only slot.
        until(lambda: service.take_slot(*intraday))
        beside = service.start(*intraday)
        service.start("retune", "removed")
        until(lambda: beside["id"] in [run["id"] for run in service.runs("intraday", "CANCELLED")])
        until(lambda: "Cancelled: intraday" in service.printed)
        until(lambda: service.runs("retune", "RUNNING", "COMPLETED"))
        completed = len(service.runs("day-ahead", "COMPLETED"))
        service.stop(lambda: os.killpg(service.process.pid, signal.SIGINT))

    webhook.notices.clear()
    write_config(tmp_path, top, site("missed", "06:00"), town)
    with serving(tmp_path) as service:
        deployments = service.deployments()
        assert service.printed.index("fallback (forecast) at missed") < service.printed.index("Serving 2")
        slots = deployments[intraday]["global_concurrency_limit"]["active_slots"]
        assert slots == 0 or service.runs("intraday", "PENDING", "RUNNING")
        assert "run_failed (intraday) opened" in webhook.titles()[0]
        own = {(flow, name) for flow in FLOWS for name in ("missed", "town") if flow != "intraday"}
        forms = {
            (flow.name, form_deployment_name(store_tag(Store(tmp_path / "store")))) for flow in (*FORM_FLOWS, outlook)
        }
        assert set(deployments) == own | forms | {intraday}
        assert not service.runs("retune", "RUNNING", "PENDING")
        assert ("was missed" in service.printed, len(service.runs("day-ahead", "COMPLETED"))) == (False, completed)
        service.stop(service.process.terminate)


def ended_run(service, site):
    """Wait for the site's one day-ahead run to end, and return it."""
    ended = partial(service.runs, "day-ahead", "COMPLETED", "FAILED", "CRASHED")
    (run,) = until(lambda: [run for run in ended() if run["parameters"].get("sites") == [site]])
    return run


def check_access(service, folder):
    assert service.url.startswith("http://127.0.0.1:")
    for path in ("/", "/api/health", "/live/"):
        assert [status_of(service.url + path, host) for host in ("localhost", "rebound.example")] == [200, 400]
    assert command("serve", "--port", "0", cwd=folder, env=environment()).returncode == 1
    assert service.url in command("status", cwd=folder, env=environment()).stdout


def check_catch_up(service, today):
    run = ended_run(service, "missed")
    assert (run["state_type"], run["name"]) == ("COMPLETED", f"missed day-ahead {today + timedelta(days=1)}")
    until(lambda: f"Fallback: {run['name']}. published" in service.printed)
    assert "Warning: fallback (forecast) at missed." in service.printed


def check_lost_temporary_folder(service, config, temporary, today):
    shutil.rmtree(temporary.rename(temporary.with_name("cleared")))  # as the system does after some days
    until(lambda: "was created again" in service.printed)
    (copy,) = temporary.glob("*/settings.toml")
    assert copy.read_text() == config.read_text()
    service.start("backfill", "removed", start=str(today - timedelta(days=9)), end=str(today - timedelta(days=8)))
    until(lambda: service.runs("backfill", "COMPLETED"))
    assert len(select(config, "FROM loads WHERE site = 'removed'")) >= 48  # an intraday run may add more


def check_scheduled_run(service, config, webhook, page):
    run = ended_run(service, "town")
    assert (run["auto_scheduled"], run["state_name"]) == (True, "Fallback")
    rows = select(config, "FROM gate_forecasts WHERE site = 'town'")
    assert (len(rows), set(rows["run_id"])) == (24, {run["id"]})
    (sent,) = [one for one in webhook.notices if one["title"].startswith("loadfc town: fallback (forecast) opened")]
    assert f"{service.url}/runs/flow-run/{run['id']}" in sent["message"]
    page.goto(f"{service.url}/v2/runs/flow-run/{run['id']}?tab=Artifacts")
    charts = page.locator('img[src^="data:image/png"]')
    charts.first.click()  # the forecast is on the run's page, and leads to the other charts
    page.get_by_role("heading", name="Decomposition").wait_for()
    widths = "images => Promise.all(images.map(one => one.decode().then(() => one.naturalWidth)))"
    assert min(charts.evaluate_all(widths)) > 300


def check_run_states(service, folder, page):
    """The Prefect UI distinguishes the runs' states and shows the overview first, and the live page agrees."""
    done = subprocess.run(
        [sys.executable, "-P", "-c", RUNS], cwd=folder, env=environment(), capture_output=True, text=True
    )
    assert done.stdout.endswith("[0, 0, 0, 2]\n"), done.stdout + done.stderr
    (fleet_run,) = service.runs("day-ahead", "FAILED")
    page.goto(f"{service.url}/v2/runs?state=Completed,Degraded,Fallback,Failed")
    for run, state in {
        "sound": "Completed",
        "young": "Degraded",
        "blind": "Fallback",
        "sound and 5 more": "Failed",
    }.items():
        card = page.get_by_role("listitem").filter(has_text=f"{run} day-ahead").first
        expect(card).to_contain_text(state, **LONG_TIMEOUT)
    keep_screenshot(page, "run-states")

    page.goto(f"{service.url}/v2/runs/flow-run/{fleet_run['id']}?tab=Artifacts")
    overview = page.get_by_text("6 site(s): 1 failed, 1 fallback, 1 degraded, 3 done.").first
    expect(overview).to_be_visible(**LONG_TIMEOUT)
    keep_screenshot(page, "run-artifacts", full_page=True)
    assert page.get_by_text("MARKDOWN", exact=True).count() == 1  # several would be in no order
    overview.click()
    expect(page.locator("h1", has_text="young")).to_be_visible(**LONG_TIMEOUT)
    keep_screenshot(page, "run-overview", full_page=True)
    names = page.locator("table").first.locator("td:first-child")
    expect(names).to_have_text(["broken", "blind", "young", "sound", "sound-2", "sound-3"])
    expect(page.locator("h1")).to_have_text(["blind", "young"])

    page.goto(f"{service.url}/live")
    fleet = page.locator("article").filter(has=page.locator("h2", has_text=re.compile("|".join(FLEET))))
    badges = fleet.locator(".top .badge")
    expect(badges).to_have_text(["missing", "fallback", "degraded", "ok", "ok", "ok"], **LONG_TIMEOUT)
    expect(page.locator("article img:visible").nth(2)).to_be_visible(**LONG_TIMEOUT)
    keep_screenshot(page, "live-served")
    assert page.get_by_role("link", name="Open the Prefect UI").evaluate("link => link.href") == f"{service.url}/"


@pytest.mark.slow
def test_serve_refuses_an_open_address_without_a_password_and_a_port_in_use(tmp_path):
    write_config(tmp_path)
    done = command("serve", "--host", "0.0.0.0", cwd=tmp_path, env=environment())
    assert (done.returncode, "PREFECT_SERVER_API_AUTH_STRING" in done.stderr) == (2, True)
    with socket.create_server(("127.0.0.1", 0)) as taken:
        done = command("serve", "--port", taken.getsockname()[1], cwd=tmp_path, env=environment())
    assert (done.returncode, "--port" in done.stderr) == (1, True)


@pytest.mark.slow
def test_serve_names_a_password_that_prefect_cannot_check(tmp_path):
    write_config(tmp_path)
    done = command("serve", "--port", "0", cwd=tmp_path, env=environment(PREFECT_SERVER_API_AUTH_STRING="desk:sésame"))
    assert (done.returncode, "PREFECT_SERVER_API_AUTH_STRING has a character that is not ASCII" in done.stderr) == (
        2,
        True,
    )
    assert "sésame" not in done.stdout + done.stderr


@pytest.mark.parametrize(("password", "cause"), [("desk:sésame", "not ASCII"), ("desk:sesame", "server failed")])
def test_status_500_from_another_server_is_put_down_to_a_password_only_if_that_is_not_ascii(
    monkeypatch, password, cause
):
    monkeypatch.setenv("PREFECT_API_AUTH_STRING", password)
    with pytest.raises(ServerRefusedError, match=cause), explained_refusal():
        httpx.Response(500, request=httpx.Request("POST", "http://127.0.0.1/api")).raise_for_status()


def test_beside_another_server_the_live_page_has_its_password_and_its_failure_is_notified(
    tmp_path, prefect_server, webhook
):
    site = site_table("joined", zone_at_noon(), keys="issue_time = '22:00'\ngate = '23:00'")
    delivery = "[[delivery]]\nto = 'sftp://desk@127.0.0.1:1/{site}.csv'\noptions.key_file = 'lost'"
    write_config(tmp_path, site, f"[alerts]\nnotify = ['json://{webhook.address}']", delivery)
    variables = {"PREFECT_API_URL": prefect_server.api_url, "PREFECT_API_AUTH_STRING": "desk:sesame"}
    with serving(tmp_path, port=urlsplit(prefect_server.api_url).port, **variables) as service:
        assert "takes a free port" in service.printed
        assert "There is no key file" in service.printed and "delivery_failed" in webhook.titles()[0]
        logins = [None, ("desk", "barley"), ("desk", "sesame")]
        assert [status_of(service.page_url, "[::1]:80", auth=login) for login in logins] == [401, 401, 200]
        state = requests.get(f"{service.page_url}state.json", auth=logins[-1], timeout=60).json()
        assert state["ui_url"] == prefect_server.api_url.removesuffix("/api")
        assert status_of(service.page_url, "localhost.example", auth=logins[-1]) == 400
        service.web_server().kill()
        assert service.process.wait(120) == 1
    assert "The web server has stopped answering" in webhook.notices[-1]["message"]
