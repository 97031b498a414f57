"""Stores filled with a synthetic site's inputs and the forecasts made from them."""

import json
from dataclasses import dataclass
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest

from deployments.demo.synthetic import synthetic_series
from loadfc import Inputs, Site
from loadfc.data.from_frames import standardise
from loadfc.data.inputs import assemble
from loadfc.forecasting.intervals import BOUNDS
from loadfc.forecasting.pipeline import issue_forecast
from storage.records.alerts import Alert, read_alerts, write_alerts
from storage.records.inputs import add_series
from storage.records.models import save_fit
from storage.store import SiteStore, Store
from storage.tables import FORECASTS, LOADS
from tasks.report.site_state import Subject, subjects_of
from tasks.settings.settings_file import read_settings
from tests.sites import write_config

TOWN = {"timezone": "Europe/Berlin", "country": "DE"}
# Keys that `configure` adds to its last site. The feed has a credit, and no page fetches from it.
WEATHER_FEED = "weather = { source = 'open_meteo', points = [{ latitude = 52.5, longitude = 13.4 }] }\n"


@pytest.fixture(autouse=True)
def no_database(monkeypatch):
    """Skip building `loadfc.duckdb`, which takes half a second for each store and which no page reads."""
    monkeypatch.setattr("storage.store.keep_database_current", lambda folder: None)


@pytest.fixture
def store(tmp_path):
    return Store.open(tmp_path / "store")


@dataclass
class Town:
    store: SiteStore
    site: Site
    inputs: Inputs
    made = None

    @classmethod
    def found(cls, store, as_of, *, days=30, minutes=60, change=lambda load: load, **settings):
        """Store what is known at `as_of`. `change` may alter the frame of load."""
        site = Site(**{**TOWN, "model": "naive", **settings})
        last_day = date.fromisoformat(as_of[:10])
        given = synthetic_series(site, last_day - timedelta(days=days), last_day, interval_minutes=minutes)
        given["load"] = change(given["load"])
        series = {name: standardise(rows, name, site) for name, rows in given.items()}
        for name, rows in series.items():
            add_series(store, name, rows, site.timezone, site.instant(as_of), None)
        return cls(store, site, assemble(site, series))

    def publish(self, as_of, kind="day_ahead", **columns):
        previous = self.made.fitted if self.made else None
        self.made = made = issue_forecast(
            self.inputs,
            as_of,
            kind,
            tunings=[previous.tuning] if previous else [],
            previous=previous,
            keep_fit=kind == "intraday",
        )
        save_fit(self.store, made.fitted, made.forecast.weather_effects())
        facts = {"run_id": "", "published_at": pd.Timestamp.now("UTC"), "replayed": True}
        self.store.append(FORECASTS, made.rows.assign(**{**facts, "before_gate": kind == "day_ahead", **columns}))
        return made

    def alert(self, code, message, opened, resolved=None, severity="warning"):
        times = self.site.instant(opened), resolved and self.site.instant(resolved)
        write_alerts(self.store, [Alert(code, code, "load", severity, message, *times)])

    @property
    def subject(self):
        return Subject(self.store, self.site, ("load", "weather", "weather_forecast"))

    @property
    def open_alerts(self):
        return [alert for alert in read_alerts(self.store) if alert.resolved_at is None]


def put_forecast(subject, issued_at, peak_mw=600.0, kind="day_ahead", day=None, minutes=60, **columns):
    """Store a made-up forecast, as a live run would: half its peak, but at 18:00. It costs no model."""
    site, issued_at = subject.site, subject.site.instant(issued_at)
    day = day or issued_at.date() + timedelta(days=kind == "day_ahead")
    starts = pd.date_range(site.at(day), site.at(day + timedelta(days=1)), freq=f"{minutes}min", inclusive="left")
    starts = starts[starts >= issued_at]
    load_mw = np.asarray(columns.get("load_mw", np.where(starts.hour == 18, peak_mw, peak_mw / 2)))
    rows = dict.fromkeys([name for name in subject.table.columns if name.endswith("_mw")], 0.0) | {
        **{name: load_mw * (1 + (1 if "upper" in name else -1) * int(name[6:8]) / 1000) for name in BOUNDS},
        **{"load_mw": load_mw, "baseline_mw": load_mw, "target_start": starts, "interval_minutes": minutes},
        **{"kind": kind, "issued_at": issued_at, "published_at": issued_at, "target_date": day, "replayed": False},
        **{"model": "naive", "model_id": "m", "status": "ok", "run_id": "", "sites_missing": 0},
        "before_gate": kind == "day_ahead" and issued_at <= site.gate_for(day),
    }
    subject.store.append(subject.table, pd.DataFrame(dict.fromkeys(subject.table.columns) | rows | columns))


