"""What a library user's frames mean."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

import loadfc
from loadfc.data.from_frames import standardise
from loadfc.data.inputs import known_history

SITE = loadfc.Site(timezone="Europe/Berlin", country="DE", model="naive")


def load(first, last, freq="h", level=50.0):
    stamps = pd.date_range(first, last, freq=freq, tz=SITE.timezone, inclusive="left")
    return pd.DataFrame({"timestamp": stamps, "load": level + stamps.hour % 5 + stamps.minute / 100})


def history(rows, as_of):
    return known_history(loadfc.Inputs.from_frames(SITE, load=rows), as_of)


def test_a_row_is_not_seen_before_its_available_at():
    first = load("2024-05-01", "2024-05-10").assign(available_at=lambda rows: rows["timestamp"] + timedelta(days=2))
    revised = first.head(1).assign(load=52.5, available_at=SITE.instant("2024-05-09"))
    rows = pd.concat([revised, first])
    before, after = history(rows, "2024-05-08"), history(rows, "2024-05-09")
    assert (before.known_slots, before.load_mw[0, 0], after.load_mw[0, 0]) == (5 * 24 + 1, 50.0, 52.5)


@pytest.mark.parametrize(("freqs", "slots"), [(("h", "15min"), 96), (("15min", "h"), 24)])
def test_load_may_change_its_resolution(freqs, slots):
    rows = pd.concat([load("2024-05-01", "2024-05-21", freqs[0]), load("2024-05-21", "2024-05-31", freqs[1])])
    seen = history(rows, "2024-05-31 09:00")
    assert (seen.slot_count, bool(np.isfinite(seen.load_mw[:30]).all())) == (slots, True)


def test_infinity_is_read_as_missing_and_booleans_are_refused():
    rows = load("2024-05-01", "2024-05-03")
    assert len(standardise(rows.assign(load=rows["load"].mask(rows.index == 3, np.inf)), "load", SITE)) == 47
    with pytest.raises(loadfc.InputError, match="temp holds True or False"):
        standardise(rows.assign(temp=[True, *[12.0] * 47]), "weather", SITE)


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [
        ("2024-08-05", "2024-08-05", 24),
        (date(2024, 10, 26), date(2024, 10, 27), 49),  # the clocks go back
        ("2024-08-05 06:00", "2024-08-05 14:00", 8),
        ("2024-08-05", "2024-08-06T00:00", 24),
        ("2024-08-05T04:00Z", "2024-08-05", 18),
    ],
)
def test_an_events_end_is_exclusive_for_a_time_and_inclusive_for_a_date(start, end, hours):
    events = pd.DataFrame({"start": [start], "end": [end], "name": ["repair"]})
    assert standardise(events, "events", SITE)["duration_h"].tolist() == [hours]


def test_an_event_may_be_open_ended():
    events = pd.DataFrame({"start": ["2024-05-08"], "end": ["9999-12-31"], "name": ["new line"], "mw": [7.0]})
    inputs = loadfc.Inputs.from_frames(SITE, load=load("2024-05-01", "2024-05-08"), events=events)
    assert set(loadfc.forecast(inputs, "2024-05-07 09:00").rows["events_mw"]) == {7.0}


def test_an_event_that_ends_before_it_starts_is_refused():
    events = pd.DataFrame({"start": ["2024-08-05"], "end": ["2024-08-03"], "name": ["repair"]})
    with pytest.raises(loadfc.InputError, match="'repair' ends at 2024-08-03"):
        standardise(events, "events", SITE)


def test_a_reference_row_without_an_issue_counts_as_known_at_the_issue_time_on_the_day_before():
    rows = load("2024-03-31", "2024-04-02")
    rows["issued_at"] = ["2024-03-30 07:00", *[None] * (len(rows) - 1)]
    known = standardise(rows, "reference", SITE)["available_at"].dt.tz_convert(SITE.timezone)
    assert known.dt.strftime("%d %H").value_counts().to_dict() == {"30 07": 1, "30 09": 22, "31 09": 24}
