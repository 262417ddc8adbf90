"""The flow that processes one scan."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prefect import flow
from prefect.runtime import flow_run

from braggdip._helpers.errors import NotReadyError
from braggdip.facility.archive.retry import with_retries
from braggdip.flows import states
from braggdip.flows.request import Request, is_of_batch
from braggdip.flows.watching import watched
from braggdip.schemas import Settings, Summary

if TYPE_CHECKING:
    from braggdip.results.model import Result

_LOCK_SECONDS = 3.0  # how long a run that holds a slot waits for another on the same scan


def named_after_scan() -> str:
    return Path(flow_run.parameters["scan"]).name[:200] or "scan"


@flow(name="process-scan", flow_run_name=named_after_scan, persist_result=False)
@watched
def process_scan(
    scan: Path,
    out: Path | None = None,
    results: Path | None = None,
    settings: Settings | None = None,
    settings_file: Path | None = None,
    beamline: str | None = None,
    wait_seconds: float = 0,
) -> Any:
    """Find the grains of one rotation scan and write them as NeXus. Returns a `Summary`.

    Args:
        scan: A NeXus file, or a folder that holds one scan.
        out: The result file. Leave it empty to use the results folder.
        results: A folder that keeps one result for each identity. Default: the beamline's.
        settings: Settings that beat those of the file and of the beamline.
        settings_file: A TOML, YAML or JSON file of settings.
        beamline: The name of a Beamline block, which also confines the paths.
        wait_seconds: How long to keep trying a scan that is late, locked or still growing.

    Example:

        >>> flows.process_scan("copper.nxs", out="copper-result.nxs", settings=copper).grains
        1
    """
    from braggdip.tasks.announce import Announcer

    announcer = Announcer(beamline)
    try:
        request = Request.of(settings, settings_file, beamline)
        scan, target = request.scan(scan), request.output(out or results)
        if not out:
            announcer = request.announcer(target)
        if is_of_batch() and _is_followed(scan, target):
            return states.superfluous(scan)
        summary, result = with_retries(
            lambda: _attempt(scan, target, out is not None, request),
            scan,
            wait_seconds,
            states.wait,
            states.seconds_since_first_start(),
        )
    except Exception as error:
        return states.announced_failure(scan, error, announcer)
    announcer.result(summary, result)
    return states.completed(summary, summary)


def _is_followed(scan: Path, results: Path) -> bool:
    from braggdip.facility.archive.claim import Claim
    from braggdip.facility.archive.ledger import Ledger

    return Claim(Ledger(results), scan).stands()


def _attempt(
    scan: Path, target: Path, is_named: bool, request: Request
) -> "tuple[Summary, Result | None]":
    if not os.path.lexists(scan):
        raise NotReadyError(scan, "no such file or folder", "Check the path")
    # Imported here, so that a run shows as started, and can wait, before numba has loaded.
    from braggdip.facility.archive.claim import Claim
    from braggdip.facility.archive.ledger import Ledger
    from braggdip.facility.archive.once import ensure_result, write_to
    from braggdip.tasks.runner import TaskRunner

    run, configuration = TaskRunner(request.name), request.configuration
    if is_named:
        outcome = write_to(scan, target, configuration, run)
    else:
        patience = _LOCK_SECONDS if states.can_step_aside() else -1
        if not is_of_batch():
            Claim(Ledger(target, patience), scan).declare_finished()
        outcome = ensure_result(scan, target, configuration, run, patience)
    run.finish()
    return outcome
