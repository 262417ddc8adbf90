"""Let the server and the service notice a run of ours that dies, however it was started."""

import contextlib
import contextvars
import functools
import logging
import os
import threading
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

from prefect.context import FlowRunContext
from prefect.events import emit_event
from prefect.exceptions import FailedRun
from prefect.runtime import flow_run

from braggdip._helpers.orphans import die_with_parent
from braggdip.facility.events import HEARTBEAT, HEARTBEAT_SECONDS, OUR_TAG, TAG_RESOURCE
from braggdip.flows.states import pass_through_completed
from braggdip.tasks.labels import add_tags

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")

SERVICE_PID = "BRAGGDIP_SERVICE_PID"


def watched(body: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """For the function of each of our flows."""

    @functools.wraps(body)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
        if service := os.environ.pop(SERVICE_PID, None):
            die_with_parent(int(service))  # its next start resubmits this run
            # A signal to the service's group then spares the helper that frees a pool's semaphores.
            os.setpgid(0, 0)
        add_tags(OUR_TAG)
        with _heartbeat():
            outcome = body(*args, **kwargs)
        # Called as a plain function by another flow, it does not end that flow's run.
        if (context := FlowRunContext.get()) and context.flow and context.flow.fn is run:
            pass_through_completed(outcome)
        return outcome

    return run


@contextlib.contextmanager
def _heartbeat() -> Iterator[None]:
    """Prefect's own follows a setting of whoever starts the run, and by default is too slow."""
    resource, ended = {"prefect.resource.id": f"prefect.flow-run.{flow_run.id}"}, threading.Event()

    def beat() -> None:
        while not ended.is_set():
            emit_event(HEARTBEAT, resource, related=[TAG_RESOURCE])
            ended.wait(HEARTBEAT_SECONDS)

    heart = threading.Thread(target=contextvars.copy_context().run, args=(beat,), daemon=True)
    heart.start()
    try:
        yield
    finally:
        ended.set()
        heart.join()


def _is_news(record: logging.LogRecord) -> bool:
    """The engine logs a traceback for a run that has returned Failed, and so said why."""
    return not (record.exc_info and isinstance(record.exc_info[1], FailedRun))


logging.getLogger("prefect.flow_runs").addFilter(_is_news)
