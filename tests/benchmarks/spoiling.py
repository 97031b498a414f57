"""Spoils one input at a time on three real sets: python -m tests.benchmarks.spoiling [--days N] [--seed N] [SET ...]

A trial is harmful if it makes the day's error more than three times as large, and over 5% of the load. Its forecast
must then not be `ok`. The sets have no driver or event, so a simulated production plan and a test run are added to
their load. Only nyc has a real reference, and the others get a simulated one. Each trial sees the spoilt input alone,
as a first run does, so the checks against stored history play no part.
"""

import argparse
from collections import Counter, defaultdict
from datetime import timedelta

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import loadfc
from loadfc.forecasting.pipeline import issue_forecast
from tests import datasets
from tests.benchmarks.markdown import print_header, print_row
from tests.loadfc.forecasting.plant import drift

YEARS = {"nyc": 2019, "tepco": 2023, "postcovid": 2019}
HISTORY = timedelta(days=500)
# Each is (how, amount). An offset is in °C for weather, and otherwise a share of the mean value.
AMOUNTS = [("factor", 0.5), ("factor", 0.8), ("factor", 1.25), ("factor", 2), ("offset", -0.2), ("offset", 0.2)]
AMOUNTS += [("unit", 1000), ("unit", 0.001), ("unit", 4), ("shift", 3), ("shift", 12), ("shift", 24)]
TEMPERATURES = [("factor", 0.5), ("factor", 1.5), ("offset", -10), ("offset", -5), ("offset", 5), ("offset", 10)]
TEMPERATURES += [("unit", "°F"), ("unit", "°C as °F"), ("unit", 0.1), ("shift", 3), ("shift", 12), ("shift", 24)]
SPOILINGS = {
    "load": AMOUNTS,
    "weather": TEMPERATURES,
    "weather_forecast": TEMPERATURES,
    "reference": AMOUNTS,
    "driver": AMOUNTS,
    "events": AMOUNTS,
}


def read(name, file, timezone):
    rows = datasets.read(name, file)
    for column in {"timestamp", "issued_at"} & set(rows):
        rows[column] = pd.to_datetime(rows[column], utc=True).dt.tz_convert(timezone)
    return rows.assign(date=pd.to_datetime(rows["date"])) if "date" in rows else rows


def site_frames(name, site, random):
    """Return the set's frames, with a plan that adds about a fifth to the load."""
    files = {"load": "load", "weather": "weather_hourly", "weather_forecast": "weather_forecast"}
    frames = {kind: read(name, file, site.timezone) for kind, file in files.items()}
    load, mean_mw = frames["load"], frames["load"]["load"].mean()
    if name == "nyc":
        reference = read(name, "operator_forecast", site.timezone)[["timestamp", "load"]]
    else:
        reference = load.assign(load=load["load"] + drift(len(load), 0.95, 0.025 * mean_mw, random))
    days = pd.date_range(*local_days(load["timestamp"]).iloc[[0, -1]])
    plan = pd.Series(100 + drift(len(days), 0.7, 20, random), days)

    def with_plan(rows):
        return rows.assign(load=rows["load"] + 0.002 * mean_mw * plan.reindex(local_days(rows["timestamp"])).to_numpy())

    driver = pd.DataFrame({"date": days, "value": plan.to_numpy()})
    return frames | {"load": with_plan(load), "reference": with_plan(reference), "driver": driver}


def local_days(times):
    return times.dt.tz_localize(None).dt.normalize()


def times_of(rows, timezone):
    return rows["timestamp"] if "timestamp" in rows else rows["date"].dt.tz_localize(timezone)


def around(frames, site, day):
    """Return the frames for a forecast of this day, with a test run of a sixth of the load from 08:00 to 20:00."""
    start, end = (site.at(day) + timedelta(hours=hours) for hours in (8, 20))
    event_mw = frames["load"]["load"].mean() / 6
    chosen = {"events": pd.DataFrame({"start": [start], "end": [end], "name": ["test run"], "mw": [event_mw]})}
    for kind, rows in frames.items():
        rows = rows[times_of(rows, site.timezone).between(start - HISTORY, end + timedelta(days=2))]
        if "load" in rows:
            rows = rows.assign(load=rows["load"] + event_mw * rows["timestamp"].between(start, end, inclusive="left"))
        chosen[kind] = rows.reset_index(drop=True)
    return chosen


