import re
from argparse import Namespace
from datetime import date
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

from deployments.cli.commands.report import write_report
from deployments.cli.commands.status import status
from deployments.pages.explaining import site as explaining
from deployments.pages.report import report_html
from deployments.service.prefect_server.connection import Server, announce, sole_service
from loadfc import Site
from storage.query import query
from storage.store import Store
from storage.tables import FORECASTS
from tasks.report.site_state import Subject
from tasks.settings.settings_file import read_settings
from tests.browser import keep_screenshot, open_page
from tests.stores import (
    TOWN,
    WEATHER_FEED,
    Town,
    configure,
    damage,
    put_alert,
    put_daily,
    put_forecast,
    put_load,
    zone_where_it_is,
)

NOW = "2025-10-27T09:00"
ODD_NAME = '東京 <img src="http://a.invalid/x"> $x$ | & ' + "long" * 20
MESSAGE = "<script>document.title = 'ran'</script>"
LONG_NAMES = ["Rheinhausen Aluminiumhütte 2", "warehouse_north_cold_storage_annex_compressors", "DE" + "0123456789" * 3]
OVERFLOWING = """tables => tables
    .filter(table => table.getBoundingClientRect().right > table.parentElement.getBoundingClientRect().right + 1)
    .map(table => table.innerText)"""
BROKEN_WORDS = """links => links.flatMap(link => [...link.childNodes].filter(node => node.data)).flatMap(node =>
    [...node.data.matchAll(/[^ _]+/g)].filter(word => {
        const range = new Range();
        range.setStart(node, word.index);
        range.setEnd(node, word.index + word[0].length);
        return range.getClientRects().length > 1;
    }).map(String))"""


def text_of(html):
    return " ".join(re.sub(r"<[^>]+>", " ", html[html.index("<body>") :]).split())


@pytest.fixture(scope="module")
def fleet(tmp_path_factory):
    """Four sites on the day after a clock change."""
    store = Store.open(tmp_path_factory.mktemp("fleet"))
    town = Town.found(store.site("synthetic town"), "2025-10-27T14:10", days=130, model="adaptive")
    for day in (22, 23, 25, 26, 27):
        town.publish(f"2025-10-{day}T09:00")
    for time in ("26T12:10", "27T14:10"):
        town.publish(f"2025-10-{time}", "intraday")
    town.alert("stale_data", MESSAGE, "2025-10-27T03:00", severity="critical")
    town.alert("outlier", "Three readings were flagged.", "2025-10-20T03:00", "2025-10-21T03:00")
    feeder = Town.found(
        store.site(ODD_NAME),
        NOW,
        days=45,
        minutes=30,
        model="paper",
        horizon_days=2,
        change=lambda load: load.assign(load=(load["load"] - 520) / 1e4),
    )
    feeder.publish(NOW)
    unforecast = Town.found(store.site("unforecast"), NOW, days=1)
    subjects = [each.subject for each in (town, feeder, unforecast)] + [Subject(store.site("new"), Site(**TOWN))]
    return store, report_html(store, subjects)


@pytest.mark.parametrize("names", [[], ["town"]])
def test_an_empty_store_has_a_page(store, names):
    text = text_of(report_html(store, [Subject(store.site(name), Site(**TOWN)) for name in names]))
    assert f"{len(names)} site" in text
    assert ("No forecast has been published yet" in text) == bool(names)


@pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
@pytest.mark.parametrize("kind", ["day_ahead", "intraday"])
def test_one_forecast_has_its_charts_and_no_track_record(store, kind):
    town = Town.found(store.site("東京"), NOW)
    town.publish(NOW, kind)
    html = report_html(store, [town.subject])
    assert html.count("<img") == 2
    assert "Errors and coverage appear once" in html
    assert "This model does not use weather." in html
    assert "This forecast is in the past" in html


def test_an_intraday_forecast_older_than_the_day_ahead_one_is_left_out(store):
    town = Town.found(store.site("town"), NOW)
    town.publish("2025-10-26T09:00")
    town.publish("2025-10-27T08:00", "intraday")
    town.publish(NOW)
    assert "Intraday forecast" not in report_html(store, [town.subject])


