"""How a stage is called, watched and recorded, with Prefect or without."""

import functools
import time
from collections.abc import Callable
from contextlib import nullcontext
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import ParamSpec, TypeVar

from threadpoolctl import threadpool_limits

from braggdip._helpers.progress import Progress, silent
from braggdip._helpers.threads import threads_at_hand
from braggdip.pipeline.outputs import StageOutput
from braggdip.schemas.provenance import StageRun

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


@dataclass(frozen=True)
class Caller:
    """Who runs the current stage."""

    progress: Progress = silent
    flow_run_id: str = ""
    task_run_id: str = ""


_caller = ContextVar("caller", default=Caller())  # noqa: B039 (it is frozen)
STAGE_NAMES: dict[Callable[..., object], str] = {}


def caller() -> Caller:
    """A function, since a task is pickled with the globals it names, and a ContextVar cannot be."""
    return _caller.get()


def stage(name: str) -> Callable[[Callable[Arguments, Outcome]], Callable[Arguments, Outcome]]:
    """Make a function a stage, whose output records it after the stages of its input."""

    def decorate(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
        @functools.wraps(function)
        def recorded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
            began, start = stage_run(name), time.perf_counter()
            caller().progress(name.replace("-", " ").capitalize(), 0)
            inputs = (one for one in (*args, *kwargs.values()) if isinstance(one, StageOutput))
            before = next(inputs, None)
            pool = threads_at_hand(before.settings.threads) if before else nullcontext()
            # The matrices are tiny, so BLAS's own threads would only compete with ours.
            with threadpool_limits(1, "blas"), pool:
                outcome = function(*args, **kwargs)
            if isinstance(outcome, StageOutput):
                ended = began.model_copy(update={"seconds": time.perf_counter() - start})
                outcome.record = (*(before.record if before else ()), ended)
            return outcome

        STAGE_NAMES[recorded] = name
        return recorded

    return decorate


def stage_run(name: str) -> StageRun:
    date = datetime.now(UTC).isoformat(timespec="seconds")
    return StageRun(name=name, date=date, seconds=None, task_run_id=caller().task_run_id)


class Runner:
    """Calls the stages directly. The flow's runner calls their tasks."""

    flow_run_id = ""

    def __init__(self, progress: Progress = silent) -> None:
        self.progress = progress

    def __call__(
        self, step: Callable[Arguments, Outcome], *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Outcome:
        return called_by(Caller(self.progress, self.flow_run_id), step, *args, **kwargs)

    def without_tasks(self) -> "Runner":
        """For stages that are repeated too often to show each in the UI."""
        return self


def called_by(
    who: Caller,
    step: Callable[Arguments, Outcome],
    *args: Arguments.args,
    **kwargs: Arguments.kwargs,
) -> Outcome:
    token = _caller.set(who)
    try:
        return step(*args, **kwargs)
    finally:
        _caller.reset(token)
