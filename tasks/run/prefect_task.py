"""Makes a step a Prefect task, so that the operator sees it. Each step is safe to run twice."""

import functools
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from prefect import task
from prefect.cache_policies import NO_CACHE
from prefect.states import Failed
from prefect.utilities.annotations import opaque

from loadfc.errors import LoadfcError
from tasks.run.context import SiteRun

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def step(work: Callable[Concatenate[SiteRun, Arguments], Result]) -> Callable[Concatenate[SiteRun, Arguments], Result]:
    """Run a function as a Prefect task. An expected error fails the task with its message, and no traceback.

    In a fleet it runs plainly inside its site's task, since recording every step costs as much as the fit.
    """

    @task(name=work.__name__, description=work.__doc__, cache_policy=NO_CACHE, persist_result=False)
    def as_task(call: Any) -> Any:
        try:
            return Boxed(call())
        except LoadfcError as error:
            return Failed(message=str(error), data=error)

    @functools.wraps(work)
    def call(run: SiteRun, /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if run.in_fleet:
            return work(run, *args, **kwargs)
        state = as_task(opaque(functools.partial(work, run, *args, **kwargs)), return_state=True)
        return cast(Result, state.result().value)

    return call


class Boxed:
    """Keeps Prefect from searching a result's frames and arrays for task runs."""

    def __init__(self, value: Any) -> None:
        self.value = value
