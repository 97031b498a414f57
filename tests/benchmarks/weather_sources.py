"""Several weather stations and vendors: python -m tests.benchmarks.weather_sources [stations] [faults] [vendors]

Prints Markdown. Every run goes through `loadfc.backtest` with monthly retunes and refits. Errors are in % of the mean
load. The stations are the eleven of `gefcom2012`, with observed weather. The vendors are made up: each adds errors of
its own to the observed temperature of `gefcom2014e`.
"""

import argparse
from time import process_time

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

import loadfc
from loadfc.data.inputs import known_history
from tests import datasets
from tests.benchmarks.accuracy import against_the_file
from tests.benchmarks.markdown import print_header, print_row

ZONES = (1, 11, 14, 17)
FAULTS = {
    "missing": lambda temps_c: np.nan,
    "stuck": lambda temps_c: temps_c.iloc[0],
    "6 °C too high": lambda temps_c: temps_c + 6,
    "in °F": lambda temps_c: temps_c * 1.8 + 32,
}
VENDOR_ERROR_C = 1.5


def scored(inputs, year, name, file, **options):
    """Return the backtest's rows, and its CPU seconds."""
    started = process_time()
    rows = loadfc.backtest(inputs, f"{year}-01-01", f"{year}-12-31", refit="monthly", **options)
    return against_the_file(rows, name, file), process_time() - started


def error_pct(rows):
    return 100 * loadfc.score(rows)["mae_mw"] / rows["actual_mw"].abs().mean()


def eleven_stations():
    names = [f"station{number:02}" for number in range(1, 12)]
    return pd.concat(
        [datasets.read("gefcom2012", f"weather/{name}").assign(station=name) for name in names], ignore_index=True
    )


def zone_inputs(zone, weather):
    site = loadfc.Site(**datasets.MORE_PLACES["gefcom2012"])
    return loadfc.Inputs.from_frames(site, load=datasets.read("gefcom2012", f"loads/zone{zone:02}"), weather=weather)


def zone_backtest(zone, weather, year):
    return scored(zone_inputs(zone, weather), year, "gefcom2012", f"loads/zone{zone:02}", observed_weather=True)


def stations(zones, year):
    columns = (
        "Zone",
        "Their mean",
        "Weighted",
        "In 80",
        "In 95",
        "Days with a station replaced",
        "CPU s, one",
        "CPU, ratio",
    )
    print_header(f"Eleven stations, {year}", *columns)
    table = []
    for zone in zones:
        one, one_s = zone_backtest(zone, datasets.read("gefcom2012", "weather_hourly"), year)
        rows, seconds = zone_backtest(zone, eleven_stations(), year)
        scores, replaced = loadfc.score(rows), rows.loc[rows["reason"].str.contains("station"), "target_date"].nunique()
        coverage = scores["coverage_80_pct"], scores["coverage_95_pct"]
        table.append([error_pct(one), error_pct(rows), *coverage, float(replaced), one_s, seconds / one_s])
        print_row(str(zone), *table[-1])
    print_row("Mean", *np.mean(table, axis=0))


def faults(zone, year):
    """Spoil the station with the largest weight from the 10th to the 19th of January and July, and score those days."""
    weather = eleven_stations()
    weights = known_history(zone_inputs(zone, weather), f"{year}-01-01").weather.weights()
    heaviest = max(weights, key=lambda each: each.weight)
    title = f"Zone {zone}, {year}: a fault in the station with a weight of {heaviest.weight:.2f}"
    print_header(title, "Fault", "Error", "Days on which it is named, of 20")
    times = pd.to_datetime(weather["timestamp"])
    spoilt = (weather["station"] == heaviest.name) & (times.dt.year == year) & times.dt.day.between(10, 19)
    spoilt &= times.dt.month.isin((1, 7))
    for label, change in {"none": lambda temps_c: temps_c, **FAULTS}.items():
        changed_c = weather["temp"][spoilt].groupby(times.dt.month).transform(change)
        inputs = zone_inputs(zone, weather.assign(temp=weather["temp"].mask(spoilt, changed_c)))
        spans = ((f"{year}-{month}-10", f"{year}-{month}-19") for month in ("01", "07"))
        rows = pd.concat(loadfc.backtest(inputs, *span, refit="monthly", observed_weather=True) for span in spans)
        named = rows.loc[rows["reason"].str.contains(heaviest.name), "target_date"].nunique()
        print_row(label, error_pct(against_the_file(rows, "gefcom2012", f"loads/zone{zone:02}")), str(named))


