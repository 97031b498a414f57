"""What the flows share that record a person's decision from a form in the Prefect UI."""

import functools
from collections.abc import Callable
from typing import ParamSpec

from prefect import Flow, flow
from prefect.client.schemas.objects import State
from prefect.runtime import flow_run
from prefect.states import Completed, Failed

from loadfc.errors import InputError, LoadfcError
from tasks.secrets import redact

P = ParamSpec("P")


def form_flow(name: str) -> Callable[[Callable[P, str]], Flow[P, State]]:
    """Make a flow of a function that takes a `site` and returns what it did. Its docstring explains the form.

    Whoever filled in the form sees the run's state, so a failure raises no alert.
    """

    def run_name() -> str:
        site = str(flow_run.parameters.get("site") or "")
        return f"{site.replace('{', '(').replace('}', ')')} {name}".strip()

    def decorate(function: Callable[P, str]) -> Flow[P, State]:
        @functools.wraps(function)
        def with_named_states(*args: P.args, **kwargs: P.kwargs) -> State:
            try:
                message = function(*args, **kwargs)
            except LoadfcError as error:
                state_name = "Refused" if isinstance(error, InputError) else "Failed"
                return Failed(name=state_name, message=redact(str(error)), data=error)
            return Completed(message=message, data=message)

        return flow(name=name, flow_run_name=run_name)(with_named_states)

    return decorate
