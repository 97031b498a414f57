"""Mistakes in settings, arguments and files: each gets a few lines with the remedy, and the right exit status."""

from datetime import date, time, timedelta

import pytest

from loadfc.errors import InputError
from tasks.settings.settings_file import read_settings
from tests.sites import site_table, write_config, write_files

GOOD = site_table()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (site_table(keys="horizon_day = 2"), "[sites.town] Unknown key 'horizon_day'. Did you mean 'horizon_days'?"),
        (GOOD.replace("timezone", "timzone"), "Did you mean 'timezone'?"),
        (GOOD.replace("path", "pth", 1), "[sites.town.load] Unknown key 'pth'. Did you mean 'path'?"),
        (GOOD.replace("source", "sorce", 1), "Did you mean 'source'?"),
        (GOOD.replace("'file'", "'files'", 1), "Did you mean 'file'?"),
        (GOOD.replace("'file'", "'jma'", 1), "There is no source 'jma' for load"),
        ("stroe = 'x'\n" + GOOD, "Did you mean 'store'?"),
        (GOOD + "[alerts]\nnotfy = []", "Did you mean 'notify'?"),
        (GOOD + "[alerts]\nnotify = 'json://user:hunter22@host'", "notify must be a list"),
        (GOOD + "[sites.town.paper]\nday_type = 2", "Did you mean 'day_types'?"),
        (GOOD + "[sites.town.paper]\nday_types = 3", "7 or 2"),
        (site_table(timezone="Asia/Tokio"), 'Did you mean "Asia/Tokyo"?'),
        (site_table(timezone="../etc"), "Unknown time zone"),
        (site_table(country="XX"), "Unknown country"),
        (site_table(keys="subdivision = 'XX'"), "Choose one of BB"),
        (site_table(keys="days_off = ['31-12']"), "'31-12' is not a day"),
        (site_table(keys="issue_time = '11:00'"), "is not before the gate"),
        (site_table(keys="gate = 10"), "not a time of day"),
        (site_table(keys="horizon_days = 8"), "between 1 and 7"),
        (site_table(keys="resolution = '20min'"), "resolution must be"),
        (site_table(keys="model = 'best'"), "'adaptive', 'paper' or 'naive'"),
        (GOOD + "delay = 'soon'", "'soon' is not a duration"),
        (site_table(paths={"load": "load.csv"}), "[sites.town.weather] is missing"),
        ("store = 'x'", "There is no site"),
        ("[sites", "not valid TOML"),
    ],
)
def test_a_wrong_setting_is_explained(text, words, tmp_path):
    config = write_config(tmp_path, text)
    with pytest.raises(InputError) as caught:
        read_settings(config)
    (message,) = str(caught.value).splitlines()
    assert words in message
    assert str(config) in message
    assert "hunter22" not in message


@pytest.mark.parametrize(
    ("text", "words"),
    [("[sites", "not valid TOML"), (GOOD + "[alerts]\nnotify = 'json://user:hunter22@host'", "notify must be a list")],
)
def test_a_run_with_wrong_settings_prints_the_message_and_exits_with_2(text, words, tmp_path, cli):
    config = write_config(tmp_path, text)
    status, printed = cli("run", "--config", config)
    cannot_notify = words.startswith("notify")  # A second line then says that nobody could be notified.
    assert (status, len(printed.splitlines()), "notified" in printed) == (2, 1 + cannot_notify, cannot_notify)
    assert words in printed
    assert str(config) in printed
    assert "hunter22" not in printed


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["run", "--as-of", "tomorrow"], 2, "is not a time"),
        (["run", "--as-of", "01/02/2024"], 2, "is not a time"),
        (["run", "--site", "city"], 2, "Choose among: town"),
        (["run", "--as-of", "2024-06-02T09:00"], 1, "needs 2 days of load, and there are 1"),
        (["run", "--as-of", "2020-01-01T09:00"], 1, "No load reading was known"),
        (["backtest", "--start", "2024-06-09", "--end", "2024-06-08"], 2, "Swap them"),
        (["backtest", "--start", "2030-01-01", "--end", "2030-01-02"], 2, "runs from 2024-06-01 to 2024-06-30"),
        (["backfill", "--start", "2024-06-09", "--end", "2024-06-08"], 2, "Swap them"),
    ],
)
def test_a_wrong_request_is_explained(arguments, status, words, tmp_path, cli):
    write_files(tmp_path, first=date(2024, 6, 1))
    outcome = cli(*arguments, "--config", write_config(tmp_path))
    assert outcome[0] == status
    assert words in outcome[1]


@pytest.mark.parametrize("name", ["loadfc.toml", "load.csv", "weather.csv"])
def test_a_missing_file_is_named(name, tmp_path, cli):
    write_files(tmp_path, first=date(2024, 6, 1))
    config = write_config(tmp_path)
    (tmp_path / name).unlink()
    status, printed = cli("run", "--config", config, "--as-of", "2024-06-20T09:00")
    assert (status, name in printed) == (2, True)
    assert len(printed.splitlines()) <= 3


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_settings_are_read_as_windows_saves_them(encoding, tmp_path):
    path = tmp_path / "loadfc.toml"
    path.write_text(site_table("東京", keys="issue_time = '8:30'\ndays_off = [2024-12-24]"), encoding, newline="\r\n")
    site = read_settings(path).sites["東京"].site
    assert (site.issue_time, site.days_off) == (time(8, 30), ("2024-12-24",))


def test_sites_take_the_defaults_that_they_do_not_override(tmp_path):
    defaults = """
        [defaults]
        timezone = "Europe/Paris"
        country = "FR"
        load = { source = "file", path = "meters/{site}.csv", delay = "2h" }
        weather = { source = "file", path = "weather.csv" }
        infections = { source = "file", path = "cases.csv" }
        [sites.north]
        [sites.south]
        load.unit = "kW"
        weather = { source = "open_meteo", points = [{ latitude = 43.3, longitude = 5.4 }] }
        infections = false
    """
    north, south = read_settings(write_config(tmp_path, defaults)).sites.values()
    assert (north.sources["load"].path, south.sources["load"].path) == ("meters/north.csv", "meters/south.csv")
    assert (south.site.delay, south.sources["weather"].source) == (timedelta(hours=2), "open_meteo")
    assert (list(north.sources), list(south.sources)) == (["load", "weather", "infections"], ["load", "weather"])


def test_init_shows_what_it_understood_and_its_file_runs(tmp_path, cli, monkeypatch):
    write_files(tmp_path / 'my "data"', first=date(2024, 5, 1), interval_minutes=30)
    monkeypatch.chdir(tmp_path)
    files = ("--load", 'my "data"/load.csv', "--weather", 'my "data"/weather.csv')
    arguments = ("init", "Main St. 5", *files, "--timezone", "Europe/Berlin", "--country", "DE")
    status, printed = cli(*arguments)
    assert (status, "30 minutes" in printed, "no weather forecast" in printed) == (0, True, True)
    status, printed = cli("run", "--config", "Main St. 5/loadfc.toml", "--as-of", "2024-06-20T09:00")
    assert (status, "Main St. 5: published 48 intervals" in printed, "normal weather" in printed) == (0, True, True)
    assert cli(*arguments)[0] == 2


def test_init_with_a_missing_file_leaves_nothing_behind(tmp_path, cli):
    files = ("--load", tmp_path / "none.csv", "--weather", tmp_path / "none.csv")
    assert cli("init", tmp_path / "site", *files, "--timezone", "UTC", "--country", "DE")[0] == 2
    assert list(tmp_path.iterdir()) == []
