"""What a reader found in the files, before any setting has had its say."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.instrument.detector import PixelGrid
from braggdip.io.counts import Exposure
from braggdip.io.nexus.transformations import Chain

_SAME_EDGE = 0.1  # of a bin
SAMPLE, OPEN_BEAM, DARK = 0, 1, 2  # values of image_key


@dataclass(eq=False)
class Recording:
    """A reader fills in what it finds, leaves the rest None, and names its `sources`."""

    path: Path
    layout: str
    files: list[Path]
    exposures: list[Exposure] = field(default_factory=list)  #: of the sample, one per spectrum
    open_beams: list[Exposure] = field(default_factory=list)
    darks: list[Exposure] = field(default_factory=list)
    time_edges_us: Array | None = None
    wavelength_edges: Array | None = None  #: Å, where the file gives them in place of times
    flight_path_m: float | None = None
    time_offset_us: float | None = None
    angles_deg: Array | None = None  #: [spectrum]
    chain: Chain | None = None  #: the sample's own transformations, which outrank `angles_deg`
    motors: dict[str, Array] = field(default_factory=dict)  #: angles of which one is the scan's
    names: list[str] = field(default_factory=list)  #: of each exposure's file or folder
    monitor: Array | None = None  #: [spectrum], any unit
    pixels: PixelGrid | None = None
    dead_pixels: Array | None = None  #: [row, column]
    phase: str | None = None  #: as `load_phase` takes it
    sample: str = ""
    instrument: str = ""
    warnings: list[str] = field(default_factory=list)
    sources: dict[str, str] = field(default_factory=dict)  #: quantity → where it was found
    pinhole_m: float | None = None  #: upstream of the sample
    unused: dict[str, str] = field(default_factory=dict)  #: setting → why it can have no effect
    is_beginning: bool = False  #: of a scan that goes on, so a table may list more angles
    sweeps_deg: Array | None = None  #: [spectrum] how far `angles_deg` turns during each
    shifts_mm: Array | None = None  #: [spectrum, 3] of the sample in the laboratory, beyond `chain`
    angle_error_deg: float = 0.0  #: that all exposures may share
    unfinished: Array | None = None  #: rows of the exposures that would change if the file grew
    left_open: bool = False  #: a file is marked as open, by a writer that cannot be seen

    @property
    def all_exposures(self) -> list[Exposure]:
        return [*self.exposures, *self.open_beams, *self.darks]

    def add(self, exposure: Exposure, image_key: int) -> None:
        """An exposure with any other key is invalid."""
        kinds = {SAMPLE: self.exposures, OPEN_BEAM: self.open_beams, DARK: self.darks}
        kinds.get(image_key, []).append(exposure)

    def leave_out(self, rows: list[int]) -> None:
        """Those exposures of the sample, with all that is known of each."""
        self.exposures = [one for n, one in enumerate(self.exposures) if n not in rows]
        for name in ("angles_deg", "sweeps_deg", "shifts_mm", "monitor"):
            if (values := getattr(self, name)) is not None:
                setattr(self, name, np.delete(values, rows, axis=0))
        if self.chain and self.chain.sweeps is not None:
            spans = np.delete([self.chain.positions, self.chain.sweeps], rows, axis=-1)
            self.chain = Chain(self.chain.steps, *spans)

    def same_bins(self, other: "Recording") -> bool:
        ours, theirs = self._edges(), other._edges()
        if ours.shape != theirs.shape:
            return False
        return bool(np.abs(ours - theirs).max() <= _SAME_EDGE * abs(np.median(np.diff(ours))))

    def same_row_order(self, other: "Recording") -> bool:
        """Whether both have their pixels the same way round, as far as their files say."""
        if self.pixels is None or other.pixels is None:
            return True
        ours, theirs = (one.steps / one.pitch for one in (self.pixels, other.pixels))
        return bool(np.abs(ours - theirs).max() < 0.5)

    def rebin_like(self, other: "Recording") -> None:
        """Take the other's time bins, if the exposures are events that can be binned at will."""
        if other.time_edges_us is None:
            return
        edges = other._edges() - (self.time_offset_us or 0)
        if self.all_exposures and all(one.rebinned(edges) for one in self.all_exposures):
            self.time_edges_us = edges
            for exposures in (self.exposures, self.open_beams, self.darks):
                exposures[:] = [one.rebinned(edges) or one for one in exposures]

    def _edges(self) -> Array:
        if self.time_edges_us is not None:
            return self.time_edges_us + (self.time_offset_us or 0)
        return np.asarray(self.wavelength_edges)
