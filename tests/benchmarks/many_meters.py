"""A supplier's runs, by the clock: python -m tests.benchmarks.many_meters [--parquet N ...] [--postgres N ...]

Each N is a number of meters, with a year of hourly readings. There are 500 meters in a site, dealt out in turn, so a
site's meters are not neighbours in any file. The source is in time order. Each day brings estimates for the last day
and settled readings for the day a week before, and one meter in a thousand leaves. Every run is the `loadfc run`
command with the `adaptive` model, and starts its own Prefect server. Prints Markdown.
"""

import argparse
import resource
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv as pa_csv
import pyarrow.parquet as pq

from tests.benchmarks.fleet import timed
from tests.benchmarks.markdown import print_header, print_row
from tests.postgres import running_postgres
from tests.sites import select, write_files

ZONE, FIRST_DAY, FIRST_RUN = "Europe/Berlin", date(2024, 6, 10), date(2025, 6, 10)
SITE_METERS, SETTLED_AFTER, DAY = 500, timedelta(days=7), timedelta(days=1)
SETTINGS = f"""workers = 2
[defaults]
timezone = "{ZONE}"
country = "DE"
weather = {{ source = "file", path = "weather.csv" }}
weather_forecast = {{ source = "file", path = "weather_forecast.csv" }}
[contracts]
source = "file"
path = "contracts.csv"
[totals.portfolio]
sites = "all"
[[delivery]]
to = "out/{{date}}.csv"
sites = ["portfolio"]
[meters]
unit = "kWh"
estimated = ["E"]
stale_after = "2d"
"""


class Supplier:
    def __init__(self, folder, count, source):
        self.folder, self.config = folder, folder / "loadfc.toml"
        load = write_files(folder, FIRST_DAY, FIRST_RUN + 5 * DAY, ZONE)["load"]
        self.times = pd.DatetimeIndex(pd.to_datetime(load["timestamp"], utc=True)).as_unit("us")
        self.shape = (load["load"] / load["load"].mean()).to_numpy()
        self.names = pa.array([f"{number:08}" for number in range(count)])
        self.sizes_kw = np.random.default_rng(0).lognormal(3, 1, count)
        self.site_count = max(count // SITE_METERS, 1)
        self.config.write_text(SETTINGS + source)

    def rows(self, day, today):
        """Return a day's readings as the source has them on the morning of `today`."""
        is_settled = today - day > SETTLED_AFTER
        hours = np.flatnonzero(self.times.tz_convert(ZONE).normalize() == pd.Timestamp(day, tz=ZONE))
        random, count = np.random.default_rng([day.toordinal(), is_settled]), len(self.names)
        kwh = self.shape[hours, None] * self.sizes_kw * random.lognormal(0, 0.2, (len(hours), count))
        updated_at = pd.Timestamp(day + DAY + SETTLED_AFTER * is_settled, tz=ZONE) + timedelta(hours=6)
        columns = {
            "meter": self.names.take(np.tile(np.arange(count), len(hours))),
            "timestamp": self.times[hours].repeat(count),
            "load": kwh.ravel().round(3),
            "quality": pa.repeat("A" if is_settled else "E", kwh.size),
            "updated_at": pa.repeat(pa.scalar(updated_at, pa.timestamp("us", "UTC")), kwh.size),
        }
        return pa.table(columns)

    def history(self, today):
        return (self.rows(day.date(), today) for day in pd.date_range(FIRST_DAY, today - DAY))

    def changes(self, today):
        return [self.rows(day, today) for day in (today - SETTLED_AFTER - DAY, today - DAY)]

    def run(self, title, today):
        numbers = np.arange(len(self.names))
        contracts = {"meter": self.names.to_pylist(), "start": FIRST_DAY, "site": numbers % self.site_count}
        leaving = [
            FIRST_RUN + int(place) * DAY if FIRST_RUN + int(place) * DAY <= today else None for place in numbers % 1000
        ]
        pd.DataFrame(contracts).assign(end=leaving).to_csv(self.folder / "contracts.csv", index=False)
        before = _children_cpu_seconds()
        seconds, megabytes = timed(self, "run", "--as-of", f"{today}T09:00")
        cpu_seconds = _children_cpu_seconds() - before
        sql = f"SELECT DISTINCT site, model FROM forecasts WHERE target_date = '{today + DAY}'"
        assert list(select(self.config, sql)["model"]) == ["adaptive"] * self.site_count
        assert (self.folder / "out" / f"{today + DAY}.csv").exists()
        assert select(self.config, "FROM alerts WHERE code IN ('source_error', 'stale_data', 'doubtful_input')").empty
        print_row(f"{len(self.names):,}", title, f"{seconds:,.0f}", f"{cpu_seconds:,.0f}", f"{megabytes:,.0f}")


def _children_cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _write_parquet(path, parts):
    parts = iter(parts)
    first = next(parts)
    with pq.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for rows in parts:
            writer.write_table(rows)


def from_parquet(folder, count):
    supplier = Supplier(folder, count, 'source = "file"\npath = "*.parquet"')
    _write_parquet(folder / "0.parquet", supplier.history(FIRST_RUN))
    supplier.run("Parquet: the first run", FIRST_RUN)
    _write_parquet(folder / "1.parquet", supplier.changes(FIRST_RUN + DAY))
    supplier.run("Parquet: a daily run, with a new file", FIRST_RUN + DAY)
    (folder / "1.parquet").unlink()
    _write_parquet(folder / "0.parquet", supplier.history(FIRST_RUN + 2 * DAY))
    supplier.run("Parquet: a daily run, with the whole year exported again", FIRST_RUN + 2 * DAY)


def from_postgres(folder, count, database):
    supplier = Supplier(folder, count, f'source = "sql"\nurl = "{database.url}"\nquery = "SELECT * FROM readings"')

    def insert(parts):
        with (
            database.connect() as connection,
            connection.cursor().copy("COPY readings FROM STDIN (FORMAT csv)") as copy,
        ):
            for rows in parts:
                pa_csv.write_csv(rows, text := pa.BufferOutputStream(), pa_csv.WriteOptions(include_header=False))
                copy.write(text.getvalue().to_pybytes())

    database.execute(
        "CREATE TABLE readings (meter text, timestamp timestamptz, load float8, quality text, updated_at timestamptz)"
    )
    insert(supplier.history(FIRST_RUN))
    database.execute("CREATE INDEX ON readings (updated_at); ANALYZE readings")
    supplier.run("PostgreSQL: the first run", FIRST_RUN)
    database.execute(
        "DELETE FROM readings WHERE quality = 'E' AND timestamp < %s",
        [pd.Timestamp(FIRST_RUN - SETTLED_AFTER + DAY, tz=ZONE)],
    )
    insert(supplier.changes(FIRST_RUN + DAY))
    supplier.run("PostgreSQL: a daily run", FIRST_RUN + DAY)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parquet", type=int, nargs="*", default=[1000, 10_000], metavar="N")
    parser.add_argument("--postgres", type=int, nargs="*", default=[100, 1000], metavar="N")
    arguments = parser.parse_args()
    print_header("Many meters on two cores", "Meters", "Run", "Seconds", "CPU seconds", "Largest process, MB")
    for count in arguments.parquet:
        with tempfile.TemporaryDirectory() as folder:
            from_parquet(Path(folder), count)
    for count in arguments.postgres:
        with tempfile.TemporaryDirectory() as folder, running_postgres() as database:
            from_postgres(Path(folder), count, database)


if __name__ == "__main__":
    main()
