"""Sums of meters, areas, tables and vendors count nothing twice, and nothing that is missing as zero."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

from tests.loadfc.io.offers import following_advice, offers_in, refused
from tests.loadfc.io.portals import cycle, span, sunshine
from tests.loadfc.io.samples import ZONE, assert_loads, iso, read_rows, table, warning_codes
from tests.loadfc.io.test_forms import workbook

T = span(ZONE, "2024-06-03", 60, days=20)
A, B, C, D = (cycle(T, 6 + seed, 3, seed=seed) for seed in range(4))
SUN = sunshine(T, 9)
ALL = slice(None)


def labelled(column, **series):
    """A table with a row for each time and label. Rows whose value is NaN are left out."""
    rows = pd.DataFrame(series, iso(T)).stack().dropna().round(3)
    return table(f"time,{column},MW", *zip(*rows.index, strict=True), rows)


def without(values, rows):
    values = values.copy()
    values[rows] = np.nan
    return values


def plain(values, name="MW", rows=ALL):
    return table(f"time,{name}", iso(T[rows]), values[rows])


def assert_sum(rows, values):
    assert list(rows["interval_start"]) == list(T[~np.isnan(values)])
    np.testing.assert_allclose(rows["load_mw"], values[~np.isnan(values)], atol=1e-9)


SUMS = {
    "rows, by duplicates": lambda b: ({"a": labelled("meter", A=A, B=b)}, {"duplicates": "sum"}),
    "rows, by where": lambda b: ({"a": labelled("meter", A=A, B=b)}, {"where": {"meter": ["A", "B"]}}),
    "blank cells": lambda b: ({"a": table("time,MW", iso(T) * 2, [*A, *b])}, {"duplicates": "sum"}),
    "files": lambda b: ({"a": plain(A), "b": plain(b, rows=~np.isnan(b))}, {"duplicates": "sum"}),
    "files, by where": lambda b: (
        {"a": labelled("meter", A=A), "b": labelled("meter", B=b)},
        {"where": {"meter": ["A", "B"]}},
    ),
}


@pytest.mark.parametrize("name", SUMS)
@pytest.mark.parametrize(
    ("rows", "codes"),
    [
        (slice(-72, None), ["load_part_late"]),
        (slice(-2, None), []),
        (slice(100, 350), []),
        (slice(3), []),
        (slice(0), []),
    ],
)
def test_a_meter_that_is_late_does_not_count_as_zero(name, rows, codes):
    files, settings = SUMS[name](without(B, rows))
    assert_sum(read_rows(files, **settings), A + without(B, rows))
    assert warning_codes(files, **settings) == codes


@pytest.mark.parametrize("name", SUMS)
def test_a_meter_may_join_and_one_that_stays_away_is_reported(name):
    files, settings = SUMS[name](joined := without(B, slice(240)))
    assert_sum(read_rows(files, **settings), A + np.nan_to_num(joined))
    assert warning_codes(files, **settings) == []
    files, settings = SUMS[name](without(B, slice(240, None)))
    assert read_rows(files, **settings)["load_mw"].iloc[-1] == A[-1]
    assert warning_codes(files, **settings) == ["load_part_ended"]


@pytest.mark.parametrize("name", SUMS)
def test_a_meter_that_is_always_late_needs_only_a_longer_delay(name):
    files, settings = SUMS[name](without(B, slice(-48, None)))
    assert warning_codes(files, delay="2d", **settings) == []


def test_rows_that_come_and_go_are_summed_as_they_are():
    by_day = np.where(SUN > 0, B, np.nan)
    assert_sum(read_rows({"a": labelled("charger", A=A, B=by_day)}, duplicates="sum"), A + np.nan_to_num(by_day))


def test_a_meter_that_replaces_another_leaves_no_gap():
    files = {"a": labelled("meter", old=without(A, slice(100, None)), new=without(A, slice(100)), other=B)}
    where = {"meter": ["old", "new", "other"]}
    assert_sum(read_rows(files, where=where), A + B)
    assert warning_codes(files, where=where) == []
    assert 'No row has "typo"' in refused(files, where={"meter": ["old", "typo"]})


@pytest.mark.parametrize("duplicates", ["first", "last", "mean", "sum"])
def test_duplicates_does_not_merge_import_with_export(duplicates):
    assert_sum(read_rows({"a": labelled("flow", Import=A, Export=SUN)}, duplicates=duplicates), A - SUN)


@pytest.mark.parametrize("column", ["area", "meter"])
def test_a_total_is_not_added_to_its_parts(column):
    files = {"a": labelled(column, K=A + B, L=A, M=B, N=C)}
    results = following_advice(files)
    assert_sum(results[f'where = {{ {column} = "K" }}'], A + B)
    assert max(rows["load_mw"].sum() for rows in results.values()) < (A + B + C).sum() + 1
    assert warning_codes(files, where={column: ["K", "L", "M"]}) == ["load_counted_twice"]


def test_separate_loads_are_not_taken_for_a_total():
    for series in ({"K": A, "L": B, "M": C, "N": D}, {"K": A, "L": 2 * A, "M": 3 * A}):
        assert warning_codes({"a": labelled("area", **series)}, where={"area": list(series)}) == []


def test_gross_and_netted_flows_are_not_offered_as_one_sum():
    header = "time,Import gross MW,Export gross MW,Import hourly MW,Export hourly MW"
    text = table(header, iso(T), A, SUN, (A - SUN).clip(min=0).round(3), (SUN - A).clip(min=0).round(3))
    sums = [rows for offer, rows in following_advice({"a": text}).items() if "[" in offer]
    assert sums
    for rows in sums:
        np.testing.assert_allclose(rows["load_mw"], A - SUN, atol=1e-9)


@pytest.mark.parametrize(
    "files",
    [
        {"a": plain(A), "b": plain(np.where(np.arange(480) < 470, A, B))},
        {"a": plain(A), "b": plain(B, rows=slice(5))},
        {"a": plain(A), "b": plain(B), "c": plain((A + B).round(3))},
    ],
    ids=["exported again", "corrections", "a total"],
)
def test_files_that_repeat_a_load_are_not_offered_as_a_sum(files):
    assert offers_in(refused(files)) == ['duplicates = "last"', 'duplicates = "first"']


def test_files_of_separate_meters_are_offered_as_a_sum():
    assert_sum(following_advice({"a": plain(A), "b": plain(B)})['duplicates = "sum"'], A + B)


def test_a_file_of_exports_is_offered_for_subtraction():
    results = following_advice({"a": labelled("flow", Import=A), "b": labelled("flow", Export=SUN)})
    assert_sum(results['where = { flow = ["Import", "-Export"] }'], A - SUN)


def test_many_meters_are_chosen_by_their_name():
    values = np.random.default_rng(0).integers(1, 9, (99, 24))
    text = table("time,value,meter", iso(T[:24]) * 99, values.ravel(), np.repeat([f"m{n}" for n in range(99)], 24))
    results = following_advice({"a": text}, unit="MW")
    assert all(offer.startswith("where = { meter") for offer in list(results)[:-1])
    assert_loads(results['duplicates = "sum"'], T[:24], values.sum(axis=0), 60)


def daily_tables(drawn, given):
    days = [slice(24 * day, 24 * day + 24) for day in range(3)]
    return "".join(f"{plain(A * 1000, drawn, day)}\n{plain(SUN * 1000, given, day)}\n" for day in days)


def sheet(values, name="kW", rows=slice(72)):
    return [("time", name), *zip(iso(T[rows]), values[rows] * 1000, strict=True)]


def assert_net(rows):
    assert list(rows["interval_start"]) == list(T[:72])
    np.testing.assert_allclose(rows["load_mw"], (A - SUN)[:72], atol=1e-9)


def test_a_table_of_exports_is_subtracted(read):
    text = daily_tables("Import kW", "Export kW")
    assert_net(read(text))
    assert_net(read(workbook(In=sheet(A, "Import kW"), Out=sheet(SUN, "Export kW"))))
    assert_loads(read(text, table=1), T[:72], A[:72], 60)
    assert warning_codes({"a": text}, established=True) == ["inferred_load_tables"]
    assert warning_codes({"a": text}, established=True, table=[1, -2]) == []


def test_tables_and_sheets_are_netted_by_a_setting():
    assert_net(following_advice({"a": daily_tables("kW", "kW")})["table = [1, -2]"])
    results = following_advice({"a": workbook(Import=sheet(A), Export=sheet(SUN))})
    assert_net(results['sheet = ["Import", "-Export"]'])


def test_successive_sheets_are_combined_unless_they_overlap():
    def book(overlap):
        return {"a": workbook(**{f"D{n}": sheet(A, rows=slice(24 * n, 24 * n + 24 + overlap)) for n in range(3)})}

    assert_loads(following_advice(book(0))['sheet = ["D0", "D1", "D2"]'], T[:72], A[:72], 60)
    assert "[" not in refused(book(1))
    assert "load_counted_twice" in warning_codes(book(1), sheet=["D0", "D1", "D2"])


def forecasts(hour, temp, days=range(3), vendor=""):
    """A daily issue of the next day's maximum, which rises by a degree a day."""
    issues = [T[0] + timedelta(days=day, hours=hour) for day in days]
    rows = (
        f"{at.isoformat()},{at + timedelta(days=1):%F},{temp + day},{vendor}\n"
        for at, day in zip(issues, days, strict=True)
    )
    return "".join(rows)


