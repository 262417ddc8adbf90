"""The flow that processes one scan."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from prefect.runtime import flow_run

from braggdip._helpers.errors import NotReadyError
from braggdip.facility.archive.retry import with_retries
from braggdip.facility.events import path_meant
from braggdip.flows import states
from braggdip.flows.definition import our_flow, run_name
from braggdip.flows.parameters import (
    BeamlineName,
    Out,
    Results,
    RunSettings,
    Scan,
    SettingsFile,
    titled,
)
from braggdip.flows.request import Request, beamline_of, part_of
from braggdip.schemas import Summary

if TYPE_CHECKING:
    from braggdip.results.model import Result

_LOCK_SECONDS = 3.0  # how long a run that holds a slot waits for another on the same scan


def named_after_scan() -> str:
    return run_name(path_meant(Path(flow_run.parameters["scan"])).name) or "scan"


@our_flow("process-scan", flow_run_name=named_after_scan)
def process_scan(
    scan: Scan,
    out: Out = None,
    results: Results = None,
    settings: RunSettings = None,
    settings_file: SettingsFile = None,
    beamline: BeamlineName = None,
    wait_seconds: Annotated[float, titled("Wait (s)")] = 0,
) -> Any:
    """Find the grains of one rotation scan and write them as NeXus.

    Returns a `Summary`.

    Args:
        scan: A NeXus file, or a folder that holds one scan, such as “run42.nxs”.
        out: The result file, such as “trial.nxs”. Leave it empty to use the results folder.
        results: A folder for all results, such as “cycle-2”. Default: the beamline's.
        settings: Settings that beat those of the file and of the beamline.
        settings_file: A TOML, YAML or JSON file of settings, such as “steel.toml”.
        beamline: A Beamline block's name, such as “default”. Its folders confine the paths.
        wait_seconds: How long to keep trying a scan that is late or still growing, such as “900”.

    Example:

        >>> flows.process_scan("copper.nxs", out="copper-result.nxs", settings=copper).grains
        1
    """
    from braggdip.tasks.announce import Announcer

    beamline = beamline_of(beamline)
    announcer, is_trial = Announcer(beamline), bool(settings or settings_file)
    try:
        request = Request.of(settings, settings_file, beamline)
        scan, target = request.scan(scan), request.output(out or results)
        request = request if out else request.into(target)
        announcer = request.announcer(None if out else target)
        is_trial = is_trial or not os.path.lexists(scan)
        # Asking for one scan says that it is finished. A batch says no such thing, since its list
        # may be older than a follower's claim.
        if part_of() and _is_followed(scan, target):
            return states.superfluous(scan)
        summary, result = with_retries(
            lambda: _attempt(scan, target, out is not None, request),
            scan,
            wait_seconds,
            states.wait,
            states.seconds_since_first_start(),
        )
    except Exception as error:
        return states.scan_failed(scan, error, announcer, is_trial and not wait_seconds)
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
        if not part_of():
            Claim(Ledger(target, patience), scan).declare_finished()
        outcome = ensure_result(scan, target, configuration, run, patience)
    run.finish()
    return outcome
