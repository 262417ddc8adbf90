"""The names of the events and tags that braggdip listens for and emits. Facilities use them."""

SCAN_STARTED = "braggdip.scan.started"
SCAN_FINISHED = "braggdip.scan.finished"
SCAN_FAILED = "braggdip.scan.failed"
PROGRESS = "braggdip.scan.progress"
NOTHING_INDEXED = "braggdip.scan.nothing-indexed"
ENOUGH = "braggdip.scan.enough"
RESULT_WRITTEN = "braggdip.result.written"
POOR_QUALITY = "braggdip.result.poor-quality"

HEARTBEAT, HEARTBEAT_SECONDS = "prefect.flow-run.heartbeat", 30  # the least that Prefect allows
OUR_TAG = "braggdip"
TAG_RESOURCE = {"prefect.resource.id": f"prefect.tag.{OUR_TAG}", "prefect.resource.role": "tag"}

DEFAULT_BEAMLINE = "default"
IDLE_SECONDS = 1800.0  # without a change, after which a followed scan is over
NO_PATH = "(no path)"  # what a trigger passes for an event without one


def resource_of(beamline: str | None) -> dict[str, str]:
    return {"prefect.resource.id": f"braggdip.beamline.{beamline or DEFAULT_BEAMLINE}"}


def deployment_tags(beamline: str) -> list[str]:
    return [OUR_TAG, f"beamline:{beamline}"]
