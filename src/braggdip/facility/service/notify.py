"""Say that a scan has started or is finished."""

import uuid
from datetime import UTC, datetime
from pathlib import Path

import httpx
from prefect import get_client
from prefect.exceptions import ObjectNotFound
from prefect.settings import get_current_settings

from braggdip._helpers.errors import InputError
from braggdip.facility.events import path_as_text, resource_of
from braggdip.facility.service.server import connected_to, loopback_api


def notify_service(scan: Path, beamline: str, port: int, name: str) -> None:
    """On the configured server, or else on the one that `braggdip serve` started."""
    api = get_current_settings().api.url or loopback_api(port)
    with connected_to(api):
        with get_client(sync_client=True) as client:
            try:
                client.read_deployment_by_name(f"process-scan/{beamline}")
            except ObjectNotFound as error:
                raise InputError(
                    api, f"nothing there serves the beamline '{beamline}'", "Check --beamline"
                ) from error
        notify(scan, beamline, name)


def notify(scan: Path, beamline: str, name: str) -> None:
    """By plain HTTP rather than `emit_event`, which would not tell us if it failed."""
    event = {
        "id": str(uuid.uuid4()),
        "occurred": datetime.now(UTC).isoformat(),
        "event": name,
        "resource": resource_of(beamline),
        "payload": {"path": path_as_text(scan.absolute())},
    }
    with get_client(sync_client=True) as client:
        try:
            client.request("POST", "/events", json=[event])
        except httpx.HTTPError as error:
            raise InputError(
                str(client.api_url),
                f"no Prefect server took the event ({type(error).__name__})",
                "Start `braggdip serve`, or set PREFECT_API_URL or --port",
            ) from error
