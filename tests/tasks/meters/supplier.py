"""A small supplier on disk: a table of readings, contracts and a settings file."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from storage.records.meters import newest_readings, read_contracts, read_meter_loads
from storage.store import Store
from storage.tables import FORECASTS
from tasks.fetch.meters.progress import load_progress
from tasks.fetch.meters.stage import read_meters
from tasks.run.flow_kinds import DAY_AHEAD
from tasks.run.meter_sites import template_run
from tasks.settings.settings_file import read_settings

ZONE = "Europe/Berlin"
DEFAULTS = f'[defaults]\ntimezone = "{ZONE}"\ncountry = "DE"\nmodel = "naive"\n'
FILE = 'source = "file"\npath = "meters.csv"\nunit = "kWh"\n'
CONTRACTS = '[contracts]\nsource = "file"\npath = "contracts.csv"\n'
ODD_NAMES = ("007", "7", "=1+1", "a/b", 'the "mill", east', "o'brien", "20240101", "Ünï m²", "#5", "NA", "W12")


def readings(meters=("a", "b"), first="2024-03-01", days=3, step="h"):
    """Return a long table in kWh, in which each meter has its own level."""
    start = pd.Timestamp(first)
    times = pd.date_range(start, start + pd.Timedelta(days=days), freq=step, tz=ZONE, inclusive="left")
    shape = 100 + 20 * np.sin(np.arange(len(times)) / 3.82) + np.arange(len(times)) % 7
    parts = [
        pd.DataFrame({"meter": name, "timestamp": times, "load": (shape * number).round(2)})
        for number, name in enumerate(meters, 1)
    ]
    return pd.concat(parts, ignore_index=True)


def local(text):
    return pd.Timestamp(text, tz=ZONE)


@dataclass
class Supplier:
    folder: Path

    @property
    def config(self):
        return self.folder / "loadfc.toml"

    @property
    def root(self):
        return self.folder / "store"

    def configure(self, meters=FILE, more="", defaults=DEFAULTS):
        self.config.write_text(f"{defaults}\n[meters]\n{meters}\n{more}\n", encoding="utf-8")
        return self

    def write(self, rows, name="meters.csv", **options):
        rows.to_csv(self.folder / name, index=False, **options)

    def write_contracts(self, *lines, header="meter,start,end,site"):
        (self.folder / "contracts.csv").write_text("\n".join([header, *lines]), encoding="utf-8")

    def read(self, as_of=None, flow=DAY_AHEAD):
        """Read the two sources as a run does, and return the outcome."""
        settings = read_settings(self.config)
        return read_meters(settings, template_run(settings, as_of, flow))

    def stored(self, as_of=None):
        """Return the readings that count, in the form of `readings`."""
        names = list(load_progress(self.root).spans)
        rows = newest_readings(read_meter_loads(self.root, names, as_of and local(as_of)))
        return rows.assign(
            meter=rows["meter"].astype(str),
            timestamp=rows["interval_start"].dt.tz_convert(ZONE),
            load=(rows["load_mw"] * rows["interval_minutes"] * 1000 / 60).round(6),
        )

    def contracts(self, as_of=None):
        rows = read_contracts(self.root, as_of and local(as_of))
        return [
            f"{row.meter},{row.start:%Y-%m-%d},{'' if pd.isna(row.end) else f'{row.end:%Y-%m-%d}'},{row.site}"
            for row in rows.itertuples()
        ]

    def note_forecast(self, site, issued_at):
        """Store a row that shows that a forecast was issued at this time."""
        row = dict.fromkeys(FORECASTS.columns) | {"issued_at": local(issued_at), "published_at": local(issued_at)}
        Store(self.root).site(site).append(FORECASTS, [row])


def as_list(rows):
    return sorted(zip(rows["meter"], rows["timestamp"].dt.tz_convert("UTC"), rows["load"], strict=True))
