"""Strain and stress as tables, exports and figures take them."""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.stiffness import stress_per_strain
from braggdip.results.model import Result

STRAIN_COMPONENTS = {
    "xx": (0, 0), "yy": (1, 1), "zz": (2, 2), "yz": (1, 2), "xz": (0, 2), "xy": (0, 1),
}  # fmt: skip
FIELD_COMPONENTS = (*STRAIN_COMPONENTS, "hydrostatic")


def component_of(tensors: Array, name: str) -> Array:
    """[...] of tensors [..., 3, 3], by one of `FIELD_COMPONENTS`."""
    if name == "hydrostatic":
        return np.linalg.trace(tensors) / 3
    return tensors[(..., *STRAIN_COMPONENTS[name])]


def deviator(tensors: Array) -> Array:
    """Tensors [..., 3, 3] less the mean of their diagonal."""
    return tensors - np.linalg.trace(tensors)[..., None, None] / 3 * np.eye(3)


def von_mises(deviatoric: Array) -> float:
    return float(np.sqrt(2 / 3 * (deviatoric**2).sum()))


def von_mises_stress(stress: Array) -> Array:
    """[...] of stresses [..., 3, 3]."""
    squares = (stress**2).sum(axis=(-2, -1)) - np.linalg.trace(stress) ** 2 / 3
    return np.sqrt(1.5 * np.maximum(squares, 0))


def von_mises_error(deviatoric_errors: Array) -> float:
    """It is a norm, and so errs by no more than the norm of the errors [3, 3]."""
    return float(np.sqrt(1.5) * np.linalg.norm(deviatoric_errors))


def of_voxels(result: Result, name: str) -> Array:
    """[z, y, x, 3, 3] a tensor of each voxel's grain."""
    # Label −1 picks the last row.
    rows = [*(getattr(grain, name) for grain in result.grains), np.full((3, 3), np.nan)]
    return np.array(rows, "f4")[result.grain_map.grain]


def stress_about_mean(result: Result) -> Array:
    """[z, y, x, 3, 3] in MPa: that of each voxel's strain about its grain's mean."""
    grid = result.grain_map
    stress = np.zeros((*grid.grain.shape, 3, 3), "f4")
    for n, grain in enumerate(result.grains):
        if grain.strain_spread > 0:
            own, matrix = grid.grain == n, stress_per_strain(grain.stiffness, grain.orientation)
            stress[own] = (grid.strain[own].reshape(-1, 9) @ matrix).reshape(-1, 3, 3)
    return stress
