import re
import tomllib
from datetime import date, timedelta
from pathlib import Path

import pandas as pd
import pytest

from deployments.cli.arguments import make_parser
from deployments.cli.commands.init import init
from deployments.presets.grids import PRESETS, notes, settings_text
from deployments.presets.weather import WEATHER_FEEDS
from loadfc.errors import InputError
from tasks.settings.settings_file import parse_settings
from tasks.settings.vendors import vendor_tables
from tasks.sources.feeds.feed import credit_links
from tasks.sources.feeds.japan_area import AREAS
from tasks.sources.registry import FEEDS, SOURCES

MANUAL = (Path(__file__).parents[2] / "docs" / "sources.md").read_text(encoding="utf-8")


def site_of(text, name):
    return parse_settings(text, Path("loadfc.toml")).sites[name]


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_is_valid_also_with_every_commented_setting_on(name):
    text = settings_text(name)
    plain = site_of(text, name)
    assert list(plain.sources) == ["load", "weather", "weather_forecast", *["reference"] * PRESETS[name].has_reference]
    full = site_of(re.sub(r"^# (?=\[|\w+ = )", "", text, flags=re.MULTILINE), name)
    assert ("infections" in full.sources) == (name in AREAS)
    assert full.sources["weather"].api_key is not None
    assert full.site == plain.site


@pytest.mark.parametrize(("name", "key"), [("tokyo", "No key"), ("france", "ENTSOE_API_KEY"), ("pjm", "EIA_API_KEY")])
def test_notes_name_the_key_and_the_terms(name, key):
    assert key in notes(name)[0]
    assert "non-commercial" in " ".join(notes(name))


@pytest.mark.parametrize("day", [date(2026, 1, 15), date(2026, 3, 20), date(2026, 7, 15)])
def test_each_preset_delivers_its_markets_day_before_its_gate(day):
    for name, preset in PRESETS.items():
        site = site_of(settings_text(name), name).site
        zone, closes_in, closes_at = site.timezone, site.timezone, preset.gate
        if name == "miso":
            zone, closes_in, closes_at = "Etc/GMT+5", "America/New_York", "10:30"
        elif name == "great_britain":
            zone, closes_at = "Europe/Paris", "09:50"
        elif preset.timezone.startswith("Europe/"):
            zone, closes_in, closes_at = "Europe/Paris", "Europe/Paris", "12:00"
        assert site.market_at(day) == pd.Timestamp(day, tz=zone), name
        closure = pd.Timestamp(f"{day - timedelta(days=1)} {closes_at}", tz=closes_in)
        assert closure - timedelta(hours=name == "miso") <= site.gate_for(day) <= closure, name
        if preset.has_reference:
            assert site.issue_at(day) >= pd.Timestamp(f"{day} 10:00", tz="Europe/Paris"), name


def test_a_keyless_twin_differs_only_in_its_feeds():
    keyed, keyless = (site_of(settings_text(name), name) for name in ("finland", "finland_keyless"))
    assert (keyed.sources["reference"].source, keyed.sources["load"].source) == ("entsoe", "entsoe")
    assert (keyless.sources["load"].country, keyless.sources["weather"]) == ("fi", keyed.sources["weather"])
    assert keyless.site.gate_for(date(2026, 1, 1)) == keyed.site.gate_for(date(2026, 1, 1))
    assert "${ENTSOE" not in settings_text("finland_keyless")


@pytest.fixture
def initialised(tmp_path, capsys):
    """Runs `loadfc init`, and gives the site that it set up and what it printed."""

    def run(*flags):
        assert init(make_parser().parse_args(["init", str(tmp_path / "town"), *map(str, flags)])) == 0
        path = tmp_path / "town" / "loadfc.toml"
        (site,) = parse_settings(path.read_text(encoding="utf-8"), path).sites.values()
        return site, capsys.readouterr().out

    return run


@pytest.fixture
def own_load(tmp_path):
    hours = pd.date_range("2026-01-01", periods=72, freq="h")
    pd.DataFrame({"timestamp": hours, "load_mw": 50 - abs(hours.hour - 14)}).to_csv(tmp_path / "load.csv", index=False)
    return "--load", tmp_path / "load.csv", "--timezone", "Europe/London", "--country", "GB"


