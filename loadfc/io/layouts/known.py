"""Known publishers' layouts, with the facts that their files omit. A new layout also needs a sample in the tests."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import timedelta


@dataclass(frozen=True)
class Layout:
    """A known file layout, recognised by its header. It supplies reading options that the user has not set."""

    name: str
    header: str  # Comma-separated names that the header must contain, in this order.
    # The role and unit of each column. If any are given, no other column is used for values.
    columns: dict[str, str] = field(default_factory=dict)
    settings: dict[str, object] = field(default_factory=dict)
    zones: str = ""  # The column whose labels name the zones that add up to the load.
    whole_degrees: str = ""  # The unit to assume if all temperatures are whole numbers.
    has_codes: bool = False  # Each value is followed by a comma and a quality code.


_NOAA_DAYS = {"TMAX": "temp_max", "TMIN": "temp_min", "TAVG": "temp_mean"}
_DWD_HOURS = {"TT_TU": "temp °C", "RF_TU": "humidity %", "TT_10": "temp °C", "RF_10": "humidity %"}

LAYOUTS = (
    Layout("Enedis load curve", "Horodate,Valeur", settings={"stamps": "end"}),
    Layout(
        "NYISO actual load",
        "Time Stamp,Time Zone,Name,PTID,Load",
        {"Load": "load MW"},
        {"date_order": "mdy", "interval": timedelta(minutes=5), "duplicates": "first"},
        zones="Name",
    ),
    Layout("NESO demand", "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND", {"ND": "load MW"}, {"timezone": "Europe/London"}),
    Layout("ERCOT native load", "COAST,EAST,NORTH,WEST,ERCOT", {"ERCOT": "load MW"}, {"date_order": "mdy"}),
    Layout(
        "AEMO price and demand",
        "REGION,SETTLEMENTDATE,TOTALDEMAND",
        {"TOTALDEMAND": "load MW"},
        {"timezone": "+10:00", "stamps": "end"},
    ),
    Layout(
        "IESO demand", "Date,Hour,Market Demand,Ontario Demand", {"Ontario Demand": "load MW"}, {"timezone": "-05:00"}
    ),
    Layout("RTE éCO2mix", "Périmètre,Nature,Date,Heures,Consommation", {"Consommation": "load MW"}),
    Layout(
        "e-distribución",
        "CUPS,Fecha,Hora,AE_kWh",
        {"AE_kWh": "import kWh", "AS_kWh": "export kWh"},
        {"date_order": "dmy"},
    ),
    Layout("Smart Meter Texas", "ESIID,USAGE_DATE,USAGE_KWH", settings={"date_order": "mdy"}),
    Layout(
        "NOAA GHCN-Daily",
        "STATION,DATE,LATITUDE,LONGITUDE,ELEVATION,NAME,TMAX,TMAX_ATTRIBUTES",
        {name: f"{role} 0.1 °C" for name, role in _NOAA_DAYS.items()} | {"AWND": "wind 0.1 m/s"},
    ),
    Layout(
        "NOAA Global Summary of the Day",
        "STATION,DATE,TEMP,TEMP_ATTRIBUTES,MAX",
        {"TEMP": "temp_mean °F", "MAX": "temp_max °F", "MIN": "temp_min °F", "WDSP": "wind kn"},
    ),
    Layout(
        "NOAA Integrated Surface Data",
        "STATION,DATE,REPORT_TYPE,TMP",
        {"TMP": "temp 0.1 °C"},
        {"timezone": "UTC"},
        has_codes=True,
    ),
    Layout(
        "NOAA Local Climatological Data",
        "STATION,DATE,HourlyDryBulbTemperature",
        {"DATE": "timestamp LST", "HourlyDryBulbTemperature": "temp", "HourlyRelativeHumidity": "humidity %"},
        whole_degrees="°F",
    ),
    Layout(
        "Met Office MIDAS",
        "ob_time,met_domain_name,air_temperature",
        {"air_temperature": "temp °C", "rltv_hum": "humidity %"},
        {"timezone": "UTC"},
    ),
    Layout(
        "Météo-France hourly",
        "NUM_POSTE,AAAAMMJJHH",
        {"AAAAMMJJHH": "timestamp", "T": "temp °C", "U": "humidity %", "FF": "wind m/s"},
        {"timezone": "UTC"},
    ),
    Layout(
        "MeteoSwiss hourly",
        "station_abbr,reference_timestamp,tre200h0",
        {"reference_timestamp": "timestamp", "tre200h0": "temp °C", "ure200h0": "humidity %", "fkl010h0": "wind m/s"},
        {"timezone": "UTC"},
    ),
    Layout("NOAA Climate Data Online", "STATION,NAME,DATE,TMAX", _NOAA_DAYS, whole_degrees="°F"),
    Layout(
        "Iowa Environmental Mesonet ASOS",
        "station,valid,tmpf",
        {"valid": "timestamp", "tmpf": "temp °F", "relh": "humidity %", "sknt": "wind kn"},
        {"timezone": "UTC"},
    ),
    Layout(
        "Meteostat daily",
        "tavg,tmin,tmax,prcp,wspd",
        {"tavg": "temp_mean °C", "tmin": "temp_min °C", "tmax": "temp_max °C", "wspd": "wind km/h"},
    ),
    Layout("Meteostat hourly", "temp,dwpt,rhum,wspd", {"temp": "temp °C", "rhum": "humidity %", "wspd": "wind km/h"}),
    Layout(
        "KNMI hourly",
        "STN,YYYYMMDD,HH",
        {"YYYYMMDD": "date", "HH": "hour", "T": "temp 0.1 °C", "U": "humidity %", "FH": "wind 0.1 m/s"}
        | {"Q": "radiation J/cm2", "N": "cloud oktas"},
        {"timezone": "UTC"},
    ),
    Layout(
        "KNMI daily",
        "STN,YYYYMMDD",
        {"YYYYMMDD": "date", "TX": "temp_max 0.1 °C", "TN": "temp_min 0.1 °C", "TG": "temp_mean 0.1 °C"}
        | {"UG": "humidity %", "FG": "wind 0.1 m/s", "Q": "radiation J/cm2", "NG": "cloud oktas"},
    ),
    Layout(
        "DWD daily",
        "STATIONS_ID,MESS_DATUM,TMK",
        {"TXK": "temp_max °C", "TNK": "temp_min °C", "TMK": "temp_mean °C"}
        | {"UPM": "humidity %", "FM": "wind m/s", "NM": "cloud oktas"},
    ),
    Layout("DWD hourly or finer", "STATIONS_ID,MESS_DATUM", _DWD_HOURS, {"timezone": "UTC"}),
)


def bare(name: str) -> str:
    """Normalise a column name for comparison. Some publishers write their header as a comment."""
    return name.lstrip("# ").casefold()


def layout_of(names: Sequence[str]) -> Layout | None:
    """Return the first layout whose names all occur in this header, in order."""
    cells = [bare(name) for name in names]
    for layout in LAYOUTS:
        remaining = iter(cells)
        if all(name in remaining for name in layout.header.casefold().split(",")):
            return layout
    return None
