"""Stand-ins for the outside services that keep their rules: keys, range limits, paging, delays and rate limits."""

import re
import time
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd

from tests.tasks.sources.feeds import keyless_services, made_up
from tests.tasks.sources.feeds.made_up import TOKYO
from tests.tasks.sources.server import Reply, Server, json_reply

NOW = datetime(2026, 4, 15, 0, 10, tzinfo=UTC)  # 09:10 in Tokyo
KEY = "k3y-0f-the-test-9d41c7"
ZONE = "10YFR-RTE------C"
RESPONDENT = "ERCO"
QUARTER_HOURS_FROM = pd.Timestamp("2025-01-01", tz=UTC)
ARCHIVED_FORECASTS_FROM = pd.Timestamp("2024-01-01", tz=UTC)
_HOUR, _DAY = timedelta(hours=1), timedelta(days=1)
_MISSING = Reply(b"<html>Not found</html>", 404)


class Services(Server):
    """All the services under one address. With no `frozen_now`, they follow the real clock."""

    def __init__(self, frozen_now=None):
        super().__init__(self._route)
        self.frozen_now = frozen_now
        self.valid_key = KEY
        self.weather_calls = []
        self.open_meteo_plan = "professional"
        self.forecast_bias_c = 0.0  # of Open-Meteo's forecast API, against its archive
        self.entsoe_takes_curve_type = True
        self.entsoe_cuts_at = 1_000  # points
        self.eia_placeholders = 0  # how many of the newest hours hold the forecast

    @property
    def now(self):
        return pd.Timestamp(self.frozen_now or datetime.now(UTC))

    def _route(self, visit):
        if "python-requests" in visit.headers["User-Agent"]:
            return Reply(status=403)
        routes = {
            r"/eria_jukyu_(\d{6})_(\d\d)\.csv": self._area_month,
            r"/eria_jukyu_(\d{4})\.zip": self._chubu_year,
            r"/realtime_jukyu/realtime_jukyu_(\d{8})_02\.csv": self._tohoku_day,
            r"/(\d{8})_hokkaido_jukyu\.csv": self._hokkaido_day,
            r"/juyo-(\d{4})\.csv": self._tepco_year,
            r"/(\d{6})_power_usage\.zip": self._tepco_month,
            r"/juyo-d1-j\.csv": lambda: Reply(self._tepco_day(self._today)),
            r"/(\d{4})/(\d\d)/\1-\2-teiten\.csv": self._idwr_week,
            r"/api": lambda: self._entsoe(visit),
            r"/v2/electricity/rto/region-data/data/": lambda: self._eia(visit.query),
            r"/v1/(?:forecast|archive)": lambda: self._open_meteo(visit),
            r"/weatherapi/locationforecast/2.0/compact": lambda: keyless_services.met_norway(visit, self.now),
            r"/stations\.db": keyless_services.meteostat_stations,
            r"/hourly/(\d{4})/(\w+)\.csv\.gz": lambda *file: keyless_services.meteostat_year(*file, visit, self.now),
            r"/v2/public_power": lambda: keyless_services.energy_charts(visit.query, self.now),
            r"/bmrs/api/v1/demand/outturn": lambda: keyless_services.elexon(visit.query, self.now),
        }
        for pattern, answer in routes.items():
            if found := re.fullmatch(pattern, visit.path):
                return answer(*found.groups())
        return _MISSING

    @property
    def _today(self):
        return self.now.tz_convert(TOKYO).normalize()

    def _load(self, start, end, minutes):
        starts = pd.date_range(start, end, freq=f"{minutes}min", inclusive="left")
        return starts, np.where(starts + timedelta(minutes=minutes) <= self.now, made_up.load_mw(starts), np.nan)

    def _area_file(self, month, code):
        starts, values = self._load(month, month + pd.DateOffset(months=1), 30)
        if code == "01":
            values[starts >= self._today - 2 * _DAY] = np.nan
        return made_up.area_file(starts, values, code == "09", "utf-8" if code == "03" else "cp932")

    def _area_month(self, year_month, code):
        month = pd.Timestamp(f"{year_month}01", tz=TOKYO)
        age = self.now - month
        if (
            age < (2 * _DAY if code == "01" else timedelta(0))
            or (code == "02" and age < 55 * _DAY)
            or (code == "04" and age > 62 * _DAY)
        ):
            return _MISSING
        return Reply(self._area_file(month, code))

    def _chubu_year(self, year):
        months = pd.date_range(f"{year}-04-01", periods=12, freq="MS", tz=TOKYO)
        old = months[self.now - months > 62 * _DAY]
        return Reply(made_up.zipped({f"{year}/eria_jukyu_{at:%Y%m}_04.csv": self._area_file(at, "04") for at in old}))

    def _tohoku_day(self, date):
        day = pd.Timestamp(date, tz=TOKYO)
        return Reply(made_up.area_file(*self._load(day, day + _DAY, 30))) if day <= self.now else _MISSING

    def _hokkaido_day(self, date):
        day = pd.Timestamp(date, tz=TOKYO)
        return Reply(made_up.hokkaido_day_file(*self._load(day, day + _DAY, 30))) if day <= self.now else _MISSING

    def _tepco_day(self, day):
        return made_up.tepco_file(*self._load(day, day + _DAY, 60), "当日実績(万kW)")

    def _tepco_year(self, year):
        start = pd.Timestamp(f"{year}-01-01", tz=TOKYO)
        hours = self._load(start, start + pd.DateOffset(years=1), 60)
        return Reply(made_up.tepco_file(*hours, "実績(万kW)")) if 2016 <= int(year) <= 2022 else _MISSING

    def _tepco_month(self, year_month):
        month = pd.Timestamp(f"{year_month}01", tz=TOKYO)
        days = pd.date_range(month, periods=month.days_in_month)
        members = {f"{day:%Y%m%d}_power_usage.csv": self._tepco_day(day) for day in days[days < self._today]}
        return Reply(made_up.zipped(members)) if members and year_month >= "202204" else _MISSING

    def _idwr_week(self, year, week):
        sunday = pd.Timestamp(datetime.fromisocalendar(int(year), int(week), 7), tz=TOKYO)
        return Reply(made_up.idwr_file(year, int(week))) if sunday + 9.5 * _DAY <= self.now else _MISSING

    def _entsoe(self, visit):
        query = visit.query
        if visit.headers.get("SECURITY_TOKEN") != self.valid_key:
            return Reply(made_up.entsoe_acknowledgement("Unauthorized"), 401)
        start, end = (
            pd.to_datetime(query[edge], format="%Y%m%d%H%M", utc=True) for edge in ("periodStart", "periodEnd")
        )
        if end - start > 28 * _DAY:
            return Reply(made_up.entsoe_acknowledgement("The interval is larger than maximum allowed period"), 400)
        process, curve = query["processType"], query.get("curveType", "A03")
        if "curveType" in query and not self.entsoe_takes_curve_type:
            return Reply(made_up.entsoe_acknowledgement("This parameter is not supported"), 400)
        if process == "A01" and end - start < _DAY:
            return Reply(made_up.entsoe_acknowledgement("The interval is shorter than a day"), 400)
        # A day's forecast comes out at 09:30 on the day before.
        forecast_days = (self.now.tz_convert("CET") - timedelta(hours=9.5)).normalize() + pd.DateOffset(days=2)
        end = min(end, forecast_days.tz_convert(UTC) if process == "A01" else self.now.floor("h") - _HOUR)
        spans = ((start, min(end, QUARTER_HOURS_FROM), 60), (max(start, QUARTER_HOURS_FROM), end, 15))
        periods = [self._entsoe_period(*span, process, curve) for span in spans if span[0] < span[1]]
        asked = (query["documentType"], query["outBiddingZone_Domain"])
        if not periods or asked != ("A65", ZONE):
            return Reply(made_up.entsoe_acknowledgement("No matching data found for this item"))
        return Reply(made_up.entsoe_document(*periods, created=f"{self.now:%FT%TZ}", process=process))

    def _entsoe_period(self, start, end, minutes, process, curve):
        starts, values = self._load(start, end, minutes)
        values = made_up.operator_forecast_mw(starts) if process == "A01" else values
        changes = np.flatnonzero((np.diff(values, prepend=np.nan) != 0) | (curve == "A01"))[: self.entsoe_cuts_at]
        points = dict(zip(changes + 1, values[changes], strict=True))
        return made_up.entsoe_period(f"{start:%FT%RZ}", f"{end:%FT%RZ}", f"PT{minutes}M", points, curve)

    def _eia(self, query):
        if query.get("api_key") != self.valid_key:
            return json_reply({"error": {"code": "API_KEY_INVALID", "message": f"Bad key {query.get('api_key')}"}}, 403)
        if (query["frequency"], query["data[]"], query["sort[0][column]"]) != ("hourly", "value", "period"):
            return json_reply({"error": "Invalid parameter", "code": 400}, 400)
        first, last = (pd.to_datetime(query[edge], format="%Y-%m-%dT%H", utc=True) for edge in ("start", "end"))
        kind, newest = query["facets[type][]"], self.now.floor("h") - _HOUR
        ends = pd.date_range(first, min(last, newest + (30 * _HOUR if kind == "DF" else timedelta(0))), freq="h")
        is_forecast = (kind == "DF") | (ends > newest - self.eia_placeholders * _HOUR)
        values = np.where(is_forecast, made_up.operator_forecast_mw(ends - _HOUR), made_up.load_mw(ends - _HOUR))
        common = {"respondent": RESPONDENT, "type": kind, "value-units": "megawatthours"}
        hours = zip(ends.strftime("%Y-%m-%dT%H"), values, strict=True)
        wanted = query["facets[respondent][]"] == RESPONDENT and kind in ("D", "DF")
        rows = [{"period": end, "value": f"{value:.0f}", **common} for end, value in hours] if wanted else []
        page = rows[int(query["offset"]) :][: min(int(query["length"]), 5_000)]
        return json_reply({"response": {"total": str(len(rows)), "data": page}, "request": {"params": query}})

    def _open_meteo(self, visit):
        query, today = visit.query, self.now.tz_convert(UTC).normalize()
        first, last = (pd.Timestamp(query[edge], tz=UTC) for edge in ("start_date", "end_date"))
        names, latitudes = query["hourly"].split(","), [float(text) for text in query["latitude"].split(",")]
        is_archive, is_previous = visit.path.endswith("archive"), "previous_day" in query["hourly"]
        if self.open_meteo_plan == "standard" and (is_archive or is_previous):
            return json_reply({"error": True, "reason": "This API needs the Professional plan"}, 403)
        earliest = today - (40_000 if is_archive or is_previous else 92) * _DAY
        if query["timezone"] != "GMT" or not earliest <= first <= last <= today + (0 if is_archive else 15) * _DAY:
            return json_reply({"error": True, "reason": "Parameter 'start_date' is out of allowed range"}, 400)
        if sum(calls for at, calls in self.weather_calls if time.monotonic() - at < 60) >= 600:
            return json_reply({"error": True, "reason": "Minutely API request limit exceeded"}, 429)
        weight = max(1, len(names) / 10 * max(1, ((last - first).days + 1) / 14))
        self.weather_calls.append((time.monotonic(), len(latitudes) * weight))
        hours = pd.date_range(first, last + 23 * _HOUR, freq="h")
        archive_end = today - 5 * _DAY if query.get("models") == "era5" else today + _DAY
        known = hours < archive_end if is_archive else hours >= ARCHIVED_FORECASTS_FROM
        known &= query.get("models") != "absent"
        bias_c = 0 if is_archive else self.forecast_bias_c
        points = [_weather_point(hours, known, names, latitude, bias_c) for latitude in latitudes]
        return json_reply(points if len(points) > 1 else points[0])


def _weather_point(hours, known, names, latitude, bias_c):
    """An archived forecast is too warm by a tenth of a degree for each day of lead, which tells the leads apart."""
    hourly, units = {"time": list(hours.strftime("%Y-%m-%dT%H:%M"))}, {}
    for name in names:
        variable, _, lead_days = name.partition("_previous_day")
        units[name], values = {
            "temperature_2m": ("°C", made_up.temperature_c(hours, latitude) + bias_c + int(lead_days or 0) / 10),
            "relative_humidity_2m": ("%", 50.0 + hours.day),
            "shortwave_radiation": ("W/m²", 10.0 * hours.hour),
            "wind_speed_10m": ("km/h", 3.6 * (1 + hours.day % 5)),
            "cloud_cover": ("%", 3.0 * hours.day),
        }[variable]
        hourly[name] = np.where(known, np.round(values, 2), None).tolist()
    return {"utc_offset_seconds": 0, "hourly_units": units, "hourly": hourly}
