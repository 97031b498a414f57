from pathlib import Path

import pytest

from loadfc.errors import InputError
from tasks.settings.settings_file import parse_settings

SITE = """
[defaults]
weather_forecast = [{ name = "x", source = "file", path = "x.csv" }]
[sites.town]
timezone = "UTC"
country = "DE"
model = "naive"
load = { source = "file", path = "load.csv" }
"""
FILE = 'source = "file", path = "a.csv"'
FEED = 'source = "open_meteo", points = [{ latitude = 1, longitude = 2 }]'


def sources(keys):
    return parse_settings(SITE + keys, Path("/site/loadfc.toml")).sites["town"].sources


@pytest.mark.parametrize(
    ("value", "names"),
    [
        (f"{{ {FILE} }}", [""]),
        (f'{{ name = "a", {FILE} }}', [".a"]),
        (f'[{{ name = "default", {FILE} }}, {{ name = "a.b", {FEED} }}]', ["", ".a.b"]),
        (f'{{ {FEED}, model = ["icon", "gfs"] }}', [".icon", ".gfs"]),
        (f'[{{ {FEED}, model = ["icon"] }}, {{ name = "a", {FILE} }}]', [".icon", ".a"]),
        ("false", []),
    ],
)
def test_each_vendor_is_a_series(value, names):
    assert list(sources(f"weather_forecast = {value}")) == ["load", *(f"weather_forecast{name}" for name in names)]


def test_each_listed_model_is_asked_for_alone():
    assert sources(f'weather_forecast = {{ {FEED}, model = ["icon", "gfs"] }}')["weather_forecast.gfs"].model == "gfs"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (f"weather_forecast = [{{ {FILE} }}]", "Give each vendor a name"),
        (f'weather_forecast = [{{ name = " ", {FILE} }}]', "cannot name a vendor"),
        (f'weather_forecast = [{{ name = "a", {FILE} }}, {{ name = "a", {FEED} }}]', "Two vendors are called 'a'"),
        ('weather_forecast = ["a.csv"]', "a list of tables"),
        ('weather_forecast = [{ name = "a", source = "file" }]', r"town\.weather_forecast\.a\] path is missing"),
        (f'weather_forecast = {{ name = "a", {FEED}, model = ["icon"] }}', "remove `name`"),
        ('events = { source = "file", path = "{station}.csv" }', "Only weather has stations"),
        ('weather = { source = "file", path = "https://wx.invalid/{station}.csv" }', "does not list its files"),
    ],
)
def test_a_mistake_is_explained(keys, message):
    with pytest.raises(InputError, match=message):
        sources(keys)
