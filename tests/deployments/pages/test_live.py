"""The live page: its board, and the page itself in a browser."""

import itertools
import json
import re
import time
from datetime import timedelta
from types import SimpleNamespace
from urllib.parse import urlsplit

import pandas as pd
from playwright.sync_api import expect

from deployments.pages.live.board import Board
from deployments.service.prefect_server.connection import LivePage, page_server
from flows.daily import day_ahead
from storage.records.alerts import read_alerts
from storage.store import Store
from tests.browser import LONG_TIMEOUT, keep_screenshot, open_page
from tests.sites import run_flow
from tests.stores import WEATHER_FEED, configure, put_alert, put_days, put_forecast, zone_where_it_is

ODD_NAME = "東京 <img src=x> & co"
MESSAGE = "<script>document.title = 'ran'</script> The newest load is overdue. Run `<i>`."
UI_URL = "http://127.0.0.1:4200"
FAST_POLLING = "{ const wait = setTimeout; window.setTimeout = (wake, ms) => wait(wake, Math.min(ms, 300)); }"


def read(board):
    while True:
        text, is_complete = board.read_some()
        if is_complete:
            return json.loads(text)


def test_only_a_site_whose_files_changed_is_read_again(tmp_path, monkeypatch):
    monkeypatch.setattr("deployments.pages.served.is_settled", lambda changed_ns: True)
    config, subjects = configure(tmp_path, ["a", "b"], zone_where_it_is(15))
    for subject in subjects.values():
        put_days(subject)
    board = Board(config, None)
    assert [card["condition"] for card in read(board)["cards"]] == ["ok", "ok"]
    subjects["a"].store.files(subjects["a"].table)[0].write_bytes(b"")  # would show, if it were read
    put_alert(subjects["b"], "outlier", "A spike.")
    assert [(card["name"], card["condition"]) for card in read(board)["cards"]] == [("b", "warning"), ("a", "ok")]


def test_broken_settings_and_a_silent_service_are_reported_and_the_sites_stay(tmp_path):
    config, subjects = configure(tmp_path, ["a"], zone_where_it_is(15))
    put_forecast(subjects["a"], pd.Timestamp.now("UTC") - timedelta(hours=6))
    board = Board(config, None)
    assert read(board)["notes"] == [["No run has published for 6 h. Look at the runs in the Prefect UI."]]
    config.write_text("[sites")
    shown = read(board)
    assert ("not valid TOML" in shown["notes"][0][0], len(shown["cards"])) == (True, 1)


def test_a_card_marks_a_replay_and_does_not_count_it_as_done(tmp_path):
    config, subjects = configure(tmp_path, ["a"], zone_where_it_is(15))
    put_forecast(subjects["a"], f"{pd.Timestamp.now(subjects['a'].site.timezone).date()}T09:00", replayed=True)
    (card,) = read(Board(config, None))["cards"]
    assert (card["condition"], dict(card["facts"])["Tomorrow"][0].endswith("(replay)")) == ("missing", True)
    assert "Only a replay" in card["remarks"][0][0]


def test_the_headline_is_no_all_clear_until_every_site_is_read(tmp_path, monkeypatch):
    config, subjects = configure(tmp_path, ["a", "b", "c"], zone_where_it_is(15))
    put_days(subjects["a"])
    clock = SimpleNamespace(time=time.time, monotonic=itertools.count(step=0.3).__next__)  # time for one site a call
    monkeypatch.setattr("deployments.pages.live.board.time", clock)
    board = Board(config, None)
    assert [json.loads(board.read_some()[0])["headline"] for _ in range(3)] == [
        "Reading the store: 1 of 3 shown so far.",
        "Reading the store: 2 of 3 shown so far. Of those, 1 needs attention.",
        "2 of 3 sites need attention: 2 missing.",
    ]


def test_a_card_states_a_missing_file_once_and_keeps_every_alert(tmp_path):
    config, subjects = configure(tmp_path, ["a"], zone_where_it_is(15))
    run_flow(day_ahead, config)
    (card,) = read(Board(config, None))["cards"]
    assert [code for _, code, *_ in card["alerts"]] == ["source_error", "run_failed", "forecast_missing"]
    assert json.dumps(card).count("no such file") == 1
    assert {run_id for *_, run_id in card["alerts"]} == {read_alerts(subjects["a"].store)[0].run_id} != {None}