def test_a_forecast_still_ahead_is_not_called_past(store):
    today = f"{pd.Timestamp.now(TOWN['timezone']):%Y-%m-%d}T00:00"
    town = Town.found(store.site("town"), today, horizon_days=2)
    town.publish(today)
    assert "in the past" not in report_html(store, [town.subject])


def test_the_scores_are_those_of_the_accuracy_view(fleet):
    store, html = fleet
    sql = """
        SELECT sum(mape_pct * intervals) / sum(intervals) AS mape,
            sum(coverage_80_pct * intervals) / sum(intervals) AS coverage
        FROM accuracy WHERE site = 'synthetic town' GROUP BY kind ORDER BY kind
    """
    day_ahead, intraday = query(store, sql).to_pylist()
    assert f"MAPE {day_ahead['mape']:.1f}% {intraday['mape']:.1f}%" in text_of(html)
    assert f"{day_ahead['mape']:.1f}% {day_ahead['coverage']:.0f}% stale_data" in text_of(html)


def test_each_site_shows_what_it_has(fleet):
    unforecast, new, town, feeder = fleet[1].split("<details")[1:]
    assert [part.count("<img") for part in (town, feeder, unforecast, new)] == [8, 3, 0, 0]
    assert "of 25 readings" in town
    assert "cleared; Mon 20 Oct 2025 03:00 to Tue 21 Oct 2025 03:00" in town
    assert "chosen" in town
    assert "Tuesday is on average" in town
    assert re.search("The error on Sun 26 Oct 2025.*The load averaged.*weather forecast", town)
    assert re.search(r"−[\d.]+ kW", feeder)
    assert "Mon 27 Oct 2025 08:00" in unforecast
    assert "The store has no load" in new


def test_the_gate_forecast_comes_first_and_a_later_one_is_marked(tmp_path):
    config, subjects = configure(tmp_path, ["town"], zone_where_it_is(15))
    today = pd.Timestamp.now(subjects["town"].site.timezone).date()
    put_forecast(subjects["town"], f"{today}T09:00", 600.0)
    put_forecast(subjects["town"], f"{today}T11:00", 700.0)
    put_daily(subjects["town"], f"{today}T09:00")
    overview, section = map(
        text_of, write_report(read_settings(config)).read_text().replace("<details", "\0<body>").split("\0")
    )
    assert re.search("at the gate: peak 600 MW.* after the gate: peak 700 MW", overview)
    assert re.search("600 MW 18:00 .* after the gate, ok .* At the gate: peak 600 MW .* 700 MW 18:00", section)
    assert "600 MW 18:00 580 to 640 MW 18:00 (64%) 300 MW 7,500 MWh 7,300 to 7,800 MWh 23% chance" in section
    assert section.count("580 to 640") == 1


def test_the_report_of_a_served_store_marks_a_replay_and_a_total_of_other_sites(tmp_path):
    config, subjects = configure(tmp_path, ["a"], zone_where_it_is(15), "[totals.sum]\nsites = 'all'")
    nine = f"{pd.Timestamp.now(subjects['a'].site.timezone).date()}T09:00"
    put_forecast(subjects["a"], nine, replayed=True)
    put_forecast(subjects["sum"], nine, members_id="of others")
    with sole_service(store := Store(tmp_path / "store")):
        announce(store, Server("http://127.0.0.1/api"))
        text = text_of(write_report(read_settings(config)).read_text())
    assert re.search(r"a missing \S+ at the gate: peak 600 MW at 18:00, 7,500 MWh \(replay\)", text)
    assert "09:00 in a replay by the naive model" in text
    assert re.search(r"sum total degraded .* this total was made for other sites", text)


def test_the_ages_in_a_replays_report_count_to_the_replay(store):
    town = Town.found(store.site("town"), NOW, days=3)
    town.publish(NOW)
    assert "Accepted load up to Mon 27 Oct 2025 08:00 (60 min ago)" in text_of(report_html(store, [town.subject]))
    town.publish(NOW, replayed=False)
    assert re.search(r"08:00 \([\d,]+ days ago\)", text_of(report_html(store, [town.subject])))


