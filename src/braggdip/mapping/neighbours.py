"""Which grains touch, and how they are turned against each other."""

from collections.abc import Sequence
from itertools import product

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
# To 13 of a voxel's 26 neighbours: across faces, then edges, then corners.
_STEPS = np.array(
    sorted((n for n in product((-1, 0, 1), repeat=3) if n > (0, 0, 0)), key=np.count_nonzero)
)
_CROSSING_AREAS = 0.1478, 0.1240, 0.0779  # by kind, so that no plane is over 5% off


def contacts(labels: Array) -> tuple[Array, Array]:
    """Pairs [n, 2] of grains that share voxel faces, and their boundaries' areas in faces.

    By Crofton's formula, an area follows from how often lines of all directions cross it.
    """
    stride, codes, weights = int(labels.max(initial=0)) + 1, [], []
    for step in _STEPS:
        one, other = (
            labels[tuple(slice(max(n, 0), min(n, 0) or None) for n in sign * step)]
            for sign in (1, -1)
        )
        crossed = (one != other) & (one >= 0) & (other >= 0)
        codes.append(np.sort(np.c_[one[crossed], other[crossed]], axis=1) @ [stride, 1])
        weights.append(np.full(crossed.sum(), _CROSSING_AREAS[step @ step - 1]))
    pairs, rows = np.unique(np.concatenate(codes), return_inverse=True)
    areas = np.bincount(rows, np.concatenate(weights), len(pairs))
    touch = np.isin(pairs, np.concatenate(codes[:3]))
    return np.c_[np.divmod(pairs[touch], stride)], areas[touch]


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
