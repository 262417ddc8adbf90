"""All of a grain that its dips depend on."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import Reflections
from braggdip.instrument.sampling import Sampling
from braggdip.model.dips import DipShape, Scatterers
from braggdip.model.field import LatticeField


@dataclass(frozen=True, eq=False)
class Crystal:
    reflections: Reflections
    ub: Array  # of a bent one, the mean
    shape: DipShape  # of its dips at one place
    field: LatticeField | None = None  # None in a perfect one

    @property
    def phase(self) -> Phase:
        return self.reflections.phase

    @cached_property
    def g(self) -> Array:
        """The reciprocal lattice vectors [reflection, 3] in the sample frame, in 1/Å."""
        return self.reflections.hkl @ self.ub.T

    def g_of(self, reflection: Array, sign: Array) -> Array:
        """Give the vectors [n, 3] of signed rows in the reflections."""
        return self.g.take(reflection, 0) * sign[:, None]

    def scatterers(self, sampling: Sampling) -> Scatterers:
        shape, power, sizes = self.shape, self.reflections.power, sampling.sizes
        smear = self.field.smear if self.field and not sampling.crossings else 0
        if shape.debye_waller:
            power = power * np.exp(-4 * np.pi**2 * shape.debye_waller / self.reflections.spacing**2)
        own = np.array([[shape.thickness, math.hypot(shape.mosaic, smear), 1]])
        return Scatterers(
            self.g, power, float(shape.ceiling), own if sizes is None else own * sizes
        )
