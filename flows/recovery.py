"""Settle runs whose process died: resubmit each a few times, and then announce its failure."""

import itertools
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import DeploymentFilter, FlowRunFilter, TaskRunFilter
from prefect.client.schemas.objects import FlowRun, State
from prefect.states import Cancelled, Crashed, Failed, Scheduled
from pydantic import TypeAdapter

from braggdip._helpers.errors import InputError
from braggdip.facility.events import DEFAULT_BEAMLINE, OUR_TAG, SWEEP_FAILED, deployment_tags
from braggdip.flows.definition import our_flow
from braggdip.flows.parameters import BeamlineName, RunSettings
from braggdip.flows.request import Request, beamline_of
from braggdip.schemas import Settings, Summary

MOST_ATTEMPTS = 4  # a scan that kills its process must not do so for ever
_MOST_RESTARTS = 12  # of the service under a run, which is seldom that run's fault
_DIED, SERVICE_DIED = "Its process died.", "The service was killed."
_LAG = timedelta(seconds=30)  # for a run that just ended to finish its own bookkeeping
UNDER_WAY = ["PENDING", "RUNNING", "CANCELLING"]
_OLDEST = timedelta(days=7)  # older crashes are history, and the sweeps have made up for them
_PAGE = 100  # within the server's limit of 200


@our_flow("recover")
def recover(beamline: BeamlineName = None) -> None:
    """Resubmit a beamline's crashed runs. `braggdip serve` does this by itself.

    Args:
        beamline: The Beamline block, such as “default”, whose deployments to look after.
    """
    resubmit_crashed(beamline_of(beamline) or DEFAULT_BEAMLINE)


def resubmit_crashed(beamline: str) -> None:
    with get_client(sync_client=True) as client:
        for run in _recent("CRASHED", beamline):
            _settle_parts(client, run)
            own, shared = _deaths(client.read_flow_run_states(run.id))
            if own < MOST_ATTEMPTS and shared < _MOST_RESTARTS:
                cause = run.state.message if run.state else None
                client.set_flow_run_state(run.id, _resubmitted(cause))
            else:
                why = _give_up(run, own + shared)
                client.set_flow_run_state(run.id, Failed(message=why), force=True)
        # The record of a task can reach the server after its process has died.
        ended = {"tags": {"all_": [OUR_TAG]}, "end_time": {"before_": datetime.now(UTC) - _LAG}}
        _settle_tasks(client, ended | {"state": {"type": {"not_any_": ["SCHEDULED", *UNDER_WAY]}}})


def resubmit_cancelled(beamline: str, since: datetime) -> None:
    with get_client(sync_client=True) as client:
        for run in _recent("CANCELLED", beamline):
            if run.state and run.state.timestamp >= since:
                _settle_parts(client, run)
                client.set_flow_run_state(run.id, _resubmitted("The service was stopped."))


def mark_dead(runs: Iterable[FlowRun], why: str = _DIED) -> None:
    """End runs that are under way by the server's account, but whose process is gone."""
    with get_client(sync_client=True) as client:
        for run in runs:
            was_cancelling = run.state is not None and run.state.is_cancelling()
            state: State[Any] = Cancelled() if was_cancelling else Crashed(message=why)
            _settle_parts(client, run)
            client.set_flow_run_state(run.id, state)


def runs_in(states: list[str], beamline: str | None = None, **conditions: Any) -> list[FlowRun]:
    """Runs in states of these types. Given a beamline, only those of its deployments."""
    wanted = FlowRunFilter.model_validate({"state": {"type": {"any_": states}}, **conditions})
    ours = None
    if beamline:
        ours = DeploymentFilter.model_validate({"tags": {"all_": deployment_tags(beamline)}})
    runs: list[FlowRun] = []
    with get_client(sync_client=True) as client:
        while True:
            page = client.read_flow_runs(
                flow_run_filter=wanted, deployment_filter=ours, offset=len(runs), limit=_PAGE
            )
            runs += page
            if len(page) < _PAGE:
                return runs


def died_too_often(scan: Path, deaths: int) -> Summary:
    cause = f"its process died {deaths} times"
    return Summary.of_failure(
        scan, InputError(scan, cause, "Check the log, and the limits on memory and time")
    )


def announce_failed_sweep(run: FlowRun, why: str | None) -> None:
    from braggdip.tasks.announce import Announcer

    given = run.parameters
    if not (given.get("dry_run") or given.get("repeat")):
        failure = Summary(scan=Path("(sweep)"), status="failed", verdict=why or "")
        Announcer(beamline_of(given.get("beamline"), run)).emit(SWEEP_FAILED, failure, run.id)


def _recent(state: str, beamline: str) -> list[FlowRun]:
    return runs_in([state], beamline, expected_start_time={"after_": datetime.now(UTC) - _OLDEST})


def _resubmitted(why: str | None) -> State[Any]:
    return Scheduled(name="Resubmitted", message=why)


def _deaths(history: list[State[Any]]) -> tuple[int, int]:
    """Of its process alone, and with the service. The automation may also hit a queued run."""
    causes = [
        state.message
        for before, state in itertools.pairwise(history)
        if state.is_crashed() and before.type.value in UNDER_WAY
    ]
    return len(causes) - causes.count(SERVICE_DIED), causes.count(SERVICE_DIED)


def _settle_parts(client: SyncPrefectClient, run: FlowRun) -> None:
    """Its tasks and a batch's scans. A deployment's run that it started has its own process."""
    inner = runs_in(UNDER_WAY, parent_flow_run_id={"any_": [run.id]})
    mark_dead(one for one in inner if not one.deployment_id)
    _settle_tasks(client, {"id": {"any_": [run.id]}})


def _settle_tasks(client: SyncPrefectClient, of_runs: dict[str, Any]) -> None:
    for task_run in client.read_task_runs(
        flow_run_filter=FlowRunFilter.model_validate(of_runs),
        task_run_filter=TaskRunFilter.model_validate({"state": {"type": {"any_": UNDER_WAY}}}),
    ):
        client.set_task_run_state(task_run.id, Crashed(message=_DIED), force=True)


def _give_up(run: FlowRun, deaths: int) -> str:
    from braggdip.tasks.announce import Announcer

    given = run.parameters
    if "scan" not in given:
        why = f"Its process died {deaths} times."
        if "scans" not in given:
            announce_failed_sweep(run, why)
        return why
    beamline = beamline_of(given.get("beamline"), run)
    scan, announcer = Path(given["scan"]), Announcer(beamline)
    try:
        settings = TypeAdapter[Settings | None](RunSettings).validate_python(given.get("settings"))
        request = Request.of(settings, _path(given.get("settings_file")), beamline, run)
        scan = request.scan(scan)
        if not given.get("out"):
            results = request.output(_path(given.get("results")))
            announcer = request.into(results).announcer(results)
    except (InputError, ValueError):
        pass  # it is announced all the same, with no folder to record it in
    failure = died_too_often(scan, deaths)
    if announcer.has_result(scan):
        return f"Its process died {deaths} times, but the result has been made."
    announcer.failures([failure])
    return failure.verdict


def _path(text: str | None) -> Path | None:
    return Path(text) if text else None
