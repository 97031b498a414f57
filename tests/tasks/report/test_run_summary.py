import base64
import io
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

import loadfc
from loadfc.data.inputs import actual_load
from storage.tables import LOAD_FLAGS
from tasks.report.run_summary import run_markdown
from tests.stores import Town, put_daily, put_forecast

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

NOW = "2025-06-12T09:00"
READINGS_RGB = (0xD5, 0x5E, 0x00)


def summary(town, made=None):
    first = (made or town.made).rows.iloc[0]
    return run_markdown(town.subject, first["kind"], first["issued_at"], town.open_alerts)[0]


def images(markdown):
    found = re.findall(r"\(data:image/png;base64,([^)]+)\)", markdown)
    return [255 * imread(io.BytesIO(base64.b64decode(text)))[..., :3] for text in found]


def has_readings(image):
    return (np.abs(image - READINGS_RGB).max(axis=2) < 20).sum() > 100


def test_a_day_ahead_summary_gives_the_forecasts_own_figures(store):
    town = Town.found(store.site("town"), NOW)
    yesterday = town.publish("2025-06-10T09:00").rows
    rows = town.publish(NOW).rows
    markdown, peak = summary(town), rows.loc[rows["load_mw"].idxmax()]
    assert (
        f"| Fri 13 Jun 2025 | {peak.load_mw:.0f} MW | {peak.target_start:%H:%M} | "
        f"{peak.lower_80_mw:.0f} to {peak.upper_80_mw:.0f} MW | {rows['load_mw'].min():.0f} MW | "
        f"{rows['load_mw'].sum():,.0f} MWh |"
    ) in markdown
    assert "Status **degraded**" in markdown
    assert "Reason: only 30 days of history" in markdown
    scores = loadfc.score(yesterday.assign(actual_mw=actual_load(town.inputs, yesterday["target_start"], 60)))
    assert f"MAPE {scores['mape_pct']:.1f}%" in markdown
    assert f"{scores['coverage_80_pct'] * 0.24:.0f} of 24 readings" in markdown
    assert [has_readings(image) for image in images(markdown)] == [False, False, True]
    assert len(markdown) < 120_000


def test_yesterday_is_judged_by_the_forecast_that_made_the_gate(store):
    town = Town.found(store.site("town"), NOW)
    town.publish("2025-06-10T09:00", load_mw=0.0)
    town.publish("2025-06-10T15:00", before_gate=False)
    town.publish("2025-06-10T16:00", "intraday")
    town.publish(NOW)
    assert "MAPE 100.0%" in summary(town)


def test_a_first_run_has_no_yesterday(store):
    town = Town.found(store.site("town"), NOW, days=2)
    markdown = summary(town, town.publish(NOW))
    assert "No day-ahead forecast was published for this day." in markdown
    assert "| Missing or flagged, 7 days to 12 Jun | none |" in markdown
    assert len(images(markdown)) == 2


def test_an_intraday_summary_shows_the_readings_so_far(store):
    town = Town.found(store.site("town"), "2025-06-12T14:10", minutes=15)
    town.publish(NOW)
    markdown = summary(town, town.publish("2025-06-12T14:10", "intraday"))
    assert "Intraday forecast for Thu 12 Jun 2025 to Fri 13 Jun 2025" in markdown
    assert "| Thu 12 Jun 2025, from 14:15 |" in markdown
    assert has_readings(images(markdown)[0])


@pytest.mark.parametrize("as_of", ["2025-03-29T09:00", "2025-10-25T09:00"])
def test_a_week_across_a_clock_change_has_each_days_true_energy(store, as_of):
    town = Town.found(store.site("town"), as_of, horizon_days=7, minutes=30)
    days = town.publish(as_of).rows.groupby("target_date")["load_mw"]
    assert days.size().iloc[0] in (46, 50)
    assert re.findall(r"([\d,]+) MWh", summary(town)) == [f"{mwh:,.0f}" for mwh in days.sum() / 2]


@pytest.mark.parametrize(
    ("scale", "peak"), [(1e-5, r"\d\.\d\d kW"), (80, r"\d\d\.\d GW"), (-1, r"−\d{3} MW"), (0, "0 MW")]
)
def test_the_unit_suits_the_site(store, scale, peak):
    town = Town.found(store.site("town"), NOW, change=lambda load: load.assign(load=load["load"] * scale))
    assert re.search(rf"\| Fri 13 Jun 2025 \| {peak} \|", summary(town, town.publish(NOW)))


