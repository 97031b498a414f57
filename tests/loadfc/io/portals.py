"""Made-up readings in the layouts that portals and meters publish, each with its right answer."""

from dataclasses import dataclass, field
from datetime import timedelta

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Sample:
    text: str
    zone: str
    starts: pd.DatetimeIndex
    values: dict[str, np.ndarray]
    settings: dict = field(default_factory=dict)

    @property
    def series(self):
        return "load" if "load_mw" in self.values else "weather"


def span(zone, first_day, minutes, days=3):
    first = pd.Timestamp(first_day)
    return pd.date_range(first, first + timedelta(days=days), freq=f"{minutes}min", tz=zone, inclusive="left")


def cycle(stamps, mean, swing, digits=3, seed=0):
    """Highest at 15:00 on the stamps' own clock, with a little noise."""
    hours = np.asarray(stamps.hour + stamps.minute / 60)
    noise = np.random.default_rng(seed).normal(0, 0.1, len(stamps))
    return np.round(mean + swing * (np.cos((hours - 15) * np.pi / 12) + noise), digits)


def sunshine(stamps, most, digits=3):
    return np.round(most * np.maximum(0, np.cos((np.asarray(stamps.hour) - 12) * np.pi / 10)), digits)


def lines(header, row, *columns):
    return "\n".join([header, *(row.format(*cells) for cells in zip(*columns, strict=True))]) + "\n"


def commas(values):
    return [f"{value:.3f}".replace(".", ",") for value in values]


def load(text, stamps, load_mw, /, zone=None, **settings):
    return Sample(text, zone or str(stamps.tz), stamps, {"load_mw": load_mw}, settings)


def weather(text, stamps, zone=None, **values):
    return Sample(text, zone or str(stamps.tz), stamps, values)


def e_distribucion():
    t = span("Europe/Madrid", "2024-10-26", 60)
    drawn, given = cycle(t, 0.6, 0.3), sunshine(t, 0.2)
    hours = (t - t.normalize()) // timedelta(hours=1) + 1
    header = "CUPS;Fecha;Hora;AE_kWh;AS_KWh;AE_AUTOCONS_kWh;REAL/ESTIMADO"
    text = lines(header, "ES0001;{:%d/%m/%Y};{};{};{};0,000;R", t, hours, commas(drawn), commas(given))
    return load(text, t, (drawn - given) / 1e3)


def shelly_em():
    t = span("Europe/Berlin", "2024-06-14", 10)
    drawn, given = cycle(t, 60, 30, 2), sunshine(t, 20, 2)
    header = "Date/time UTC,Active energy Wh (1),Returned energy Wh (1),Min V,Max V"
    text = lines(header, "{:%Y-%m-%d %H:%M},{:.2f},{:.2f},229.1,233.4", t.tz_convert("UTC"), drawn, given)
    return load(text, t, (drawn - given) * 6 / 1e6)


def aemo_price_and_demand():
    t = span("Etc/GMT-10", "2024-01-15", 5)
    mw, row = cycle(t, 8000, 1500, 2), "NSW1,{:%Y/%m/%d %H:%M:%S},{},71.20,TRADE"
    text = lines("REGION,SETTLEMENTDATE,TOTALDEMAND,RRP,PERIODTYPE", row, t + timedelta(minutes=5), mw)
    return load(text, t, mw, "Australia/Sydney")


def ieso_demand():
    t = span("Etc/GMT+5", "2024-07-15", 60)
    mw = cycle(t, 17000, 3000, 0)
    header = "\\\\Hourly Demand Report,,,\n\\\\Created at 2024-07-18 07:30:00,,,\n\\\\For 2024,,,\n"
    header += "Date,Hour,Market Demand,Ontario Demand"
    return load(lines(header, "{:%Y-%m-%d},{},{:.0f},{:.0f}", t, t.hour + 1, mw + 2100, mw), t, mw, "America/Toronto")


def pjm_metered():
    t = span("America/New_York", "2024-11-02", 60)
    areas = {"AECO": cycle(t, 1000, 200), "BC": cycle(t, 3000, 700, seed=1), "DOM": cycle(t, 12000, 900, seed=2)}
    areas["RTO"] = np.round(sum(areas.values()), 3)
    rows = [
        f"{stamp.tz_convert('UTC'):%m/%d/%Y %I:%M:%S %p},{stamp:%m/%d/%Y %I:%M:%S %p},"
        f"{'RTO,RTO' if area == 'RTO' else 'RFC,MIDATL'},{area},{area},{mw[place]},True"
        for place, stamp in enumerate(t)
        for area, mw in areas.items()
    ]
    header = "datetime_beginning_utc,datetime_beginning_ept,nerc_region,mkt_region,zone,load_area,mw,is_verified"
    return load(lines(header, "{}", rows), t, areas["RTO"])


