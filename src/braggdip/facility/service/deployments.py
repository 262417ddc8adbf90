"""The deployments of a beamline. `deployments/prefect.yaml` states the same for a work pool."""

from collections.abc import Callable
from typing import Any, cast
from uuid import uuid4

from prefect import Flow, get_client
from prefect.client.schemas.actions import DeploymentScheduleCreate
from prefect.client.schemas.objects import ConcurrencyLimitConfig
from prefect.client.schemas.responses import DeploymentResponse
from prefect.client.schemas.schedules import CronSchedule
from prefect.deployments.runner import RunnerDeployment
from prefect.events.actions import RunDeployment
from prefect.exceptions import ObjectNotFound
from prefect.types.entrypoint import EntrypointType

from braggdip.facility.events import SWEEP_CRON, WAIT_SECONDS, deployment_tags
from braggdip.facility.service.automations import save_automation, stored_automation, trigger_of
from braggdip.facility.service.flags import Flags
from braggdip.flows.batch import process_batch, reprocess
from braggdip.flows.calibration import calibrate
from braggdip.flows.follow import follow_scan
from braggdip.flows.scan import process_scan

FLOWS: tuple[Flow[..., Any], ...] = process_scan, follow_scan, process_batch, reprocess, calibrate


def deploy(
    flow: Flow[..., Any], beamline: str, flags: Flags, apply: Callable[[RunnerDeployment], Any]
) -> None:
    """With its trigger. Applying a deployment deletes the triggers that belong to it, as those
    of 0.3.0 did, so ours stand alone."""
    stored, fresh = _stored_deployment(flow, beamline), trigger_of(flow.name, beamline, uuid4())
    trigger = fresh and (stored_automation(fresh.name) or fresh)
    actions = trigger.actions if trigger else []
    start = next((one for one in actions if isinstance(one, RunDeployment)), None)
    if start and flow is process_scan:
        _set_wait(start, stored, flags)
    deployment = apply(_deployment_of(flow, beamline, stored, flags))
    if not stored:
        flags.say(f"Added the deployment {flow.name}/{beamline}.")
    if trigger:
        if start and (trigger is fresh or not stored):
            start.deployment_id = deployment
        save_automation(trigger)


def _stored_deployment(flow: Flow[..., Any], beamline: str) -> DeploymentResponse | None:
    with get_client(sync_client=True) as client:
        try:
            return client.read_deployment_by_name(f"{flow.name}/{beamline}")
        except ObjectNotFound:
            return None


def _deployment_of(
    flow: Flow[..., Any], beamline: str, stored: DeploymentResponse | None, flags: Flags
) -> RunnerDeployment:
    """With this release's code and form, and all else as it is stored."""
    options: dict[str, Any] = (
        _as_stored(stored) if stored else {"parameters": {"beamline": beamline}}
    )
    options["tags"] = sorted({*deployment_tags(beamline), *(stored.tags if stored else [])})
    if flow is reprocess and stored:
        _reschedule(options["schedules"], flags)
    elif flow is reprocess:
        options |= {"cron": flags.given.get("--sweep", SWEEP_CRON), "concurrency_limit": 1}
    made = flow.to_deployment(beamline, entrypoint_type=EntrypointType.MODULE_PATH, **options)
    return cast(RunnerDeployment, made)


def _as_stored(stored: DeploymentResponse) -> dict[str, Any]:
    """Applying a deployment resets whatever it does not state."""
    kept = "paused", "parameters", "enforce_parameter_schema", "work_pool_name", "job_variables"
    options = {name: getattr(stored, name) for name in kept}
    # Until 0.3.0 it was the whole docstring.
    options["description"] = None if "\nArgs:" in (stored.description or "") else stored.description
    options["schedules"] = [
        DeploymentScheduleCreate(
            schedule=one.schedule, **one.model_dump(include={"active", "parameters", "slug"})
        )
        for one in sorted(stored.schedules, key=lambda one: (one.created, one.id))
    ]
    if limit := stored.global_concurrency_limit:
        strategy = stored.concurrency_options
        more = strategy.model_dump(exclude_none=True) if strategy else {}
        options["concurrency_limit"] = ConcurrencyLimitConfig(limit=limit.limit, **more)
    return options


def _set_wait(start: RunDeployment, stored: DeploymentResponse | None, flags: Flags) -> None:
    """On the trigger. In 0.3.0 the deployment had it, which made runs by hand wait too."""
    given = start.parameters = start.parameters or {}
    if stored and "wait_seconds" not in given:
        given["wait_seconds"] = stored.parameters.pop("wait_seconds", WAIT_SECONDS)
    given["wait_seconds"] = flags.decide("--wait", given.get("wait_seconds"), WAIT_SECONDS)


def _reschedule(schedules: list[DeploymentScheduleCreate], flags: Flags) -> None:
    """`--sweep` speaks for the first cron schedule, which stays paused if it is."""
    first = next((one for one in schedules if isinstance(one.schedule, CronSchedule)), None)
    current = cast(CronSchedule, first.schedule).cron if first else None
    if (cron := flags.decide("--sweep", current, SWEEP_CRON)) == current:
        return
    if first:
        first.schedule = CronSchedule(cron=cron)
    else:
        schedules.append(DeploymentScheduleCreate(schedule=CronSchedule(cron=cron)))