def weather_files(**bodies):
    return {name: f"issued_at,date,temp_max,{'vendor' * (name == 'both')}\n{body}" for name, body in bodies.items()}


@pytest.mark.parametrize(
    "files",
    [
        weather_files(a=forecasts(6, 20), b=forecasts(7, 24)),
        weather_files(both=forecasts(6, 20, vendor="a") + forecasts(7, 24, vendor="b")),
        weather_files(
            **{f"v{n}_2024060{day}": forecasts(6 + n, 20 + 4 * n, [day]) for n in (0, 1) for day in range(3)}
        ),
    ],
)
def test_vendors_are_averaged_as_their_issues_arrive(files):
    rows = read_rows(files, "weather_forecast", duplicates="mean")
    assert list(rows["temp_max_c"]) == [20, 22, 21, 23, 22, 24]
    assert warning_codes(files, "weather_forecast", duplicates="mean") == []


def test_a_vendor_that_has_stopped_is_reported():
    files = weather_files(a=forecasts(6, 20), b=forecasts(7, 24, [0]))
    assert warning_codes(files, "weather_forecast", duplicates="mean") == ["vendors_not_averaged"]


def test_one_vendor_s_successive_issues_are_not_averaged():
    files = weather_files(**{f"fc_20240603T0{hour}": forecasts(hour, 20 + hour, [0]) for hour in (0, 6)})
    assert list(read_rows(files, "weather_forecast", duplicates="mean")["temp_max_c"]) == [20, 26]


