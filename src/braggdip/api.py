"""The analysis as plain functions, for notebooks and scripts."""

from pathlib import Path

from braggdip.configuration import GIVEN_DIRECTLY, Configuration, configure
from braggdip.pipeline.order import calibrate_file, process_file
from braggdip.pipeline.running import Runner
from braggdip.pipeline.stages import Phases
from braggdip.results.model import Result
from braggdip.schemas import Calibration, Settings


def process(
    scan: str | Path,
    phase: Phases = (),
    *,
    out: str | Path | None = None,
    settings: Settings | str | Path | None = None,
) -> Result:
    """Analyse a scan without Prefect. The numbers are those that the flow gives.

    Args:
        scan: A NeXus file, or a folder that holds one scan.
        phase: One or more CIF files, built-in names or cells with their space group.
        out: Where to write the result, if anywhere.
        settings: Further settings, or a file of them.

    Raises:
        InputError: If the input cannot be used. Finding no grain is a result, not an error.

    Example:
        >>> found = braggdip.process("scan.nxs", "Fe-alpha", out="again.nxs")
        >>> len(found.grains), found.warnings
        (4, ())
    """
    target = None if out is None else Path(out).absolute()
    return process_file(Path(scan).absolute(), target, _configuration(phase, settings), Runner())


def calibrate(
    scan: str | Path, phase: Phases = (), *, settings: Settings | str | Path | None = None
) -> Calibration:
    """Measure the beamline, with its flight path, on unstrained crystals of a known cell.

    Args:
        scan: A rotation scan of them, as a NeXus file or a folder.
        phase: Their phase, as `process` takes it.
        settings: Further settings, or a file of them.

    Example:
        >>> truth = braggdip.simulate("standard.nxs", braggdip.Simulation(grains=1, pixels=4))
        >>> beamline = braggdip.calibrate("standard.nxs", "Fe-alpha")
        >>> round(beamline.flight_path_m, 1)
        40.0
        >>> settings = braggdip.Settings(**beamline.as_settings())
    """
    return calibrate_file(Path(scan).absolute(), _configuration(phase, settings), Runner())


def _configuration(phase: Phases, settings: Settings | str | Path | None) -> Configuration:
    base = (
        configure(file=Path(settings)) if isinstance(settings, str | Path) else configure(settings)
    )
    return base.overridden({"phases": phase} if phase else {}, GIVEN_DIRECTLY, Path.cwd())
