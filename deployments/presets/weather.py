"""The choices of `loadfc init --weather-feed`, and the settings tables that they produce."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from loadfc.data.input_kinds import InputKind
from loadfc.io.errors import as_toml
from tasks.sources.registry import FEEDS

DEFAULT_FEED = "open_meteo"
# Each choice's source for each kind of input.
WEATHER_FEEDS: dict[str, dict[InputKind, str]] = {
    "open_meteo": {"weather": "open_meteo", "weather_forecast": "open_meteo"},
    "met_norway": {"weather": "meteostat", "weather_forecast": "met_norway"},
}
_NO_CONTACT_NOTE = "MET Norway asks clients to identify themselves: set `contact` to your email address or website."

Place = tuple[str, float, float]  # name, latitude, longitude


@dataclass(frozen=True)
class WeatherChoice:
    feed: str = DEFAULT_FEED
    contact: str | None = None  # for MET Norway

    def notes(self, kinds: Iterable[InputKind] = ("weather", "weather_forecast")) -> list[str]:
        """Return the terms of use of these inputs' sources, and anything that the user must still set."""
        names = dict.fromkeys(WEATHER_FEEDS[self.feed][kind] for kind in kinds)
        lacks_contact = "met_norway" in names and not self.contact
        return [*(FEEDS[name].terms for name in names), *([_NO_CONTACT_NOTE] if lacks_contact else [])]

    def table(self, site_table: str, kind: InputKind, places: Sequence[Place]) -> list[str]:
        """Return the TOML lines of one input's table."""
        source = WEATHER_FEEDS[self.feed][kind]
        contact = f"contact = {json.dumps(self.contact)}" if self.contact else '# contact = "you@example.com"'
        own_keys = {"open_meteo": ['# api_key = "${OPEN_METEO_API_KEY}"'], "met_norway": [contact]}
        remarks = ["their weights are learned from the load"] * (len(places) > 1)
        remarks += ['each takes the nearest active station, or `station = "ID"`'] * (source == "meteostat")
        return [
            f"[{site_table}.{kind}]",
            f'source = "{source}"',
            "points = [" + f"  # {'; '.join(remarks)}" * bool(remarks),
            *(
                f"    {{ {f'name = {as_toml(name)}, ' * bool(name)}latitude = {latitude}, longitude = {longitude} }},"
                for name, latitude, longitude in places
            ),
            "]",
            *own_keys.get(source, []),
            f'# base_url = "{FEEDS[source].model_fields["base_url"].default}"',
        ]
