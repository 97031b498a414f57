"""Tables with unusual widths, timestamps, units and encodings."""

from datetime import timedelta

import numpy as np
import pytest

from loadfc.io.options import ReadOptions
from tests.loadfc.io.offers import following_advice, offers_in, refused
from tests.loadfc.io.portals import cycle, span, sunshine
from tests.loadfc.io.samples import ZONE, assert_loads, read_rows, table, warning_codes

T = span(ZONE, "2024-01-15", 60)
WALL, HOUR = T.tz_localize(None), timedelta(hours=1)
MW, OTHER, SUN, TEMPS = cycle(T, 6, 3), cycle(T, 2, 1, seed=1), sunshine(T, 2), cycle(T, 3, 3, 1)


@pytest.mark.parametrize("first_line", ["HDR,15/01/2024,17/01/2024", "HDR,15/01/2024,,,", "HDR,USAGE"])
def test_records_may_be_wider_than_their_header_record(read, first_line):
    text = table(first_line, ["DET"] * 72, ["X"] * 72, WALL, ["RD"] * 72, MW) + "TRL,72\n"
    assert_loads(read(text, columns={"timestamp": 3, "load": 5}, unit="MW"), T, MW, 60)


def test_rows_without_a_header_are_chosen_by_a_column_s_number():
    text = table("HDR,15/01/2024", ["DET"] * 144, ["X"] * 72 + ["I"] * 72, [*WALL, *WALL], [*MW, *SUN])
    results = following_advice({"a": text}, columns={"load": 4}, unit="MW")
    assert_loads(results['where = { "2" = "X" }'], T, MW, 60)


def test_unnamed_last_cells_need_a_setting_that_is_not_offered_for_split_numbers():
    assert_loads(following_advice({"a": table("time,MW", WALL, MW, ["ok"] * 72)})["uneven_rows = true"], T, MW, 60)
    assert offers_in(refused({"a": table("time,MW", WALL, [f"{mw:.2f}".replace(".", ",") for mw in MW])})) == []


def day_rows(**blocks):
    names = [name.format(hour + 1) for name in blocks for hour in range(24)]
    return table(
        f"date,{','.join(names)}", WALL.date[::24], *np.hstack([each.reshape(3, 24) for each in blocks.values()]).T
    )


@pytest.mark.parametrize(
    ("blocks", "expected"),
    [
        ({"MWh_{}": MW, "MVArh_{}": OTHER}, MW),
        ({"MVArh {:02}:00": OTHER, "MWh {:02}:00": MW}, MW),
        ({"MWh {}": MW, "Flag {}": np.ones(72)}, MW),
        ({"Import MWh {}": MW, "Export MWh {}": SUN, "Reactive {}": OTHER}, MW - SUN),
    ],
)
def test_a_day_s_row_may_have_several_blocks_of_slots(read, blocks, expected):
    assert_loads(read(day_rows(**blocks)), T, expected, 60)


def test_blocks_of_slots_are_chosen_by_their_first_column():
    results = following_advice({"a": day_rows(**{"Hall MWh {}": MW, "Shop MWh {}": OTHER})})
    for rows, expected in zip(results.values(), (MW, OTHER, MW + OTHER), strict=True):
        assert_loads(rows, T, expected, 60)


def test_numbered_meters_are_not_slots():
    text = table(f"time,{','.join(f'M{n} MW' for n in range(1, 25))}", WALL, *(MW + n for n in range(24)))
    assert_loads(following_advice({"a": text})['columns = { load = "M2 MW" }'], T, MW + 1, 60)


@pytest.mark.parametrize(
    "stamps",
    [
        [f'="{time}"' for time in WALL],
        [f'"=""{time}"""' for time in WALL],
        [f"{time:%m/%d/%Y} {time.hour % 12 or 12} {'ap'[time.hour > 11]}.m. CET" for time in WALL],
    ],
)
def test_formulas_and_dotted_halves_of_the_day_need_no_setting(read, stamps):
    assert_loads(read(table("time,MW", stamps, MW)), T, MW, 60)


@pytest.mark.parametrize("pattern", ["%H:%M %d.%m.%Y", "%d%m%Y %H%M", "%Y-%m-%d-%H", "%Y_%m_%d_%H", "%d%b%Y:%H:%M:%S"])
def test_an_offered_date_format_works(pattern):
    results = following_advice({"a": table("time,MW", WALL.strftime(pattern), MW)})
    assert_loads(results[f'date_format = "{pattern}"'], T, MW, 60)


@pytest.mark.parametrize("pattern", ["day %j of %Y at %I %p", "%y%m%d%H", "%H%M %z %d %B %Y", "%H:%M %Z %Y/%d/%m"])
def test_date_format_describes_any_notation(read, pattern):
    assert_loads(read(table("time,MW", T.strftime(pattern), MW), date_format=pattern), T, MW, 60)


def test_date_format_leaves_the_time_column_and_24_00_to_the_reader(read):
    assert_loads(
        read(table("date,hour,MW", WALL.strftime("%d%m%y"), WALL.hour + 1, MW), date_format="%d%m%y"), T, MW, 60
    )
    stamps = [f"{time.hour + 1:02}:00 {time:%d.%m.%Y}" for time in WALL]
    assert_loads(read(table("time,MW", stamps, MW), date_format="%H:%M %d.%m.%Y"), T, MW, 60)