def made_up_vendor(weather, name, error_c, bias_c, seed):
    """Return forecasts of today and tomorrow, issued at 05:00, whose errors last for about half a day.

    The vendors' errors are independent, but some days are harder than others for all of them.
    """
    hardness = np.exp(0.35 * np.random.default_rng(0).normal(size=len(weather) // 24 + 1)).repeat(24)[: len(weather)]
    random, days, parts = np.random.default_rng(seed), weather["timestamp"].dt.normalize(), []
    for lead_days in (0, 1):
        errors = lfilter([np.sqrt(1 - 0.93**2)], [1, -0.93], random.normal(size=len(weather)))
        temps_c = weather["temp"] + bias_c + error_c * (0.7 + 0.3 * lead_days) * hardness * errors
        parts.append(weather.assign(temp=temps_c, issued_at=days + pd.Timedelta(hours=5 - 24 * lead_days), vendor=name))
    return pd.concat(parts, ignore_index=True)


def vendors(year, name="gefcom2014e"):
    weather = datasets.read(name, "weather_hourly")[["timestamp", "temp"]]
    truth = weather.assign(timestamp=pd.to_datetime(weather["timestamp"]))[
        lambda rows: rows["timestamp"].dt.year >= year - 2
    ]
    a, b = made_up_vendor(truth, "a", VENDOR_ERROR_C, 0.5, 1), made_up_vendor(truth, "b", VENDOR_ERROR_C, -1.0, 2)
    useless = made_up_vendor(truth.assign(temp=np.roll(truth["temp"], 364 * 24)), "c", VENDOR_ERROR_C, 0.0, 3)
    fifth = b["issued_at"].dt.day_of_year % 5 == 0
    runs = {
        "A": [a],
        "B": [b],
        "A and B": [a, b],
        "A, B and the weather of a year before": [a, b, useless],
        "A and B, with every fifth issue of B lost": [a, b[~fifth]],
        "A and B, with every fifth issue of B 8 °C too high": [a, b.assign(temp=b["temp"] + 8 * fifth)],
    }
    print_header(
        f"Made-up vendors, {name} {year}", "Vendors", "Error", "Pinball", "In 80", "In 95", "Days not ok", "CPU s"
    )
    site, load = loadfc.Site(**datasets.PLACES[name]), datasets.read(name, "load")
    load = load[load["timestamp"] >= str(year - 2)]
    for label, forecasts in runs.items():
        inputs = loadfc.Inputs.from_frames(site, load=load, weather=weather, weather_forecast=pd.concat(forecasts))
        rows, seconds = scored(inputs, year, name, "load")
        scores, days = loadfc.score(rows), rows.loc[rows["status"] != "ok", "target_date"].nunique()
        figures = (scores[each] for each in ("coverage_80_pct", "coverage_95_pct"))
        print_row(
            label, f"{error_pct(rows):.3f}", f"{scores['pinball_pct']:.3f}", *figures, str(days), f"{seconds:.0f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help="any of stations, faults and vendors")
    parser.add_argument("--zones", nargs="+", type=int, default=ZONES)
    parser.add_argument("--development", action="store_true", help="score the year before")
    arguments = parser.parse_args()
    parts = {
        "stations": lambda: stations(arguments.zones, 2007 - arguments.development),
        "faults": lambda: faults(arguments.zones[0], 2007 - arguments.development),
        "vendors": lambda: vendors(2014 - arguments.development),
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"there is no part {unknown.pop()}")
    for part in arguments.parts or parts:
        parts[part]()


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
