"""All that places a dip in wavelength and a grain on the detector."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from braggdip._helpers.arrays import Array, unit
from braggdip.instrument.detector import Mounting, PixelGrid
from braggdip.instrument.goniometer import (
    beams_in_sample,
    rotation_axis,
    tilt_of,
    turns_between,
    with_tilt,
)
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Sampling
from braggdip.instrument.wavelengths import TimeOfFlight, WavelengthAxis


@dataclass(frozen=True, eq=False)
class Instrument:
    """One for each scan. What the dips and the shadows show about it gives a new one."""

    angles_deg: Array  # [spectrum], only to label the spectra
    poses: Array  # [spectrum, 4, 4] turn and shift in mid-exposure, sample to laboratory, mm
    detector: PixelGrid  # the raw pixels, as the file lays them out
    mounting: Mounting
    recorded_axis: WavelengthAxis
    flight: TimeOfFlight | None  # that gave that axis; None where the file or a table did
    # [spectrum, 3] the rotation vector, in radians in the sample frame, through which the sample
    # turns during each exposure. None where it stands still.
    sweeps: Array | None = None
    angle_error_deg: float = 0.0  # that all exposures may share, which no dip can show
    binning: int = 1
    # Where only a window on the detector is kept: its shape, and its corners [spectrum, 2].
    window: tuple[tuple[int, int], Array] | None = None  # in raw pixels
    shift: float = 0.0  # Å, added to the recorded wavelengths, as a time offset does
    bend: float = 0.0  # 1/Å, their curvature, as a pulse's changing delay gives
    slips: Array | None = None  # [spectrum, 2] radians by which each beam leans along x and y
    pulse: Pulse = field(default_factory=Pulse)
    pinhole_m: float | None = None  # upstream of the sample; None for a parallel beam
    tilt_recorded: bool = True  # otherwise the axis was merely taken as upright
    lean_known: bool = True  # a tilt that only the dips revealed may lean either way

    @cached_property
    def axis(self) -> WavelengthAxis:
        return self.recorded_axis.corrected(self.shift, self.bend)

    @cached_property
    def pixels(self) -> PixelGrid:
        """With a window, they lie `offsets` further on."""
        grid = self.detector.mounted(self.mounting)
        shape = self.window[0] if self.window else grid.shape
        return replace(grid, shape=shape).binned(self.binning)

    @property
    def offsets(self) -> Array:
        """[spectrum, 2] the window's corners, in binned pixels."""
        return self.window[1] / self.binning if self.window else np.zeros((len(self.poses), 2))

    @property
    def extent(self) -> tuple[int, int]:
        """Of the whole detector, in binned pixels."""
        return self.detector.binned(self.binning).shape

    @cached_property
    def sampling(self) -> Sampling:
        """Along the middle of the beam."""
        return self._sampling(self.slips)

    def sampling_through(self, places: Array | None) -> Sampling:
        """Along the rays to one (row, column) [spectrum, 2] for each spectrum."""
        if places is None or not self.has_fan:
            return self.sampling
        across = self.pixels.origin + (places + self.offsets) @ self.pixels.steps.T
        leans = across / self.fan_distance
        return self._sampling(leans if self.slips is None else leans + self.slips)

    def beams_to(self, points: Array, spectra: Array) -> Array:
        """The rays [n, 3] through points [n, 3] in those spectra [n], in the sample frame."""
        if not self.has_fan:
            return self.sampling.beams.take(spectra, 0)
        turns, shifts = self.poses[spectra, :2, :3], self.poses[spectra, :2, 3]
        across = (np.einsum("nij,nj->ni", turns, points) + shifts) / self.fan_distance
        return unit(self.sampling.beams[spectra] + np.einsum("ni,nij->nj", across, turns))

    @cached_property
    def projections(self) -> Array:
        """[spectrum, 2, 4], from a sample point to (row, column)."""
        matrices = self.pixels.projections(self.poses)
        matrices[:, :, 3] -= self.offsets
        return matrices

    @cached_property
    def tilt_deg(self) -> float:
        """NaN unless the sample turns about one axis."""
        return tilt_of(self.poses)

    @property
    def sweeps_deg(self) -> Array:
        """[spectrum] their sizes."""
        sweeps = np.zeros((len(self.poses), 3)) if self.sweeps is None else self.sweeps
        return np.degrees(np.linalg.norm(sweeps, axis=1))

    @cached_property
    def turn_doubt(self) -> Array:
        """[3] `angle_error_deg` as a rotation vector in the sample frame, in radians."""
        if not self.angle_error_deg:
            return np.zeros(3)
        turns = (
            turns_between(self.poses[:-1], self.poses[1:]) if self.sweeps is None else self.sweeps
        )
        return np.radians(self.angle_error_deg) * np.linalg.eigh(turns.T @ turns)[1][:, 2]

    @property
    def is_image(self) -> bool:
        """Whether there are pixels enough to tell places in the sample apart."""
        return min(self.pixels.shape) >= 4

    @property
    def has_fan(self) -> bool:
        return self.pinhole_m is not None and self.detector.in_mm

    @property
    def fan_distance(self) -> float:
        """From the pinhole to the sample in mm, or infinity."""
        return 1e3 * self.pinhole_m if self.pinhole_m and self.has_fan else np.inf

    def same_geometry(self, other: "Instrument") -> bool:
        """Whether the dips fall in the same bins on both."""
        same_beams = np.array_equal(self.sampling.beams, other.sampling.beams)
        return same_beams and (self.shift, self.bend) == (other.shift, other.bend)

    def tilted_to(self, tilt_deg: float) -> "Instrument":
        return replace(self, poses=with_tilt(self.poses, tilt_deg))

    def reduced(self, kept: Array, binning: int) -> "Instrument":
        """With only some exposures, by a mask or their rows, and with squares of pixels as one."""
        window = self.window and (self.window[0], self.window[1][kept])
        sweeps, slips = (None if one is None else one[kept] for one in (self.sweeps, self.slips))
        fewer = replace(self, angles_deg=self.angles_deg[kept], poses=self.poses[kept])
        return replace(fewer, sweeps=sweeps, slips=slips, binning=binning, window=window)

    def _sampling(self, leans: Array | None) -> Sampling:
        beams = beams_in_sample(self.poses)
        if leans is not None:
            beams = unit(beams + np.einsum("ai,aij->aj", leans, self.poses[:, :2, :3]))
        if self.sweeps is None:
            return Sampling(beams, self.axis, self.pulse, self._mirror_axis)
        sweeps = np.cross(beams, self.sweeps)
        means = unit(beams + np.cross(sweeps, self.sweeps) / 24)  # over the arc
        return Sampling(means, self.axis, self.pulse, self._mirror_axis, sweeps)

    @cached_property
    def _mirror_axis(self) -> Array | None:
        """Leans that only the dips revealed fit as well reversed, with each grain half turned.

        It comes from the poses: on a short arc, the least slip would swing one fitted to the beams.
        """
        if not self.lean_known and (axis := rotation_axis(self.poses)) is not None:
            return axis @ self.poses[0, :3, :3]
        posed = Sampling(beams_in_sample(self.poses), self.axis)
        return posed.least_seen if self.slips is not None and posed.rank == 2 else None
