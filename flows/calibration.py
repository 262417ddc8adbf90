"""The flow that calibrates a beamline."""

from typing import Annotated, Any

from prefect import get_run_logger

from braggdip._helpers.errors import InputError
from braggdip.flows.definition import our_flow
from braggdip.flows.parameters import BeamlineName, RunSettings, Scan, SettingsFile, titled
from braggdip.flows.request import Request, beamline_of
from braggdip.flows.scan import named_after_scan
from braggdip.flows.states import failed
from braggdip.schemas import Settings


@our_flow("calibrate", flow_run_name=named_after_scan)
def calibrate(
    scan: Scan,
    settings: RunSettings = None,
    settings_file: SettingsFile = None,
    beamline: BeamlineName = None,
    save: Annotated[bool, titled("Save in the block")] = False,
) -> Any:
    """Measure the beamline on a known crystal.

    Returns a `Calibration`.

    Args:
        scan: A rotation scan of unstrained crystals whose cell is known exactly, such as “ni.nxs”.
        settings: Settings that beat those of the file and of the beamline. They name the phase.
        settings_file: A TOML, YAML or JSON file of settings, such as “steel.toml”.
        beamline: A Beamline block's name, such as “default”. Its folders confine the paths.
        save: Store the values in that block. The next sweep then reprocesses its archive.

    Example:

        >>> round(flows.calibrate("copper.nxs", copper).flight_path_m, 1)
        40.0
    """
    from braggdip.pipeline.order import calibrate_file
    from braggdip.tasks.runner import TaskRunner

    beamline = beamline_of(beamline)
    try:
        request, run = Request.of(settings, settings_file, beamline), TaskRunner(beamline)
        if save and not beamline:
            raise InputError(scan, "there is no beamline to save to", "Name a Beamline block")
        calibration = calibrate_file(request.scan(scan), request.configuration, run)
    except InputError as error:
        return failed(error)
    run.finish()
    get_run_logger().info("%s", calibration)
    if save and (block := request.beamline):
        block.settings = Settings(**block.settings.model_dump() | calibration.as_settings())
        block.save(beamline, overwrite=True)
    return calibration
