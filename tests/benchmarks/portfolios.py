"""GEFCom2012's 20 zones as the meters of one site: python -m tests.benchmarks.portfolios [changes|late] [--year 2006]

Prints Markdown. The method was developed on 2006, and 2007 is the test. Every forecast uses observed weather, and at
least one year of history.
"""

import argparse
from datetime import timedelta

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import loadfc
from loadfc.data.from_frames import standardise
from loadfc.data.inputs import assemble, with_supplied_load
from tests.benchmarks.markdown import print_header, print_row
from tests.datasets import DATA
from tests.loadfc.data.portfolios import portfolio_of

ZONE = "Etc/GMT+5"
METERS = [f"zone{number:02}" for number in range(1, 21)]
_FIRST_MEMBERS = 10


def zones(year):
    """The hourly load of this year and the one before, with a column for each zone."""
    folder = DATA / "gefcom2012" / "loads"
    loads = pd.DataFrame({name: pd.read_csv(folder / f"{name}.csv", index_col=0)["load"] for name in METERS})
    loads.index = pd.to_datetime(loads.index, utc=True).tz_convert(ZONE)
    return loads.sort_index().loc[str(year - 1) : str(year)]


def changing_contracts(year, seed):
    """Half of the zones at first, and then a random zone joins or leaves every two weeks. Also returns those days."""
    random, days = np.random.default_rng(seed), pd.date_range(f"{year}-01-08", f"{year}-12-31", freq="14D")
    since, contracts = dict.fromkeys(random.choice(METERS, _FIRST_MEMBERS, replace=False).tolist()), []
    for day, meter in zip(days, random.choice(METERS, len(days)).tolist(), strict=True):
        if meter in since:
            contracts.append({"meter": meter, "start": since.pop(meter), "end": day - timedelta(days=1)})
        else:
            since[meter] = day
    return [*contracts, *({"meter": meter, "start": start} for meter, start in since.items())], days


def backtest(inputs, year, refit):
    rows = loadfc.backtest(inputs, f"{year}-01-01", f"{year}-12-31", observed_weather=True, refit=refit)
    rows = rows.dropna(subset="actual_mw")
    return rows.assign(
        error_pct=100 * (rows["load_mw"] / rows["actual_mw"] - 1).abs(),
        covered_pct=100 * rows["actual_mw"].between(rows["lower_80_mw"], rows["upper_80_mw"]),
    )


def inputs_of(site, portfolio):
    weather = pd.read_csv(DATA / "gefcom2012" / "weather_hourly.csv")
    return with_supplied_load(assemble(site, {"weather": standardise(weather, "weather", site)}, portfolio=portfolio))


def changes(year, seed, refit):
    site, loads = loadfc.Site(timezone=ZONE, country="US"), zones(year)
    contracts, days = changing_contracts(year, seed)
    inputs = inputs_of(site, portfolio_of(loads, contracts))
    summed = 0 * loads[METERS[0]]
    for each in contracts:
        own = loads[each["meter"]].loc[each["start"] and str(each["start"].date()) :]
        summed = summed.add(own.loc[: str(each["end"].date())] if "end" in each else own, fill_value=0)
    weather = pd.read_csv(DATA / "gefcom2012" / "weather_hourly.csv")
    plain = loadfc.Inputs.from_frames(site, load=summed.rename("load").reset_index(), weather=weather)
    columns = ("Week after a change", "Other weeks", "Ratio", "First day", "In 80%", "Not ok, %", "Hours")
    print_header(f"MAPE in {year}, with {len(days)} changes (seed {seed})", "Forecast from", *columns)
    by_meters = backtest(inputs, year, refit)
    by_sum = backtest(plain, year, refit)
    shared = np.intersect1d(*(rows["target_start"].to_numpy("datetime64[us]") for rows in (by_meters, by_sum)))
    ratios = []
    for name, rows in {"Meters and contracts": by_meters, "The plain sum": by_sum}.items():
        own = rows[np.isin(rows["target_start"].to_numpy("datetime64[us]"), shared)]
        ages = (pd.to_datetime(own["target_date"]) - days[0]).dt.days % 14
        after, others, first = (own["error_pct"][chosen].mean() for chosen in (ages < 7, ages >= 7, ages == 0))
        ratios.append(after / others)
        not_ok = 100 * (own["status"] != "ok").mean()
        print_row(name, after, others, after / others, first, own["covered_pct"].mean(), not_ok, str(len(own)))
    assert ratios[0] <= 1.15


def late(year, seed, refit, delay_days):
    loads, random = zones(year), np.random.default_rng(seed)
    # Each day of each meter is late by its own number of days, so readings also arrive out of order.
    days_late = random.integers(1, 6, (len(loads) // 24, len(METERS))).repeat(24, axis=0)
    print_header(f"Late readings in {year} (seed {seed})", "Readings", "delay", "MAPE", "In 80%", "Not ok, %")
    results = []
    for name, lateness, delay in (("1 to 5 days late", days_late, delay_days), ("All 5 days late", 5, 5)):
        site = loadfc.Site(timezone=ZONE, country="US", delay=timedelta(days=delay), stale_after=timedelta(days=6))
        portfolio = portfolio_of(loads, late_hours=24 * lateness)
        rows = backtest(inputs_of(site, portfolio), year, refit)
        results.append(rows[["error_pct", "covered_pct"]].mean())
        print_row(name, f"{delay:g}d", *results[-1], 100 * (rows["status"] != "ok").mean())
    assert results[0]["error_pct"] <= results[1]["error_pct"]
    assert 75 <= results[0]["covered_pct"] <= 85


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=("changes", "late"))
    parser.add_argument("--year", type=int, choices=(2006, 2007), default=2007)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--refit", choices=("daily", "monthly"), default="daily", help="a live site's is daily")
    parser.add_argument("--delay-days", type=float, default=1, help="the `delay` where lateness is random")
    arguments = parser.parse_args()
    if arguments.part != "late":
        changes(arguments.year, arguments.seed, arguments.refit)
    if arguments.part != "changes":
        late(arguments.year, arguments.seed, arguments.refit, arguments.delay_days)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