@pytest.mark.parametrize("feed", WEATHER_FEEDS)
def test_one_flag_chooses_the_weather_and_prints_its_terms(initialised, feed):
    site, printed = initialised("--preset", "tokyo", "--weather-feed", feed)
    assert {kind: site.sources[kind].source for kind in WEATHER_FEEDS[feed]} == WEATHER_FEEDS[feed]
    assert ("non-commercial" in printed) == (feed == "open_meteo")
    assert all((word in printed) == (feed == "met_norway") for word in ("MET Norway (CC BY", "Meteostat", "`contact`"))
    assert "restrict reuse without permission" in printed
    assert site.site.latitude == pytest.approx(35.76)
    assert [site.sources[kind].stations for kind in WEATHER_FEEDS[feed]] == [["Tokyo", "Yokohama", "Kumagaya"]] * 2


def test_own_load_takes_its_weather_from_a_feed(initialised, own_load):
    place = ("--latitude", 51.5, "--longitude", 0)
    site, printed = initialised(*own_load, *place, "--weather-feed", "met_norway", "--contact", 'a"b@example.com')
    assert [source.source for source in site.sources.values()] == ["file", "meteostat", "met_norway"]
    assert (site.sources["weather"].place, site.sources["weather_forecast"].contact) == ((51.5, 0), 'a"b@example.com')
    assert "MET Norway (CC BY" in printed
    assert "`contact`" not in printed


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--weather-feed", "met_norway", "--latitude", 51), "need --longitude too"),
        (("--weather-feed", "open_meteo", "--latitude", 91, "--longitude", 0), "latitude"),
        (("--weather-feed", "open_meteo", "--latitude", "nan", "--longitude", 0), "latitude"),
        (("--weather-feed", "open_meteo", "--weather", "w.csv", "--weather-forecast", "f.csv"), "nothing to give"),
        (("--weather", "w.csv", "--contact", "me@example.com"), "Only MET Norway"),
        (
            ("--weather-feed", "met_norway", "--latitude", 1, "--longitude", 0, "--contact", "a\nb@c"),
            "contact.*one line",
        ),
        (("--weather-feed", "met_norway", "--latitude", 1, "--longitude", 0, "--contact", "é@b.fr"), "contact.*ASCII"),
        ((), "need --weather too.*use --weather-feed met_norway --latitude N --longitude E"),
    ],
)
def test_flags_that_do_not_fit_write_nothing(initialised, own_load, tmp_path, flags, cause):
    with pytest.raises(InputError, match=cause):
        initialised(*own_load, *flags)
    assert not (tmp_path / "town").exists()


def test_a_weather_feed_alone_says_what_is_missing(initialised):
    with pytest.raises(InputError, match="Add --preset NAME, or --load"):
        initialised("--weather-feed", "met_norway")


def test_hints_name_the_manuals_variables():
    manual = "".join(page.read_text(encoding="utf-8") for page in (Path(__file__).parents[2] / "docs").glob("*.md"))
    variables = {name for preset in PRESETS for name in re.findall(r"\$\{(\w+)\}", settings_text(preset))}
    assert {name for name in variables if name not in manual} == set()


def test_the_manual_gives_each_credit():
    for feed in FEEDS.values():
        credit = feed.model_construct(area="tokyo").credit
        assert credit.rstrip(" 0123456789") in MANUAL


def test_each_credit_is_listed_once_with_the_link_that_its_publisher_asks_for():
    names = ("open_meteo", "file", "meteostat", "open_meteo", "eia")
    links = credit_links(SOURCES[name].model_construct() for name in names)
    assert links == {
        FEEDS["open_meteo"].attribution: "https://open-meteo.com/",
        FEEDS["meteostat"].attribution: "https://meteostat.net/",
        FEEDS["eia"].attribution: None,
    }


def test_an_unknown_preset_gets_a_suggestion_and_the_list():
    with pytest.raises(InputError, match=r"Did you mean tokyo\?\n.*ercot"):
        settings_text("Tokio")


def test_the_manual_names_every_preset_source_and_setting():
    presets = {name.removesuffix("_keyless") for name in PRESETS}
    names = {*presets, *FEEDS, *(key for source in FEEDS.values() for key in source.model_fields)}
    assert {name for name in names if f"`{name}`" not in MANUAL} == set()


def test_the_manuals_examples_are_valid_and_its_defaults_true():
    weather, fetch = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)[-2:]  # the first ones are not of feeds
    vendors = vendor_tables(tomllib.loads(weather)["sites"]["tokyo"]["weather_forecast"], "sites.tokyo")
    assert [len(SOURCES["open_meteo"](**table).points) for table in vendors.values()] == [2, 2, 2]
    stated, default = (parse_settings(settings_text("tokyo") + more, Path("loadfc.toml")) for more in (fetch, ""))
    assert stated.fetch == default.fetch