def test_health_counts_gaps_flags_and_ages(store):
    def faulty(load):
        hours = load["timestamp"].dt.strftime("%d %H")
        load.loc[hours == "09 12", "load"] *= 5
        return load[~hours.between("11 00", "11 23") & ~hours.between("12 05", "12 23")]

    town = Town.found(store.site("town"), NOW, days=20, change=faulty)
    starts = [town.site.instant(time) for time in ("2025-06-09T12:00", "2025-06-08T12:00", "2025-06-08T12:00")]
    written = pd.date_range("2025-06-12", periods=3, tz="UTC")
    flags = {"interval_start": starts, "flag": ["spike", "dropout", None], "written_at": written}
    town.store.append(LOAD_FLAGS, pd.DataFrame(flags))
    town.publish("2025-06-10T09:00")
    markdown = summary(town, town.publish(NOW))
    assert "| Accepted load up to | Thu 12 Jun 2025 05:00 (4 h ago) |" in markdown
    assert "| 28 of 167 intervals |" in markdown
    assert "| 1 reading as spike |" in markdown
    assert "| Newest weather forecast | Thu 12 Jun 2025 05:00 (4 h ago) |" in markdown
    assert "Not scored: this day's readings are all missing or flagged." in markdown


def test_the_users_text_stays_text(store):
    town = Town.found(store.site("東京 <b>*1*</b>"), NOW)
    town.alert("stale_data", "a | b\n\n# $x$ ![i](http://a.invalid) _c_ &lt; `<b>` `", "2025-06-12T03:00")
    markdown = summary(town, town.publish(NOW, reason="<img src=x>"))
    assert markdown.startswith(r"# 東京 \<b\>\*1\*\</b\>")
    assert r"Reason: \<img src=x\>" in markdown
    message = r"a \| b \# \$x\$ !\[i\](http\://a.invalid) \_c\_ \&lt;"
    assert f"- **warning: stale_data**, since Thu 12 Jun 2025 03:00. {message} `<b>` \\`\n" in markdown


def test_a_reason_that_holds_for_some_days_names_them(store):
    town = Town.found(store.site("town"), NOW, horizon_days=3)
    town.publish(NOW, reason=[None] * 24 + ["no weather"] * 48, status=["ok"] * 24 + ["fallback"] * 48)
    markdown = summary(town)
    assert "Reason: Sat 14 Jun 2025 to Sun 15 Jun 2025: no weather" in markdown
    assert "Status **fallback**" in markdown


def test_an_issue_after_the_gate_says_so_and_gives_the_gate_forecast(store):
    town = Town.found(store.site("town"), NOW)
    late = town.publish("2025-06-12T11:00", before_gate=False, status="ok")
    assert "There was no forecast at the gate." in summary(town)
    town.publish(NOW, load_mw=777.0)
    markdown = summary(town, late)
    assert "Status **after the gate, ok**" in markdown
    assert "At the gate: peak 777 MW at 00:00, 18,648 MWh (replay); issued 2025-06-12 09:00" in markdown
    assert "after the gate" not in summary(town)


def test_the_printed_parts_add_up_to_the_printed_peak(store):
    town = Town.found(store.site("town"), NOW, days=3)
    parts_mw = {"baseline_mw": 500.4, "weather_mw": 100.3, "calendar_mw": 10.3}
    put_forecast(town.subject, NOW, load_mw=np.full(24, 611.0), **parts_mw)
    markdown, _ = run_markdown(town.subject, "day_ahead", town.site.instant(NOW), [])
    assert "The peak of 611 MW is made of: baseline 501, weather 100, calendar 10." in markdown


def test_no_table_is_too_wide_for_the_prefect_ui(store):
    town = Town.found(store.site("town"), NOW, days=3)
    put_forecast(town.subject, NOW)
    put_daily(town.subject, NOW)
    town.alert("stale_data", "A long message. " * 20, "2025-06-12T03:00")
    markdown, _ = run_markdown(town.subject, "day_ahead", town.site.instant(NOW), town.open_alerts)
    rows = [line for line in markdown.splitlines() if line.startswith("|")]
    assert any("23% chance above 620 MW" in row for row in rows)
    assert max(map(len, rows)) < 100


def test_threads_draw_what_one_thread_draws(store):
    towns = [Town.found(store.site(f"town{days}"), NOW, days=days, horizon_days=days - 8) for days in (9, 10, 11)]
    for town in towns:
        town.publish(NOW)
    with ThreadPoolExecutor(4) as threads:
        together = list(threads.map(summary, towns * 3))
    assert together == [summary(town) for town in towns] * 3


def test_importing_the_reports_loads_no_drawing_library_and_no_prefect():
    code = (
        "import sys, deployments.pages.report, deployments.pages.status, tasks.report.stage;"
        "sys.exit(bool({'matplotlib', 'jinja2', 'prefect'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