def spoilt_rows(kind, rows, site, day, random):
    """Choose the newest issue, the readings of the last one to four days, or what is known of the day itself."""
    as_of = site.issue_at(day - timedelta(days=1))
    if kind == "events":
        return pd.Series(True, rows.index)
    if kind == "weather_forecast":
        return rows["issued_at"] == rows["issued_at"][rows["issued_at"] <= as_of].max()
    times = times_of(rows, site.timezone)
    return times >= (
        as_of - timedelta(hours=int(random.integers(24, 97))) if kind in ("load", "weather") else site.at(day)
    )


def spoil(kind, rows, chosen, how, amount):
    rows, names = rows.copy(), [name for name in rows if name in ("load", "value", "mw") or name.startswith("temp")]
    if how == "shift" and kind == "events":
        return rows.assign(start=rows["start"] + timedelta(hours=amount), end=rows["end"] + timedelta(hours=amount))
    values = rows[names].astype(float)
    if how == "shift":
        steps = amount if "timestamp" in rows else amount // 24
        changed = (values.groupby(rows["issued_at"]) if "issued_at" in rows else values).shift(steps).fillna(values)
    elif how == "offset":
        changed = values + amount * (1 if kind.startswith("weather") else values.mean())
    elif isinstance(amount, str):
        changed = values * 1.8 + 32 if amount == "°F" else (values - 32) / 1.8
    else:
        changed = values * amount
    rows[names] = values.mask(chosen, changed, axis=0)
    return rows


def forecast(site, frames, day, tunings=()):
    given = {kind: rows for kind, rows in frames.items() if kind != "driver"}
    inputs = loadfc.Inputs.from_frames(site, **given, drivers={"plan": frames["driver"]})
    return issue_forecast(inputs, site.issue_at(day - timedelta(days=1)), "day_ahead", tunings=tunings)


def error_pct(made, actual):
    rows = made.rows.set_index("target_start")
    actual_mw = actual.set_index("timestamp")["load"].reindex(rows.index)
    return 100 * (rows["load_mw"] - actual_mw).abs().mean() / actual_mw.mean()


def trials(name, day_count, seed):
    """Yield the input, the spoiling, the day, the errors without and with it, and whether the forecast is `ok`."""
    random, site = np.random.default_rng(seed), loadfc.Site(**(datasets.PLACES | datasets.MORE_PLACES)[name])
    everything = site_frames(name, site, random)
    for season in np.array_split(pd.date_range(f"{YEARS[name]}-01-01", f"{YEARS[name]}-12-31").date, day_count):
        day = random.choice(season)
        frames = around(everything, site, day)
        clean = forecast(site, frames, day)
        if set(clean.rows["status"]) != {"ok"}:
            print(f"{name} {day} is skipped, as it is not ok unspoilt: {clean.rows['reason'].iloc[0]}")
            continue
        for kind, spoilings in SPOILINGS.items():
            for how, amount in spoilings:
                rows = spoil(kind, frames[kind], spoilt_rows(kind, frames[kind], site, day, random), how, amount)
                made = forecast(site, frames | {kind: rows}, day, [clean.fitted.tuning])
                errors = (error_pct(each, frames["load"]) for each in (clean, made))
                yield kind, (how, amount), day, *errors, set(made.rows["status"]) == {"ok"}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", metavar="SET", default=list(YEARS))
    parser.add_argument("--days", type=int, default=6, help="for each set, spread over its year")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    counts, missed = defaultdict(Counter), []
    for name in arguments.sets:
        for kind, (how, amount), day, clean, spoilt, is_ok in trials(name, arguments.days, arguments.seed):
            is_harmful = spoilt > max(3 * clean, 5)
            counts[kind].update(trials=1, flagged=not is_ok, harmful=int(is_harmful), missed=int(is_harmful and is_ok))
            if is_harmful and is_ok:
                missed.append((kind, f"{how} {amount}", f"{name} {day}", float(clean), float(spoilt)))
    print_header("Spoilt inputs", "Input", "Trials", "Not ok", "Harmful", "Harmful and ok")
    for kind, count in counts.items():
        print_row(kind, *(str(int(count[key])) for key in ("trials", "flagged", "harmful", "missed")))
    print_header("Harmful and ok", "Input", "Spoiling", "Day", "Error unspoilt, %", "Error, %")
    for row in sorted(missed):
        print_row(*row)


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
