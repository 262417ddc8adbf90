"""Which grains touch, and how they are turned against each other."""

from collections.abc import Sequence

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.crystal.symmetry import symmetry_of
from braggdip.instrument.goniometer import rotation_about
from braggdip.model.grain import Grain

SIGMA_3_TOLERANCE_DEG = 2.0  # far above the errors, and seldom met by chance
_TWIN_AXES = np.array([[1, 1, 1], [-1, 1, 1], [1, -1, 1], [1, 1, -1]])
_SIGMA_3 = np.array([rotation_about(axis, 60) for axis in _TWIN_AXES])
_CUBIC_ORDER = 24  # rotations of m-3m


def contacts(labels: Array) -> tuple[Array, Array]:
    """Pairs [n, 2] of grains that share voxel faces, and how many faces."""
    pairs = [np.zeros((0, 2), labels.dtype)]
    for axis in range(3):
        along = np.moveaxis(labels, axis, 0)
        one, other = along[:-1], along[1:]
        boundary = (one != other) & (one >= 0) & (other >= 0)
        pairs.append(np.sort(np.c_[one[boundary], other[boundary]], axis=1))
    stride = int(labels.max(initial=0)) + 1
    codes, faces = np.unique(np.concatenate(pairs) @ [stride, 1], return_counts=True)
    return np.c_[np.divmod(codes, stride)], faces


def relations(grains: Sequence[Grain], pairs: Array) -> tuple[Array, Array]:
    """Each pair's misorientation in degrees, and whether it is a Σ3 twin.

    The angle is NaN between phases and beside an ambiguous grain. Such a pair is still flagged if
    one of its readings is a twin, which chance would hardly bring about.
    """
    options = [orientation_of(np.array([one.ub, *one.alternatives]), one.phase) for one in grains]
    angles, twinned = np.full(len(pairs), np.nan), np.zeros(len(pairs), bool)
    for n, (first, second) in enumerate(pairs):
        phase, one, other = grains[first].phase, options[first], options[second]
        if phase != grains[second].phase:
            continue
        if len(one) == len(other) == 1:
            angles[n] = misorientation(one[0], other[0], phase)
        if len(symmetry_of(phase).laue) == _CUBIC_ORDER:
            twins = (one[:, None] @ _SIGMA_3).reshape(-1, 1, 3, 3)
            twinned[n] = misorientation(twins, other, phase).min() < SIGMA_3_TOLERANCE_DEG
    return angles, twinned
