"""Files of the metering standards that correct or complete one another, and their optional parts."""

import re
from datetime import timedelta

import numpy as np
import pytest

from tests.loadfc.io.offers import following_advice, refused
from tests.loadfc.io.samples import assert_loads, read_rows, warning_codes
from tests.loadfc.io.standards import DRAWN_KWH, GIVEN_KWH, NET_MW, STARTS, green_button, mscons, nem12, nem12_channel

FIRST, SECOND = slice(48), slice(48, None)


def day(suffix, values, half, **fields):
    return nem12_channel(suffix, values[half], starts=STARTS[half], **fields)


@pytest.mark.parametrize("duplicates", [None, "first", "last", "sum"])
@pytest.mark.parametrize("name", ["a", "z"])
def test_the_newest_version_of_a_channel_s_day_counts(name, duplicates):
    files = {
        "m": nem12(nem12_channel("B1", GIVEN_KWH), day("E1", DRAWN_KWH, FIRST), day("E1", DRAWN_KWH / 2, SECOND)),
        name: nem12(day("E1", DRAWN_KWH, SECOND, updated="20240120000000")),
    }
    assert_loads(read_rows(dict(sorted(files.items())), duplicates=duplicates), STARTS, NET_MW)
    assert warning_codes(files, duplicates=duplicates) == []


def test_a_day_sent_again_may_have_another_resolution():
    quarters = f"200,NMI1,E1,E1,E1,N1,S,kWh,15,\n300,20240115,{'9,' * 96}A,,,20240116000000,\n"
    assert_loads(read_rows({"a": nem12(quarters), "b": nem12()}), STARTS, NET_MW)


def test_versions_that_cannot_be_told_apart_are_chosen_and_never_added():
    results = following_advice({"a": nem12(nem12_channel("E1", DRAWN_KWH / 2)), "b": nem12()})
    assert list(results) == ['duplicates = "last"', 'duplicates = "first"']
    assert_loads(results['duplicates = "last"'], STARTS, NET_MW)


def test_a_later_mscons_message_corrects_an_earlier_one():
    def message(values, sent):
        return mscons(channels=[("1.29.0", values)]).replace("LOC", f"DTM+137:{sent}?+00:303'LOC")

    files = {"a": message(DRAWN_KWH, "202401190900"), "b": message(DRAWN_KWH / 2, "202401180900")}
    assert_loads(read_rows(files), STARTS, DRAWN_KWH / 500)


@pytest.mark.parametrize("in_one_file", [True, False])
@pytest.mark.parametrize(("old", "new"), [("E1", "E2"), ("E1", "B2E2"), ("E1", "E1E2"), ("E1E2B1", "E1")])
def test_no_reading_is_lost_when_the_channels_change(old, new, in_one_file):
    texts, expected = [], []
    for configuration, half in ((old, FIRST), (new, SECOND)):
        own = {suffix: DRAWN_KWH if "E" in suffix else GIVEN_KWH for suffix in re.findall("..", configuration)}
        texts.append("".join(day(*item, half, configuration=configuration) for item in own.items()))
        expected += list((configuration.count("E") * DRAWN_KWH - ("B" in configuration) * GIVEN_KWH)[half] / 500)
    files = {"a": nem12(*texts)} if in_one_file else {"a": nem12(texts[0]), "b": nem12(texts[1])}
    assert_loads(read_rows(files), STARTS, expected)
    assert warning_codes(files) == []


@pytest.mark.parametrize(("late", "other"), [("E1", "B1"), ("B1", "E1"), ("E2", "E1")])
def test_a_configured_channel_that_is_late_leaves_a_gap(late, other):
    values = {"E1": DRAWN_KWH, "E2": DRAWN_KWH / 3, "B1": GIVEN_KWH}
    channels = day(late, values[late], FIRST), nem12_channel(other, values[other])
    files = {name: nem12(text.replace("E1B1Q1", "E1E2B1")) for name, text in zip("ab", channels, strict=True)}
    assert list(read_rows(files)["interval_start"]) == list(STARTS[FIRST])
    assert warning_codes(files) == ["load_part_late"]


