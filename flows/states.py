"""How a run ends, or steps aside, as the runs list shows it."""

import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prefect import get_client, get_run_logger
from prefect.client.schemas.objects import State
from prefect.exceptions import Pause
from prefect.states import Completed, Failed, Scheduled

from braggdip._helpers.errors import InputError, encodable
from braggdip.schemas import BatchSummary, Summary
from braggdip.tasks.labels import add_tags, current_run

if TYPE_CHECKING:
    from braggdip.tasks.announce import Announcer

_NAMES = {"good": "Completed", "poor": "Poor", "no-grain": "NoGrain", "provisional": "Provisional"}


class NoScanSucceededError(Exception):
    def __init__(self, batch: BatchSummary) -> None:
        super().__init__(batch)
        self.batch = batch


def completed(summary: Summary, returned: object) -> State[Any]:
    add_tags(f"outcome:{summary.quality}", replacing="outcome:")
    return Completed(
        name=_NAMES[summary.outcome], message=encodable(summary.verdict), data=returned
    )


def batch_ended(batch: BatchSummary, new_failures: bool) -> State[Any]:
    if batch.scans and batch.count("failed") == len(batch.scans):
        return Failed(
            message=str(batch), data=None if can_step_aside() else NoScanSucceededError(batch)
        )
    name = "SomeFailed" if new_failures else _NAMES["good"]
    return Completed(name=name, message=str(batch), data=batch)


def superfluous(scan: Path) -> State[Any]:
    why = "Another run is following it."
    summary = Summary(scan=scan, status="skipped", verdict=why, provisional=True)
    return Completed(name="Skipped", message=why, data=summary)


def pass_through_completed(ending: object) -> None:
    """A state's name is also its event's, and automations and futures wait for the usual one.

    The server emits it, so it has all the run's related resources and outlives this process.
    """
    if isinstance(ending, State) and ending.is_completed() and ending.name != _NAMES["good"]:
        with get_client(sync_client=True) as client:
            client.set_flow_run_state(current_run().id, Completed(message=ending.message))


def scan_failed(
    scan: Path, error: Exception, announcer: "Announcer", is_trial: bool
) -> State[InputError]:
    """Any error but one of the input is raised again, for its traceback.

    A trial's failure may lie in what was typed. If it was started by hand, it goes no further.
    """
    failure, run = Summary.of_failure(scan, error), current_run()
    get_run_logger().error("%s", failure.verdict)
    is_by_hand = run.deployment_id and not (run.created_by and run.created_by.type == "AUTOMATION")
    if not (is_trial and is_by_hand):
        announcer.failures([failure])
    if not isinstance(error, InputError):
        raise error
    return failed(error)


def failed(error: InputError) -> State[InputError]:
    """A state that shows the cause as its message, and raises it for a caller in Python."""
    return Failed(message=str(error), data=None if can_step_aside() else error)


def can_step_aside() -> bool:
    """Whether a runner or a worker would start this run again."""
    return current_run().deployment_id is not None


def seconds_since_first_start() -> float:
    start = current_run().start_time
    return (datetime.now(UTC) - start).total_seconds() if start and can_step_aside() else 0


def wait(seconds: float, reason: InputError) -> None:
    """A deployment's run goes back into the queue and its process ends, which frees its slot."""
    get_run_logger().warning("Not ready, so trying again in %.0f s. %s", seconds, reason)
    if not can_step_aside():
        time.sleep(seconds)
        return
    later = datetime.now(UTC) + timedelta(seconds=seconds)
    with get_client(sync_client=True) as client:
        waiting: State[Any] = Scheduled(scheduled_time=later, name="Waiting", message=str(reason))
        raise Pause(state=client.set_flow_run_state(current_run().id, waiting).state)
