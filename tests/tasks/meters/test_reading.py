"""However a table of meters is laid out or saved, it gives the same readings."""

import zipfile

import pandas as pd
import pytest

from tests.tasks.meters.supplier import DEFAULTS, FILE, ODD_NAMES, ZONE, as_list, readings

ROWS = readings(ODD_NAMES, "2024-10-26", days=2)  # the clocks go back on the second day


def naive(rows):
    return rows.assign(timestamp=rows["timestamp"].dt.tz_localize(None))


def by_time(rows):
    return rows.sort_values("timestamp", kind="stable")


def wide(rows):
    return rows.pivot(index="timestamp", columns="meter", values="load").reset_index()


def zipped(rows, path):
    with zipfile.ZipFile(path, "w") as archive:
        for day, own in rows.groupby(rows["timestamp"].dt.day):
            archive.writestr(f"{day}.csv", own.to_csv(index=False))


def with_date_and_time(rows):
    times = rows["timestamp"].dt
    return rows.assign(date=times.strftime("%d/%m/%Y"), time=times.strftime("%H:%M")).drop(columns="timestamp")


def with_closing_midnights(rows):
    starts = naive(rows)["timestamp"]
    return rows.assign(timestamp=starts.dt.strftime("%Y-%m-%d ") + (starts + pd.Timedelta("1h")).dt.strftime("%H:%M"))


