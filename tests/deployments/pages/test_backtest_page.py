"""`loadfc backtest --report`, through the command."""

import io
import re
from contextlib import redirect_stdout
from datetime import date
from html import unescape
from unittest.mock import patch

import pandas as pd
import pytest

from deployments.cli import main
from tests.browser import keep_screenshot, open_page
from tests.printing import print_faults, printed
from tests.sites import SERIES, site_table, write_config, write_files

pytestmark = pytest.mark.slow

ODD_NAME = '東京 <img src="http://a.invalid/x"> ' + "long" * 15
EVENT = "<script>document.title = 'ran'</script>"
SPAN = ("--start", "2024-03-24", "--end", "2024-04-06", "--refit", "monthly")  # with Easter and a clock change


def backtest(config, *arguments, status=0):
    with patch("signal.signal"), redirect_stdout(io.StringIO()) as printed:
        assert main(["backtest", "--config", str(config), *map(str, arguments)]) == status
    return printed.getvalue()


def text_of(path):
    return " ".join(unescape(re.sub(r"(?s)<style>.*?</style>|<[^>]+>", " ", path.read_text())).split())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A town whose weather was forecast 9 °C too cold for 26 March, and whose load halved unforeseen on 4 April."""
    folder = tmp_path_factory.mktemp("backtest")
    series = write_files(folder, date(2023, 12, 1), date(2024, 4, 7))
    load, forecasts = series["load"], series["weather_forecast"]
    load.assign(load=load["load"] * 1.04).to_csv(folder / "reference.csv", index=False)
    load.assign(load=(load["load"] - 600) / 1e4).to_csv(folder / "net.csv", index=False)
    load.loc[load["timestamp"].dt.strftime("%F") == "2024-04-04", "load"] /= 2
    forecasts.loc[forecasts["timestamp"].dt.strftime("%F") == "2024-03-26", "temp"] -= 9
    for name in ("load", "weather_forecast"):
        series[name].to_csv(folder / f"{name}.csv", index=False)
    (folder / "events.csv").write_text(f"start,end,name,announced_at\n2024-04-04,2024-04-04,{EVENT},2024-04-04T06:00\n")
    write_config(
        folder,
        site_table(paths={name: f"{name}.csv" for name in (*SERIES, "events")}, keys="horizon_days = 2"),
        site_table("rival", keys="model = 'naive'", paths={"load": "load.csv", "reference": "reference.csv"}),
        site_table(ODD_NAME, paths={"load": "net.csv", "weather": "weather.csv"}),
    )
    output = backtest(folder / "loadfc.toml", *SPAN, "--out", folder / "rows.csv", "--report", folder / "page.html")
    (folder / "printed.txt").write_text(output)
    return folder


def section(folder, name):
    text = text_of(folder / "page.html")
    return text[text.index(f"{name} Forecasts for") :].split("Optimistic assumptions")[0]


def test_the_figures_are_those_of_the_rows(folder):
    rows = pd.read_csv(folder / "rows.csv").query("site == 'town'")
    rows = rows[(pd.to_datetime(rows["target_date"]) - pd.to_datetime(rows["issued_at"].str[:10])).dt.days == 1]
    errors_pct = 100 * (rows["load_mw"] / rows["actual_mw"] - 1).abs()
    inside_pct = 100 * rows["actual_mw"].between(rows["lower_80_mw"], rows["upper_80_mw"]).mean()
    text = section(folder, "town")
    assert f"{errors_pct.mean():.2f}% MAPE of adaptive" in text
    assert f"{inside_pct:.1f}% Readings inside" in text
    assert f"Mar 2024 8 {errors_pct[rows['target_date'] < '2024-04'].mean():.2f}%" in text
    assert f"Holiday 2 {errors_pct[rows['target_date'].isin(['2024-03-29', '2024-04-01'])].mean():.2f}%" in text
    assert "Day +2 13" in text
    assert "Only 14 days are scored" in text


def test_the_worst_days_have_their_causes(folder):
    _, *cards = re.split(r"(\w{3} \d+ \w{3}) 2024 MAPE:", section(folder, "town"))
    days = dict(zip(cards[::2], cards[1::2], strict=True))
    assert next(iter(days)) == "Thu 4 Apr"
    assert f"A listed event: {EVENT}, announced only after" in days["Thu 4 Apr"]
    from_weather = re.search(r"([\d.]+) MW \(\d+%\) came from the weather|forecast added ([\d.]+)", days["Tue 26 Mar"])
    assert float(from_weather[1] or from_weather[2]) > 25
    assert re.search("less load than expected, mainly because of a higher .*The worst hour began", days["Tue 26 Mar"])


def test_the_shares_inside_below_and_above_add_up(folder):
    rows = re.findall(r"(?:50|80|95)% ([\d.]+)% ([\d.]+)% ([\d.]+)% [\d.]+ .W", text_of(folder / "page.html"))
    assert [sum(map(float, shares)) for shares in rows] == pytest.approx([100] * 9)


def test_the_reference_is_scored_on_the_accepted_readings(folder):
    assert "4.00% MAPE of the reference" in section(folder, "rival")
    # This site lists no event, so the day on which its load halved is flagged.
    assert "24 of 335 intervals are not scored" in text_of(folder / "page.html")
    assert "reference" not in section(folder, "town")


def test_a_reference_that_came_out_after_the_issue_is_not_scored(folder, tmp_path):
    reference = pd.read_csv(folder / "reference.csv")
    reference.assign(issued_at=reference["timestamp"]).to_csv(tmp_path / "late.csv", index=False)
    table = site_table(keys="model = 'naive'", paths={"load": folder / "load.csv", "reference": "late.csv"})
    backtest(write_config(tmp_path, table), "--start=2024-03-05", "--end=2024-03-05", "--report", tmp_path / "a.html")
    assert "The reference cannot be scored" in text_of(tmp_path / "a.html")


def test_load_near_zero_is_scored_in_kw_and_observed_weather_is_disclosed(folder):
    text = section(folder, "long")
    assert re.search(r"[\d.]+ kW MAE of adaptive", text)
    assert "MAPE" not in text
    assert "Observed weather is used" in text
    assert "Observed weather is used" not in section(folder, "town")


def test_the_printed_table_has_the_measure_and_the_error_of_the_page(folder):
    town, _, net = (folder / "printed.txt").read_text().split("refitted monthly")[1:]
    mape_pct, mae_mw = (re.search(r"(?:day \+1|overall) +\d+ +(\S+)", each)[1] for each in (town, net))
    assert re.search("intervals +mape_pct +naive_mape_pct +mae_mw +pinball_pct", town)
    assert f"{float(mape_pct):.2f}% MAPE of adaptive" in section(folder, "town")
    assert re.search("intervals +mae_mw +naive_mae_mw +pinball_pct", net)
    page_kw = float(re.search(r"([\d.]+) kW MAE of adaptive", section(folder, "long"))[1])
    assert 1000 * float(mae_mw) == pytest.approx(page_kw, rel=0.01)


def test_the_page_changes_nothing_else(folder, tmp_path):
    arguments = (folder / "loadfc.toml", "--site", "rival", "--start", "2024-03-31", "--end", "2024-03-31")
    arguments += ("--out", tmp_path / "rows.csv")
    plain, rows = backtest(*arguments), (tmp_path / "rows.csv").read_text()
    assert backtest(*arguments, "--report", tmp_path / "a.html") == f"{plain}Wrote {tmp_path / 'a.html'}\n"
    assert (tmp_path / "rows.csv").read_text() == rows
    assert "The clocks changed." in text_of(tmp_path / "a.html")
    assert "which could be luck" in text_of(tmp_path / "a.html")


def test_an_intraday_backtest_of_one_day(folder):
    day = ("--start", "2024-03-26", "--end", "2024-03-26", "--kind", "intraday", "--lead", "3h")
    backtest(folder / "loadfc.toml", "--site", "town", *day, "--report", folder / "intraday.html")
    text = text_of(folder / "intraday.html")
    assert "Intraday forecasts, issued 3 h ahead" in text
    assert re.search(r"MW \(\d+%\) came from the weather|weather forecast added", text)
    assert re.search("less load than expected, mainly because of", text)


def test_days_without_a_reading_are_not_scored(folder, tmp_path):
    days = ("--start", "2024-04-09", "--end", "2024-04-09")
    backtest(folder / "loadfc.toml", "--site", "rival", *days, "--report", tmp_path / "a.html")
    assert "nothing can be scored" in text_of(tmp_path / "a.html")


@pytest.mark.parametrize("name", ["load.csv", "load.csv/page.html", "folder.html"])
def test_a_bad_path_is_refused_before_the_work(tmp_path, capsys, name):
    (tmp_path / "load.csv").write_text("mine")
    (tmp_path / "folder.html").mkdir()
    backtest(write_config(tmp_path), *SPAN, "--report", tmp_path / name, status=2)
    assert "Give --report" in capsys.readouterr().err
    assert (tmp_path / "load.csv").read_text() == "mine"


def test_in_a_browser_it_is_complete_offline_and_fits_the_window(folder, chromium):
    address, requests, complaints = (folder / "page.html").as_uri(), [], []
    with open_page(chromium, offline=True) as page:
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: complaints.append(message.text))
        page.goto(address)
        assert ([url for url in requests if not url.startswith("data:")], complaints) == ([address], [])
        assert (page.title(), page.locator("script").count()) == ("Backtest", 0)
        assert page.locator("h2").all_inner_texts() == ["town", "rival", ODD_NAME]
        assert "4.00%" in page.locator("#overview tbody tr").nth(1).inner_text()
        drawn = page.evaluate("[...document.images].map(image => image.naturalWidth > 0 && image.alt != '')")
        assert drawn == [True] * (3 * 11 + 1)
        assert print_faults(page, printed(page, "A4")) == []
        for width in (1200, 360):
            page.set_viewport_size({"width": width, "height": 900})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            keep_screenshot(page, f"backtest-sites-{width}")
        page.locator("#overview a").last.click()
        assert 0 <= page.locator("h2").last.bounding_box()["y"] < 100