@pytest.mark.parametrize(
    "other",
    [
        [("time", "Export kWh"), *((f"2024-06-{day:02}", 30.5 + day) for day in range(3, 12))],
        [("time", "Export kWh"), ("2024-06-03", 30.5)],
        sheet(SUN, "Export kW", slice(100, 200)),
        sheet(SUN, "Export limit kW"),
        sheet(SUN, "Feed-in tariff"),
    ],
    ids=["daily totals", "one total", "another period", "a limit", "a tariff"],
)
def test_a_sheet_that_is_not_the_load_s_counterpart_is_not_subtracted(read, other):
    assert_loads(read(workbook(Data=sheet(A, "Consumption kW"), Other=other)), T[:72], A[:72], 60)


def test_stacked_tables_keep_their_own_titles(read):
    assert_sum(read(f"Unit: MW\n{plain(A, 'Import')}\nUnit: kW\n{plain(SUN * 1000, 'Export')}"), A - SUN)
    results = following_advice({"a": f"Export\n{plain(SUN)}\nImport\n{plain(A)}"})
    assert list(results)[2:] == ["table = [-1, 2]"]
    assert_sum(results["table = [-1, 2]"], A - SUN)


def test_exports_that_are_written_negative_are_offered_for_adding():
    assert_net(following_advice({"a": workbook(In=sheet(A), Export=sheet(-SUN))})['sheet = ["In", "Export"]'])


def test_successive_sheets_may_have_days_between_them(read):
    book = workbook(May=sheet(A, rows=slice(48)), June=sheet(A, rows=slice(96, 144)))
    assert_sum(read(book, sheet=["May", "June"]), without(without(A, slice(48, 96)), slice(144, None)))
    with pytest.raises(ValueError, match="each sheet once"):
        read(book, sheet=["May", "-May"])


@pytest.mark.parametrize(
    "bodies",
    [
        {"gfs_00z": forecasts(0, 20), "gfs_12z": forecasts(12, 24)},
        {f"fc_{day}": forecasts(6, 20, [day]) for day in range(3)},
        {f"fc_171740{hour}000": forecasts(hour, 20 + hour, [0]) for hour in range(3)},
        {"archive": forecasts(6, 20), "latest": forecasts(6, 20, [2, 3, 4])},
    ],
    ids=["runs", "numbered", "Unix times", "an archive that overlaps"],
)
def test_one_vendor_s_files_are_read_as_they_are(bodies):
    files = weather_files(**bodies)
    assert read_rows(files, "weather_forecast", duplicates="mean").equals(read_rows(files, "weather_forecast"))
    assert warning_codes(files, "weather_forecast", duplicates="mean") == []


