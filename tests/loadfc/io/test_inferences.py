"""An inference that may change a site's stored rows raises a warning, and an unsafe one raises an error."""

import gzip
import io
import zipfile
from datetime import timedelta
from functools import partial

import numpy as np
import pandas as pd
import pytest

from loadfc.errors import InputError
from tests.loadfc.io import portals
from tests.loadfc.io.offers import offers_in, settings_of
from tests.loadfc.io.portals import cycle, span, sunshine
from tests.loadfc.io.samples import ZONE, assert_loads, iso, loads, table, times

T = span(ZONE, "2024-06-14", 60)
WALL, UTC = T.tz_localize(None), T.tz_convert("UTC").tz_localize(None)
KWH, SUN, TEMPS = cycle(T, 6, 3), sunshine(T, 2), cycle(T, 17, 4, 1)
FLOWS = np.where(SUN > 0, "Export", "Import")
QUARTERS = [cell for kwh in KWH for cell in (kwh, "", "", "")]
NET = table("time,Import kWh,Export kWh", WALL, KWH, SUN)

LOADS = {
    "export": NET,
    "negative export": table("time,Import kWh,Export kWh", WALL, KWH, -SUN),
    "tariffs": table("time,Consumption kWh,Off peak kWh", WALL, *(np.where(x, KWH, "") for x in (SUN > 0, SUN == 0))),
    "rows in turn": table("time,Direction,kWh", WALL, FLOWS, KWH),
    "running total": table("time,kWh", WALL, 900 + KWH.cumsum()),
    "scale": table("time,Energy (0.1 kWh)", WALL, KWH),
    "unit in a label": table("time,Value,Type", WALL, KWH, ["Active energy (kWh)"] * 72),
    "unit in a column": table("time,Value,Eenheid", WALL, KWH, ["kWh"] * 72),
    "unit run together": table("time,usageKwh", WALL, KWH),
    "zone in a sentence": table("All times are in UTC\ntime,kWh", UTC, KWH),
    "zone in a column": table("time,Time zone,kWh", UTC, ["UTC"] * 72, KWH),
    "standard time": table("Time (local standard time),kWh", UTC + timedelta(hours=1), KWH),
    "hourly among quarters": table("time,kWh", iso(span(ZONE, "2024-06-14", 15)), QUARTERS),
    "a layout's column": table(
        "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND,ENGLAND_WALES_DEMAND (MW)",
        np.repeat(T.date[::24], 48),
        [*range(1, 49)] * 3,
        *[KWH.repeat(2) * k for k in (5000, 4000)],
    ),
    "a layout's ends": table("Unit: kW\nHorodate,Valeur", iso(T), KWH * 100),
}
WEATHER = {
    "a layout's zone": table("ob_time,met_domain_name,air_temperature", UTC, ["A"] * 72, TEMPS),
    "a layout's °F": table("STATION,NAME,DATE,TMAX", "AAA", "XXX", T.date[::24], [70, 72, 68]),
    "a layout's km/h": table("time,temp,dwpt,rhum,wspd", WALL, TEMPS, TEMPS, [50] * 72, KWH),
    "fractions": table("time,temp,humidity", WALL, TEMPS, KWH / 10),
}


@pytest.mark.parametrize("name", LOADS | WEATHER)
def test_an_established_site_is_warned_until_a_setting_confirms_the_inference(attempt, name):
    text, series = (LOADS | WEATHER)[name], "load" if name in LOADS else "weather"
    attempt = partial(attempt, zone="Europe/London" if "SETTLEMENT" in text else ZONE)
    first_run, no_warnings = attempt(text, series)
    rows, (warning,) = attempt(text, series, established=True)
    assert "Stored rows that were read differently will change" in warning
    same, *others = (attempt(text, series, established=True, **settings_of(offer)) for offer in offers_in(warning))
    assert no_warnings == same[1] == []
    pd.testing.assert_frame_equal(rows, first_run)
    pd.testing.assert_frame_equal(rows, same[0])
    for other_rows, warnings in others:
        assert not rows.equals(other_rows)
        assert warnings == []


