"""What was understood of a scan, from where, and what is missing."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from braggdip._helpers.errors import InputError
from braggdip.configuration import Configuration
from braggdip.io.assemble import Assembly
from braggdip.io.readers import read_recording

_OPTIONAL = {
    "tilt_deg": "No tilt: it will be sought in the dips, which cannot show its sign. Give --tilt.",
    "pixel_size_mm": "No pixel size, so no positions or map. Give --pixel-size.",
    "open_beam": "No open beam: the spectra's own baseline stands in. Give --open-beam.",
    "phases": "No phase: the lattice will be sought in the data. Give --phase.",
}


@dataclass(frozen=True)
class Inspection:
    understood: dict[str, tuple[str, str]]  # quantity → value and source
    missing: list[str]  # what stops the analysis
    notes: list[str]  # what it can do without


def inspect_scan(path: Path, configuration: Configuration) -> Inspection:
    recording = read_recording(path, configuration.settings)
    bins, rows, columns = recording.all_exposures[0].shape
    shape = f"{len(recording.exposures)} exposures × {bins} bins × {rows} × {columns} pixels"
    understood = {
        "layout": (recording.layout, "its content"),
        "shape": (shape, recording.sources.get("counts", "")),
    }
    if not recording.exposures:
        return Inspection(understood, ["No frame shows the sample."], [])
    if (monitor := recording.monitor) is not None:
        exposure = f"{monitor.min():.4g} to {monitor.max():.4g}"
        understood["exposure"] = exposure, recording.sources.get("monitor", "")
    assembly, missing = Assembly(recording, configuration), []
    steps: tuple[Callable[[], object], ...] = (
        assembly.axis, assembly.motion, assembly.pixels, assembly.pinhole, assembly.open_beams,
        assembly.phases,
    )  # fmt: skip
    for step in steps:
        try:
            step()
        except InputError as error:
            missing.append(str(error))
    notes = [note for name, note in _OPTIONAL.items() if name not in assembly.values]
    return Inspection(understood | assembly.values, missing, [*assembly.all_warnings(), *notes])
