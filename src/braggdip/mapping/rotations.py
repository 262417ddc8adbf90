"""The orientation inside the grains, on the voxels of the map."""

from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip.crystal.orientation import rotations_of
from braggdip.fitting.dips.centres import LatticeFit
from braggdip.mapping.shapes import GrainShapes
from braggdip.model.lattice import ANTISYMMETRIC_PART, SYMMETRIC_PART
from braggdip.search.grains import AcceptedGrains
from braggdip.search.region import ProposedRegions

# Of a grain's spread, as measured on simulated bends: its mean rests on its shape.
_MEAN_ERROR, _STRAIN_ERROR = 0.04, 0.004


@dataclass(frozen=True, eq=False)
class Bend:
    """What the map adds to the fit of a bent grain."""

    mean: Array  # [3] rotation vector from the fitted orientation to the mean by volume, radians
    spread_deg: float  # mean angle from that

    def about_mean(self, fit: LatticeFit) -> LatticeFit:
        added = ANTISYMMETRIC_PART * _MEAN_ERROR**2 / 1.5 + SYMMETRIC_PART * _STRAIN_ERROR**2
        covariance = fit.covariance + np.radians(self.spread_deg) ** 2 * added
        return replace(fit, ub=rotations_of(self.mean) @ fit.ub, covariance=covariance)


@dataclass(frozen=True, eq=False)
class LocalRotations:
    """In degrees, on the map's voxels [x, y, z]. Zero in a perfect grain, and NaN outside."""

    vectors: Array  # [x, y, z, 3] from the grain's mean
    errors: Array
    from_mean: Array
    from_neighbours: Array
    bends: dict[int, Bend]  # by grain


def map_rotations(
    proposed: ProposedRegions, accepted: AcceptedGrains, shapes: GrainShapes
) -> LocalRotations:
    labels, bends = shapes.labels, {}
    zeros = np.where(labels < 0, np.float32(np.nan), np.float32(0))
    vectors, errors = zeros[..., None].repeat(3, axis=-1), zeros.copy()
    for grain, region in enumerate(accepted.regions.tolist()):
        field = proposed.regions[region].field
        if field is None or not len(cells := np.argwhere(labels == grain)):
            continue
        turns, error = field.at(shapes.origin + cells * shapes.voxel)
        mean, at = turns.mean(axis=0), tuple(cells.T)
        vectors[at], errors[at] = np.degrees(turns - mean), np.degrees(error)
        bends[grain] = Bend(mean, float(np.linalg.norm(vectors[at], axis=1).mean()))
    if not bends:
        return LocalRotations(vectors, errors, zeros, zeros, bends)
    from_mean = np.linalg.norm(vectors, axis=-1)
    return LocalRotations(vectors, errors, from_mean, zeros + _kernel_mean(vectors, labels), bends)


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