def enphase():
    t = span("Europe/London", "2024-06-14", 15)
    used, made = cycle(t, 150, 50, 0), sunshine(t, 400, 0)
    header = "Date/Time,Energy Produced (Wh),Energy Consumed (Wh),Exported to Grid (Wh),Imported from Grid (Wh)"
    row = "{:%Y-%m-%d %H:%M:%S %z},{:.0f},{:.0f},{:.0f},{:.0f}"
    text = lines(header, row, t, made, used, (made - used).clip(0), (used - made).clip(0))
    return load(
        text, t, (used - made) * 4 / 1e6, columns={"load": ["Imported from Grid (Wh)", "-Exported to Grid (Wh)"]}
    )


def fingrid_datahub():
    t = span("Europe/Helsinki", "2024-03-30", 15)
    kwh = cycle(t, 0.5, 0.2)
    header = "Mittauspisteen tunnus;Tuotteen tyyppi;Resoluutio;Yksikkötyyppi;Lukeman tyyppi;Alkuaika;Määrä;Laatu"
    row = "643000000000000001;8716867000030;PT15M;kWh;BN01;{:%Y-%m-%dT%H:%M:%SZ};{}000;OK"
    return load(lines(header, row, t.tz_convert("UTC"), commas(kwh)), t, kwh * 4 / 1e3)


def rte_eco2mix():
    quarters = span("Europe/Paris", "2024-01-15", 15)
    mw = cycle(quarters, 65000, 8000, 0)
    cells = [f"{value:.0f}" if place % 2 == 0 else "" for place, value in enumerate(mw)]
    header = "Périmètre;Nature;Date;Heures;Consommation;Prévision J-1;Prévision J"
    text = lines(
        header, "France;Données définitives;{0:%Y-%m-%d};{0:%H:%M};{1};{2:.0f};{2:.0f}", quarters, cells, mw + 300
    )
    return load(text, quarters[::2], mw[::2])


def smhi():
    t = span("Europe/Stockholm", "2024-07-15", 60)
    temps = cycle(t, 18, 4, 1)
    header = (
        "Stationsnamn;Stationsnummer;Stationsnät;Mäthöjd (meter över marken)\nA;70001;SMHIs stationsnät;2.0\n\n"
        "Parameternamn;Beskrivning;Enhet\nLufttemperatur;momentanvärde, 1 gång/tim;celsius\n\n"
        "Tidsperiod (fr.o.m);Tidsperiod (t.o.m);Höjd (meter)\n1999-03-01 00:00:00;2024-10-01 00:00:00;3.0\n\n"
        "Datum;Tid (UTC);Lufttemperatur;Kvalitet;;Tidsutsnitt:"
    )
    return weather(lines(header, "{0:%Y-%m-%d};{0:%H:%M:%S};{1};G", t.tz_convert("UTC"), temps), t, temp_c=temps)


def eccc_hourly():
    t = span("Etc/GMT+5", "2024-07-15", 60)
    temps = cycle(t, 22, 5, 1)
    names = "Longitude (x),Latitude (y),Station Name,Climate ID,Date/Time (LST),Year,Month,Day,Time (LST),Temp (°C)"
    names += ",Temp Flag,Dew Point Temp (°C),Rel Hum (%),Wind Dir (10s deg),Wind Spd (km/h),Wind Chill,Weather"
    row = "-79.4,43.7,EXAMPLE,6100001,{0:%Y-%m-%d %H:%M},{0:%Y},{0:%m},{0:%d},{0:%H:%M},{1},,12.0,60,27,18,,NA"
    return weather(lines(names, row, t, temps), t, "America/Toronto", temp_c=temps, humidity_pct=60, wind_m_s=5)


def knmi_hourly():
    t = span("UTC", "2024-01-15", 60)
    tenths = cycle(t, 40, 25, 0)
    header = (
        "# HH = tijd (HH=uur, UT)\n# T = Temperatuur (in 0.1 graden Celsius) tijdens de waarneming;\n#\n"
        "# STN,YYYYMMDD,   HH,   DD,   FH,    T,   TD,    Q,   RH,    N,    U\n#"
    )
    row = "  999,{:%Y%m%d},{:5},  240,   30,{:5.0f},   14,    0,    0,    4,   90"
    text = lines(header, row, t, t.hour + 1, tenths)
    return weather(text, t, "Europe/Amsterdam", temp_c=tenths / 10, humidity_pct=90, wind_m_s=3, cloud_pct=50)


def nasa_power():
    t = span("America/Phoenix", "2024-01-15", 60)
    temps = cycle(t, 12, 6, 2)
    header = (
        "-BEGIN HEADER-\nNASA/POWER Hourly Data\nDates (month/day/year): 01/15/2024 through 01/18/2024 in UTC\n"
        "The value for missing data: -999\nT2M      MERRA-2 Temperature at 2 Meters (C)\n"
        "RH2M     MERRA-2 Relative Humidity at 2 Meters (%)\n-END HEADER-\nYEAR,MO,DY,HR,T2M,RH2M"
    )
    written = np.where(np.arange(len(t)) == 5, -999, temps)
    text = lines(header, "{0.year},{0.month},{0.day},{0.hour},{1},40.0", t.tz_convert("UTC"), written)
    return weather(text, t.delete(5), temp_c=np.delete(temps, 5))


