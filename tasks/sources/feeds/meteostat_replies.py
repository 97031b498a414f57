"""Parse Meteostat's hourly observations and its list of stations."""

import io
import sqlite3
from contextlib import closing
from dataclasses import dataclass

import pandas as pd

from loadfc.timekeeping.clock import INSTANT
from tasks.sources.errors import SourceError, TransientError
from tasks.sources.feeds.formats import expected_layout, gunzipped
from tasks.sources.http.transport import Download

STATION_ID = r"^[A-Za-z0-9]{1,12}$"
# These are the sources that Meteostat's own library knows. Any other may be a model, so its values are dropped.
_OBSERVED = {"dwd_hourly", "dwd_poi", "eccc_hourly", "ghcnh", "gsa_hourly", "gsa_synop", "isd_lite", "metar", "synop"}
_MODELLED = {"dwd_mosmix", "era5_hourly", "metno_forecast", "model"}
# This maps each Meteostat variable to our column and the factor from its unit (°C, %, km/h, oktas) to ours.
_VARIABLES = {
    "temp": ("temp_c", 1.0),
    "rhum": ("humidity_pct", 1.0),
    "wspd": ("wind_m_s", 1 / 3.6),
    "cldc": ("cloud_pct", 100 / 8),
}
_TIME_PARTS = ["year", "month", "day", "hour"]
_MAX_STATIONS = 200_000


@dataclass(frozen=True)
class StationYear:
    weather: pd.DataFrame  # Observed values only, indexed by time.
    unknown_sources: frozenset[str] = frozenset()


def no_weather() -> pd.DataFrame:
    return pd.DataFrame(columns=[ours for ours, _ in _VARIABLES.values()], index=pd.Index([], INSTANT), dtype=float)


@expected_layout()
def parse_year(reply: Download) -> StationYear:
    """Parse a station's hourly file, dropping the model values with which Meteostat fills gaps."""
    table = pd.read_csv(io.BytesIO(gunzipped(reply.body)), low_memory=False)
    instants = pd.to_datetime(table.iloc[:, :4].set_axis(_TIME_PARTS, axis=1), utc=True).astype(INSTANT)
    values, sources = {}, set()
    for theirs, (ours, factor) in _VARIABLES.items():
        if theirs in table:
            source = table[f"{theirs}_source"]
            values[ours] = table[theirs].astype(float).where(source.isin(_OBSERVED)) * factor
            sources |= set(source.dropna().astype(str).unique())
    weather = pd.DataFrame(values, table.index).reindex(columns=no_weather().columns).set_axis(pd.Index(instants))
    weather["cloud_pct"] = weather["cloud_pct"].clip(upper=100)  # 9 oktas means an obscured sky, as in fog.
    weather = weather[~weather.index.duplicated(keep="last")].dropna(subset="temp_c")
    return StationYear(weather, frozenset(sources - _OBSERVED - _MODELLED))


@expected_layout()
def parse_stations(reply: Download) -> pd.DataFrame:
    """Return the `id`, `latitude` and `longitude` of each station in the SQLite file."""
    if not reply.body.startswith(b"SQLite format 3"):
        raise SourceError("the reply is not an SQLite file")
    # A file in WAL mode cannot be opened in memory, so reset the two header bytes that hold the mode.
    content = bytearray(reply.body)
    content[18:20] = b"\x01\x01"
    try:
        with closing(sqlite3.connect(":memory:")) as database:
            database.deserialize(content)
            # Require a real table, because a view could run forever.
            if not database.execute(
                "SELECT 1 FROM sqlite_master WHERE name = 'stations' AND type = 'table'"
            ).fetchone():
                raise SourceError("the reply has no table of stations")
            rows = database.execute("SELECT id, latitude, longitude FROM stations").fetchmany(_MAX_STATIONS)
    except sqlite3.Error:
        raise TransientError("the reply is cut off or is not a list of stations") from None
    stations = pd.DataFrame(rows, columns=["id", "latitude", "longitude"]).dropna()
    stations = stations.astype({"id": str, "latitude": float, "longitude": float})
    return stations[stations["id"].str.fullmatch(STATION_ID)]
