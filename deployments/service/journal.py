"""What `serve` prints to the system's journal: the open alerts at its start, and a line as each run ends."""

from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from uuid import UUID

from prefect import get_client

from flows.prefect_runs import find_runs
from flows.runs import report_stopped
from storage.files.atomic import StoreError
from storage.records.alerts import read_alerts
from storage.store import Store
from tasks.alert.digest import SiteAlert, digest
from tasks.secrets import redact

_ENDED = {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED", "CANCELLED"]}}
_OVERLAP = timedelta(minutes=5)  # a state is stamped before it is stored, and by another process's clock
_LONGEST_WAIT_FOR_A_SLOT = timedelta(hours=1)


def print_open_alerts(store: Store, names: list[str]) -> None:
    still_open: list[SiteAlert] = []
    for name in names:
        try:
            still_open += [(name, alert) for alert in read_alerts(store.site(name)) if alert.is_open]
        except StoreError as error:
            print(f"The alerts of {name} cannot be read. {error}", flush=True)
    if still_open:
        print(f"Open alerts:\n{digest(still_open).body}", flush=True)


@dataclass
class Journal:
    """Polls the server, because a run that never starts can neither print nor run its failure hooks."""

    tag: str
    began_at: datetime = field(default_factory=lambda: datetime.now(UTC))
    read_at: datetime = field(default_factory=lambda: datetime.now(UTC))
    printed: set[UUID] = field(default_factory=set)

    def print_ended_runs(self) -> None:
        """Print a line for each run that has ended since the last call, and raise `run_failed` for one that crashed."""
        now, since = datetime.now(UTC), max(self.began_at, self.read_at - _OVERLAP)
        with get_client(sync_client=True) as client:
            runs = find_runs(client, self.tag, state=_ENDED, end_time={"after_": since})
            # One that never ran has no end time.
            unstarted = {
                "end_time": {"is_null_": True},
                "expected_start_time": {"after_": since - _LONGEST_WAIT_FOR_A_SLOT},
            }
            runs += find_runs(client, self.tag, state=_ENDED, **unstarted)
            ended = [(run, run.state) for run in runs if run.state and run.state.timestamp >= self.began_at]
            for run, state in sorted(ended, key=lambda pair: pair[1].timestamp):
                if run.id in self.printed:
                    continue
                flow = client.read_flow(run.flow_id).name
                name = run.name if flow in run.name else flow  # a run is named as it starts
                lines = [f"{state.timestamp:%Y-%m-%d %H:%M:%S} UTC {state.name}: {name}. {state.message or ''}"]
                # A run that started and then failed has reported that itself.
                if run.deployment_id and (state.is_crashed() or (state.is_failed() and not run.start_time)):
                    lines += report_stopped(flow, run, state)
                print(redact("\n".join(" ".join(line.split()) for line in lines)), flush=True)
                self.printed.add(run.id)
        self.read_at, self.printed = now, {run.id for run, _ in ended}
