"""Synthetic sites on disk, the command line, and a loopback webhook: what end-to-end tests are built from."""

import json
import os
import pkgutil
import subprocess
import sys
import threading
from contextlib import contextmanager
from datetime import date
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from unittest.mock import patch

import duckdb

import loadfc
from deployments.demo.synthetic import synthetic_series

LOADFC = str(Path(sys.executable).with_name("loadfc"))
SERIES = ("load", "weather", "weather_forecast")


def write_files(folder, first=date(2024, 1, 1), last=date(2024, 6, 30), timezone="Europe/Berlin", **options):
    """Write load.csv, weather.csv and weather_forecast.csv. Returns their frames."""
    folder.mkdir(parents=True, exist_ok=True)
    files = _synthetic_files(first, last, timezone, **options)
    for name, (_, text) in files.items():
        (folder / f"{name}.csv").write_text(text)
    return {name: rows.copy() for name, (rows, _) in files.items()}


@cache
def _synthetic_files(first, last, timezone, **options):
    series = synthetic_series(loadfc.Site(timezone=timezone, country="DE"), first, last, **options)
    return {name: (rows, rows.to_csv(index=False)) for name, rows in series.items()}


def site_table(name="town", timezone="Europe/Berlin", country="DE", keys="", paths=None):
    paths = paths or {series: f"{series}.csv" for series in SERIES}
    table = f"sites.{json.dumps(name, ensure_ascii=False)}"
    sources = "".join(f"[{table}.{series}]\nsource = 'file'\npath = '{path}'\n" for series, path in paths.items())
    return f"[{table}]\ntimezone = '{timezone}'\ncountry = '{country}'\n{keys}\n{sources}"


def write_config(folder, *parts):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "loadfc.toml"
    path.write_text("\n".join(parts or [site_table()]), encoding="utf-8")
    return path


def run_flow(flow, config, as_of=None, **parameters):
    """Run a flow as a plain function, with no Prefect server. Returns its final state."""
    return flow.fn(str(config), **parameters, **({"as_of": str(as_of)} if as_of else {}))


def results(state):
    """Each site's result, whether or not the run has failed."""
    return getattr(state.data, "results", state.data)


@contextmanager
def without_server():
    """Make the commands run their flows as plain functions."""
    with (
        patch("deployments.cli.commands.runs.launcher", _launcher_without_server),
        patch("deployments.cli.commands.demo.launcher", _launcher_without_server),
    ):
        yield


def _launcher_without_server(settings):
    from deployments.service.prefect_server.launching import results_of

    def launch(entrypoint, **parameters):
        return results_of(run_flow(pkgutil.resolve_name(f"flows.{entrypoint}"), settings.path, **parameters))

    return launch


def environment(**extra):
    """The environment of a user who has never heard of Prefect."""
    return {name: value for name, value in os.environ.items() if not name.startswith("PREFECT_")} | extra


def command(*arguments, cwd=None, env=None):
    """Run `loadfc` in a process of its own. No outcome may come with a traceback."""
    done = subprocess.run([LOADFC, *map(str, arguments)], cwd=cwd, env=env, capture_output=True, text=True, timeout=600)
    assert "Traceback" not in done.stdout + done.stderr, done.stderr
    return done


def select(config, sql):
    """Query the store beside a settings file with a plain DuckDB client."""
    with duckdb.connect(Path(config).parent / "store" / "loadfc.duckdb", read_only=True) as connection:
        connection.execute("SET TimeZone = 'UTC'")
        return connection.sql(sql).df()


class Webhook(ThreadingHTTPServer):
    """Keeps the notices posted to it and the paths that were called.

    It refuses while `down` is set, and never answers while `silent` is. A GET is given `body`.
    """

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.notices, self.called, self.down, self.silent, self.body = [], [], False, False, b""
        self.address = f"127.0.0.1:{self.server_port}"
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def titles(self):
        return [notice["title"] for notice in self.notices]


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        notice = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if not (self.server.down or self.server.silent):
            self.server.notices.append(notice)
        self._answer()

    def do_GET(self):
        self.server.called.append(self.path)
        self._answer()

    def _answer(self):
        if self.server.silent:
            self.rfile.read()  # until the caller gives up
            return
        self.send_response(500 if self.server.down else 200)
        self.send_header("Content-Length", str(len(self.server.body)))
        self.end_headers()
        self.wfile.write(self.server.body)

    def log_message(self, *arguments):
        pass
