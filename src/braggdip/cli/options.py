"""The options that commands share, and the settings that they make."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option

from braggdip._helpers.errors import InputError
from braggdip.io.limits import MAX_EXPOSURES

if TYPE_CHECKING:
    from braggdip.configuration import Configuration

ScanPath = Annotated[Path, Argument(help="A NeXus file, or a folder that holds one scan.")]
ResultPath = Annotated[Path, Argument(help="A result file.")]
Phases = Annotated[
    list[str] | None,
    Option(
        "--phase",
        metavar="PHASE",
        help="A CIF file, a name such as Cu, or 'a b c α β γ group'. May be repeated.",
    ),
]
OpenBeam = Annotated[Path | None, Option(help="The open beam, if the scan has none.")]
Tilt = Annotated[float | None, Option(metavar="DEG", help="How far the axis leans downstream.")]
FlightPath = Annotated[float | None, Option(metavar="M", help="From the source to the detector.")]
TimeOffset = Annotated[float | None, Option(metavar="US", help="Added to every time of flight.")]
PixelSize = Annotated[float | None, Option(metavar="MM", help="The distance between pixels.")]
Angles = Annotated[Path | None, Option(help="A table of the rotation angles.")]
Regions = Annotated[Path | None, Option(help="Regions to analyse, in place of the search.")]
StartFrom = Annotated[
    Path | None,
    Option(metavar="RESULT", help="An earlier result, whose grains keep their numbers."),
]
Report = Annotated[bool, Option("--report", help="Write a report beside each result.")]
SettingsFile = Annotated[Path | None, Option("--settings", help="A TOML, YAML or JSON file.")]
Direct = Annotated[bool, Option("--direct", help="Run the same stages without Prefect.")]
BeamlineName = Annotated[
    str, Option("--beamline", metavar="NAME", help="The Beamline block's name.")
]
Port = Annotated[
    int, Option(min=1, max=65535, help="On loopback, if no Prefect server is configured.")
]
_SETTING_OF_FLAG = {
    "phases": "phases", "open_beam": "open_beam", "tilt": "tilt_deg", "angles": "angles",
    "flight_path": "flight_path_m", "time_offset": "time_offset_us", "time_bin": "time_bin_us",
    "pixel_size": "pixel_size_mm", "regions": "regions", "report": "report",
    "start_from": "start_from",
}  # fmt: skip


def configuration_of(file: Path | None, **flags: Any) -> "Configuration":
    """Flags that were left out are None."""
    from braggdip.configuration import GIVEN_DIRECTLY, configure

    given = {name: value for name, value in flags.items() if value is not None}
    return configure(file=file).overridden(given, GIVEN_DIRECTLY, Path.cwd())


def configuration_of_command(context: Context) -> "Configuration":
    """From whichever of the analysis flags the running command has."""
    given = {_SETTING_OF_FLAG[flag]: context.params.get(flag) for flag in _SETTING_OF_FLAG}
    # Flags that repeat or switch are empty or false when they are left out.
    given |= {name: given[name] or None for name in ("phases", "report")}
    file = context.params["settings"]
    return configuration_of(Path(file) if file else None, **given)


def flow_parameters(configuration: "Configuration", file: Path | None) -> dict[str, Any]:
    """The flags and the file apart again, so that the flow records where each value came from."""
    return {"settings": configuration.direct, "settings_file": file and file.absolute()}


def parse_angles(text: str) -> list[float]:
    try:
        if ":" in text:
            start, stop, step = map(float, text.split(":"))
            count = min(math.ceil((stop - start) / step), MAX_EXPOSURES + 1)
            angles = [start + n * step for n in range(count)]
        else:
            angles = [float(part) for part in text.split(",")]
    except (ValueError, ZeroDivisionError, OverflowError):
        angles = []
    if not 0 < len(angles) <= MAX_EXPOSURES or not all(map(math.isfinite, angles)):
        raise InputError(text, "not a set of angles", "Write it like 0:360:10 or 0,41,97")
    return angles
