"""`loadfc serve` in a process of its own, with its API and its output."""

import os
import re
import signal
import subprocess
import threading
import time
from contextlib import contextmanager, suppress

import pandas as pd
import psutil
import requests

from tests.sites import LOADFC, environment


def zone_at_noon(hours_east=0):
    """Return a time zone in which it is now about noon, so that no test spans a midnight."""
    return f"Etc/GMT{pd.Timestamp.now('UTC').hour - 12 - hours_east:+}"


def until(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "the condition was never met"
        time.sleep(0.25)
    return result


class Service:
    def __init__(self, process):
        self.process, self.printed = process, ""
        self.reader = threading.Thread(target=self._read, daemon=True)
        self.reader.start()
        until(lambda: "The live page is at" in self.printed or not self.reader.is_alive())
        assert self.reader.is_alive(), self.printed
        self.url, self.page_url = re.search(r"UI is at (\S+)\. .*\n.* page is at (\S+)", self.printed).groups()

    def _read(self):
        for line in self.process.stdout:
            self.printed += line

    def web_server(self):
        return self._child(lambda child: "prefect_server.process" in " ".join(child.cmdline()))

    def process_of(self, flow_run):
        """The process of a run that has started."""
        return self._child(lambda child: child.environ().get("PREFECT__FLOW_RUN_ID") == flow_run["id"])

    def _child(self, is_wanted):
        for child in psutil.Process(self.process.pid).children():
            with suppress(psutil.Error):  # a run's process may have ended meanwhile
                if is_wanted(child):
                    return child
        raise AssertionError("The service has no such process.")

    def api(self, path, **body):
        reply = requests.post(f"{self.url}/api/{path}", json=body, timeout=60)
        reply.raise_for_status()
        return reply.json()

    def deployments(self):
        flows = {flow["id"]: flow["name"] for flow in self.api("flows/filter")}
        return {(flows[one["flow_id"]], one["name"]): one for one in self.api("deployments/filter")}

    def runs(self, flow, *states):
        return self.api(
            "flow_runs/filter", flows={"name": {"any_": [flow]}}, flow_runs={"state": {"type": {"any_": states}}}
        )

    def start(self, flow, name, in_days=0, **parameters):
        path = f"deployments/{self.deployments()[flow, name]['id']}/create_flow_run"
        due = {"scheduled_time": (pd.Timestamp.now("UTC") + pd.Timedelta(days=in_days)).isoformat()}
        return self.api(path, parameters=parameters, state={"type": "SCHEDULED", "state_details": due})

    def take_slot(self, flow, name):
        """Take a concurrency slot, as a runner does before it starts a run. Return whether one was free."""
        path = f"flow_runs/{self.start(flow, name, in_days=1)['id']}/set_state"
        return self.api(path, state={"type": "PENDING"})["state"]["type"] == "PENDING"

    def stop(self, send):
        family = psutil.Process(self.process.pid).children(recursive=True)
        send()
        self.reader.join(120)
        assert (self.process.wait(10), "Traceback" in self.printed) == (0, False), self.printed
        until(lambda: not any(child.is_running() and child.status() != "zombie" for child in family), 5)


@contextmanager
def serving(folder, port=0, **variables):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "start_new_session": True}
    process = subprocess.Popen(
        [LOADFC, "serve", "--port", str(port)], cwd=folder, env=environment(**variables), **options
    )
    try:
        yield Service(process)
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
