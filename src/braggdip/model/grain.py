"""A grain, as every part of the analysis holds it."""

import math
import statistics
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.orientation import orientation_of
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import Reflections
from braggdip.model.body import NO_BODY, Body
from braggdip.model.crystal import Crystal
from braggdip.model.dips import FWHM_PER_SIGMA, DipShape
from braggdip.model.lattice import UNFITTED, LatticeFit

_SAME_LATTICE = 0.03  # more than any strain or misfit, and far less than another setting
_NO_LATTICE = Phase("none", (1.0, 1.0, 1.0, 90.0, 90.0, 90.0), "P 1")


@dataclass(frozen=True)
class Verdict:
    significance: float = math.nan
    completeness: float = math.nan
    objection: str = ""  # in words, if the grain is not to be reported
    pairing: float = math.inf  # at two angles, the odds that both its spectra are one grain's


@dataclass(frozen=True, eq=False)
class Grain(Crystal):
    """A crystal with all that is known of it. A proposal has no body, fit or verdict yet."""

    body: Body = NO_BODY
    fit: LatticeFit = UNFITTED
    verdict: Verdict = Verdict()
    alternatives: tuple[Array, ...] = ()  # UB matrices that fit as well

    @classmethod
    def of_vectors(cls, g: Array, power: Array, shape: DipShape) -> "Grain":
        """Make a grain of reflections [n, 3] that are not yet known to lie on any lattice."""
        return cls(
            Reflections(_NO_LATTICE, g, power, 1 / np.linalg.norm(g, axis=1)), np.eye(3), shape
        )

    def __bool__(self) -> bool:
        """Say whether it has any dips, which `NO_GRAIN` has not."""
        return len(self.reflections) > 0

    @cached_property
    def orientation(self) -> Array:
        return orientation_of(self.ub, self.phase)

    @cached_property
    def unstraining(self) -> Array:
        """The change E [9] that undoes the strain, to second order, which a prior can bear."""
        turned = self.ub @ self.phase.basis.T
        shrunk = turned @ turned.T - np.eye(3)
        return (3 / 8 * shrunk @ shrunk - shrunk / 2).ravel()

    @property
    def largest_strain(self) -> float:
        turned = self.ub @ self.phase.basis.T
        return float(np.abs(np.linalg.eigvalsh(turned @ turned.T) ** -0.5 - 1).max())

    @cached_property
    def dilation(self) -> float:
        """The size of its cell over the phase's."""
        return float(np.cbrt(np.linalg.det(self.phase.reciprocal_basis) / np.linalg.det(self.ub)))

    @property
    def whole_spread(self) -> float:
        """The standard deviation of its rotations about one axis, with its mosaic, in radians."""
        return math.hypot(self.shape.mosaic, self.field.spread / math.sqrt(3) if self.field else 0)

    @property
    def reach(self) -> float:
        """The angle from its mean within which every part of a bent grain lies; else 0."""
        return self.field.farthest + FWHM_PER_SIGMA * self.shape.mosaic if self.field else 0.0

    @property
    def field_error(self) -> float:
        """The error of the rotation at a typical place in a bent grain, in radians; else 0."""
        return float(np.median(self.field.errors[self.field.inside])) if self.field else 0.0

    def is_near(self, ubs: Array, within: float = _SAME_LATTICE) -> Array:
        """Say which UB matrices [..., 3, 3] give nearly the grain's own g for every hkl."""
        return np.asarray(
            np.abs(ubs @ np.linalg.inv(self.ub) - np.eye(3)).max(axis=(-2, -1)) < within
        )

    def less_sure_by(self, covariance: Array) -> "Grain":
        return replace(self, fit=replace(self.fit, covariance=self.fit.covariance + covariance))


NO_GRAIN = Grain.of_vectors(np.zeros((0, 3)), np.zeros(0), DipShape(1.0, 1e-3))


def median_dilation(grains: Iterable[Grain]) -> float:
    return statistics.median(grain.dilation for grain in grains)