def test_the_page_shows_all_with_no_click_keeps_itself_current_and_says_when_it_is_not(tmp_path, chromium, monkeypatch):
    monkeypatch.setenv("PREFECT_UI_URL", UI_URL)
    names = ["plant", "depot", ODD_NAME]
    config, subjects = configure(
        tmp_path, names, zone_where_it_is(15), f"{WEATHER_FEED}[totals.portfolio]\nsites = 'all'"
    )
    for name, subject in subjects.items():
        put_days(subject, 1800.0 if name == "portfolio" else 600.0)
    store, complaints = Store(tmp_path / "store"), []
    with open_page(chromium) as page:
        page.on("pageerror", lambda error: complaints.append(error))
        page.add_init_script(FAST_POLLING)
        cards, stale = page.locator("article"), page.get_by_role("alert")
        with page_server(store, "127.0.0.1", 0, LivePage(config, None)) as server:
            page.goto(f"{server.ui_url}/live")
            expect(page.locator("h1")).to_have_text("Nothing needs attention at 3 sites and 1 total.", **LONG_TIMEOUT)
            expect(cards.locator("img:visible")).to_have_count(4, **LONG_TIMEOUT)
            assert cards.locator("h2").all_inner_texts() == ["portfolio", *names]
            text = " ".join(cards.nth(1).inner_text().split())
            assert re.search(r"Next gate \w+ 10:00 \(for \w+\), in 1[78] h", text)  # it is 15:00 to about 16:00
            assert "Today at the gate: peak 600 MW at 18:00" in text
            assert "Tomorrow at the gate: peak 630 MW at 18:00" in text
            assert "tomorrow: 23% chance above 660 MW" in text
            assert page.locator("#credits a").get_attribute("href").startswith("https://open-meteo.com")
            keep_screenshot(page, "live-healthy")

            former_chart = cards.last.locator("img").get_attribute("src")
            put_alert(subjects[ODD_NAME], "stale_data", MESSAGE, "critical", run_id="1-2")
            today = pd.Timestamp.now(subjects["depot"].site.timezone).date()
            put_forecast(subjects["depot"], f"{today}T09:40", status="fallback", reason="no weather forecast")
            expect(cards.locator("h2")).to_have_text(["depot", ODD_NAME, "portfolio", "plant"], **LONG_TIMEOUT)
            expect(cards.nth(1).locator("img")).not_to_have_attribute("src", former_chart, **LONG_TIMEOUT)
            assert cards.locator(".top .badge").all_inner_texts() == ["fallback", "degraded", "ok", "ok"]
            assert MESSAGE.replace("`", "") in cards.nth(1).inner_text()
            assert cards.nth(1).locator("code").inner_text() == "<i>"
            links = page.get_by_role("link", name=re.compile("Prefect UI|See the run")).all()
            assert [link.get_attribute("href") for link in links] == [f"{UI_URL}/", f"{UI_URL}/runs/flow-run/1-2"]
            assert page.title() == "2 of 3 sites need attention: 1 fallback, 1 degraded."
            expect(stale).to_be_hidden()
            keep_screenshot(page, "live-troubled")

            page.set_viewport_size({"width": 360, "height": 900})
            assert page.evaluate("document.documentElement.scrollWidth") <= 360
            keep_screenshot(page, "live-narrow")
            page.set_viewport_size({"width": 1400, "height": 900})
            page.get_by_role("searchbox").fill("stale")
            assert cards.locator("h2:visible").all_inner_texts() == [ODD_NAME]
            expect(page.get_by_role("status")).to_be_hidden()
            page.get_by_role("searchbox").fill("nowhere")
            expect(page.get_by_role("status")).to_contain_text("No site, state or alert matches “nowhere”.")
            page.get_by_role("searchbox").fill("")

        expect(stale).to_contain_text("This page is out of date. The service cannot be reached.", **LONG_TIMEOUT)
        assert cards.count() == 4
        keep_screenshot(page, "live-stale")
        with page_server(store, "127.0.0.1", urlsplit(server.ui_url).port, LivePage(config, None)):
            expect(stale).to_be_hidden(**LONG_TIMEOUT)
            # The service answers, but its reading has hung.
            old = {"now": 0, "age_seconds": 600, "version": "", "fault": None, "board": None}
            page.route("**/state.json*", lambda route: route.fulfill(json=old))
            expect(stale).to_contain_text("has not read the store for 10 min", **LONG_TIMEOUT)
    assert not complaints
