"""What the operator sees of sound and troubled runs: the Prefect UI and the live page of one `serve`, in a browser."""

import subprocess
import sys
from datetime import timedelta

import pandas as pd
from playwright.sync_api import expect

from tests.browser import PATIENT, keep_screenshot, open_page
from tests.serving import serving, zone_at_noon
from tests.sites import environment, site_table, write_config, write_files

# In one process, since starting Prefect takes longer than these runs.
RUNS = """
from deployments.cli import main
print([main(["run", *flags]) for flags in (["--site=sound"], ["--site=young"], ["--site=blind"], [])])
"""


def write_fleet(folder):
    zone = zone_at_noon()
    today = pd.Timestamp.now(zone).date()
    for name, days in (("old", 130), ("new", 20)):
        write_files(folder / name, today - timedelta(days=days), today + timedelta(days=1), zone)

    def site(name, data, model="naive", series=("load",)):
        keys = f"model = '{model}'\nissue_time = '22:00'\ngate = '23:00'"  # so that no schedule fires
        return site_table(name, zone, keys=keys, paths={each: f"{data}/{each}.csv" for each in series})

    sound = [site(name, "old") for name in ("sound", "sound-2", "sound-3")]
    troubled = [site("young", "new"), site("blind", "new", "adaptive", ("load", "weather")), site("broken", "gone")]
    write_config(folder, "workers = 1", *sound, *troubled)


def test_the_ui_tells_the_states_apart_and_has_the_overview_first(tmp_path, chromium):
    write_fleet(tmp_path)
    with serving(tmp_path) as service:
        done = subprocess.run(
            [sys.executable, "-c", RUNS], cwd=tmp_path, env=environment(), capture_output=True, text=True, check=False
        )
        assert done.stdout.endswith("[0, 0, 0, 2]\n"), done.stdout + done.stderr
        (fleet_run,) = service.runs("day-ahead", "FAILED")
        with open_page(chromium) as page:
            page.goto(f"{service.url}/v2/runs?state=Completed,Degraded,Fallback,Failed")
            for run, state in {
                "sound": "Completed",
                "young": "Degraded",
                "blind": "Fallback",
                "sound and 5 more": "Failed",
            }.items():
                card = page.get_by_role("listitem").filter(has_text=f"{run} day-ahead").first
                expect(card).to_contain_text(state, **PATIENT)
            keep_screenshot(page, "run-states")

            page.goto(f"{service.url}/v2/runs/flow-run/{fleet_run['id']}?tab=Artifacts")
            overview = page.get_by_text("6 sites: 1 failed, 1 fallback, 1 degraded, 3 done.").first
            expect(overview).to_be_visible(**PATIENT)
            keep_screenshot(page, "run-artifacts", full_page=True)
            assert page.get_by_text("MARKDOWN", exact=True).count() == 1  # several would be in no order
            overview.click()
            expect(page.locator("h1", has_text="young")).to_be_visible(**PATIENT)
            keep_screenshot(page, "run-overview", full_page=True)
            names = page.locator("table").first.locator("td:first-child")
            expect(names).to_have_text(["broken", "blind", "young", "sound", "sound-2", "sound-3"])
            expect(page.locator("h1")).to_have_text(["blind", "young"])

            page.goto(f"{service.url}/live")
            badges = page.locator("article .top .badge")
            expect(badges).to_have_text(["missing", "fallback", "degraded", "ok", "ok", "ok"], **PATIENT)
            expect(page.locator("article img:visible").nth(2)).to_be_visible(**PATIENT)
            keep_screenshot(page, "live-served")
