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
from braggdip.instrument.sampling import Sampling
from braggdip.model.body import NO_BODY, Body
from braggdip.model.dips import FWHM_PER_SIGMA, DipShape, Scatterers
from braggdip.model.field import LatticeField
from braggdip.model.lattice import UNFITTED, LatticeFit

_SAME_LATTICE = 0.03  # more than any strain or misfit, and far less than another setting
_NO_LATTICE = Phase("none", (1.0, 1.0, 1.0, 90.0, 90.0, 90.0), "P 1")


@dataclass(frozen=True)
class Verdict:
    accepted: bool = False
    significance: float = math.nan
    completeness: float = math.nan
    pairing: float = math.inf  # at two angles, the odds that both its spectra are one grain's


@dataclass(frozen=True, eq=False)
class Grain:
    """A proposal has only the first three, and the stages fill in the rest."""

    reflections: Reflections
    ub: Array  # of a bent one, the mean
    shape: DipShape  # of its dips at one place
    field: LatticeField | None = None  # None in a perfect one
    body: Body = NO_BODY
    fit: LatticeFit = UNFITTED
    verdict: Verdict = Verdict()
    alternatives: tuple[Array, ...] = ()  # UB matrices that fit as well

    @classmethod
    def of_vectors(cls, g: Array, power: Array, shape: DipShape) -> "Grain":
        """Reflections [n, 3] that are not yet known to lie on any lattice."""
        return cls(
            Reflections(_NO_LATTICE, g, power, 1 / np.linalg.norm(g, axis=1)), np.eye(3), shape
        )

    def __bool__(self) -> bool:
        """False for `NO_GRAIN`, which has no dips."""
        return len(self.reflections) > 0

    @property
    def phase(self) -> Phase:
        return self.reflections.phase

    @cached_property
    def g(self) -> Array:
        """[reflection, 3] in the sample frame, 1/Å."""
        return self.reflections.hkl @ self.ub.T

    @cached_property
    def orientation(self) -> Array:
        return orientation_of(self.ub, self.phase)

    @cached_property
    def unstraining(self) -> Array:
        """[9] the change E that undoes its strain, to second order, which a prior can bear."""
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
        """The standard deviation of its turns about one axis, with its mosaic, in radians."""
        return math.hypot(self.shape.mosaic, self.field.spread / math.sqrt(3) if self.field else 0)

    @property
    def reach(self) -> float:
        """The angle from its mean within which every part of a bent one lies; else 0."""
        return self.field.farthest + FWHM_PER_SIGMA * self.shape.mosaic if self.field else 0.0

    @property
    def field_error(self) -> float:
        """Of the turn at a typical place in a bent one, in radians; else 0."""
        return float(np.median(self.field.errors[self.field.inside])) if self.field else 0.0

    def is_near(self, ubs: Array, within: float = _SAME_LATTICE) -> Array:
        """[...] whether UB matrices [..., 3, 3] give nearly its own g for every hkl."""
        return np.asarray(
            np.abs(ubs @ np.linalg.inv(self.ub) - np.eye(3)).max(axis=(-2, -1)) < within
        )

    def less_sure_by(self, covariance: Array) -> "Grain":
        return replace(self, fit=replace(self.fit, covariance=self.fit.covariance + covariance))

    def g_of(self, reflection: Array, sign: Array) -> Array:
        """[n, 3] of signed rows in its reflections."""
        return self.g.take(reflection, 0) * sign[:, None]

    def scatterers(self, sampling: Sampling) -> Scatterers:
        shape, power, sizes = self.shape, self.reflections.power, sampling.sizes
        smear = self.field.smear if self.field and not sampling.crossings else 0
        if shape.motion:
            power = power * np.exp(-4 * np.pi**2 * shape.motion / self.reflections.spacing**2)
        own = np.array([[shape.thickness, math.hypot(shape.mosaic, smear), 1]])
        return Scatterers(
            self.g, power, float(shape.ceiling), own if sizes is None else own * sizes
        )


NO_GRAIN = Grain.of_vectors(np.zeros((0, 3)), np.zeros(0), DipShape(1.0, 1e-3))


def median_dilation(grains: Iterable[Grain]) -> float:
    return statistics.median(grain.dilation for grain in grains)
