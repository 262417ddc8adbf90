"""A simulated beamline: the counts [bin, row, column] that a specimen lets through."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import signal, stats
from scipy.spatial.transform import Rotation

from braggdip._helpers.arrays import Array, unit
from braggdip._helpers.units import ANGSTROM
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import list_reflections
from braggdip.instrument.goniometer import tilted_turntable
from braggdip.instrument.wavelengths import MICROSECONDS_PER_METRE_ANGSTROM, REFERENCE_WAVELENGTH
from braggdip.schemas import Simulation
from braggdip.simulation.specimen import make_specimen

OPEN_BEAM_EXPOSURE = 3.0  # longer than the sample's, as at a beamline
_MOTORS = "rotation_angle", "shift_x", "shift_y"
_LOG_STEP, _LOG_MARGIN = 2.5e-4, 0.06  # of the fine wavelength grid
_MOSAIC_BLOCKS = 400  # so many that their dips merge smoothly
_THICKNESSES, _PULSES = 10, 5  # that are drawn, and between which the rest is interpolated
_RAYS_ACROSS = 56  # of the detector, so that a coarse pixel averages several


class SimulatedBeamline:
    def __init__(self, simulation: Simulation, orientations: Array | None = None) -> None:
        self.simulation = simulation
        self.specimen = make_specimen(simulation, orientations)
        self.angles_deg = list(simulation.angles_deg)
        self.shifts_mm = list(simulation.shifts_mm)
        self.poses = self._true_poses()
        band = simulation.shortest_wavelength, simulation.longest_wavelength
        self.edges = np.linspace(*band, simulation.bins + 1)
        times = self.edges * simulation.flight_path_m * MICROSECONDS_PER_METRE_ANGSTROM
        self.time_edges_us = times - simulation.time_offset_error_us
        first, last = np.log(band)
        self._fine_edges = np.exp(np.arange(first - _LOG_MARGIN, last + _LOG_MARGIN, _LOG_STEP))

        sweep = np.hypot(simulation.diameter_mm, simulation.height_mm)
        reach = np.linalg.norm(simulation.offset_mm) + abs(simulation.axis_shift_mm)
        field = simulation.field_mm or 1.08 * (sweep + 2 * reach)
        # A point detector looks through the middle of the sample.
        self.pixel_mm = float(field / simulation.pixels if simulation.pixels > 1 else sweep / 4)
        self.image_shape = simulation.rows or simulation.pixels, simulation.pixels
        self.row_offsets_mm, self.offsets_mm = (
            (np.arange(size) - (size - 1) / 2) * self.pixel_mm for size in self.image_shape
        )

        rng = np.random.default_rng([simulation.seed, 1])
        self.exposures = rng.uniform(0.9, 1.1, len(self.poses))
        centres = (self.edges[1:] + self.edges[:-1]) / 2
        maxwellian = centres**-5 * np.exp(-((3.6 / centres) ** 2))
        flux = maxwellian / maxwellian.max() + 0.25 / centres
        gain = rng.normal(1, 0.04, self.image_shape)
        self._open_beam = (simulation.counts * flux / flux.max())[:, None, None] * gain
        self._attenuation = 0.02 + 0.012 * centres  # per mm: scattering, and absorption ∝ λ

    @property
    def count_type(self) -> type:
        return np.uint16 if self._open_beam.max() < 1e4 else np.uint32

    def add_step(self, angle_deg: float) -> int:
        """An angle that is decided on during the scan."""
        self.angles_deg.append(angle_deg)
        self.shifts_mm += self.shifts_mm[-1:]
        self.poses, self.exposures = self._true_poses(), np.r_[self.exposures, 1.0]
        return len(self.poses) - 1

    def motors_at(self, step: int) -> dict[str, float]:
        """Those that move, by the names of their fields."""
        shifts = self.shifts_mm[step] if self.shifts_mm else ()
        return dict(zip(_MOTORS, (self.angles_deg[step], *shifts), strict=False))

    def set_steps(self, motors: dict[str, Array], exposures: Array) -> None:
        """In place of the simulation's."""
        angles, *shifts = (values.tolist() for values in motors.values())
        self.angles_deg, self.shifts_mm = angles, list(zip(*shifts, strict=True))
        self.poses, self.exposures = self._true_poses(), exposures

    def open_beam(self, exposure: float = OPEN_BEAM_EXPOSURE) -> Array:
        return self._counted(exposure * self._open_beam, stream=0)

    def counts(self, step: int) -> Array:
        mean = self.exposures[step] * self._open_beam * self.transmission(step)
        return self._counted(mean, stream=step + 1)

    def transmission(self, step: int) -> Array:
        paths = self._paths(step)
        through = np.exp(-np.outer(paths.sum(axis=1), self._attenuation).astype(np.float32))
        for n, grain in enumerate(self.specimen.grains):
            pieces = np.flatnonzero(self.specimen.owners == n)
            rotations = Rotation.from_rotvec(
                self.specimen.rotations[pieces], degrees=True
            ).as_matrix()
            ubs = (
                rotations
                @ np.linalg.inv(np.eye(3) + self.specimen.strains[pieces])
                @ grain.ub_matrix
            )
            for lit, beam in self._bundles(step, paths[:, pieces].sum(axis=1)):
                removal = np.array([self._removal_per_mm(grain.phase, ub, beam) for ub in ubs])
                through[lit] *= self._let_through(paths[lit][:, pieces], removal)
        return through.T.reshape(-1, *self.image_shape)

    def _true_poses(self) -> Array:
        simulation = self.simulation
        poses = tilted_turntable(self.angles_deg, simulation.tilt_deg)
        slips = np.random.default_rng([simulation.seed, 3]).normal(size=(len(poses), 3))
        rotations = Rotation.from_rotvec(
            simulation.pose_error_deg * slips, degrees=True
        ).as_matrix()
        poses[:, :3, :3] = rotations @ poses[:, :3, :3]
        poses[:, :2, 3] = self.shifts_mm or 0
        return poses

    def _let_through(self, lengths: Array, removal: Array) -> Array:
        """[pixel, bin] behind one grain, from its paths [pixel, piece] and its pieces' removal."""
        if len(removal) > 1:
            return self._recorded(1 / (1 + lengths @ removal)).astype(np.float32)
        # Spaced closely near zero, where strong dips saturate.
        tabulated = lengths.max() * np.linspace(0, 1, _THICKNESSES) ** 2.5
        table = self._recorded(1 / (1 + np.outer(tabulated, removal))).astype(np.float32)
        shares = [np.interp(lengths[:, 0], tabulated, row) for row in np.eye(_THICKNESSES)]
        return np.array(shares, np.float32).T @ table

    def _bundles(self, step: int, lengths: Array) -> Iterator[tuple[Array, Array]]:
        """Pixels behind a grain whose rays are as good as parallel, and that ray in the sample."""
        lit, rotation = np.flatnonzero(lengths), self.poses[step, :3, :3]
        beam_tilts = (
            self._in_laboratory(np.zeros(1))[lit] / 1e3 / (self.simulation.pinhole_m or np.inf)
        )
        steps = (beam_tilts - beam_tilts.min(axis=0, initial=1)) // (
            np.radians(self.simulation.mosaic_deg) / 8
        )
        for bundle in np.unique(steps, axis=0):
            ours = (steps == bundle).all(axis=1)
            beam_tilt = np.average(beam_tilts[ours], axis=0, weights=lengths[lit[ours]])
            yield lit[ours], unit(np.r_[beam_tilt, 1]) @ rotation

    def _in_laboratory(self, within: Array) -> Array:
        """The true x and y [n, 2] of a grid with these offsets each way from every pixel."""
        sides = self.offsets_mm, self.row_offsets_mm
        x, y = np.meshgrid(*((side[:, None] + within).ravel() for side in sides))
        x, y = (y, x) if self.simulation.transposed else (x, y)
        places = (-x if self.simulation.mirrored else x).ravel() + 1j * y.ravel()
        places = places * np.exp(1j * np.radians(self.simulation.roll_deg))
        return np.c_[places.real - self.simulation.axis_shift_mm, places.imag]

    def _paths(self, step: int) -> Array:
        """[pixel, piece], averaged over rays across each pixel."""
        rows, columns = self.image_shape
        rays = int(np.clip(_RAYS_ACROSS // min(rows, columns), 1, 6))
        within = (np.arange(rays) - (rays - 1) / 2) / rays * self.pixel_mm
        places = self._in_laboratory(within)
        paths = self.specimen.path_lengths(self.poses[step], *places.T)
        means = paths.reshape(rows, rays, columns, rays, -1).mean(axis=(1, 3))
        return means.reshape(rows * columns, -1)

    def _removal_per_mm(self, phase: Phase, ub: Array, beam: Array) -> Array:
        """Diffraction out of the beam on the fine grid, from mosaic blocks that each obey Bragg."""
        shortest, longest = self._fine_edges[[0, -1]]
        reflections = list_reflections(phase, float(shortest), float(longest))
        g = reflections.hkl @ ub.T
        spacing = 1 / np.linalg.norm(g, axis=1)
        glancing = np.arcsin(np.minimum(np.abs(g @ beam) * spacing, 1))
        near = 2 * spacing * np.sin(glancing) > 0.95 * shortest
        beam_tilt = np.linspace(-4.5, 4.5, _MOSAIC_BLOCKS)
        share = np.exp(-(beam_tilt**2) / 2) / np.exp(-(beam_tilt**2) / 2).sum()
        sigma = np.radians(self.simulation.mosaic_deg) / np.sqrt(8 * np.log(2))
        wavelengths = 2 * spacing[near, None] * np.sin(glancing[near, None] + sigma * beam_tilt)
        areas = 2 * (spacing**2 * reflections.power)[near, None] * wavelengths**2 * share
        # Each block is shared between its two nearest fine bins, which keeps the centroid exact.
        place = np.log(wavelengths.clip(1e-3) / shortest).ravel() / _LOG_STEP - 0.5
        cells, lower = len(self._fine_edges) - 1, np.floor(place)
        removal = np.zeros(cells + 2)
        for cell, part in ((lower, 1 + lower - place), (lower + 1, place - lower)):
            removal += np.bincount(
                cell.clip(-1, cells).astype(int) + 1, areas.ravel() * part, cells + 2
            )
        return removal[1:-1] / np.diff(self._fine_edges) / ANGSTROM

    def _pulse(self, wavelength: float) -> Array:
        simulation = self.simulation
        growth = (wavelength / REFERENCE_WAVELENGTH) ** simulation.tail_exponent
        sigma, tail = simulation.resolution, max(simulation.tail, 1e-6) * growth
        storage = simulation.storage * growth * (simulation.stored > 0)
        reach = int(np.ceil((5 * sigma + 9 * tail + 7 * storage) / _LOG_STEP))
        lags = (np.arange(-reach, reach + 2) - 0.5) * _LOG_STEP
        start = -tail if simulation.time_zero == "centroid" else sigma
        pulse = np.diff(stats.exponnorm.cdf(lags, tail / sigma, loc=start, scale=sigma))
        if storage:
            delays = np.diff(stats.expon.cdf(lags, scale=storage))
            pulse += simulation.stored * (np.convolve(pulse, delays, "same") - pulse)
        return pulse / pulse.sum()

    @cached_property
    def _pulses(self) -> list[tuple[Array, Array]]:
        """A few pulses, each with its share of every fine bin."""
        count = _PULSES if self.simulation.tail_exponent else 1
        centres = self._fine_edges[1:]
        nodes = np.geomspace(centres[0], centres[-1], count)
        shares = (np.interp(centres, nodes, row) for row in np.eye(count))
        return list(zip(map(self._pulse, nodes), shares, strict=True))

    def _recorded(self, spectra: Array) -> Array:
        """Blurred by the pulse, and averaged into the bins."""
        blurred = sum(
            share * (1 - signal.fftconvolve(1 - spectra, pulse[None], "same", axes=1))
            for pulse, share in self._pulses
        )
        integrals = np.cumsum(blurred * np.diff(self._fine_edges), axis=1)
        at_edges = [np.interp(self.edges, self._fine_edges[1:], row) for row in integrals]
        return np.diff(at_edges) / np.diff(self.edges)

    def _counted(self, mean: Array, stream: int) -> Array:
        counts = np.random.default_rng([self.simulation.seed, 2, stream]).poisson(mean)
        return counts.astype(self.count_type)
