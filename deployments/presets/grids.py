"""Ready-made settings for public grids. The figures are in `grids.toml`."""

import json
import tomllib
from difflib import get_close_matches
from importlib.resources import files

from deployments.presets.weather import Place, WeatherChoice
from loadfc.errors import InputError
from tasks.settings.keys import Keys
from tasks.sources.feeds.infections import Idwr
from tasks.sources.feeds.japan_area import AREAS
from tasks.sources.registry import FEEDS

_KEYS = {
    "entsoe": ("ENTSOE_API_KEY", "register at https://transparency.entsoe.eu and ask for API access"),
    "eia": ("EIA_API_KEY", "register at https://www.eia.gov/opendata"),
}
_DEFAULT_WEATHER = WeatherChoice()
ALERTS_TABLE = ["# [alerts]", '# notify = ["${LOADFC_NOTIFY_URL}"]  # Apprise URLs; "${NAME}" reads the environment']


class Preset(Keys):
    description: str
    timezone: str
    country: str
    subdivision: str | None = None
    market_timezone: str | None = None
    issue_time: str
    gate: str
    days_off: tuple[str, ...] = ()
    load: dict[str, str]  # the site's `load` table
    points: tuple[Place, ...]
    prefecture: str | None = None  # The prefecture whose infection counts suit a Japanese area.

    @property
    def key_variable(self) -> str | None:
        """The environment variable that must hold the load feed's key, if it needs one."""
        return _KEYS[self.load["source"]][0] if self.load["source"] in _KEYS else None

    @property
    def has_reference(self) -> bool:
        """Whether the operator's forecast is due before the issue time. EIA's is due only on the day itself."""
        return self.load["source"] == "entsoe"

    def keyless(self) -> "Preset":
        """Return the same European grid with load from Energy-Charts, which needs no key."""
        load = {"source": "energy_charts", "country": self.country.lower()}
        return self.model_copy(update={"description": f"{self.description}, with no key", "load": load})


_TABLES = tomllib.loads(files("deployments.presets").joinpath("grids.toml").read_text(encoding="utf-8"))
PRESETS: dict[str, Preset] = {name: Preset(**table) for name, table in _TABLES.items()}
PRESETS |= {f"{name}_keyless": grid.keyless() for name, grid in PRESETS.items() if grid.load["source"] == "entsoe"}


def notes(name: str, weather: WeatherChoice = _DEFAULT_WEATHER) -> list[str]:
    """Return what a user must know before the first run: the key that is needed, and the terms of use."""
    preset = _preset(name)
    source = preset.load["source"]
    key = "No key is needed."
    if preset.key_variable:
        key = f"A free key is needed: {_KEYS[source][1]}, then set the environment variable {preset.key_variable}."
    return [key, FEEDS[source].terms, *weather.notes(), "Check `gate` against your market's current rules."]


def settings_text(name: str, weather: WeatherChoice = _DEFAULT_WEATHER) -> str:
    """Return a complete, commented `loadfc.toml` with one site, named after the preset."""
    preset = _preset(name)
    tables = [
        [f"# {preset.description}", *(f"# {note}" for note in notes(name, weather))],
        ['store = "store"  # relative paths start from this file'],
        _site_table(name, preset),
        _load_table(f"[sites.{name}.load]", preset),
        *(weather.table(f"sites.{name}", kind, preset.points) for kind in ("weather", "weather_forecast")),
        _load_table(f"[sites.{name}.reference]  # the operator's own forecast", preset) if preset.has_reference else [],
        _infections_table(name, preset.prefecture) if preset.prefecture else [],
        ALERTS_TABLE,
    ]
    return "\n\n".join("\n".join(lines) for lines in tables if lines) + "\n"


def _preset(name: str) -> Preset:
    if name not in PRESETS:
        hint = "".join(f" Did you mean {nearest}?" for nearest in get_close_matches(name.lower(), PRESETS, n=1))
        raise InputError(f"There is no preset {name!r}.{hint}\nThe presets are: {', '.join(PRESETS)}.")
    return PRESETS[name]


def _site_table(name: str, preset: Preset) -> list[str]:
    market = f'market_timezone = "{preset.market_timezone}"  # the clock of the delivery day, issue_time and gate'
    return [
        f"[sites.{name}]",
        f'timezone = "{preset.timezone}"',
        f'country = "{preset.country}"  # public holidays',
        *([f'subdivision = "{preset.subdivision}"'] if preset.subdivision else []),
        f"days_off = {json.dumps(preset.days_off)}  # customary days off: MM-DD for every year, or dates",
        *([market] if preset.market_timezone else []),
        f'issue_time = "{preset.issue_time}"  # the day-ahead run, on the day before delivery',
        f'gate = "{preset.gate}"  # the day-ahead market closes',
        "horizon_days = 1  # up to 7",
    ]


def _load_table(heading: str, preset: Preset) -> list[str]:
    area = preset.load.get("area")
    base_url = AREAS[area].base_url if area else FEEDS[preset.load["source"]].model_fields["base_url"].default
    return [
        heading,
        *(f'{key} = "{value}"' for key, value in preset.load.items()),
        *([f'api_key = "${{{preset.key_variable}}}"  # read from the environment'] if preset.key_variable else []),
        f'# base_url = "{base_url}"',
    ]


def _infections_table(name: str, prefecture: str) -> list[str]:
    return [
        f"# [sites.{name}.infections]  # optional: weekly COVID-19 reports; credit the publisher, JIHS",
        '# source = "idwr"',
        f'# prefecture = "{prefecture}"',
        f'# base_url = "{Idwr().base_url}"',
    ]
