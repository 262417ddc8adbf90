"""Where a lattice puts its dips, and how they move as it turns and strains.

A change of a lattice is the flattened E [9] in (1 + E) @ ub.
"""

from dataclasses import dataclass

import numpy as np

from braggdip._helpers.arrays import Array, unit
from braggdip._helpers.compiled import kernel

# Only what the geometry leaves undetermined feels these priors.
STRAIN_PRIOR, _ROTATION_PRIOR = 0.005, 0.05
LARGEST_STRAIN_ERROR = 0.25 * STRAIN_PRIOR  # beyond it a strain says more about that prior
USUAL_STRAIN = 1e-3  # a reading of the dips that needs more is the less likely
ELASTIC_STRAIN = 0.003  # as much as a metal bears, or as a tabulated cell may be off
MAX_STRAIN = 0.015  # a flight path that is 1% off and a slow pulse's delay both look like strain
_TRANSPOSE = np.eye(9)[np.arange(9).reshape(3, 3).T.ravel()]  # of a flattened matrix
SYMMETRIC_PART, ANTISYMMETRIC_PART = (np.eye(9) + _TRANSPOSE) / 2, (np.eye(9) - _TRANSPOSE) / 2
DEVIATORIC_PART = SYMMETRIC_PART - np.outer(np.eye(3), np.eye(3)) / 3
ROTATIONS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)  # E of a rotation about each axis
# E of six strains that are orthonormal as tensors: xx, yy, zz, yz, xz, xy. They shrink g.
STRAINS = -unit(SYMMETRIC_PART[[0, 4, 8, 5, 2, 1]])
DISTORTIONS = np.r_[ROTATIONS, STRAINS]  # the nine values of a field at one place
LATTICE_PRIOR = SYMMETRIC_PART / STRAIN_PRIOR**2 + ANTISYMMETRIC_PART / _ROTATION_PRIOR**2


@dataclass(frozen=True, eq=False)
class LatticeFit:
    """How well a grain's dips fix its lattice."""

    covariance: Array  # [9, 9] of the change that leads to the truth
    residual: float  # weighted root mean square, Å
    dip_count: int

    @property
    def orientation_error(self) -> float:
        """The root mean square misorientation from the truth, in degrees."""
        return float(np.sqrt(np.trace(self.orientation_covariance)))

    @property
    def orientation_covariance(self) -> Array:
        """The covariance [3, 3] of the rotation vector to the truth, in degrees squared."""
        return np.degrees(ROTATIONS / 2) @ self.covariance @ np.degrees(ROTATIONS / 2).T

    @property
    def hydrostatic_error(self) -> float:
        mean = np.eye(3).ravel() / 3
        return float(np.sqrt(mean @ self.covariance @ mean))

    @property
    def deviatoric_errors(self) -> Array:
        return np.sqrt(np.diag(DEVIATORIC_PART @ self.covariance @ DEVIATORIC_PART)).reshape(3, 3)

    @property
    def strain_errors(self) -> Array:
        variances = np.diag(SYMMETRIC_PART @ self.covariance @ SYMMETRIC_PART)
        return np.sqrt(variances).reshape(3, 3)


UNFITTED = LatticeFit(np.full((9, 9), np.nan), np.nan, 0)


def tensors_of(strains: Array) -> Array:
    """Build tensors [..., 3, 3] from the amounts [..., 6] of `STRAINS`."""
    return (strains @ -STRAINS).reshape(*strains.shape[:-1], 3, 3)


def invert(vectors: Array) -> Array:
    """Give d = −2g/|g|² from g, or equally g from d."""
    return vectors * (-2 / np.vecdot(vectors, vectors))[..., None]


@kernel
def wavelengths_and_jacobian(g: Array, beams: Array) -> tuple[Array, Array]:
    """Give λ [n] of signed g [n, 3], and its Jacobian [n, 9] by the flat E of (1 + E) @ g."""
    wavelengths, jacobian = np.empty(len(g)), np.empty((len(g), 9))
    for n in range(len(g)):
        scale = -2 / (g[n, 0] ** 2 + g[n, 1] ** 2 + g[n, 2] ** 2)
        along = beams[n, 0] * g[n, 0] + beams[n, 1] * g[n, 1] + beams[n, 2] * g[n, 2]
        wavelengths[n] = scale * along
        for i in range(3):
            for j in range(3):
                jacobian[n, 3 * i + j] = scale * (beams[n, i] + scale * along * g[n, i]) * g[n, j]
    return wavelengths, jacobian
