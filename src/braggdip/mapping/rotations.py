"""The orientation inside the grains, on the voxels of the map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip.crystal.orientation import rotations_of
from braggdip.instrument.sampling import Sampling
from braggdip.mapping.shapes import GrainShapes
from braggdip.model.grain import Grain
from braggdip.model.lattice import ANTISYMMETRIC_PART, SYMMETRIC_PART

# Of a grain's spread, as measured on simulated bends: its mean rests on its shape.
_MEAN_ERROR, _STRAIN_ERROR = 0.04, 0.004


@dataclass(frozen=True, eq=False)
class LocalRotations:
    """In degrees, on the map's voxels [x, y, z]. Zero in a perfect grain, and NaN outside."""

    vectors: Array  # [x, y, z, 3] from the grain's mean
    errors: Array
    from_mean: Array
    from_neighbours: Array
    spreads: Array  # [grain] the mean of `from_mean`


def map_rotations(
    grains: Sequence[Grain], shapes: GrainShapes, sampling: Sampling
) -> tuple[list[Grain], LocalRotations]:
    """Also the grains, with each bent one turned to its mean by the map's volume."""
    labels, centred, spreads = shapes.labels, list(grains), np.zeros(len(grains))
    zeros = np.where(labels < 0, np.float32(np.nan), np.float32(0))
    vectors, errors = zeros[..., None].repeat(3, axis=-1), zeros.copy()
    for n, grain in enumerate(grains):
        if grain.field and len(cells := np.argwhere(labels == n)):
            turns, error = grain.field.at(shapes.origin + cells * shapes.voxel)
            mean, at = turns.mean(axis=0), tuple(cells.T)
            vectors[at], errors[at] = np.degrees(turns - mean), np.degrees(error)
            spreads[n] = np.linalg.norm(vectors[at], axis=1).mean()
            centred[n] = _turned(grain, mean, np.radians(spreads[n]), sampling)
    if not spreads.any():
        return centred, LocalRotations(vectors, errors, zeros, zeros, spreads)
    from_mean = np.linalg.norm(vectors, axis=-1)
    from_neighbours = zeros + _kernel_mean(vectors, labels)
    return centred, LocalRotations(vectors, errors, from_mean, from_neighbours, spreads)


def _turned(grain: Grain, turn: Array, spread: float, sampling: Sampling) -> Grain:
    ub, others = rotations_of(turn) @ grain.ub, grain.alternatives
    if sampling.is_ambiguous:
        others = sampling.half_turn @ ub, *others[1:]
    added = ANTISYMMETRIC_PART * _MEAN_ERROR**2 / 1.5 + SYMMETRIC_PART * _STRAIN_ERROR**2
    return replace(grain, ub=ub, alternatives=others).less_sure_by(spread**2 * added)


def _kernel_mean(vectors: Array, labels: Array) -> Array:
    """The mean angle to the face neighbours in the same grain. Small turns add like vectors."""
    total, count = np.zeros((2, *labels.shape), np.float32)
    for axis in range(3):
        same = np.diff(labels, axis=axis) == 0
        angles = np.nan_to_num(np.linalg.norm(np.diff(vectors, axis=axis), axis=-1)) * same
        for side in (slice(1, None), slice(-1)):
            part = (*[slice(None)] * axis, side)
            total[part] += angles
            count[part] += same
    return ratio(total, count)
