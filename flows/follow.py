"""The flow that follows a scan while it is being taken."""

from typing import Annotated, Any

from prefect import get_run_logger

from braggdip._helpers.errors import BusyError
from braggdip.configuration import validate
from braggdip.facility.events import IDLE_SECONDS
from braggdip.flows import states
from braggdip.flows.definition import our_flow
from braggdip.flows.parameters import (
    BeamlineName,
    Out,
    Results,
    RunSettings,
    Scan,
    SettingsFile,
    titled,
)
from braggdip.flows.request import Request, beamline_of
from braggdip.flows.scan import named_after_scan
from braggdip.schemas.progress import Goal


@our_flow("follow-scan", flow_run_name=named_after_scan)
def follow_scan(
    scan: Scan,
    out: Out = None,
    results: Results = None,
    settings: RunSettings = None,
    settings_file: SettingsFile = None,
    beamline: BeamlineName = None,
    idle_seconds: Annotated[float | None, titled("Idle time (s)")] = None,
    precision_deg: Annotated[float | None, titled("Enough precision (°)")] = None,
    explained: Annotated[float | None, titled("Enough explained (share)")] = None,
) -> Any:
    """Give a growing scan a provisional result after each angle, then the final one.



    Returns a `Summary`.

    Args:
        scan: A folder such as “rod” that gains runs, frames or angles, or a file in SWMR mode.
        out: The result file, such as “trial.nxs”. Leave it empty to use the results folder.
        results: A folder for all results, such as “cycle-2”. Default: the beamline's.
        settings: Settings that beat those of the file and of the beamline.
        settings_file: A TOML, YAML or JSON file of settings, such as “steel.toml”.
        beamline: A Beamline block's name, such as “default”. Its folders confine the paths.
        idle_seconds: It is over after so long unchanged, such as “600”. Default: the beamline's.
        precision_deg: It has enough angles once every grain is oriented this well, such as “0.01”.
        explained: And once the grains explain this share of the dip signal, such as “0.9”.

    Example:

        >>> flows.follow_scan("copper.nxs", "live.nxs", settings=copper, idle_seconds=0).outcome
        'good'
    """
    from braggdip.facility.archive.following import follow_in, follow_to
    from braggdip.tasks.announce import Announcer
    from braggdip.tasks.progress import ProgressPublisher
    from braggdip.tasks.runner import TaskRunner

    beamline = beamline_of(beamline)
    announcer = Announcer(beamline)
    try:
        request = Request.of(settings, settings_file, beamline)
        scan, target, block = request.scan(scan), request.output(out or results), request.beamline
        request = request if out else request.into(target)
        announcer = request.announcer(None if out else target)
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
        return states.scan_failed(scan, error, announcer, bool(settings or settings_file))
    run.finish()
    if summary.provisional:
        get_run_logger().warning("%s", summary.warnings[-1])
    else:
        announcer.result(summary, result)
    return states.completed(summary, summary)
