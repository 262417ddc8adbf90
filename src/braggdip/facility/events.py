"""The names of the events and tags that braggdip listens for and emits. Facilities use them."""

import os
from pathlib import Path
from urllib.parse import unquote_to_bytes

from braggdip._helpers.errors import encodable

SCAN_STARTED = "braggdip.scan.started"
SCAN_FINISHED = "braggdip.scan.finished"
SCAN_FAILED = "braggdip.scan.failed"
SWEEP_FAILED = "braggdip.sweep.failed"
PROGRESS = "braggdip.scan.progress"
NOTHING_INDEXED = "braggdip.scan.nothing-indexed"
ENOUGH = "braggdip.scan.enough"
RESULT_WRITTEN = "braggdip.result.written"
POOR_QUALITY = "braggdip.result.poor-quality"

HEARTBEAT_SECONDS = 30  # the least that Prefect allows
OUR_TAG, BEAMLINE_TAG = "braggdip", "beamline:"

DEFAULT_BEAMLINE = "default"
IDLE_SECONDS = 1800.0  # without a change, after which a followed scan is over
SWEEP_CRON, WAIT_SECONDS = "0 3 * * *", 900.0  # by default; the latter for an announced scan
NO_PATH = "(no path)"  # what a trigger passes for an event without one


def resource_of(beamline: str | None) -> dict[str, str]:
    return {"prefect.resource.id": f"braggdip.beamline.{beamline or DEFAULT_BEAMLINE}"}


def deployment_tags(beamline: str) -> list[str]:
    return [OUR_TAG, BEAMLINE_TAG + beamline]


def path_as_text(path: Path) -> str:
    """JSON cannot carry a name that is not UTF-8, so such a one goes as a `file:` URL."""
    return str(path) if encodable(path) == str(path) else path.absolute().as_uri()


def path_meant(path: Path) -> Path:
    """The reverse of `path_as_text`, once that text has become a path."""
    if path.parts[:1] != ("file:",):
        return path
    return Path(os.fsdecode(unquote_to_bytes(str(path).removeprefix("file:"))))
