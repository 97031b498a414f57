"""Stand-ins for MET Norway, Meteostat, Energy-Charts and Elexon. All of their replies are made up."""

import gzip
import sqlite3
from contextlib import closing
from datetime import timedelta
from email.utils import format_datetime
from functools import cache

import numpy as np
import pandas as pd

from tests.tasks.sources.feeds import made_up
from tests.tasks.sources.server import Reply, json_reply

MODEL_C = 55.0  # the temperature of every model value in Meteostat's files
# A station's latitude, longitude, and hours between observations; 0 for one that has closed.
STATIONS = {
    "SHUT1": (38.0, 139.0, 0),
    "SYNOP": (38.02, 139.0, 3),
    "AIRP1": (38.1, 139.0, 1),
    "AIRP2": (46.0, 140.1, 1),
    "LONE1": (10.5, 0.0, 3),
    **{f"GB00{n}": (*place, 1) for n, place in enumerate([(51.5, -0.1), (52.5, -1.9), (53.5, -2.2), (55.9, -4.3)])},
}
_FIRST_YEAR = 2015
_QUARTER_HOURS_FROM = pd.Timestamp("2025-01-01", tz="Europe/Berlin")
_HOUR, _DAY = timedelta(hours=1), timedelta(days=1)


def _unless_unchanged(visit, changed_at, reply):
    stamp = format_datetime(changed_at.to_pydatetime(), usegmt=True)
    if visit.headers.get("If-Modified-Since") == stamp:
        return Reply(status=304)
    return Reply(reply().body, headers={"Last-Modified": stamp})


def met_norway(visit, now):
    agent = visit.headers["User-Agent"]
    if not agent.startswith("loadfc") or any(len(text.partition(".")[2]) > 4 for text in visit.query.values()):
        return Reply(b"Forbidden", 403)
    issued = now.tz_convert("UTC").floor("6h")
    hourly = pd.date_range(now.tz_convert("UTC").floor("h"), periods=55, freq="h")
    times = hourly.union(pd.date_range(hourly[-1].ceil("6h"), periods=26, freq="6h"))
    others = {"relative_humidity": 70.0, "wind_speed": 4.0, "cloud_area_fraction": 25.0}
    steps = [
        {"time": f"{time:%FT%TZ}", "data": {"instant": {"details": {"air_temperature": value, **others}}}}
        for time, value in zip(times, made_up.temperature_c(times, float(visit.query["lat"])), strict=True)
    ]
    meta = {"updated_at": f"{issued:%FT%TZ}", "units": {"air_temperature": "celsius", "wind_speed": "m/s"}}
    return _unless_unchanged(visit, issued, lambda: json_reply({"properties": {"meta": meta, "timeseries": steps}}))


def meteostat_stations():
    with closing(sqlite3.connect(":memory:")) as database:
        database.execute("CREATE TABLE stations (id TEXT, country TEXT, latitude REAL, longitude REAL)")
        rows = [(name, *station[:2]) for name, station in STATIONS.items()] + [("NOWHR", None, None)]
        database.executemany("INSERT INTO stations VALUES (?, 'XX', ?, ?)", rows)
        database.commit()
        return Reply(database.serialize())


def meteostat_year(year, station, visit, now):
    if station not in STATIONS or not _FIRST_YEAR <= int(year) <= now.year:
        return Reply(b"Not found", 404)
    updated = now.tz_convert("UTC").floor("12h")
    return _unless_unchanged(visit, updated, lambda: Reply(_station_file(year, station, updated)))


@cache
def _station_file(year, station, updated):
    """Models fill the gaps, the 13:00 humidity, and a week ahead."""
    latitude, _, step = STATIONS[station]
    hours = pd.date_range(f"{year}-01-01", f"{year}-12-31 23:00", freq="h", tz="UTC")
    hours = hours[hours < updated + 7 * _DAY]
    observed = (hours < updated - 2 * _HOUR) & (hours.hour % step == 0 if step else False)
    source = np.where(observed, "metar", np.where(hours.day % 2, "dwd_mosmix", "metno_forecast"))
    table = pd.DataFrame({part: getattr(hours, part) for part in ("year", "month", "day", "hour")}).assign(
        temp=np.where(observed, made_up.temperature_c(hours, round(latitude)), MODEL_C),
        temp_source=source,
        rhum=60,
        rhum_source=np.where(hours.hour == 13, "dwd_mosmix", source),
        wspd=18.0,
        wspd_source=source,
        cldc=6,
        cldc_source=source,
    )
    return gzip.compress(table.to_csv(index=False).encode(), 1)


def energy_charts(query, now):
    """Two hours behind, with nulls for the rest of today."""
    if query["country"] not in ("de", "fr", "md"):
        return json_reply({"detail": "unknown country"}, 400)
    first, last = (pd.Timestamp(query[edge], tz="Europe/Berlin") for edge in ("start", "end"))
    if query["country"] == "md" and query["start"] < "2024-11-01":
        return json_reply({"detail": "before the first day"}, 400)
    if last.year < _FIRST_YEAR:
        return Reply(b"no content available", 404)
    starts = pd.date_range(first, last + pd.DateOffset(days=1), freq="15min", inclusive="left")
    starts = starts[(starts >= _QUARTER_HOURS_FROM) | (starts.minute == 0)]
    values = np.where(starts < now.floor("h") - 2 * _HOUR, made_up.load_mw(starts), None)
    stamps = (start.isoformat() for start in starts.to_pydatetime())
    data = [{"timestamp": stamp, "values": {"solar": 1, "load": mw}} for stamp, mw in zip(stamps, values, strict=True)]
    return json_reply({"unit": "MW", "interval_minutes": 15, "deprecated": False, "data": data})


def elexon(query, now):
    """Each half-hour comes out ten minutes after its end, and the newest is listed first."""
    first, last = (pd.Timestamp(query[f"settlementDate{edge}"], tz="Europe/London") for edge in ("From", "To"))
    if (last.date() - first.date()).days >= 28:
        return json_reply({"error": "The date range must not exceed 28 days"}, 400)
    starts = pd.date_range(first, last + pd.DateOffset(days=1), freq="30min", inclusive="left").tz_convert("UTC")
    lag = timedelta(minutes=40)
    starts = starts[(starts + lag <= now) & (starts.year >= _FIRST_YEAR)][::-1]
    data = [
        {
            "startTime": f"{start:%FT%TZ}",
            "publishTime": f"{start + lag:%FT%TZ}",
            "initialDemandOutturn": mw,
            "initialTransmissionSystemDemandOutturn": mw + 2_000,
        }
        for start, mw in zip(starts.to_pydatetime(), made_up.load_mw(starts), strict=True)
    ]
    return json_reply({"data": data})