def put_daily(subject, issued_at, **columns):
    """The daily row that goes with `put_forecast`'s."""
    issued_at = subject.site.instant(issued_at)
    day = issued_at.date() + timedelta(days=1)
    row = {
        **{"kind": "day_ahead", "issued_at": issued_at, "published_at": issued_at, "target_date": day},
        **{"energy_mwh": 7500.0, "energy_lower_80_mwh": 7300.0, "energy_upper_80_mwh": 7800.0},
        **{"peak_mw": 600.0, "peak_lower_80_mw": 580.0, "peak_upper_80_mw": 640.0, "mw_per_c": 4.2},
        **{"peak_start": subject.site.at(day) + timedelta(hours=18), "peak_start_pct": 64.0},
        **{"limit_mw": 620.0, "over_limit_pct": 23.0},
    }
    subject.store.append(
        subject.daily_table, pd.DataFrame([dict.fromkeys(subject.daily_table.columns) | row | columns])
    )


def put_load(subject, day, load_mw, minutes=60):
    """Readings from the day's midnight on."""
    starts = pd.date_range(subject.site.at(day), periods=len(load_mw), freq=f"{minutes}min")
    rows = {"interval_start": starts, "interval_minutes": minutes, "load_mw": np.array(load_mw, float)}
    subject.store.append(LOADS, pd.DataFrame(rows | {"available_at": starts, "fetched_at": pd.Timestamp.now("UTC")}))


def put_days(subject, peak_mw=600.0):
    """A site that is healthy now, after its gate: both days' forecasts, the load so far and an intraday update."""
    now = subject.site.instant(pd.Timestamp.now("UTC")).floor("min")
    today, shape = now.date(), 0.6 + 0.4 * np.exp(-(((np.arange(24) - 18) / 6) ** 2))
    put_forecast(subject, f"{today - timedelta(days=1)}T09:00", load_mw=peak_mw * shape)
    put_forecast(subject, f"{today}T09:00", load_mw=1.05 * peak_mw * shape)
    put_daily(subject, f"{today}T09:00", limit_mw=1.1 * peak_mw)
    put_forecast(subject, now.floor("h"), kind="intraday", load_mw=1.02 * peak_mw * shape[now.hour :])
    if not subject.is_total:
        put_load(subject, today, (peak_mw * shape * (1.02 + 0.02 * np.sin(np.arange(24))))[: now.hour - 1])


def put_alert(subject, code, message, severity="warning", **fields):
    opened_at = pd.Timestamp.now("UTC")
    write_alerts(subject.store, [Alert(f"{code} {message}", code, "load", severity, message, opened_at, **fields)])


def damage(subject, table):
    path = subject.store.files(table)[0]
    path.write_bytes(path.read_bytes()[:200])
    return path


def zone_where_it_is(hour):
    """A zone in which the real clock now shows this hour."""
    return f"Etc/GMT{(pd.Timestamp.now('UTC').hour - hour + 12) % 24 - 12:+}"


def configure(folder, names, timezone, more=""):
    """Settings for sites whose files are never read, and their subjects by name."""
    defaults = f"[defaults]\ntimezone = '{timezone}'\ncountry = 'DE'\nmodel = 'naive'\n"
    load = "load = { source = 'file', path = 'load.csv' }"
    config = write_config(folder, defaults + load, *(f"[sites.{json.dumps(name)}]" for name in names), more)
    settings = read_settings(config)
    return config, {each.name: each for each in subjects_of(settings, Store.open(settings.store), None)}