def octopus():
    t = span("Europe/London", "2024-10-26", 30)
    kwh, row = cycle(t, 0.6, 0.3), "{0}, 12.5, {1:%FT%T%z}, {2:%FT%T%z}"
    header = "Consumption (kwh), Estimated Cost Inc. Tax (p), Start, End"
    return load(lines(header, row, kwh, t, t + timedelta(minutes=30)), t, kwh / 500)


def low_carbon_london():
    t = span("Europe/London", "2013-03-30", 30)
    kwh, ends = cycle(t, 0.6, 0.3), t.tz_convert("UTC") + timedelta(minutes=30)
    text = lines("LCLid,stdorToU,DateTime,KWH/hh (per half hour) ", "MAC1,Std,{:%F %T}.0000000, {} ", ends, kwh)
    return load(text, t, kwh / 500, timezone="UTC", stamps="end")


def e_redes():
    t = span("Europe/Lisbon", "2024-03-30", 15)
    kw, header = cycle(t, 2, 1), "Data;Hora;Consumo registado, Ativa (kW);Estado"
    text = lines(header, "{:%Y/%m/%d;%H:%M};{};Real", t + timedelta(minutes=15), commas(kw))
    return load(text, t, kw / 1000, stamps="end")


def netz_noe():
    t = span("Europe/Vienna", "2024-10-26", 15)
    kwh, ends = cycle(t, 0.6, 0.3), t + timedelta(minutes=15)
    header = "Messzeitpunkt;Verbrauch (kWh);Qualität;Restnetzbezug (kWh);Qualität EG;Eigendeckung (kWh)"
    text = lines(header, "{:%d.%m.%Y %H:%M};{};L1;{};L1;{}", ends, *(commas(kwh * share) for share in (1, 0.8, 0.2)))
    return load(text, t, kwh / 250, stamps="end")


def datadis():
    t = span("Europe/Madrid", "2024-06-14", 60)
    drawn, given = cycle(t, 0.6, 0.3), sunshine(t, 0.2)
    header = "cups;fecha;hora;consumo_kWh;metodoObtencion;energiaVertida_kWh;energiaGenerada_kWh"
    text = lines(header, "ES0001;{:%Y/%m/%d};{:02}:00;{};Real;{};", t, t.hour + 1, commas(drawn), commas(given))
    return load(text, t, (drawn - given) / 1000)


def ons_load_curve():
    t = span("America/Sao_Paulo", "2024-01-15", 60)
    north, south = cycle(t, 7000, 900), cycle(t, 13_000, 2000)
    header = "id_subsistema;nom_subsistema;din_instante;val_cargaenergiahomwmed"
    text = lines(header, "N;NORTE;{0:%F %T};{1}\nS;SUL;{0:%F %T};{2}", t, north, south)
    return load(text, t, north + south, where={"id_subsistema": ["N", "S"]})


def homewizard_kwh_meter():
    edges = span("Europe/Amsterdam", "2024-01-15", 15)
    kwh = cycle(edges[:-1], 0.6, 0.3)
    text = lines(
        "time,Import kWh,Export kWh,L1 max W", "{:%F %H:%M},{:.3f},0.004,4000", edges, np.append(812, kwh).cumsum()
    )
    return load(text, edges[:-1], kwh / 250)


def eca_and_d():
    t = pd.date_range("2024-01-01", periods=20, tz="Europe/London")
    tenths = np.arange(20) * 7 % 50
    header = (
        "FILE FORMAT (MISSING VALUE CODE IS -9999):\n\n24-28 TG   : mean temperature in 0.1 &#176;C\n\n"
        "STAID, SOUID,    DATE,   TG, Q_TG"
    )
    text = lines(header, "  1860,107054,{:%Y%m%d},{:5},{:5}", t, np.append(-9999, tenths[1:]), [9] + [0] * 19)
    return Sample(text, "Europe/London", t[1:], {"temp_mean_c": tenths[1:] / 10}, {"columns": {"temp": "TG"}})


def meteoswiss():
    t = span("Europe/Zurich", "2024-04-15", 60)
    temps, header = cycle(t, 8, 4, 1), "station_abbr;reference_timestamp;tre200h0;ure200h0;fkl010h0"
    text = lines(header, "BER;{:%d.%m.%Y %H:%M};{};70;2.1", t.tz_convert("UTC"), temps)
    return weather(text, t, temp_c=temps, humidity_pct=70, wind_m_s=2.1)


PORTALS = [
    *(octopus, low_carbon_london, e_redes, netz_noe, datadis, ons_load_curve, homewizard_kwh_meter),
    *(eca_and_d, meteoswiss),
    *(e_distribucion, shelly_em, aemo_price_and_demand, ieso_demand, pjm_metered, enphase, fingrid_datahub),
    *(rte_eco2mix, smhi, eccc_hourly, knmi_hourly, nasa_power),
]
