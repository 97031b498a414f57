"""Runs flows from the command line, on a running Prefect server or on one started for them."""

import atexit
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from typing import TYPE_CHECKING, Any

from deployments.service.prefect_server import connection
from deployments.service.prefect_server.access import (
    CLIENT_PASSWORD_VARIABLE,
    PASSWORD_VARIABLE,
    non_ascii_password_message,
)
from loadfc.errors import LoadfcError
from storage.store import Store
from tasks.run.results import SiteResult
from tasks.secrets import redact
from tasks.settings.settings import Settings

if TYPE_CHECKING:
    from prefect.client.schemas.objects import State

Launch = Callable[..., list[SiteResult]]

_RECORDING_SECONDS = 60


class ServerRefusedError(LoadfcError):
    """The Prefect server did not accept a run, so the flow could not report the failure itself."""


class PasswordRefusedError(ServerRefusedError):
    """The Prefect server asks for a password that this command does not have."""


def launcher(settings: Settings) -> Launch:
    """Return a function that runs the flow with an entry point such as "daily.day_ahead", and returns its results."""
    store = Store.open(settings.store)
    connection.configure_prefect(store)

    def launch(entrypoint: str, **parameters: Any) -> list[SiteResult]:
        from prefect import tags

        from flows.prefect_runs import store_tag

        module, name = entrypoint.split(".")
        flow = getattr(import_module(f"flows.{module}"), name)
        with tags(store_tag(store)), explained_refusal():
            state = flow(config=str(settings.path), **parameters, return_state=True)
        return results_of(state)

    if url := _running_server_url(store):
        connection.use(connection.Server(url))
    else:
        # This server has no UI, but `serve` shows the same runs.
        os.environ.setdefault("PREFECT_UI_URL", "http://127.0.0.1:4200")
        # Prefect sends its last events and logs as Python exits, just before these handlers run.
        stack = ExitStack()
        atexit.register(stack.close)
        stack.enter_context(connection.own_server(store))
        stack.callback(_await_task_runs)
    return launch


def _running_server_url(store: Store) -> str | None:
    named = os.environ.get("PREFECT_API_URL")
    if named and connection.is_answering(named):
        return named
    if named:
        print("The server in PREFECT_API_URL does not answer, so it will not show this run.", file=sys.stderr)
    serving = connection.serving_url(store)
    return serving if serving and connection.is_answering(serving) else None


def results_of(state: "State") -> list[SiteResult]:
    """Return the sites' results from a run's final state, or raise the error that stopped the run."""
    from flows.runs import SitesFailedError

    if state.is_cancelled():
        print(state.message, file=sys.stderr)
        return []
    result: Any = state.result(raise_on_failure=False)
    if isinstance(result, SitesFailedError):
        return result.results
    if state.name == "TimedOut":
        raise LoadfcError(f"{state.message}. See where it hung in the Prefect UI.")
    if isinstance(result, BaseException):
        raise result
    return list(result)


@contextmanager
def explained_refusal() -> Iterator[None]:
    import httpx

    try:
        yield
    except httpx.HTTPError as error:
        status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else None
        for variable in (PASSWORD_VARIABLE, CLIENT_PASSWORD_VARIABLE) if status == 500 else ():
            if message := non_ascii_password_message(variable):
                raise PasswordRefusedError(message) from None
        raise (PasswordRefusedError if status in (401, 403) else ServerRefusedError)(
            f"The Prefect server failed or refused the run: {redact(str(error)).partition(chr(10))[0]}. "
            "Check the server; if it asks for a password, set PREFECT_SERVER_API_AUTH_STRING to its name:password."
        ) from None


def _await_task_runs() -> None:
    """Task runs reach the database through a queue. Stopping the server sooner would leave some unfinished."""
    import httpx
    from prefect import get_client
    from prefect.client.schemas.filters import FlowRunFilter, TaskRunFilter

    from flows.stages import task_run_counts

    deadline = time.monotonic() + _RECORDING_SECONDS
    final = {"type": {"any_": ["COMPLETED", "FAILED", "CRASHED"]}}
    ended = TaskRunFilter.model_validate({"state": final})
    try:
        with get_client(sync_client=True) as client:
            for run_id, task_count in task_run_counts.items():
                run = FlowRunFilter.model_validate({"id": {"any_": [run_id]}})
                while task_count and not client.read_task_runs(
                    flow_run_filter=run, task_run_filter=ended, offset=task_count - 1
                ):
                    if time.monotonic() > deadline:
                        raise TimeoutError
                    time.sleep(0.1)
    except (httpx.HTTPError, TimeoutError):
        print("The Prefect server did not record all of the run, so its UI may show less.", file=sys.stderr)
