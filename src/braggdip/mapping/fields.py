"""The orientation and the strain inside the grains, on the voxels of the map."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip.crystal.orientation import rotations_of
from braggdip.instrument.sampling import Sampling
from braggdip.mapping.shapes import GrainShapes
from braggdip.model.grain import Grain
from braggdip.model.lattice import DISTORTIONS, tensors_of

# A field's mean rests on the grain's shape. It is off by its gradient times the error of the
# grain's centre, and by a share of what no gradient gives, as measured on simulated grains.
# That is far more where the pattern stayed as measured, with its lopsided dips.
_CURVED_SHARE, _LOPSIDED_SHARE = 0.02, 0.5
_CUT_SHARE = 0.1  # of its extent, for the error of a centre that has left the view
_FEIGNED_STRAIN = 0.004  # of the spread of its rotations, which no ray's dips are wholly rid of


@dataclass(frozen=True, eq=False)
class LocalFields:
    """On the map's voxels [x, y, z], with angles in degrees. 0 in a perfect grain, NaN outside."""

    rotations: Array  # [x, y, z, 3] rotation vectors from the grain's mean
    rotation_errors: Array
    from_mean: Array
    from_neighbours: Array
    strains: Array  # [x, y, z, 3, 3] less the grain's mean
    strain_errors: Array
    rotation_spreads: Array  # [grain] the mean of `from_mean`
    strain_spreads: Array  # [grain] the root mean square norm of `strains`


def map_fields(
    grains: Sequence[Grain], shapes: GrainShapes, sampling: Sampling, as_measured: bool
) -> tuple[list[Grain], LocalFields]:
    """Also the grains, each with its lattice at the mean by the map's volume."""
    labels, centred = shapes.labels, list(grains)
    zeros = np.where(labels < 0, np.float32(np.nan), np.float32(0))
    rotations, errors = zeros[..., None].repeat(3, axis=-1), zeros.copy()
    strains = strain_errors = np.broadcast_to(zeros[..., None, None], (*zeros.shape, 3, 3))
    if any(grain.field and grain.field.strain for grain in grains):
        strains, strain_errors = strains.copy(), strains.copy()
    spreads, strain_spreads = np.zeros((2, len(grains)))
    share = _LOPSIDED_SHARE if as_measured else _CURVED_SHARE
    for n, grain in enumerate(grains):
        if (field := grain.field) and len(cells := np.argwhere(labels == n)):
            points, at = shapes.origin + cells * shapes.voxel, tuple(cells.T)
            values = np.zeros((len(points), 9))
            values[:, :3], error = field.rotations_at(points)
            if field.strain:
                values[:, 3:] = field.sampled(field.strain.values, points)
                strain_errors[at] = tensors_of(field.sampled(field.strain.errors, points))
            centred[n] = _at_mean(grain, values, points, shapes.position_errors[n], sampling, share)
            values -= values.mean(axis=0)
            rotations[at], errors[at] = np.degrees(values[:, :3]), np.degrees(error)
            spreads[n] = np.linalg.norm(rotations[at], axis=1).mean()
            if field.strain:
                strains[at] = tensors_of(values[:, 3:])
                strain_spreads[n] = np.linalg.norm(values[:, 3:]) / np.sqrt(len(values))
    from_mean = from_neighbours = zeros
    if spreads.any():
        from_mean = np.linalg.norm(rotations, axis=-1)
        from_neighbours = zeros + _kernel_mean(rotations, labels)
    return centred, LocalFields(
        rotations,
        errors,
        from_mean,
        from_neighbours,
        strains,
        strain_errors,
        spreads,
        strain_spreads,
    )


def _at_mean(
    grain: Grain,
    values: Array,
    points: Array,
    centre_errors: Array,
    sampling: Sampling,
    share: float,
) -> Grain:
    """From its field's values [voxel, 9] at points [voxel, 3]."""
    mean, offsets = values.mean(axis=0), points - points.mean(axis=0)
    ub = rotations_of(mean[:3]) @ (np.eye(3) - tensors_of(mean[3:])) @ grain.ub
    others = grain.alternatives
    if sampling.is_ambiguous:
        others = sampling.half_turn @ ub, *others[1:]
    gradient = np.linalg.lstsq(offsets, values - mean)[0]
    curved = values - mean - offsets @ gradient
    shifts = np.where(np.isnan(centre_errors), _CUT_SHARE * offsets.std(axis=0), centre_errors)
    added = gradient.T * shifts**2 @ gradient + share**2 * curved.T @ curved / len(curved)
    added[3:, 3:] += _FEIGNED_STRAIN**2 * values[:, :3].var(axis=0).sum() * np.eye(6)
    moved = replace(grain, ub=ub, alternatives=others)
    return moved.less_sure_by(DISTORTIONS.T @ added @ DISTORTIONS)


def _kernel_mean(vectors: Array, labels: Array) -> Array:
    """The mean angle to the face neighbours in the same grain. Small rotations add up."""
    total, count = np.zeros((2, *labels.shape), np.float32)
    for axis in range(3):
        same = np.diff(labels, axis=axis) == 0
        angles = np.nan_to_num(np.linalg.norm(np.diff(vectors, axis=axis), axis=-1)) * same
        for side in (slice(1, None), slice(-1)):
            part = (*[slice(None)] * axis, side)
            total[part] += angles
            count[part] += same
    return ratio(total, count)
