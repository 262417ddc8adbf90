"""What a reader found in the files, before any setting has had its say."""

from dataclasses import dataclass, field
from pathlib import Path

from braggdip.arrays import Array
from braggdip.geometry.detector import PixelGrid
from braggdip.scans.counts import Exposure


@dataclass(eq=False)
class Recording:
    """A reader fills in what it finds, leaves the rest None, and names its `sources`."""

    path: Path
    layout: str
    files: list[Path]
    exposures: list[Exposure] = field(default_factory=list)  # of the sample, one per spectrum
    open_beams: list[Exposure] = field(default_factory=list)
    darks: list[Exposure] = field(default_factory=list)
    time_edges_us: Array | None = None
    wavelength_edges: Array | None = None  # Å, where the file gives them in place of times
    flight_path_m: float | None = None
    time_offset_us: float | None = None
    angles_deg: Array | None = None  # [spectrum]
    poses: Array | None = None  # [spectrum, 4, 4], sample to laboratory, mm
    monitor: Array | None = None  # [spectrum], any unit
    pixels: PixelGrid | None = None
    dead_pixels: Array | None = None  # [row, column]
    phase: str | None = None  # as `load_phase` takes it
    sample: str = ""
    instrument: str = ""
    sources: dict[str, str] = field(default_factory=dict)  # quantity → where it was found