GERMAN = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M", "encoding": "cp1252", "lineterminator": "\r\n"}
FORMS = {
    "long": lambda path: ROWS.to_csv(path, index=False),
    "shuffled": lambda path: ROWS.sample(frac=1, random_state=0).to_csv(path, index=False),
    "local times in time order": lambda path: naive(by_time(ROWS)).to_csv(path, index=False),
    "German": lambda path: naive(ROWS).to_csv(path, index=False, **GERMAN),
    "UTF-16": lambda path: ROWS.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "date and time": lambda path: with_date_and_time(ROWS).to_csv(path, index=False),
    "ends, with 00:00 closing each day": lambda path: with_closing_midnights(ROWS).to_csv(path, index=False),
    "gzip": lambda path: ROWS.to_csv(path, index=False, compression="gzip"),
    "zip": lambda path: zipped(ROWS, path),
    "wide": lambda path: naive(wide(ROWS)).to_csv(path, index=False),
    "Parquet": lambda path: by_time(ROWS).to_parquet(path, index=False),
    "Parquet in local time": lambda path: naive(ROWS).astype({"meter": "category"}).to_parquet(path),
    "wide Parquet": lambda path: wide(ROWS).set_index("timestamp").to_parquet(path),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_readings_and_names(supplier, small_pieces, form):
    FORMS[form](supplier.folder / "meters.csv")
    outcome = supplier.read()
    assert (outcome.error, outcome.faults) == (None, {})
    assert as_list(supplier.stored()) == as_list(ROWS)


def test_a_workbook_and_the_reader_s_options(supplier):
    rows = readings(step="15min", days=1)
    table = naive(rows).assign(channel="in", timestamp=lambda rows: rows["timestamp"] + pd.Timedelta("15min"))
    table = pd.concat([table, table.assign(channel="out", load=0)])
    table.set_axis(["Kunde", "bis", "Menge", "channel"], axis=1).to_excel(supplier.folder / "m.xlsx", index=False)
    options = 'columns = { meter = "Kunde", load = "Menge" }\nwhere = { channel = "in" }'
    supplier.configure(FILE.replace("meters.csv", "m.xlsx") + options)
    assert supplier.read().error is None
    assert as_list(supplier.stored()) == as_list(rows)


def test_each_meter_has_its_own_interval_even_when_few_rows_are_new(supplier):
    rows = pd.concat([readings(["hourly"]), readings(["quarterly"], step="15min")], ignore_index=True)
    supplier.write(rows)
    supplier.read()
    revised = rows[rows["timestamp"].dt.minute == 0].groupby("meter").tail(3).assign(load=5.0)
    supplier.write(revised)
    assert supplier.read().rows_added == 6
    stored = supplier.stored().groupby("meter")
    assert stored["interval_minutes"].unique().map(list).to_dict() == {"hourly": [60], "quarterly": [15]}
    assert stored["load_mw"].min().to_dict() == pytest.approx({"hourly": 0.005, "quarterly": 0.02})


@pytest.mark.parametrize(
    ("lines", "words", "kept"),
    [
        (["bad,2024-03-04 00:00,broken"], '"broken" is not a number', 72),
        (["bad,yesterday,1", "bad,,1"], "line 219", 72),
        (["bad,2024-03-04 00:00,1,500"], "more cells", 72),
        (["bad,2024-03-01 05:00,1"], "two values for 2024-03-01 05:00", 71),
        (["bad,2024-03-01 05:07,1"], "out of step", 0),
        (["bad,2024-03-31 02:00,1", "bad,2024-03-31 03:00,1"], "does not exist", 0),
        ([f"bad,day {number},1" for number in range(300)], "not a date", 0),
    ],
)
def test_a_bad_meter_costs_only_itself(supplier, lines, words, kept):
    rows = readings(["a", "bad", "c"])
    (supplier.folder / "meters.csv").write_text(
        naive(rows).to_csv(index=False) + "\n".join([*lines, "c,2024-03-04 00:00,\n"])
    )
    outcome = supplier.read()
    assert (outcome.error, list(outcome.faults)) == (None, ["bad"])
    assert words in outcome.faults["bad"] and "meters.csv" in outcome.faults["bad"]
    stored = supplier.stored()
    assert as_list(stored[stored["meter"] != "bad"]) == as_list(rows[rows["meter"] != "bad"])
    assert (stored["meter"] == "bad").sum() == kept

    supplier.write(rows)
    assert supplier.read().faults == {}
    assert as_list(supplier.stored()) == as_list(rows)


def test_a_bad_column_and_a_bad_name_cost_only_themselves(supplier):
    supplier.write(wide(readings()).assign(dead="no signal here", Total=300, **{"x" * 101: 1}))
    assert sorted(supplier.read().faults) == ["Total", "dead", "x" * 100]
    assert as_list(supplier.stored()) == as_list(readings())


@pytest.mark.parametrize(
    ("rows", "keys", "words"),
    [
        (readings().rename(columns={"meter": "customer"}), FILE, 'columns = { meter = "customer" }'),
        (readings().rename(columns={"load": "usage"}), FILE.replace('unit = "kWh"', ""), "has no unit"),
        (readings(), f'{FILE}estimated = ["E"]', "`quality`"),
        (readings()[:0], FILE, "no rows"),
        (readings(step="D", days=9), FILE, "No meter can be read"),
    ],
)
def test_a_fault_of_the_whole_source_names_the_remedy_and_stores_nothing(supplier, rows, keys, words):
    supplier.configure(keys).write(rows)
    assert words in str(supplier.read().error)
    assert supplier.stored().empty


def test_local_times_are_not_guessed_for_sites_in_several_zones(supplier):
    supplier.configure(more='[sites.a]\ntimezone = "Europe/London"').write(naive(readings()))
    assert "Set `timezone`" in str(supplier.read().error)
    supplier.configure(f'{FILE}timezone = "{ZONE}"', '[sites.a]\ntimezone = "Europe/London"', DEFAULTS).read()
    assert as_list(supplier.stored()) == as_list(readings())


def test_a_file_that_is_cut_off_stores_nothing(supplier, small_pieces):
    path = supplier.folder / "meters.csv"
    readings(days=30).to_csv(path, index=False, compression="gzip")
    path.write_bytes(path.read_bytes()[:-200])
    assert "damaged or still being written" in str(supplier.read().error)
    assert not list(supplier.root.glob("data/meter_loads/+meters/*"))


@pytest.mark.parametrize(
    ("limit", "what"),
    [("loadfc.io.series.meter_rows.MAX_METERS", "meters"), ("tasks.settings.meters.MAX_SITES", "sites")],
)
def test_too_many_meters_are_refused_without_reading_on(supplier, small_pieces, monkeypatch, limit, what):
    monkeypatch.setattr(limit, 3)
    text = by_time(readings("abcd", days=9)).to_csv(index=False)
    (supplier.folder / "meters.csv").write_text(text + "\0 reading this far would give another error")
    assert f"more than 3 {what}, which is the limit" in str(supplier.read().error)