def test_an_established_site_can_keep_import_alone(attempt):
    (warning,) = attempt(NET, established=True)[1]
    rows, _ = attempt(NET, established=True, **settings_of(offers_in(warning)[1]))
    np.testing.assert_allclose(rows["load_mw"], KWH / 1000)


def test_the_mean_of_finer_energy_is_reported(attempt):
    text = table("time,kWh", iso(span(ZONE, "2024-06-14", 15)), KWH.repeat(4))
    (warning,) = attempt(text, established=True, interval="1h", duplicates="mean")[1]
    assert "Remove `duplicates`" in warning
    assert attempt(text, established=True, interval="1h")[1] == []


@pytest.mark.parametrize(
    "text",
    [
        table("time,Import kWh", WALL, KWH),
        table("Time (UTC),kWh", UTC, KWH),
        table("Times are in Europe/Berlin\ntime,kWh", WALL, KWH),
        table("time,Value,Unit", WALL, KWH, ["kWh"] * 72),
        table("time,Demand (kW),Exports (kW)", WALL, KWH, SUN),
        table("time,Reading kWh", WALL, KWH.cumsum()),
    ],
    ids=["import", "zone in the header", "own zone", "unit column", "a grid's exports", "a named total"],
)
def test_what_has_only_one_reading_raises_no_warning(attempt, text):
    assert attempt(text, established=True)[1] == []


def test_a_few_hours_of_a_running_total_are_not_taken_for_load(attempt):
    text = table("time,kWh", WALL[:15], 900 + KWH[:15].cumsum())
    with pytest.raises(InputError, match="Set running_total = true"):
        attempt(text)
    np.testing.assert_allclose(attempt(text, running_total=True)[0]["load_mw"], KWH[1:15] / 1000)


def test_a_phase_that_stops_for_good_is_reported(attempt):
    t = span(ZONE, "2024-06-14", 60, days=12)
    text = table("time,L1 kW,L2 kW", iso(t), cycle(t, 6, 3), [*KWH, *[""] * (len(t) - 72)])
    (warning,) = attempt(text)[1]
    assert '"L2 kW" has no value after 2024-06-16' in warning
    assert attempt(text, **settings_of(offers_in(warning)[0]))[1] == []


def test_ends_are_noticed_where_the_sites_days_are_written_in_utc(refusal):
    sample = portals.low_carbon_london()
    assert 'Set stamps = "end"' in refusal(sample.text, zone=sample.zone, timezone="UTC")


def test_a_quality_code_is_not_offered_as_a_temperature(refusal):
    assert offers_in(refusal(portals.eca_and_d().text, "weather")) == ['columns = { temp = "TG" }']


def zipped(*members):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, text in members:
            archive.writestr(name, text)
    return data.getvalue()


@pytest.mark.filterwarnings("ignore:Duplicate name")
@pytest.mark.parametrize(("name", "first"), [("a.csv", 0), ("Metalworks.csv", 24)])
def test_each_member_of_a_zip_counts_once(read, name, first):
    data = zipped(("a.csv", table("time,MW", WALL[:24], KWH[:24])), (name, table("time,MW", WALL[first:], KWH[first:])))
    np.testing.assert_allclose(read(data)["load_mw"], KWH)


def test_a_gzip_of_endless_empty_parts_is_refused(refusal):
    assert "more than 50,000 parts" in refusal(gzip.compress(b"") * 50_001)


def test_an_intervals_highest_and_lowest_power_are_no_tariffs(read, refusal):
    stamps, load_kw = times(), loads(144)
    assert "columns" in refusal(table("Time,Peak kW,Low kW", iso(stamps), load_kw + 90, load_kw - 70))
    text = table("Time,Peak kW,Low kW,Demand kW", iso(stamps), load_kw + 90, load_kw - 70, load_kw)
    assert_loads(read(text), stamps, load_kw / 1000)


def test_a_grids_current_and_net_demand_are_asked_about(read, refusal):
    stamps, load_mw = times(), loads(144)
    text = table("Time,Current demand (MW),Net demand (MW)", iso(stamps), load_mw, load_mw * 0.8)
    assert 'load = "Current demand (MW)"' in refusal(text)
    assert_loads(read(text, columns={"load": "Current demand (MW)"}), stamps, load_mw)