CHANNEL_FILES = {
    "MSCONS": [mscons(channels=[channel]) for channel in (("2.29.0", GIVEN_KWH), ("1.29.0", DRAWN_KWH))],
    "NEM12": [nem12(nem12_channel(*channel)) for channel in (("B1", GIVEN_KWH), ("E1", DRAWN_KWH))],
    "Green Button": [
        green_button(channels=[(kwh * 1e3, way, 72, 0, 1)]) for kwh, way in ((GIVEN_KWH, 19), (DRAWN_KWH, 1))
    ],
}


@pytest.mark.parametrize("standard", CHANNEL_FILES)
def test_each_channel_may_come_in_its_own_file(standard):
    assert_loads(read_rows(dict(zip("ab", CHANNEL_FILES[standard], strict=True))), STARTS, NET_MW)


def test_a_net_channel_is_not_added_to_another_file_s_import():
    net = green_button(channels=[((DRAWN_KWH - GIVEN_KWH) * 1e3, 4, 72, 0, 1)])
    message = refused({"a": net, "b": CHANNEL_FILES["Green Button"][1]})
    assert "two values" in message
    assert "sum" not in message


def test_each_meter_may_come_in_its_own_file():
    files = {name: nem12(nem12_channel("E1", DRAWN_KWH**power, name)) for power, name in enumerate(("N1", "N2"), 1)}
    total = following_advice(files)['where = { meter = ["N1", "N2"] }']
    assert_loads(total, STARTS, (DRAWN_KWH + DRAWN_KWH**2) / 500)


def test_a_missing_mscons_quantity_is_a_gap(read):
    assert_loads(read(mscons().replace("QTY+220", "QTY+Z30", 1)), STARTS[1:], NET_MW[1:])


@pytest.mark.parametrize("opening", ["\n", "\n" * 6, ",,,\n"])
def test_nem12_may_start_with_blank_lines(read, opening):
    assert_loads(read(opening + nem12()), STARTS, NET_MW)
    assert_loads(read(opening + nem12().partition("\n")[2]), STARTS, NET_MW)


def test_timezone_overrides_nem12_s_market_time(read):
    assert_loads(read(nem12(), timezone="Australia/Perth"), STARTS + timedelta(hours=2), NET_MW)


def test_green_button_readings_without_a_period_follow_their_block_s_start(read, refusal):
    text = re.sub("<e:timePeriod>.*?</e:timePeriod>", "", green_button())
    assert "Neither this reading nor its block has a start" in refusal(text)
    interval = f"<e:interval><e:duration>172800</e:duration><e:start>{STARTS[0].timestamp():.0f}</e:start></e:interval>"
    text = text.replace("<e:IntervalBlock>", f"<e:IntervalBlock>{interval}")
    assert_loads(read(text.replace("<e:uom>", "<e:intervalLength>1800</e:intervalLength><e:uom>")), STARTS, NET_MW)


def test_green_button_forecasts_are_not_readings(read):
    qualities = "".join(f"<e:ReadingQuality><e:quality>{code}</e:quality></e:ReadingQuality>" for code in (12, 17))
    text = green_button().replace("<e:timePeriod>", f"{qualities}<e:timePeriod>", 1)
    assert_loads(read(text), STARTS[1:], NET_MW[1:])
    text = green_button(channels=[(DRAWN_KWH * 1e3, 1, 72, 0, 1), (np.ones(96), 1, 72, 0, 1)])
    text = text.replace("<e:uom>", "<e:defaultQuality>12</e:defaultQuality><e:uom>", 1)
    assert_loads(read(text), STARTS, DRAWN_KWH / 500)


def test_the_files_of_two_meters_are_not_added_because_their_channels_differ():
    files = {f"N{n}": nem12(nem12_channel(f"E{n}", DRAWN_KWH * n, f"N{n}", configuration=f"E{n}")) for n in (1, 2)}
    for rows, multiple in zip(following_advice(files).values(), (1, 2, 3), strict=True):
        assert_loads(rows, STARTS, multiple * DRAWN_KWH / 500)


def test_a_zone_with_daylight_saving_time_is_doubted_for_nem12():
    assert warning_codes({"a": nem12()}, timezone="Australia/Sydney") == ["timezone_overrides_format"]
    assert warning_codes({"a": nem12()}, timezone="Australia/Brisbane") == []