@pytest.fixture
def limited(tmp_path):
    """Sites with long names, a limit, a delivery, a credit and an alert, and their total."""
    more = f"{WEATHER_FEED}limit_mw = 620\n[totals.sum]\nsites = 'all'\n[[delivery]]\nto = 'out/{{site}}-{{date}}.csv'"
    config, subjects = configure(tmp_path, [*LONG_NAMES, "depot"], zone_where_it_is(15), more)
    nine = f"{pd.Timestamp.now(subjects['depot'].site.timezone).date()}T09:00"
    for name, subject in subjects.items():
        put_forecast(subject, nine, sites_missing=1)
        put_daily(subject, nine, **({} if name in ("depot", "sum") else {"limit_mw": None}))
    put_alert(subjects["depot"], "forecast_missing", "Run `loadfc <run>` now.")
    return read_settings(config)


def test_the_overview_and_status_give_the_chance_of_passing_the_limit(limited, capsys):
    overview = text_of(write_report(limited).read_text().split("<details")[0])
    assert re.search(r"depot warning \S+ at the gate: [^:]+:00, 7,500 MWh Limit: 23% chance above 620 MW", overview)
    assert "Limit: 23% chance above 620 MW, without 1 site" in overview
    assert overview.count("Limit:") == 2
    status(Namespace(config=limited.path, site=None, format="text"))
    assert re.search("depot .*; 23% chance above 620 MW", capsys.readouterr().out)


def test_a_section_has_the_limit_line_and_no_raw_markup_and_credits_are_links(limited, monkeypatch):
    limits = []
    monkeypatch.setattr("tasks.report.charts._plot_limit", lambda axes, limit_mw, unit: limits.append(limit_mw))
    html = write_report(limited, ["depot"]).read_text()
    assert limits == [620]
    assert "Run <code>loadfc &lt;run&gt;</code> now." in html
    assert re.search(r"Delivery to out/depot-\d{4}-\d\d-\d\d.csv", html)
    assert not set("`{}") & set(text_of(html))
    assert '<a href="https://open-meteo.com' in html


def test_at_any_width_the_tables_fit_their_cards_and_names_break_only_between_words(limited, chromium):
    with open_page(chromium) as page:
        page.goto(write_report(limited).as_uri())
        page.locator("details").evaluate_all("all => all.forEach(one => one.open = true)")
        for width in (360, 500, 770, 1001, 1100, 1400):
            page.set_viewport_size({"width": width, "height": 900})
            assert page.locator("table").evaluate_all(OVERFLOWING) == [], width
            assert page.locator("#overview a").evaluate_all(BROKEN_WORDS) == [], width


def test_a_store_that_lost_a_file_is_marked_in_the_report_and_fails_status(tmp_path):
    config, subjects = configure(tmp_path, ["a"], zone_where_it_is(15))
    put_forecast(subjects["a"], "2025-06-12T09:00")
    arguments = Namespace(config=config, site=None, format="text")
    assert status(arguments) == 0
    subjects["a"].store.files(FORECASTS)[0].unlink()
    assert status(arguments) == 1
    assert "files are missing" in write_report(read_settings(config)).read_text()


def test_a_total_has_both_explanations_and_reuses_those_of_its_sites(tmp_path, monkeypatch):
    config, subjects = configure(tmp_path, ["a", "b"], "Europe/Berlin", "[totals.both]\nsites = 'all'")
    for name, subject in subjects.items():
        for day, load_mw in ((10, 100.0), (11, 100.0), (12, 110.0)):
            put_forecast(subject, f"2025-06-{day}T09:00", load_mw=np.full(24, load_mw * (2 if name == "both" else 1)))
    for name in "ab":
        put_load(subjects[name], date(2025, 6, 11), [90.0 + hour % 3 for hour in range(24)])
    text = text_of(write_report(read_settings(config), ["both"]).read_text())
    assert "total of 2 sites" in text
    assert "Why it differs from the day before Friday is on average 20.0 MW above" in text
    assert re.search("The error on Wed 11 Jun 2025.* 18.0 MW too high", text)
    for_total = Mock(wraps=explaining.explain_site)
    monkeypatch.setattr(explaining, "explain_site", for_total)  # a site's own section does not go through this name
    assert " 18.0 MW too high" in text_of(write_report(read_settings(config), ["both"]).read_text())
    assert [call.args[2] is None for call in for_total.call_args_list] == [False, False, True, True]
    for_total.reset_mock()
    assert " 18.0 MW too high" in text_of(write_report(read_settings(config), ["both", "a", "b"]).read_text())
    assert not for_total.called


