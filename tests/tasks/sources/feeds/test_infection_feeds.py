import pandas as pd
import pytest
from pydantic import ValidationError

from loadfc.errors import InputError
from tasks.sources.feeds import infections
from tasks.sources.feeds.japan import PREFECTURES
from tests.tasks.sources.feeds import made_up
from tests.tasks.sources.server import Reply

WHO = "Date_reported,Country_code,New_cases\n2021-01-01,NA,4\n2021-01-02,NA,0\n2021-01-03,NA,6\n2021-01-04,NA,0\n"
MHLW = "\ufeffDate,ALL,Tokyo\n2021/1/1,9,4\n2021/1/2,9,0\n2021/1/3,9,6\n2021/1/4,9,0\n"
NHK = "日付,都道府県名,各地の感染者数_1日ごとの発表数\n2021/1/1,京都府,9\n" + "".join(
    f"2021/1/{day},東京都,{cases}\n" for day, cases in enumerate((4, 0, 6, 0), start=1)
)


@pytest.mark.parametrize(
    ("source", "settings", "text", "path"),
    [
        ("who", {"country": "na"}, WHO, "/WHO-COVID-19-global-data.csv"),
        ("mhlw", {"prefecture": "tokyo"}, MHLW, "/newly_confirmed_cases_daily.csv"),
        ("nhk", {"prefecture": "東京都"}, NHK, "/nhk_news_covid19_prefectures_daily_data.csv"),
    ],
    ids=["who", "mhlw", "nhk"],
)
def test_a_zero_within_a_series_counts_and_those_after_its_end_do_not(read, serve, source, settings, text, path):
    server = serve(Reply(text.encode()))
    rows = read(source, "2026-04-01", "2026-04-16", base_url=server.url, **settings)
    assert server.visits[0].path == path
    assert list(rows["date"]) == list(pd.date_range("2021-01-01", periods=3))
    assert rows[["period_days", "cases"]].to_numpy().tolist() == [[1, 4], [1, 0], [1, 6]]


def test_idwr_weeks_across_new_year_are_known_after_their_tuesday(read):
    rows = read("idwr", "2025-12-25", "2026-01-12")
    assert list(rows["date"]) == list(pd.to_datetime(["2025-12-28", "2026-01-04", "2026-01-11"]))
    assert list(rows["cases"]) == [52.25, 1.25, 2.25]
    assert rows["available_at"][0] == pd.Timestamp("2026-01-07T00:00+09:00")


def test_idwr_asks_only_for_weeks_that_can_exist(read, services):
    assert read("idwr", "2023-01-01", "2023-05-08").empty
    assert list(read("idwr", "2026-04-01", "2026-04-16")["date"]) == [pd.Timestamp("2026-04-05")]
    assert len(services.visits) == 1


def test_idwr_a_week_not_out_yet_is_no_error(read, services):
    services.frozen_now = pd.Timestamp("2026-04-14T09:00+09:00")
    assert read("idwr", "2026-04-01", "2026-04-15").empty
    assert len(services.visits) == 1


def test_idwr_a_new_set_of_clinics_is_a_new_measure(read):
    assert list(read("idwr", "2025-04-01", "2025-04-14")["measure"]) == [f"cases_per_clinic_{y}" for y in (2023, 2025)]


def test_idwr_a_dash_is_no_cases():
    assert list(infections.parse_week(made_up.idwr_file(2026, 3, tokyo="-"), "Tokyo")["cases"]) == [0]


def test_a_misspelt_prefecture_gets_a_suggestion():
    assert len(set(PREFECTURES.values())) == 47
    with pytest.raises(ValidationError, match='"Osaka"'):
        infections.Idwr(prefecture="Oosaka")


def test_an_unknown_country_is_the_users_to_fix():
    with pytest.raises(InputError, match="no country XX"):
        infections.parse_who(WHO.encode(), "XX")
