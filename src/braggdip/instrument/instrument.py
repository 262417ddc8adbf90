"""All that places a dip in wavelength and a grain on the detector."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from braggdip._helpers.arrays import Array, unit
from braggdip.instrument.detector import Mounting, PixelGrid
from braggdip.instrument.goniometer import (
    STEP_ERROR_DEG,
    Y,
    beams_in_sample,
    rotation_axis,
    tilt_of,
    with_tilt,
)
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Sampling
from braggdip.instrument.wavelengths import TimeOfFlight, WavelengthAxis


@dataclass(frozen=True, eq=False)
class Instrument:
    """One for each scan. What the dips and the projections show about it gives a new one."""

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
    origin_errors: Array | None = (
        None  # [3] mm, of the sample's origin, which no projection can show
    )
    binning: int = 1
    # Where only a window on the detector is kept: its shape, and its corners [spectrum, 2].
    window: tuple[tuple[int, int], Array] | None = None  # in raw pixels
    shift: float = 0.0  # Å, added to the recorded wavelengths, as a time offset does
    bend: float = 0.0  # 1/Å, their curvature, as a pulse's changing delay gives
    beam_tilts: Array | None = None  # [spectrum, 2] radians of each beam's tilt along x and y
    # [spectrum, 4, 4] where the sample slipped: from its first place on the mount to that which it
    # had then. `poses` includes these.
    mounts: Array | None = None
    pulse: Pulse = field(default_factory=Pulse)
    pinhole_m: float | None = None  # upstream of the sample; None for a parallel beam
    tilt_recorded: bool = True  # otherwise the axis was merely taken as upright
    tilt_sign_known: bool = True  # a tilt that only the dips revealed may lean either way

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
        return self._sampling(self.beam_tilts)

    def sampling_through(self, places: Array | None) -> Sampling:
        """Along the rays to one (row, column) [spectrum, 2] for each spectrum."""
        if places is None or not self.has_fan:
            return self.sampling
        across = self.pixels.origin + (places + self.offsets) @ self.pixels.steps.T
        beam_tilts = across / self.fan_distance
        return self._sampling(
            beam_tilts if self.beam_tilts is None else beam_tilts + self.beam_tilts
        )

    def beams_to(self, points: Array, spectra: Array) -> Array:
        """The rays [n, 3] through points [n, 3] in those spectra [n], in the sample frame."""
        if not self.has_fan:
            return self.sampling.beams.take(spectra, 0)
        rotations, shifts = self.poses[spectra, :2, :3], self.poses[spectra, :2, 3]
        across = (np.einsum("nij,nj->ni", rotations, points) + shifts) / self.fan_distance
        return unit(self.sampling.beams[spectra] + np.einsum("ni,nij->nj", across, rotations))

    @cached_property
    def projection_matrices(self) -> Array:
        """[spectrum, 2, 4], from a sample point to (row, column)."""
        matrices = self.pixels.projection_matrices(self.poses)
        matrices[:, :, 3] -= self.offsets
        return matrices

    @cached_property
    def stage(self) -> Array:
        """[spectrum, 4, 4] the poses that the motors alone give."""
        return self.poses if self.mounts is None else self.poses @ np.linalg.inv(self.mounts)

    @cached_property
    def slips(self) -> Array:
        """The first spectrum after each slip."""
        if self.mounts is None:
            return np.zeros(0, int)
        return np.flatnonzero(np.diff(self.mounts, axis=0).any(axis=(1, 2))) + 1

    @property
    def stretches(self) -> Array:
        """[spectrum] how many slips came before it."""
        return np.searchsorted(self.slips, np.arange(len(self.poses)), "right")

    @cached_property
    def tilt_deg(self) -> float:
        """NaN unless the sample turns about one axis."""
        return tilt_of(self.stage)

    @property
    def sweeps_deg(self) -> Array:
        """[spectrum] their sizes."""
        sweeps = np.zeros((len(self.poses), 3)) if self.sweeps is None else self.sweeps
        return np.degrees(np.linalg.norm(sweeps, axis=1))

    @cached_property
    def scan_axis(self) -> Array:
        """[3] in the sample frame, about which it turns right-handedly as the angle grows."""
        from scipy.spatial.transform import Rotation

        rotations, steps = self.stage[:, :3, :3], (np.diff(self.angles_deg) + 180) % 360 - 180
        if not (moved := np.abs(steps) > STEP_ERROR_DEG).any():
            return Y if self.sweeps is None else unit(self.sweeps[0])
        vectors = Rotation.from_matrix(rotations[:-1].mT @ rotations[1:]).as_rotvec()
        # The median passes over the steps in which a second motor moved too.
        return unit(np.median(vectors[moved] / steps[moved, None], axis=0))

    @property
    def rotation_doubt(self) -> Array:
        """[3] `angle_error_deg` as a rotation vector in the sample frame, in radians."""
        if not self.angle_error_deg:
            return np.zeros(3)
        return np.radians(self.angle_error_deg) * self.scan_axis

    @property
    def sweep_shrinkage(self) -> float:
        """The length of a beam's mean over its arc. Each dip's wavelength is shortened as much."""
        sweeps = self.sampling.sweeps
        return 1.0 if sweeps is None else float(1 - np.vecdot(sweeps, sweeps).mean() / 24)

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
        tilted = replace(self, poses=with_tilt(self.stage, tilt_deg), mounts=None)
        return tilted.with_mounts(self.mounts)

    def with_mounts(self, mounts: Array | None) -> "Instrument":
        poses = self.stage if mounts is None else self.stage @ mounts
        return replace(self, poses=poses, mounts=mounts)

    def reduced(self, kept: Array, binning: int) -> "Instrument":
        """With only some exposures, by a mask or their rows, and with squares of pixels as one."""
        window = self.window and (self.window[0], self.window[1][kept])
        sweeps, beam_tilts, mounts = (
            None if one is None else one[kept]
            for one in (self.sweeps, self.beam_tilts, self.mounts)
        )
        fewer = replace(self, angles_deg=self.angles_deg[kept], poses=self.poses[kept])
        return replace(
            fewer,
            sweeps=sweeps,
            beam_tilts=beam_tilts,
            mounts=mounts,
            binning=binning,
            window=window,
        )

    def _sampling(self, beam_tilts: Array | None) -> Sampling:
        beams = beams_in_sample(self.poses)
        if beam_tilts is not None:
            beams = unit(beams + np.einsum("ai,aij->aj", beam_tilts, self.poses[:, :2, :3]))
        if self.sweeps is None:
            return Sampling(beams, self.axis, self.pulse, self._mirror_axis)
        rotations = self.sweeps
        if self.mounts is not None:
            rotations = np.einsum("ai,aij->aj", rotations, self.mounts[:, :3, :3])
        sweeps = np.cross(beams, rotations)
        means = unit(beams + np.cross(sweeps, rotations) / 24)  # over the arc
        return Sampling(means, self.axis, self.pulse, self._mirror_axis, sweeps)

    @cached_property
    def _mirror_axis(self) -> Array | None:
        """Leans that only the dips revealed fit as well reversed, with each grain half turned.

        It comes from the poses: on a short arc, the least tilt would swing one fitted to the beams.
        """
        if not self.tilt_sign_known and (axis := rotation_axis(self.stage)) is not None:
            return axis @ self.stage[0, :3, :3]
        posed = Sampling(beams_in_sample(self.stage), self.axis)
        is_refined = self.beam_tilts is not None or self.mounts is not None
        return posed.least_seen if is_refined and posed.rank == 2 else None
