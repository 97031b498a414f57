import json
import re
from argparse import Namespace
from datetime import date

import pandas as pd
import pytest

from deployments.cli.commands.status import status
from loadfc import Site
from storage.query import query
from storage.tables import ALERTS, DAILY_FORECASTS, FORECASTS
from tasks.report.site_state import Subject, read_state
from tasks.settings.totals import members_id
from tests.stores import TOWN, configure, damage, put_alert, put_daily, put_forecast, zone_where_it_is


@pytest.fixture
def town(store):
    return Subject(store.site("town"), Site(**TOWN, horizon_days=2))


def nine_today(subject):
    return f"{pd.Timestamp.now(subject.site.timezone).date()}T09:00"


def state_at(town, time, **options):
    return read_state(town, town.site.instant(f"2025-06-{time}"), **options)


def test_the_clock_alone_takes_a_site_from_ok_through_due_to_missing(town):
    put_forecast(town, "2025-06-11T09:00")
    states = [state_at(town, time) for time in ("12T08:00", "12T09:30", "12T10:01")]
    assert [state.condition for state in states] == ["ok", "due", "missing"]
    assert [f"{state.valid_until:%d %H}" for state in states] == ["12 09", "12 10", "13 00"]
    assert [f"{state.next_gate:%d %H}" for state in states] == ["12 10", "12 10", "13 10"]
    put_forecast(town, "2025-06-12T10:30")
    assert state_at(town, "12T11:00").condition == "late"


def test_the_gate_forecast_is_that_of_the_view_and_a_better_late_issue_does_not_replace_it(town, store):
    put_forecast(town, "2025-06-12T09:00", 500.0)
    put_forecast(town, "2025-06-12T09:40", 600.0, status="fallback")
    put_forecast(town, "2025-06-12T11:00", 700.0)
    state = state_at(town, "12T12:00")
    (held,) = query(store, "SELECT max(load_mw) AS peak, sum(load_mw) AS energy FROM gate_forecasts").to_pylist()
    assert (state.tomorrow.at_gate.peak_mw, state.tomorrow.at_gate.energy_mwh) == (held["peak"], held["energy"])
    assert (state.condition, held["peak"], state.tomorrow.after_gate.peak_mw) == ("fallback", 600, 700)


def test_an_earlier_days_longer_horizon_does_not_hide_a_run_that_never_published(town):
    put_forecast(town, "2025-06-11T09:00", day=date(2025, 6, 13))
    state = state_at(town, "12T12:00")
    assert (state.condition, state.tomorrow.at_gate.issued_at.day) == ("missing", 11)
    assert "an earlier run's forecast is used" in state.note


@pytest.mark.parametrize(
    ("code", "severity", "condition"),
    [("outlier", "warning", "warning"), ("stale_data", "critical", "degraded"), ("run_failed", "critical", "failed")],
)
def test_an_open_alert_needs_attention_though_the_forecast_is_ok(town, code, severity, condition):
    put_forecast(town, "2025-06-12T09:00")
    put_alert(town, code, "Look.", severity)
    assert state_at(town, "12T12:00").condition == condition


def test_replays_are_judged_on_their_own_clock_unless_the_site_is_live(town):
    put_forecast(town, "2025-06-12T09:00", replayed=True)
    assert (state_at(town, "25T12:00").condition, state_at(town, "25T12:00").is_replay) == ("ok", True)
    assert state_at(town, "25T12:00", is_served=True).condition == "missing"
    put_forecast(town, "2025-06-01T09:00")
    assert state_at(town, "25T12:00").condition == "missing"


@pytest.mark.parametrize(("live_at", "condition"), [("09:00", "fallback"), ("11:00", "late")])
def test_a_replay_never_displaces_a_live_forecast(town, store, live_at, condition):
    put_forecast(town, f"2025-06-12T{live_at}", 500.0, status="fallback")
    put_forecast(town, "2025-06-12T09:30", 600.0, replayed=True)
    state = state_at(town, "12T12:00")
    (in_view,) = query(store, "SELECT max(load_mw) AS peak FROM gate_forecasts")["peak"].to_pylist()
    assert (state.condition, state.tomorrow.counted.peak_mw) == (condition, 500)
    assert (state.tomorrow.at_gate and state.tomorrow.at_gate.peak_mw) == in_view


@pytest.mark.parametrize("is_served", [True, False])
def test_a_live_site_is_not_done_when_only_a_replay_made_the_due_forecast(town, is_served):
    put_forecast(town, "2025-06-11T09:00")
    put_forecast(town, "2025-06-12T09:00", replayed=True)
    states = [state_at(town, time, is_served=is_served) for time in ("12T09:30", "12T10:01")]
    assert [state.condition for state in states] == ["due", "missing"]
    for state in states:
        assert state.lines(state.tomorrow, labelled=False)[0].endswith("7,500 MWh (replay)")
        assert state.note.startswith("Only a replay has forecast Fri 13 Jun 2025.")


@pytest.fixture
def fleet(tmp_path, capsys):
    """Makes sites that each have tomorrow's forecast. Gives their subjects, and a function that runs `status`."""

    def make(count, **columns):
        names = [f"meter-{number}" for number in range(count)]
        config, subjects = configure(tmp_path, names, zone_where_it_is(15), "[totals.all]\nsites = 'all'")
        for subject in subjects.values():
            put_forecast(subject, nine_today(subject), **columns)

        def run(site=None, format="text"):
            return status(Namespace(config=config, site=site, format=format)), capsys.readouterr().out

        return subjects, run

    return make