def test_a_label_that_all_rows_share_does_not_hide_the_vendors():
    header = "issued_at,date,temp_max,source\n"
    files = {"a": header + forecasts(6, 20, vendor="api"), "b": header + forecasts(7, 24, vendor="api")}
    assert list(read_rows(files, "weather_forecast", duplicates="mean")["temp_max_c"]) == [20, 22, 21, 23, 22, 24]


LONG = span(ZONE, "2024-04-01", 60, days=60)
X, Y, Z = (cycle(LONG, 6 + seed, 3, seed=seed) for seed in range(3))


def meter_files(form, **series):
    """The meters' readings as labelled rows, as rows without labels, or as a file for each meter and month."""
    rows = pd.DataFrame(series, LONG).stack().dropna().rename_axis(["time", "meter"]).reset_index(name="MW")
    if form == "files":
        groups = rows.groupby(["meter", rows["time"].dt.month])
        return {f"{name}_2024-0{month}": own[["time", "MW"]].to_csv(index=False) for (name, month), own in groups}
    return {"a": rows.drop(columns=[] if form == "labelled" else "meter").to_csv(index=False)}


def assert_long_sum(files, values, codes=()):
    rows = read_rows(files, duplicates="sum")
    assert list(rows["interval_start"]) == list(LONG[~np.isnan(values)])
    np.testing.assert_allclose(rows["load_mw"], values[~np.isnan(values)])
    assert warning_codes(files, duplicates="sum") == list(codes)


@pytest.mark.parametrize("form", ["labelled", "files"])
def test_a_meter_that_returns_after_weeks_is_told_from_one_that_joins(form):
    away = without(Y, slice(200, 1200))
    assert_long_sum(meter_files(form, A=X, B=away), X + away)
    left, joined = without(Y, slice(200, None)), without(Z, slice(500))
    assert_long_sum(meter_files(form, A=X, B=left, C=joined), np.nansum([X, left, joined], axis=0))


def test_a_long_dip_in_the_number_of_unlabelled_rows_is_reported():
    away = without(Y, slice(200, 1200))
    assert_long_sum(meter_files("unlabelled", A=X, B=away), X + np.nan_to_num(away), ["load_part_ended"])


def test_a_meter_that_has_no_rows_at_weekends_is_late_only_on_other_days():
    working = np.where(LONG.day_of_week < 5, Y, np.nan)
    assert_long_sum(meter_files("labelled", A=X, B=working), X + np.nan_to_num(working))
    since_monday = slice(-96, None)
    files = meter_files("labelled", A=X, B=without(working, since_monday))
    assert_long_sum(files, without(X + np.nan_to_num(working), since_monday), ["load_part_late"])


def test_a_meter_s_file_that_has_no_values_is_reported():
    assert warning_codes({"a": plain(A), "b": "time,MW\n"}, duplicates="sum") == ["load_part_ended"]
    files = {"a_2024-06": plain(A), "b_2024-06": plain(B), "b_2024-07": "time,MW\n"}
    assert warning_codes(files, duplicates="sum") == []


def test_files_at_different_resolutions_are_not_summed():
    halves = table("time,MW", iso(span(ZONE, "2024-06-03", 30, days=20)), B.repeat(2))
    assert "different lengths" in refused({"a": plain(A), "b": halves}, duplicates="sum")


def test_an_export_that_once_lacked_a_value_may_still_be_late():
    files = {"a": labelled("meter", A=A, PV=without(without(SUN, [3]), slice(-72, None)))}
    assert_sum(read_rows(files, where={"meter": ["A", "-PV"]}), A - without(SUN, slice(-72, None)))
    assert warning_codes(files, where={"meter": ["A", "-PV"]}) == ["load_part_late"]


def test_import_and_export_columns_may_be_in_different_files():
    files = {"export": plain(SUN, "Export MW"), "import": plain(A, "Import MW")}
    assert_sum(following_advice(files)['columns = { load = ["Import MW", "-Export MW"] }'], A - SUN)
    assert warning_codes(files, columns={"load": 2}, duplicates="sum") == ["export_added"]


def test_a_summed_column_that_a_later_file_lacks_is_an_error():
    files = {"a": table("time,A,B", iso(T[:48]), A[:48], B[:48]), "b": plain(A, "A", slice(48, None))}
    assert refused(files, unit="MW", columns={"load": ["A", "B"]}).startswith('b: There is no column "B"')


def test_an_issue_that_is_over_a_day_old_is_not_averaged():
    old = "2024-06-03T07:00+02:00,2024-06-06,30,\n"
    files = weather_files(a=forecasts(6, 20), b=old)
    assert read_rows(files, "weather_forecast", duplicates="mean")["temp_max_c"].iloc[-1] == 22
