"""What all our flows share: how they are described, recorded and watched."""

import functools
import inspect
import logging
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, cast

from prefect import Flow, tags
from prefect.context import FlowRunContext
from prefect.exceptions import FailedRun
from prefect.logging.handlers import APILogHandler
from prefect.settings import get_current_settings

from braggdip._helpers.errors import encodable
from braggdip._helpers.orphans import die_with_parent
from braggdip.facility.events import HEARTBEAT_SECONDS, OUR_TAG, path_as_text
from braggdip.flows.states import NoScanSucceededError, pass_through_completed

Arguments = ParamSpec("Arguments")

SERVICE_PID = "BRAGGDIP_SERVICE_PID"
_LONGEST_NAME = 200
_MOST_RECORDED = 100  # of a list's items, since a server takes 512 kB of parameters


class _OurFlow(Flow[..., Any]):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        # The crash automation goes by the tag, and would take a slower pulse for death.
        is_watched = get_current_settings().flows.heartbeat_frequency == HEARTBEAT_SECONDS
        try:
            with tags(*[OUR_TAG] * is_watched):
                return super().__call__(*args, **kwargs)
        except NoScanSucceededError as error:  # the run is red, and its caller learns each cause
            return error.batch

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        """For the record of a run that is called in Python, which has the values themselves."""
        return cast(dict[str, Any], _recorded(super().serialize_parameters(parameters)))


def our_flow(
    name: str, **options: Any
) -> Callable[[Callable[Arguments, Any]], Flow[Arguments, Any]]:
    """The UI shows the first paragraph of the docstring, and its `Args` beside the fields."""

    def define(body: Callable[Arguments, Any]) -> Flow[Arguments, Any]:
        @functools.wraps(body)
        def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
            if service := os.environ.pop(SERVICE_PID, None):
                die_with_parent(int(service))  # its next start resubmits this run
                # A signal to the service's group then spares the helper that frees semaphores.
                os.setpgid(0, 0)
            outcome = body(*args, **kwargs)
            # Called as a plain function by another flow, it does not end that flow's run.
            if (context := FlowRunContext.get()) and context.flow and context.flow.fn is run:
                pass_through_completed(outcome)
            return outcome

        about = (inspect.getdoc(body) or "").partition("\n\n")[0]
        made = _OurFlow(run, name=name, description=about, persist_result=False, **options)
        return cast(Flow[Arguments, Any], made)

    return define


def run_name(text: str) -> str:
    """As the server takes it, whatever file's name is in it."""
    return encodable(text)[:_LONGEST_NAME]


def _recorded(value: object) -> object:
    if isinstance(value, dict):
        return {key: _recorded(item) for key, item in value.items()}
    if isinstance(value, list):
        more = [f"… and {len(value) - _MOST_RECORDED} more"] * (len(value) > _MOST_RECORDED)
        return [*map(_recorded, value[:_MOST_RECORDED]), *more]
    is_foreign = isinstance(value, str) and encodable(value) != value
    return path_as_text(Path(str(value))) if is_foreign else value


def _for_the_server(record: logging.LogRecord) -> bool:
    """Without the traceback that the engine logs for a run that has returned Failed."""
    record.msg, record.args = encodable(record.getMessage()), ()
    return not (record.exc_info and isinstance(record.exc_info[1], FailedRun))


for _name in ("prefect.flow_runs", "prefect.task_runs", "braggdip"):
    logging.getLogger(_name).addFilter(_for_the_server)
_to_the_run = APILogHandler()
_to_the_run.addFilter(lambda record: FlowRunContext.get() is not None)
logging.getLogger("braggdip").addHandler(_to_the_run)
