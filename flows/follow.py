"""The flow that follows a scan while it is being taken."""

from pathlib import Path
from typing import Any

from prefect import flow, get_run_logger

from braggdip._helpers.errors import BusyError
from braggdip.configuration import validate
from braggdip.facility.events import IDLE_SECONDS
from braggdip.flows import states
from braggdip.flows.request import Request
from braggdip.flows.scan import named_after_scan
from braggdip.flows.watching import watched
from braggdip.schemas import Settings
from braggdip.schemas.progress import Goal


@flow(name="follow-scan", flow_run_name=named_after_scan, persist_result=False)
@watched
def follow_scan(
    scan: Path,
    out: Path | None = None,
    results: Path | None = None,
    settings: Settings | None = None,
    settings_file: Path | None = None,
    beamline: str | None = None,
    idle_seconds: float | None = None,
    precision_deg: float | None = None,
    explained: float | None = None,
) -> Any:
    """Give a growing scan a provisional result after each angle, then the final one.

    Returns a `Summary`.

    Args:
        scan: A folder that gains runs, frames or single angles, or a file in SWMR mode.
        out: The result file. Leave it empty to use the results folder.
        results: A folder that keeps one result for each identity. Default: the beamline's.
        settings: Settings that beat those of the file and of the beamline.
        settings_file: A TOML, YAML or JSON file of settings.
        beamline: The name of a Beamline block, which also confines the paths.
        idle_seconds: The scan is over after this long without a change. Default: the beamline's.
        precision_deg: It has enough angles once every grain is oriented this well.
        explained: And once the grains explain this share of the dip signal, from 0 to 1.

    Example:

        >>> flows.follow_scan("copper.nxs", "live.nxs", settings=copper, idle_seconds=0).outcome
        'good'
    """
    from braggdip.facility.archive.following import follow_in, follow_to
    from braggdip.tasks.announce import Announcer
    from braggdip.tasks.progress import ProgressPublisher
    from braggdip.tasks.runner import TaskRunner

    announcer = Announcer(beamline)
    try:
        request = Request.of(settings, settings_file, beamline)
        scan, target, block = request.scan(scan), request.output(out or results), request.beamline
        if not out:
            announcer = request.announcer(target)
        wanted = {
            "precision_deg": precision_deg or (block and block.enough_precision_deg),
            "explained": explained or (block and block.enough_explained),
        }
        usual_idle = block.idle_seconds if block else IDLE_SECONDS
        run = TaskRunner(beamline)
        summary, result = (follow_to if out else follow_in)(
            scan,
            target,
            request.configuration,
            run,
            validate(Goal, wanted, "The goal"),
            usual_idle if idle_seconds is None else idle_seconds,
            ProgressPublisher(announcer),
        )
    except BusyError:
        return states.superfluous(scan)
    except Exception as error:
        return states.announced_failure(scan, error, announcer)
    run.finish()
    if summary.provisional:
        get_run_logger().warning("%s", summary.warnings[-1])
    else:
        announcer.result(summary, result)
    return states.completed(summary, summary)
