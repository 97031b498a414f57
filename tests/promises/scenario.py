"""A few days of runs for six synthetic sites, a total and a delivery, which leave rows in every table."""

import duckdb
import numpy as np
import pandas as pd

TIMEZONE = "Europe/Berlin"
_LOAD_ONLY = 'model = "naive", weather = false, weather_forecast = false, infections = false'
SETTINGS = f"""\
[defaults]
timezone = "{TIMEZONE}"
country = "DE"
load = {{ source = "file", path = "load.csv" }}
weather = {{ source = "file", path = "weather.csv" }}
weather_forecast = {{ source = "file", path = "weather_forecast.csv" }}
infections = {{ source = "file", path = "infections.csv" }}

[sites]
town = {{ model = "adaptive" }}
works = {{ model = "paper" }}
"Depot Süd" = {{ {_LOAD_ONLY} }}
mill = {{ {_LOAD_ONLY}, events = {{ source = "file", path = "events.csv" }} }}
plant = {{ {_LOAD_ONLY}, drivers.output = {{ source = "file", path = "output.csv" }} }}
grid = {{ {_LOAD_ONLY}, reference = {{ source = "file", path = "reference.csv" }}, limit_mw = 500 }}

[totals.portfolio]
sites = "all"

[[delivery]]
to = "out/{{site}}-{{date}}.csv"
sites = ["town", "portfolio"]
"""
# The first is before the issue time, so it has only the stored fit to go by.
NEXT_RUNS = [("intraday", "2024-05-17T07:00"), ("run", "2024-05-17T09:00"), ("intraday", "2024-05-17T13:00")]


def series():
    """Hourly load and daily weather, forecasts and counts: enough days for the status `ok`, and a clock change."""
    random = np.random.default_rng(0)
    days = pd.date_range("2024-01-01", "2024-05-19")
    hours = pd.date_range(days[0], days[-1], freq="h", tz=TIMEZONE)
    age = np.arange(len(days))
    max_c = 4 + 0.14 * age + 4 * np.sin(age / 2.3) + random.normal(0, 1.5, len(days))
    cases = 900 * np.exp(-(((age - 55) / 12) ** 2)) + 1000 * np.exp(-(((age - 135) / 12) ** 2))
    felt_cases = pd.Series(cases).rolling(14, min_periods=1).mean().shift(2, fill_value=0).to_numpy()
    day, hour = hours.day_of_year.to_numpy() - 1, hours.hour.to_numpy()
    work_mw = np.where(hours.day_of_week < 5, 150, 50) * np.exp(-(((hour - 13) / 6) ** 4))
    load_mw = 400 + work_mw + 6 * np.abs(max_c[day] - 18) - 0.1 * felt_cases[day] + random.normal(0, 4, len(hours))
    expected_c = max_c + random.normal(0, 1, len(days))
    forecasts = [
        pd.DataFrame({"issued_at": days - pd.Timedelta(days=lead, hours=-5), "date": days, "temp_max": expected_c})
        for lead in (1, 2)
    ]
    return {
        "load": pd.DataFrame({"timestamp": hours, "load": load_mw.round()}),
        "weather": pd.DataFrame({"date": days, "temp_max": max_c.round(1), "temp_min": (max_c - 8).round(1)}),
        "weather_forecast": pd.concat(forecasts, ignore_index=True).round({"temp_max": 1}),
        "infections": pd.DataFrame({"date": days, "cases": cases.round()}),
    }


def write_store(command, folder):
    """Run the sites for three days, and leave the input files as they stand on the fourth."""
    from flows.upkeep import upkeep

    config = folder / "loadfc.toml"
    config.write_text(SETTINGS, encoding="utf-8")
    frames = series()
    load, weather = frames["load"], frames["weather"]
    _write_inputs_known_ahead(folder, load)

    def run(name, as_of):
        _write_files(folder, frames, as_of)
        command(name, "--config", config, "--as-of", as_of)

    def at(*times):
        return load["timestamp"].isin(pd.DatetimeIndex(times, tz=TIMEZONE))

    gap = at(*pd.date_range("2024-05-13 10:00", periods=6, freq="h"))
    late_mw = load["load"][gap]
    load.loc[gap, "load"] = np.nan
    weather.loc[weather["date"] == "2024-04-10", "temp_min"] = -99
    # An automatic tuning, made again, would have the same id and add no row. After this one, a retune shows.
    run("tune", "2024-05-14T08:00")
    run("run", "2024-05-14T09:00")
    load.loc[gap, "load"] = late_mw
    load.loc[at("2024-05-12 18:00"), "load"] += 7
    run("run", "2024-05-15T09:00")
    run("intraday", "2024-05-15T18:00")
    upkeep(str(config))
    load.loc[at("2024-05-16 02:00"), "load"] *= 4
    run("run", "2024-05-16T09:00")
    run("intraday", "2024-05-16T20:00")
    _write_files(folder, frames, NEXT_RUNS[-1][1])


def _write_inputs_known_ahead(folder, load):
    (folder / "events.csv").write_text("start,end,name,mw\n2024-05-17 06:00,2024-05-17 14:00,furnace test,25\n")
    daily_mw = load.groupby(load["timestamp"].dt.date)["load"].mean()
    pd.DataFrame({"date": daily_mw.index, "value": daily_mw.round(-1)}).to_csv(folder / "output.csv", index=False)
    load.assign(load=load["load"] + 7 * np.sin(load.index / 5)).round({"load": 0}).to_csv(
        folder / "reference.csv", index=False
    )


def _write_files(folder, frames, as_of):
    for name, rows in frames.items():
        times = rows.iloc[:, 0].dt.tz_localize(None)
        rows[times < as_of].to_csv(folder / f"{name}.csv", index=False)


def connect(folder):
    connection = duckdb.connect(folder / "store" / "loadfc.duckdb", read_only=True)
    connection.execute("SET TimeZone = 'UTC'")
    return connection