def test_status_of_a_healthy_fleet_is_short(fleet):
    exit_status, printed = fleet(21)[1]()
    assert (exit_status, len(printed.splitlines())) == (0, 7)
    assert printed.startswith("Nothing needs attention at 21 sites and 1 total.\n\nall  ok")


def test_status_puts_the_broken_site_first_and_gives_a_shared_cause_once(fleet):
    subjects, run = fleet(8, status="fallback")
    for number in range(7):
        put_alert(subjects[f"meter-{number}"], "stale_data", f"The newest weather forecast is from 0{number}:00.")
    subjects["meter-7"].store.files(FORECASTS)[0].unlink()
    put_alert(subjects["meter-7"], "source_error", "There is no such file.", "critical")
    printed = run()[1]
    lines = printed.splitlines()
    assert lines[0] == "8 of 8 sites and 1 of 1 total need attention: 1 missing, 8 fallback."
    assert re.fullmatch(r"meter-7 +missing .* no forecast at the gate", lines[2])
    assert (printed.count("weather forecast"), len(lines) < 22) == (1, True)
    assert printed.index("critical source_error at meter-7") < printed.index("meter-3 and 3 more")


@pytest.mark.parametrize("table", [FORECASTS, ALERTS, DAILY_FORECASTS], ids=lambda table: table.name)
def test_status_names_a_damaged_file_and_still_shows_all_else(fleet, table):
    subjects, run = fleet(4)
    put_alert(subjects["meter-2"], "outlier", "A spike.")
    put_daily(subjects["meter-2"], nine_today(subjects["meter-2"]))
    path = damage(subjects["meter-2"], table)
    exit_status, printed = run(format="json")
    first, *others = json.loads(printed)["sites"]
    assert (exit_status, first["site"], first["state"], path.exists()) == (1, "meter-2", "unreadable", True)
    assert (bool(first["alerts"]), bool(first["tomorrow"]["at_gate"])) == (table is not ALERTS, table is not FORECASTS)
    assert [(each["state"], each["tomorrow"]["at_gate"]["peak_mw"]) for each in others] == [("ok", 600)] * 4
    assert f"{path} is damaged" in run()[1]


def test_status_gives_the_gates_figure_and_marks_a_later_one(fleet):
    subjects, run = fleet(4)
    for subject in (subjects["meter-1"], subjects["all"]):
        put_forecast(subject, f"{pd.Timestamp.now(subject.site.timezone).date()}T11:00", 700.0)
        printed = run([subject.name])[1]
        assert re.search(r"at the gate: peak 600 MW at 18:00, 7,500 MWh.*\n.* after the gate: peak 700 MW", printed)
        assert "meter-0" not in printed


def test_status_gives_the_daily_figures_of_the_gate_forecast(fleet):
    subjects, run = fleet(1)
    for subject in subjects.values():
        late = nine_today(subject).replace("T09", "T11")
        put_daily(subject, nine_today(subject))
        put_forecast(subject, late, 700.0)
        put_daily(subject, late, peak_upper_80_mw=740.0)
    site = " ".join(run(["meter-0"])[1].split())
    for text in ("580 to 640 MW", "18:00 (64%)", "7,300 to 7,800 MWh", "23% chance above 620 MW", "warmer +4.2 MW"):
        assert text in site
    days = {each["site"]: each["tomorrow"] for each in json.loads(run(format="json")[1])["sites"]}
    for day in days.values():
        assert [day[when]["daily"]["peak_upper_80_mw"] for when in ("at_gate", "after_gate")] == [640, 740]
    assert [days[name]["at_gate"]["daily"]["mw_per_c"] for name in ("meter-0", "all")] == [4.2, None]


def test_a_total_that_was_made_for_other_sites_says_so_and_is_not_ok(fleet):
    subjects, run = fleet(3)
    total, issued_at = subjects["all"], nine_today(subjects["all"])
    put_forecast(total, issued_at.replace(":00", ":10"), members_id=members_id(["meter-0", "meter-1"]))
    assert re.search(r"total of 3 sites, .*: degraded\n(.*\n)*.* MWh, made for other sites;", run(["all"])[1])
    put_forecast(total, issued_at.replace(":00", ":20"), members_id=members_id(each.name for each in total.members))
    assert run()[1].startswith("Nothing needs attention")


def test_a_total_says_that_it_lacks_a_site_until_it_is_published_again_under_the_same_issue_time(fleet):
    subjects, run = fleet(2)
    total, issued_at = subjects["all"], subjects["all"].site.instant(nine_today(subjects["all"]))
    put_forecast(total, issued_at, 300.0, status="fallback", sites_missing=1, published_at=issued_at.replace(minute=1))
    assert re.search(r"all \(total of 2 sites, .*: fallback\n(.*\n)*.* 3,750 MWh, without 1 site;", run(["all"])[1])
    put_forecast(total, issued_at, 900.0, published_at=issued_at.replace(minute=2))
    assert re.search(r"\): ok\n(.*\n)*.* peak 900 MW at 18:00, 11,250 MWh;", run(["all"])[1])