def test_a_date_format_that_does_not_fit_is_refused(refusal):
    assert "No column has dates like" in refusal(table("time,MW", WALL, MW), date_format="%d.%m.%Y")
    for pattern in ("%H:%M", "%d.%m.", "dd/mm/yyyy", "%Y%Y", "%Y-%m-%d %Q"):
        with pytest.raises(ValueError, match="a year, a month and a day"):
            ReadOptions(date_format=pattern)


@pytest.mark.parametrize(("encoding", "name"), [("cp949", "수요"), ("cp1251", "Нагрузка"), ("cp1250", "Zużycie")])
def test_a_wrong_encoding_is_advised_as_such(encoding, name):
    files = {"a": table(f"time,x,{name}", WALL, OTHER, MW).encode(encoding)}
    results = following_advice(files, columns={"load": name}, unit="MW")
    assert_loads(results[f'encoding = "{encoding}"'], T, MW, 60)


@pytest.mark.parametrize(("separator", "settings"), [("~", {}), (";", {"separator": ","}), ("^", {})])
def test_a_wrong_separator_is_advised_as_such(separator, settings):
    files = {"a": table(f"time{separator}MW", WALL, MW, separator=separator)}
    assert_loads(following_advice(files, **settings)[f'separator = "{separator}"'], T, MW, 60)


@pytest.mark.parametrize("late", [timedelta(minutes=9), timedelta(minutes=29), timedelta(minutes=14, seconds=59)])
def test_only_an_interval_s_last_minute_marks_its_end(attempt, late):
    rows, (warning,) = attempt(table("time,MW", WALL + late, MW))
    assert list(rows["interval_start"].dt.floor("h")) == list(T)
    assert late.seconds % 60 or f"{WALL[0] + late:%F %H:%M} is the first" in warning
    assert_loads(read_rows({"a": table("time,MW", WALL + late, MW)}, interval="1h"), T, MW, 60)


def with_register(stamps, readings):
    return {"a": table("time,Register MWh,Usage MWh", stamps, readings.round(3), MW[: len(stamps)])}


def test_values_that_are_a_register_s_rise_are_stamped_at_their_ends():
    assert_loads(read_rows(with_register(WALL[:60] + HOUR, 500 + MW[:60].cumsum())), T[:60], MW[:60], 60)
    assert warning_codes(with_register(WALL + 5 * HOUR, 500 + MW.cumsum())) == ["interval_ends_unclear"]


def test_a_running_sum_from_midnight_does_not_move_the_timestamps():
    assert_loads(read_rows(with_register(WALL, MW.cumsum())), T, MW, 60)


def test_an_empty_first_row_does_not_hide_that_timestamps_are_ends():
    files = {"a": table("time,MW", [WALL[0], *(WALL + HOUR)], ["", *MW])}
    assert_loads(following_advice(files)['stamps = "end"'], T, MW, 60)


@pytest.mark.parametrize("midnight", ["24:00", "00:00"])
def test_weather_whose_days_close_at_midnight_is_stamped_at_its_ends(read, midnight):
    clocks = [*(f"{hour:02}:00" for hour in range(1, 24)), midnight] * 3
    assert list(read(table("date,time,temp", WALL.date, clocks, TEMPS), "weather")["valid_at"]) == list(T)


def test_weather_from_one_o_clock_to_midnight_needs_stamps():
    results = following_advice({"a": table("time,temp", WALL + HOUR, TEMPS)}, "weather")
    assert [rows["valid_at"][0] for rows in results.values()] == [T[0], T[1]]
    assert read_rows({"a": table("timestamp,temp", WALL + HOUR, TEMPS)}, "weather")["valid_at"][0] == T[1]


@pytest.mark.parametrize(
    ("header", "per_m_s"),
    [("TemperatureF,Wind SpeedKm/h", 3.6), ("tempf,windspeedmph", 1 / 0.44704), ("TempF,WindSpeedKPH", 3.6)],
)
def test_a_unit_may_be_joined_to_its_name(read, header, per_m_s):
    rows = read(table(f"time,{header}", WALL, TEMPS * 1.8 + 32, OTHER * per_m_s), "weather")
    np.testing.assert_allclose(rows[["temp_c", "wind_m_s"]].T, [TEMPS, OTHER], atol=1e-9)


def test_a_column_that_repeats_another_with_a_joined_unit_is_not_preferred(read):
    assert list(read(table("time,tempk,temp", WALL, TEMPS + 273, TEMPS), "weather")["temp_c"]) == list(TEMPS)


def test_three_hourly_weather_stays_at_its_timestamps(read):
    clocks = [f"{hour:02}:00" for hour in range(3, 25, 3)] * 3
    rows = read(table("date,time,temp", WALL.date[::3], clocks, TEMPS[::3]), "weather")
    assert list(rows["valid_at"]) == list(T[::3] + 3 * HOUR)


@pytest.mark.parametrize("pattern", ["%Y-%m-%dT%H:%M:%SZ", "%H:%M UTC %d.%m.%Y", "%H:%M+00:00 %d.%m.%Y"])
def test_a_zone_that_a_date_format_spells_out_is_kept(read, pattern):
    assert_loads(read(table("time,MW", T.tz_convert("UTC").strftime(pattern), MW), date_format=pattern), T, MW, 60)


def test_a_date_format_with_a_12_hour_clock_needs_the_half_of_the_day():
    with pytest.raises(ValueError, match="AM or PM"):
        ReadOptions(date_format="%d.%m.%Y %I:%M")
