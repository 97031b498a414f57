"""The HTTP API in a real `loadfc serve`, with a password and a token.

For a long run of Schemathesis, set LOADFC_FUZZ_EXAMPLES, for example to 2000.
"""

import io
import json
import os
import re
import shutil
import subprocess
import sys
from datetime import date
from pathlib import Path

import pandas as pd
import pytest
import requests

from tests.serving import serving, zone_at_noon
from tests.stores import configure, put_alert, put_days, put_forecast, put_load

pytestmark = pytest.mark.slow

LOGIN, TOKEN = ("desk", "sesame"), "f00dfeed" * 4
BEARER = {"Authorization": f"Bearer {TOKEN}"}
MANUAL = Path(__file__).parents[3] / "docs" / "api.md"
ROUTES = ["openapi.json", "sites", "alerts", "forecasts?site=town&date=2025-01-17"]
ROUTES += ["loads?site=town&start=2025-01-16&end=2025-01-16"]


def test_the_api_of_a_running_service(tmp_path):
    """The checks share one service, which is slow to start."""
    config, subjects = configure(tmp_path, ["town", "=1+1"], zone_at_noon(), "[totals.all]\nsites = 'all'")
    config.write_text(config.read_text().replace("[defaults]", "[defaults]\nresolution = '1h'"))
    (tmp_path / "tasks.py").write_text("raise SystemExit('the wrong tasks')")
    for subject in subjects.values():
        put_days(subject)
        put_forecast(subject, "2025-01-16T09:00", minutes=30)
        put_forecast(subject, "2025-01-16T20:20", kind="intraday", minutes=30)
    put_load(subjects["town"], date(2025, 1, 16), range(-5, 40))
    put_alert(subjects["=1+1"], "stale_data", "<b>Late</b>")
    with serving(tmp_path, PREFECT_SERVER_API_AUTH_STRING=":".join(LOGIN), LOADFC_API_TOKEN=TOKEN) as service:
        check_credentials(service.url)
        check_the_token_opens_nothing_else(service.url)
        check_manual(service.url)
        check_with_schemathesis(service.url, tmp_path)
        assert (f"{service.url}/v1/openapi.json" in service.printed, TOKEN in service.printed) == (True, False)
        service.stop(service.process.terminate)
    log = (tmp_path / "store" / "prefect" / "server.log").read_text()
    assert ("Traceback" in log, TOKEN in log) == (False, False), log


def status_of(url, method="GET", **options):
    return requests.request(method, url, timeout=120, **options).status_code


def check_credentials(url):
    ways = [{}, {"params": {"access_token": TOKEN}}, {"auth": ("desk", TOKEN)}, {"auth": LOGIN}, {"headers": BEARER}]
    for route in ROUTES:
        assert [status_of(f"{url}/v1/{route}", **way) for way in ways] == [401, 401, 401, 200, 200], route
        assert status_of(f"{url}/v1/{route}", "POST", headers=BEARER) == 405
    assert status_of(f"{url}/v1/sites", headers=BEARER | {"Host": "rebound.example"}) == 400


def check_the_token_opens_nothing_else(url):
    def post(path, **options):
        return requests.post(f"{url}/api/{path}", timeout=60, **{"json": {}} | options)

    start = f"deployments/{post('deployments/filter', auth=LOGIN).json()[0]['id']}/create_flow_run"
    tomorrow = {"scheduled_time": (pd.Timestamp.now("UTC") + pd.Timedelta(days=1)).isoformat()}
    run = {"name": "asked for", "state": {"type": "SCHEDULED", "state_details": tomorrow}}
    count = {"flow_runs": {"name": {"any_": ["asked for"]}}}
    assert [post(path, json=run, headers=BEARER).status_code for path in (start, "flows/filter")] == [401, 401]
    assert status_of(f"{url}/live/state.json", headers=BEARER) == 401
    assert post("flow_runs/count", json=count, auth=LOGIN).json() == 0
    assert post(start, json=run, auth=LOGIN).status_code == 201
    assert post("flow_runs/count", json=count, auth=LOGIN).json() == 1


def check_manual(url):
    text = MANUAL.read_text().replace("http://127.0.0.1:4200", url)
    assert shutil.which("curl") or not os.environ.get("CI")
    for language, program in ({"python": sys.executable} | ({"sh": "sh"} if shutil.which("curl") else {})).items():
        (code,) = re.findall(rf"(?s)```{language}\n(.*?)```", text)
        variables = os.environ | {"LOADFC_API_TOKEN": TOKEN}
        printed = subprocess.run([program, "-c", code], env=variables, check=True, capture_output=True).stdout
        assert pd.read_csv(io.BytesIO(printed))["value"].sum() == 7500


def check_with_schemathesis(url, folder):
    words = ["--config-file", Path(__file__).with_name("schemathesis.toml"), "run", f"{url}/v1/openapi.json"]
    words += ["--header", f"Authorization: Bearer {TOKEN}", "--checks", "all", "--seed", "1", "--report", "har"]
    words += ["--max-examples", os.environ.get("LOADFC_FUZZ_EXAMPLES", "15")]
    program = Path(sys.executable).with_name("schemathesis")
    done = subprocess.run([program, *words], cwd=folder, capture_output=True, text=True)
    print(done.stdout)
    assert done.returncode == 0, done.stderr
    (report,) = folder.glob("schemathesis-report/*.json")
    answered = [each for each in json.loads(report.read_text())["log"]["entries"] if each["response"]["status"] == 200]
    routes = {re.search(r"/v1/(\w+)", each["request"]["url"])[1] for each in answered}
    assert routes == {"sites", "forecasts", "loads", "alerts"}
