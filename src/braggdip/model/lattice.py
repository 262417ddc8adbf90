"""Where a lattice puts its dips, and how they move as it turns and strains.

A change of a lattice is the flattened E [9] in (1 + E) @ ub.
"""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel

# Only what the geometry leaves undetermined feels these priors.
STRAIN_PRIOR, _ROTATION_PRIOR = 0.005, 0.05
_TRANSPOSE = np.eye(9)[np.arange(9).reshape(3, 3).T.ravel()]  # of a flattened matrix
SYMMETRIC_PART, ANTISYMMETRIC_PART = (np.eye(9) + _TRANSPOSE) / 2, (np.eye(9) - _TRANSPOSE) / 2
TURNS = np.cross(np.eye(3), np.eye(3)[:, None]).reshape(3, 9)  # E of a turn about each axis
LATTICE_PRIOR = SYMMETRIC_PART / STRAIN_PRIOR**2 + ANTISYMMETRIC_PART / _ROTATION_PRIOR**2


def invert(vectors: Array) -> Array:
    """d = −2g/|g|² from g, and equally g from d."""
    return vectors * (-2 / np.vecdot(vectors, vectors))[..., None]


@kernel
def wavelengths_and_jacobian(g: Array, beams: Array) -> tuple[Array, Array]:
    """λ [n] of signed g [n, 3], and its change [n, 9] with the flattened E of (1 + E) @ g."""
    wavelengths, jacobian = np.empty(len(g)), np.empty((len(g), 9))
    for n in range(len(g)):
        scale = -2 / (g[n, 0] ** 2 + g[n, 1] ** 2 + g[n, 2] ** 2)
        along = beams[n, 0] * g[n, 0] + beams[n, 1] * g[n, 1] + beams[n, 2] * g[n, 2]
        wavelengths[n] = scale * along
        for i in range(3):
            for j in range(3):
                jacobian[n, 3 * i + j] = scale * (beams[n, i] + scale * along * g[n, i]) * g[n, j]
    return wavelengths, jacobian