def test_an_explanation_does_not_repeat_why_the_forecast_is_degraded(tmp_path):
    config, subjects = configure(tmp_path, ["a"], "Europe/Berlin")
    put_load(subjects["a"], date(2025, 6, 11), [90.0 + hour % 3 for hour in range(24)])
    put_forecast(subjects["a"], "2025-06-11T09:00")
    put_forecast(subjects["a"], "2025-06-12T09:00", status="degraded", reason="the event is left out")
    text = text_of(write_report(read_settings(config), ["a"]).read_text())
    assert "Why it differs from the day before Friday is on average" in text
    assert text.count("the event is left out") == 1


def test_a_part_that_fails_is_named_at_the_top_and_costs_no_other(store, monkeypatch):
    town = Town.found(store.site("town"), NOW, days=3)
    town.publish(NOW)
    monkeypatch.setattr("tasks.report.forecast_summary.parts_chart", lambda *arguments: 1 / 0)
    overview, section = report_html(store, [town.subject]).split("<details")
    assert "The report is incomplete for town" in overview
    assert "The forecasts could not be shown: ZeroDivisionError" in section
    assert ("Accepted load up to" in section, "Trained on" in section) == (True, True)


@pytest.mark.slow
def test_a_large_fleet_draws_what_needs_attention_or_is_asked_for_and_damage_hides_no_other_site(tmp_path):
    names = [f"meter-{number}" for number in range(14)]
    config, subjects = configure(tmp_path, names, zone_where_it_is(15), "[totals.both]\nsites = ['meter-0', 'meter-1']")
    today = pd.Timestamp.now(subjects["both"].site.timezone).date()
    for name in [*names[:-1], "both"]:
        put_forecast(subjects[name], f"{today}T09:00")
    put_alert(subjects["meter-5"], "outlier", "A spike.")
    damaged = damage(subjects["meter-9"], FORECASTS)

    def report(asked=None):
        html = write_report(read_settings(config), asked).read_text()
        return html, re.findall("<h2>(.*?)</h2>", html)

    html, drawn = report()
    assert drawn == ["meter-9", "meter-13", "meter-5", "both"]
    assert re.findall('class="badge (\\w+)">\\1</span></td>', html) == [
        "unreadable",
        "missing",
        "warning",
        *["ok"] * 12,
    ]
    assert f"{damaged} is damaged" in html
    assert "only for totals and for sites that need attention, 12 at most" in html
    assert (html.count("<img"), report(["meter-2", "both"])[1]) == (4, ["both", "meter-2"])


def test_the_page_works_offline_in_a_browser_and_fits_a_phone(fleet, tmp_path, chromium):
    path = tmp_path / "report.html"
    path.write_text(fleet[1], encoding="utf-8")
    requested, complaints = [], []
    with open_page(chromium, viewport={"width": 360, "height": 740}, offline=True) as page:
        page.on("request", lambda request: requested.append(request.url))
        # What the page's own policy blocks is never requested, but is complained of.
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(path.as_uri())
        assert page.locator("img:visible").count() == 0
        for name in (ODD_NAME, "synthetic town"):
            page.get_by_role("link", name=name, exact=True).click()
        assert page.locator("img:visible").count() == 11
        assert page.evaluate("[...document.images].every(image => image.complete && image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert MESSAGE in page.inner_text("body")
        assert page.locator("script").count() == 0
        keep_screenshot(page, "report-narrow")
    assert {url.split("#")[0] for url in requested if not url.startswith("data:")} == {path.as_uri()}
    assert not complaints
