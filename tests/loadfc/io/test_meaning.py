"""Running totals, sums, units and zones: what a table means, beyond how it is spelt."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tests.loadfc.io.offers import offers_in, settings_of
from tests.loadfc.io.portals import cycle, lines, span, sunshine
from tests.loadfc.io.samples import AUTUMN, SPRING, ZONE, assert_loads, iso, read_path, table, times

EDGES = span(ZONE, "2024-06-14", 60, days=4)[:73]
T = EDGES[:-1]
WALL, UTC = T.tz_localize(None), T.tz_convert("UTC").tz_localize(None)
KWH, SUN, OTHER = cycle(T, 6, 3), sunshine(T, 2), cycle(T, 2, 1, seed=1)
TOTAL = np.round(np.append(0, KWH.cumsum()), 3)
BY_DAY = np.asarray((T.hour >= 7) & (T.hour < 22))
DAY, NIGHT = KWH * BY_DAY, KWH * ~BY_DAY


def assert_kwh(rows, kwh, stamps=T):
    assert list(rows["interval_start"]) == list(stamps)
    np.testing.assert_allclose(rows["load_mw"], kwh / 1000, atol=1e-9)


def by_rows(header, **parts):
    return lines(header, "{}", [f"{t},{name},{kwh[i]}" for i, t in enumerate(WALL) for name, kwh in parts.items()])


TOTALS = {
    "plain": 31_000 + TOTAL,
    "rolled over": (99_800 + TOTAL) % 100_000,
    "reset": np.where(np.arange(73) > 30, TOTAL - TOTAL[30], 5000 + TOTAL),
    "reset each day": TOTAL - TOTAL[np.maximum(np.arange(73) - 1, 0) // 24 * 24],
}


@pytest.mark.parametrize("name", TOTALS)
@pytest.mark.parametrize("order", [1, -1])
def test_a_running_total_is_detected_by_its_values(read, name, order):
    assert_kwh(read(table("time,kWh", iso(EDGES)[::order], TOTALS[name][::order])), KWH)


@pytest.mark.parametrize(
    ("fault", "lost"),
    [
        (lambda total: np.where(np.arange(73) == 30, 0, total), [29, 30]),
        (lambda total: np.where(np.arange(73) == 30, np.nan, total), [29, 30]),
        (lambda total: total - 9000 * (np.arange(73) > 30), [30]),
        (lambda total: total + 90_000 * (np.arange(73) > 30), [30]),
    ],
    ids=["dip", "blank", "lower meter", "higher meter"],
)
def test_what_a_running_total_hides_is_a_gap(read, fault, lost):
    assert_kwh(read(table("time,kWh", iso(EDGES), fault(31_000 + TOTAL))), np.delete(KWH, lost), T.delete(lost))


def test_a_running_total_goes_on_from_file_to_file(tmp_path):
    for first in range(0, 73, 24):
        own = slice(first, first + 24)
        (tmp_path / f"{first:02}.csv").write_text(table("time,kWh", iso(EDGES[own]), 500 + TOTAL[own]))
    assert_kwh(read_path(tmp_path, "*.csv"), KWH)


def test_an_irregular_running_total_is_interpolated(read):
    seconds = np.cumsum(np.random.default_rng(0).integers(200, 1500, 400)) - 1500
    text = table("time,Meter (kWh)", iso(T[0] + pd.to_timedelta(seconds, "s")), 900 + seconds / 1800)
    assert_kwh(read(text, interval="1h")[:72], 2)


def test_the_setting_overrules_the_values(read):
    assert_kwh(read(table("time,kWh", iso(EDGES[:4]), TOTAL[:4]), running_total=True), KWH[:3], T[:3])
    assert_kwh(read(table("time,kWh", iso(EDGES), TOTAL), running_total=False), TOTAL, EDGES)


SUMS = {
    "tariffs": (table("time,Peak kWh,Off-peak kWh", WALL, DAY, NIGHT), KWH),
    "tariffs left blank": (table("time,HT (kWh),NT (kWh)", WALL, *(np.where(x, x, "") for x in (DAY, NIGHT))), KWH),
    "phases": (table("time,L1 kW,L2 kW,L3 kW,L1 Voltage", WALL, KWH, OTHER, SUN, KWH + 230), KWH + OTHER + SUN),
    "tariffs by their values": (table("time,Consumption (kWh),Off peak (kWh)", WALL, DAY, NIGHT), KWH),
    "numbered tariffs": (
        table("time,Levering 1 kWh,Levering 2 kWh,Terug 1 kWh,Terug 2 kWh", WALL, DAY, NIGHT, SUN, SUN * 0),
        KWH - SUN,
    ),
    "phases by letter": (table("time,Phase A kW,Phase B kW,Phase C kW", WALL, KWH, OTHER, SUN), KWH + OTHER + SUN),
    "controlled load": (table("time,Consumption kWh,Controlled load kWh", WALL, KWH, OTHER), KWH + OTHER),
    "a retyped label": (by_rows("time,Type,kWh", Import=KWH, Export=SUN).replace("Import", "IMPORT", 1), KWH - SUN),
    "phases and total": (table("time,L1 kW,L2 kW,Site kW", WALL, KWH, OTHER, KWH + OTHER), KWH + OTHER),
    "places and total": (table("time,North kW,Both kW,South kW", WALL, KWH, KWH + OTHER, OTHER), KWH + OTHER),
    "import and export": (table("time,IMPORT (kWh),EXPORT (kWh)", WALL, KWH, SUN), KWH - SUN),
    "negative export": (table("time,Bezug kWh,Einspeisung kWh", WALL, KWH, -SUN), KWH - SUN),
    "OBIS": (table("time,1-1:1.29.0 kWh,1-1:2.29.0 kWh,1-1:3.29.0 kvarh", WALL, KWH, SUN, OTHER), KWH - SUN),
    "net column": (table("Unit: kWh\ntime,Consumption,Generation,Net", WALL, KWH, SUN, KWH - SUN), KWH - SUN),
    "a grid's exports": (table("time,Demand (kW),Exports (kW)", WALL, KWH, SUN), KWH),
    "energy and power": (table("time,kWh,W", WALL, KWH, KWH * 1000), KWH),
    "use and reading": (table("time,Reading kWh,Value kWh", WALL, TOTAL[1:], KWH), KWH),
    "rows of flows": (by_rows("time,Type,kWh", Consumption=KWH, Export=SUN, Reactive=OTHER), KWH - SUN),
    "rows of phases": (by_rows("time,Channel,kW", L1=KWH, L2=OTHER), KWH + OTHER),
    "rows with a total": (by_rows("time,Zone,kW", North=KWH, South=OTHER, System=KWH + OTHER), KWH + OTHER),
    "rows in turn": (table("time,Direction,kWh", WALL, np.where(BY_DAY, "Export", "Import"), KWH), NIGHT - DAY),
    "day rows of flows": (
        table(
            ",".join(["Date", "Flow", "Unit", *(f"{hour}:00" for hour in range(24))]),
            *(np.tile(T.date[::24], 2), np.repeat(["Import", "Export"], 3), ["kWh"] * 6),
            *np.append(KWH, SUN).reshape(6, 24).T,
        ),
        KWH - SUN,
    ),
}


@pytest.mark.parametrize("name", SUMS)
def test_load_that_is_a_sum_or_a_difference(read, name):
    text, kwh = SUMS[name]
    assert_kwh(read(text), kwh)


def test_settings_can_say_the_same(read):
    text = table("time,a,b,c", WALL, KWH, OTHER, SUN)
    for terms in (["a", "b", "-c"], [2, 3, -4]):
        assert_kwh(read(text, unit="kWh", columns={"load": terms}), KWH + OTHER - SUN)
    text = by_rows("time,meter,kWh", a=KWH, b=OTHER, c=SUN, d=KWH)
    assert_kwh(read(text, where={"meter": ["a", "b", "-c"]}), KWH + OTHER - SUN)


def test_a_missing_phase_is_a_gap_and_not_a_dip(read):
    text = table("time,L1 kW,L2 kW", WALL, KWH, [*OTHER[:-1], ""])
    assert_kwh(read(text), (KWH + OTHER)[:-1], T[:-1])


SAME = {
    "unit above": table(",kWh\ntime,Value", WALL, KWH),
    "unit in a label": table("time,Value,Type", WALL, KWH, ["Active energy (kWh)"] * 72),
    "unit under a key": table("Site,Unit,Step\nA,kWh,60\ntime,Value", WALL, KWH),
    "unit in a legend": table("# E = energy (in 0.1 kWh)\ntime,E", WALL, KWH * 10),
    "unit split": table("time,Import K Wh", WALL, KWH),
    "zone in a legend": table("time: Date and time (utc)\ntime,kWh", UTC, KWH),
    "unit run together": table("time,usageKwh", WALL, KWH),
    "minutes in the name": table("time,60 min kWh", WALL, KWH),
    "zone in a sentence": table("All times are in UTC\ntime,kWh", UTC, KWH),
    "zone in a column": table("time,Time zone,kWh", UTC, ["UTC"] * 72, KWH),
    "time of the export": table("Dates exported 2024-07-01 10:00 UTC\ntime,kWh", WALL, KWH),
    "standard time": table("Time (local standard time),kWh", UTC + timedelta(hours=1), KWH),
    "a second date": table("Date,Billing date,Time,kWh", T.date, ["2024-07-01 06:10"] * 72, T.time, KWH),
    "days, not months": table("time,kWh", WALL.strftime("%d/%m/%Y %H:%M"), KWH),
    "a summary below": table("time,kWh", WALL, KWH) + "\nBy day\nDate,Total kWh\n2024-06-14,144\n",
    "another table above": table("time,temp", WALL, OTHER) + "\nMeter\n" + table("time,kWh", WALL, KWH),
    "an export pasted twice": table("time,kWh", WALL[:30], KWH[:30]) + table("time,kWh", WALL, KWH),
    "hourly among quarters": lines("time,kWh", "{0},{1}\n{0:%F %H}:15,\n{0:%F %H}:30,-\n{0:%F %H}:45,", WALL, KWH),
}


@pytest.mark.parametrize("name", SAME)
def test_a_statement_is_found_wherever_it_is(read, name):
    assert_kwh(read(SAME[name]), KWH)


def test_whole_days_settle_the_order_of_day_and_month(read):
    stamps = span(ZONE, "2024-06-03", 60)
    for spelling in ("%d/%m/%Y %H:%M", "%m/%d/%Y %H:%M"):
        assert_kwh(read(table("time,kWh", stamps.strftime(spelling), KWH)), KWH, stamps)


@pytest.mark.parametrize("word", ["unavailable", "M", "k.A."])
def test_a_word_for_missing_is_a_gap(read, word):
    assert_kwh(read(table("time,kWh", WALL, [word, *KWH[1:]])), KWH[1:], T[1:])


@pytest.mark.parametrize(("series", "name", "column"), [("load", "load", "load_mw"), ("weather", "temp", "temp_c")])
def test_a_code_is_a_gap_only_where_the_file_declares_it(read, series, name, column):
    text = table(f"timestamp,{name}", WALL, [-999, *KWH[1:]])
    np.testing.assert_array_equal(read(text, series)[column], [-999, *KWH[1:]])
    np.testing.assert_array_equal(read(f"Missing values are -999\n{text}", series)[column].dropna(), KWH[1:])


@pytest.mark.parametrize("first_day", [SPRING, AUTUMN])
@pytest.mark.parametrize("minutes", [15, 60])
def test_the_moment_of_a_change_may_be_on_the_old_clock(read, first_day, minutes):
    stamps = times(first_day, minutes)
    second = timedelta(seconds=1)
    values = cycle(stamps, 6, 3)
    assert_loads(read(table("time,MW", (stamps - second).tz_localize(None) + second, values)), stamps, values, minutes)


@pytest.mark.parametrize("mark", ["02:00*", "2B:00", "02:00 DST"])
def test_a_marked_second_pass(read, mark):
    stamps = times(AUTUMN, 60)
    clocks, values = list(stamps.strftime("%H:%M")), cycle(stamps, 6, 3)
    clocks[27] = mark
    assert_loads(read(table("date,time,MW", stamps.date, clocks, values)), stamps, values, 60)


@pytest.mark.parametrize(("unit", "duplicates"), [("kWh", None), ("kWh", "mean"), ("kWh", "sum"), ("kW", None)])
def test_finer_readings_keep_their_mean_power_on_a_coarser_grid(read, unit, duplicates):
    values = KWH.repeat(4) / (4 if unit == "kWh" else 1)
    text = table(f"time,{unit}", iso(span(ZONE, "2024-06-14", 15)), values)
    assert_kwh(read(text, interval="1h", duplicates=duplicates), KWH)


def test_a_weather_column_that_is_not_needed_never_blocks_the_file(read):
    rows = read(table("time,temp,wind,RH 9am,humidity 1,humidity 2", WALL, KWH, ["breezy"] * 72, *[KWH] * 3), "weather")
    np.testing.assert_array_equal(rows["temp_c"], KWH)
    assert rows[["wind_m_s", "humidity_pct"]].isna().all(axis=None)


@pytest.mark.parametrize("unit", ["kW h", "kW-hr", "kWhr", "kW·h", "kW hours"])
def test_kilowatt_hours_written_apart_are_energy(read, unit):
    halves = span(ZONE, "2024-06-14", 30)
    rows = read(table(f"time,Energy ({unit})", iso(halves), KWH.repeat(2)))
    np.testing.assert_allclose(rows["load_mw"], KWH.repeat(2) / 500)


@pytest.mark.parametrize("names", ["Energy In (kWh),Energy Out (kWh)", "Consumption (kWh),Abgabe (kWh)"])
def test_columns_that_alternate_may_be_import_and_export(read, refusal, names):
    text = table(f"time,{names}", WALL, NIGHT, DAY)
    added, balance = map(settings_of, offers_in(refusal(text)))
    assert_kwh(read(text, **added), KWH)
    assert_kwh(read(text, **balance), NIGHT - DAY)
