"""The automations of a beamline. `deployments/` states the same as YAML, for a work pool."""

from collections.abc import Callable
from typing import Any, cast
from uuid import UUID

from prefect import get_client
from prefect.blocks.webhook import Webhook
from prefect.events.schemas.automations import AutomationCore
from prefect.exceptions import ObjectNotFound

from braggdip.facility import events

# A run that is killed before its first heartbeat has got no further than one of the others.
_SIGNS_OF_LIFE = "Pending", "Submitting", "InfrastructurePending", "Running", "heartbeat"
_MESSAGE = """\
{% set one = event.payload %}
{{ {"text": one.outcome ~ ": " ~ one.scan ~ ". " ~ one.verdict, "event": event.event,
    "beamline": event.resource.id, "summary": one} | tojson }}"""
_PLACEHOLDER = "https://replace-me.invalid/"


def trigger_of(flow: str, beamline: str, deployment: UUID) -> AutomationCore | None:
    """The automation that starts this flow, if one does."""
    # Whatever a payload holds, it must make a run, which can then say what is wrong.
    given: dict[str, Any] = {
        "scan": f"{{{{ (event.payload.get('path') or '{events.NO_PATH}') | string }}}}",
        "results": "{{ (event.payload.get('results') or '.') | string }}",
    }
    if flow == "process-scan":
        name, event = "process each finished", events.SCAN_FINISHED
        given["wait_seconds"] = events.WAIT_SECONDS
    elif flow == "follow-scan":
        name, event = "follow each started", events.SCAN_STARTED
        for goal in ("idle_seconds", "precision_deg", "explained"):
            given[goal] = f"{{{{ event.payload.get('{goal}') | float(none) }}}}"
    else:
        return None
    action = {"type": "run-deployment", "deployment_id": deployment, "parameters": given}
    return _automation(f"{name} scan of {beamline}", _on(beamline, event), action)


def crash_automation() -> AutomationCore:
    """A killed worker says nothing, so its runs would stay Running for ever."""
    trigger = {
        "posture": "Proactive",
        "after": [f"prefect.flow-run.{sign}" for sign in _SIGNS_OF_LIFE],
        "expect": ["prefect.flow-run.*"],
        "match": {"prefect.resource.id": "prefect.flow-run.*"},
        "match_related": {
            "prefect.resource.id": f"prefect.tag.{events.OUR_TAG}",
            "prefect.resource.role": "tag",
        },
        "for_each": ["prefect.resource.id"],
        "within": 3 * events.HEARTBEAT_SECONDS,
    }
    why = "Its worker stopped answering."
    action = {"type": "change-flow-run-state", "state": "CRASHED", "message": why}
    return _automation("mark runs of a dead worker as crashed", trigger, action)


def alert(beamline: str, webhook: UUID) -> AutomationCore:
    """Ready-made, since the UI's form offers no event that has not happened yet."""
    return _automation(
        f"alert for poor and failed scans of {beamline}",
        _on(beamline, events.POOR_QUALITY, events.SCAN_FAILED, events.SWEEP_FAILED),
        {"type": "call-webhook", "block_document_id": webhook, "payload": _MESSAGE},
        enabled=False,
        description=f"Put your address in the block braggdip-alert-{beamline}, and switch this on.",
    )


def add_missing(beamline: str, say: Callable[[str], None]) -> None:
    """Those that exist stay as the UI has left them."""
    for automation in (crash_automation(), alert(beamline, _webhook(beamline))):
        if not stored_automation(automation.name):
            save_automation(automation)
            say(f"Added '{automation.name}'" + ("." if automation.enabled else ", switched off."))


def stored_automation(name: str) -> AutomationCore | None:
    with get_client(sync_client=True) as client:
        found = client.read_automations_by_name(name)
    stored = (one.model_dump(exclude={"id", "owner_resource"}) for one in found)
    return next(map(AutomationCore.model_validate, stored), None)


def save_automation(automation: AutomationCore) -> None:
    with get_client(sync_client=True) as client:
        if found := client.read_automations_by_name(automation.name):
            client.update_automation(found[0].id, automation)
        else:
            client.create_automation(automation)


def _webhook(beamline: str) -> UUID:
    name = f"braggdip-alert-{beamline}"
    with get_client(sync_client=True) as client:
        try:
            return client.read_block_document_by_name(name, Webhook.get_block_type_slug()).id
        except ObjectNotFound:
            fields = {"url": _PLACEHOLDER, "headers": {"Content-Type": "application/json"}}
            return cast(UUID, Webhook.model_validate(fields).save(name))


def _on(beamline: str, *names: str) -> dict[str, Any]:
    return {"posture": "Reactive", "expect": names, "match": events.resource_of(beamline)}


def _automation(
    name: str, trigger: dict[str, Any], action: dict[str, Any], **more: Any
) -> AutomationCore:
    trigger = {"type": "event", "threshold": 1} | trigger
    fields = {"name": f"braggdip: {name}", "trigger": trigger, "actions": [action]}
    return AutomationCore.model_validate(fields | more)
