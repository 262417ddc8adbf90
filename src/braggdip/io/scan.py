"""A scan that is ready to reduce: counts still on disk, and all their geometry."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import NotReadyError
from braggdip._helpers.files import fingerprint
from braggdip.crystal.phase import Phase
from braggdip.instrument.instrument import Instrument
from braggdip.io.checksums import digest, rounded
from braggdip.io.counts import Exposure
from braggdip.io.regions import GivenRegion


@dataclass(frozen=True, eq=False)
class Scan:
    path: Path
    count_files: tuple[Path, ...]  # those that the reduction depends on
    files: tuple[Path, ...]  # all that the result depends on, those first
    fingerprint: list[tuple[str, int, int]]  # of `files`, when they were opened
    sample: str
    instrument_name: str
    exposures: tuple[Exposure, ...]  # one per spectrum
    open_beams: tuple[Exposure, ...]
    normalised: bool  # then the counts and the open beam only stand for a transmission
    darks: tuple[Exposure, ...]
    instrument: Instrument  # as recorded
    monitor: Array | None  # [spectrum]
    dead_pixels: Array | None
    phases: tuple[Phase, ...]
    regions: tuple[GivenRegion, ...]
    values: dict[str, tuple[str, str]]  # quantity → its value, and where that came from
    warnings: tuple[str, ...]

    def with_exposures(self, rows: Iterable[int]) -> "Scan":
        picks = np.array(list(rows))
        return replace(
            self,
            exposures=tuple(self.exposures[n] for n in picks),
            instrument=self.instrument.reduced(picks, self.instrument.binning),
            monitor=None if self.monitor is None else self.monitor[picks],
        )

    def check_unchanged(self) -> None:
        if fingerprint(self.files) != self.fingerprint:
            raise NotReadyError(
                self.path, "it changed while it was read", "Wait until it is complete"
            )

    def counts_digest(self) -> str:
        """Of what was resolved about the counts, beyond their files' bytes."""
        roles = [len(some) for some in (self.exposures, self.open_beams, self.darks)]
        arrays = self.instrument.recorded_axis.edges, self.monitor, self.dead_pixels
        return digest(roles, self.normalised, self.exposures[0].shape, *map(rounded, arrays))

    def geometry_digest(self) -> str:
        instrument, pixels = self.instrument, self.instrument.pixels
        arrays = [instrument.angles_deg, instrument.poses, pixels.origin, pixels.steps]
        arrays += () if instrument.sweeps is None else (instrument.sweeps,)
        return digest(instrument.pinhole_m, instrument.tilt_recorded, *map(rounded, arrays))
