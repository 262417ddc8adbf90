"""How the dips of several grains depend on the instrument, with each grain's lattice left free.

The unknowns are the wavelengths' shift (Å) and bend (1/Å), the tilt (°), a rotation of the sample
after each slip, and then for each exposure the two tilts of its beam (both in radians). All are
changes from the instrument that the dips were read on.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.instrument.goniometer import beam_tilt_by_axis
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.sampling import Sampling
from braggdip.instrument.wavelengths import REFERENCE_WAVELENGTH
from braggdip.model.grain import Grain
from braggdip.model.lattice import LATTICE_PRIOR, invert, wavelengths_and_jacobian
from braggdip.refine.locate import LocatedDips
from braggdip.refine.robust import Solution, solve_robustly

SHIFT, BEND, TILT, COMMON = range(4)
_MOST_TILTED = 400  # exposures: the equations grow with their square


def first_pose(instrument: Instrument) -> int:
    return COMMON + 3 * len(instrument.slips)


def unknowns(instrument: Instrument) -> int:
    exposures = len(instrument.poses)
    return first_pose(instrument) + 2 * exposures * (exposures <= _MOST_TILTED)


class GrainEquations:
    """One grain's dips, linear in its own lattice and in the instrument."""

    def __init__(
        self, instrument: Instrument, sampling: Sampling, crystal: Grain, dips: LocatedDips
    ) -> None:
        self.instrument, self.sampling, self.crystal, self.dips = (
            instrument,
            sampling,
            crystal,
            dips,
        )
        self.size = unknowns(instrument)
        beams, views = sampling.beams[dips.spectrum], sampling.views[dips.spectrum]
        g = crystal.g_of(dips.reflection, dips.sign)
        predicted, self.by_lattice = wavelengths_and_jacobian(g, beams)
        self.misses = dips.wavelength - predicted
        # A tilted beam stays a unit vector, or a further tilt would seem to dilate the cell.
        across = invert(g) - predicted[:, None] * beams
        self.views = views
        self.by_beam_tilt = np.vecdot(instrument.poses[views, :2, :3], across[:, None])
        curve = (dips.wavelength - REFERENCE_WAVELENGTH) ** 2
        by_tilt = self.by_beam_tilt @ beam_tilt_by_axis(instrument.stage)
        # Each dip feels the common unknowns, and only its own exposure's slip and tilts.
        parts = [np.c_[-np.ones(len(g)), -curve, by_tilt]]
        columns = [np.tile(np.arange(COMMON), (len(g), 1))]
        if len(instrument.slips):
            stretch = instrument.stretches[views, None]
            parts.append(np.cross(across, beams) * (stretch > 0))
            columns.append(COMMON + 3 * (stretch - 1).clip(0) + np.arange(3))
        if self.size > first_pose(instrument):
            parts.append(self.by_beam_tilt)
            columns.append(first_pose(instrument) + 2 * views[:, None] + np.arange(2))
        self.by_instrument, self.columns = np.hstack(parts), np.hstack(columns)

    def turned(self, half_turn: Array) -> "GrainEquations":
        """Label the dips as the opposite reflections of the crystal rotated by 180°."""
        crystal = replace(self.crystal, ub=half_turn @ self.crystal.ub)
        dips = replace(self.dips, sign=-self.dips.sign)
        return GrainEquations(self.instrument, self.sampling, crystal, dips)

    def moved_by(self, change: Array) -> Array:
        """Give how far a change of the instrument moves each dip, in Å."""
        return np.vecdot(self.by_instrument, change[self.columns])

    def solve(self, change: Array) -> Solution:
        """Give the change of its lattice, given that of the instrument."""
        misses, unstrained = self.misses - self.moved_by(change), self.crystal.unstraining
        return solve_robustly(
            self.by_lattice, misses, self.dips.error, self.dips.curve, LATTICE_PRIOR, unstrained
        )

    def solved(self, change: Array) -> Grain:
        lattice = np.eye(3) + self.solve(change).change.reshape(3, 3)
        return replace(self.crystal, ub=lattice @ self.crystal.ub)

    def beam_tilt_equations(self, change: Array) -> tuple[Array, Array]:
        """Give normal matrices [exposure, 2, 2] and sums for what a change leaves of each tilt."""
        solution, count = self.solve(change), len(self.instrument.poses)
        left = self.misses - self.moved_by(change) - self.by_lattice @ solution.change
        sums, weighted = np.zeros((count, 2, 3)), self.by_beam_tilt * solution.weight[:, None]
        np.add.at(sums, self.views, weighted[:, :, None] * np.c_[self.by_beam_tilt, left][:, None])
        return sums[:, :, :2], sums[:, :, 2]

    def response(self, weight: Array) -> tuple[Array, Array]:
        """Give the lattice's normal matrix [9, 9], and its products [9, unknown] with the rest."""
        weighted = self.by_lattice.T * weight
        return weighted @ self.by_lattice + LATTICE_PRIOR, np.array(list(map(self._sums, weighted)))

    def reduced(self, weight: Array) -> tuple[Array, Array]:
        """Eliminate the lattice, which leaves normal equations of the instrument alone."""
        own, shared = self.response(weight)
        products = self.by_instrument[:, :, None] * (self.by_instrument.T * weight).T[:, None]
        cells = self.columns[:, :, None] * self.size + self.columns[:, None]
        normal = np.bincount(cells.ravel(), products.ravel(), self.size**2).reshape(self.size, -1)
        gradient = (
            self.by_lattice.T * weight
        ) @ self.misses + LATTICE_PRIOR @ self.crystal.unstraining
        absorbed = np.linalg.solve(own, shared).T
        return normal - absorbed @ shared, self._sums(weight * self.misses) - absorbed @ gradient

    def _sums(self, values: Array) -> Array:
        terms = self.by_instrument * values[:, None]
        return np.bincount(self.columns.ravel(), terms.ravel(), self.size)


@dataclass(frozen=True, eq=False)
class NormalEquations:
    matrix: Array
    gradient: Array

    @classmethod
    def of(cls, grains: Sequence[GrainEquations], change: Array) -> "NormalEquations":
        """Sum the grains' equations, with each dip weighted by its fit after a trial change."""
        parts = [grain.reduced(grain.solve(change).weight) for grain in grains]
        matrices, gradients = zip(*parts, strict=True)
        return cls(np.sum(matrices, axis=0), np.sum(gradients, axis=0))

    def solve(self, expected: Array, spread: Array) -> tuple[Array, Array]:
        """Give the change and its covariance under a prior. A spread of 0 holds an unknown."""
        free = np.flatnonzero(spread > 0)
        scale = np.outer(spread[free], spread[free])
        inverse = np.linalg.inv(self.matrix[np.ix_(free, free)] * scale + np.eye(len(free))) * scale
        covariance = np.zeros_like(self.matrix)
        covariance[np.ix_(free, free)] = inverse
        return expected + covariance @ (self.gradient - self.matrix @ expected), covariance

    def log_evidence(self, expected: Array, spread: Array) -> float:
        """Give the log of the marginal likelihood of that prior, but for a constant."""
        scaled = self.matrix * np.outer(spread, spread) + np.eye(len(spread))
        gradient = (self.gradient - self.matrix @ expected) * spread
        return (
            float(gradient @ np.linalg.solve(scaled, gradient) - np.linalg.slogdet(scaled)[1]) / 2
        )

    def gain(self, change: Array) -> float:
        """Give by how much a change lowers χ²."""
        return float(change @ (2 * self.gradient - self.matrix @ change))
