"""A scan that is ready to reduce: counts still on disk, and all their geometry."""

from dataclasses import dataclass
from pathlib import Path

from braggdip.arrays import Array
from braggdip.crystal.phase import Phase
from braggdip.geometry.detector import PixelGrid
from braggdip.geometry.wavelengths import WavelengthAxis
from braggdip.scans.counts import Exposure


@dataclass(frozen=True, eq=False)
class Scan:
    path: Path
    files: tuple[Path, ...]  # every file that the counts come from
    sample: str
    instrument: str
    exposures: tuple[Exposure, ...]  # one per spectrum
    open_beams: tuple[Exposure, ...]
    darks: tuple[Exposure, ...]
    axis: WavelengthAxis
    angles_deg: Array  # [spectrum], only to label the spectra
    poses: Array  # [spectrum, 4, 4], sample to laboratory
    monitor: Array | None  # [spectrum]
    pixels: PixelGrid
    dead_pixels: Array | None
    phases: tuple[Phase, ...]
    values: dict[str, tuple[str, str]]  # quantity → its value, and where that came from
    warnings: tuple[str, ...]
