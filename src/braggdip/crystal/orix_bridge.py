"""Phases and orientations as orix knows them. orix is slow to import: load this on demand."""

from functools import lru_cache
from typing import Any

import numpy as np

from braggdip._helpers.arrays import Array, unit
from braggdip._helpers.compiled import compiling_as_ours
from braggdip.crystal.orientation import nearest_rotation, rotation_angle
from braggdip.crystal.phase import Phase
from braggdip.crystal.symmetry import symmetry_of

with compiling_as_ours():
    from orix.plot import DirectionColorKeyTSL
    from orix.projections import StereographicProjection
    from orix.quaternion import Orientation, Rotation, symmetry
    from orix.vector import Vector3d

_KEY_PIXELS = 160  # about the size at which a key is shown
_PROPER_GROUPS = "C1", "C2", "D2", "C3", "D3", "C4", "D4", "C6", "D6", "T", "O"


@lru_cache(maxsize=16)
def stock_laue_group(phase: Phase) -> tuple[Any, Array]:
    """orix's Laue group for the phase, and the rotation from our crystal frame to that group's."""
    rotations = nearest_rotation(symmetry_of(phase).rotations)
    for frame in (np.eye(3), *_frames_on_axes(rotations)):
        turned = frame @ rotations @ frame.T
        for name in _PROPER_GROUPS:
            group = getattr(symmetry, name)
            apart = np.abs(turned[:, None] - group.to_matrix()).max(axis=(2, 3))
            if group.size == len(rotations) and apart.min(axis=1).max() < 1e-2:
                return group.laue, frame
    return symmetry.Ci, np.eye(3)


def _frames_on_axes(rotations: Array) -> list[Array]:
    """Frames with z on one symmetry axis and x on another, or on anything, at right angles."""
    turns = rotations[rotation_angle(rotations) > 1]
    axes = [np.linalg.svd(turn - np.eye(3))[2][2] for turn in turns]
    frames = []
    for z in axes:
        across = [x for x in axes if abs(x @ z) < 1e-3] or [unit(np.cross(z, [0.6, 0.1, 0.8]))]
        frames += [np.array([x, np.cross(z, x), z]) for x in across]
    return frames


def orix_orientations(crystal_to_sample: Array, phase: Phase) -> Any:
    group, frame = stock_laue_group(phase)
    if not np.allclose(frame, np.eye(3)):
        proper = Rotation.from_matrix(nearest_rotation(symmetry_of(phase).rotations))
        group = symmetry.Symmetry.from_generators(symmetry.Symmetry(proper), symmetry.Ci)
    return Orientation.from_matrix(crystal_to_sample.mT, group)


def direction_colours(directions: Array, group: Any) -> Array:
    """Inverse-pole-figure colours [n, 3] of directions in a stock group's frame."""
    return (
        DirectionColorKeyTSL(group).direction2color(Vector3d(directions)).reshape(-1, 3).clip(0, 1)
    )


def stereographic(directions: Array) -> Array:
    """x and y [n, 2] of axes [n, 3], seen down z."""
    upward = Vector3d(directions * np.where(directions[:, 2:] < -1e-9, -1, 1))
    return np.reshape(
        StereographicProjection().vector2xy(upward) if len(directions) else [], (2, -1)
    ).T


def colour_key(
    phase: Phase,
) -> tuple[Array, tuple[float, float, float, float], list[tuple[Array, Array]]]:
    """The fundamental sector, stereographic: picture, extent, and corners with their [uvw]."""
    group, frame = stock_laue_group(phase)
    sector = group.fundamental_sector
    outline = (
        stereographic(sector.edges.unit.data)
        if sector.edges.size
        else np.array([[-1, -1], [1, 1.0]])
    )
    (left, bottom), (right, top) = outline.min(axis=0), outline.max(axis=0)
    x, y = np.meshgrid(np.linspace(left, right, _KEY_PIXELS), np.linspace(bottom, top, _KEY_PIXELS))
    vectors = unit(np.stack([2 * x, 2 * y, 1 - x * x - y * y], axis=-1)).reshape(-1, 3)
    inside = np.asarray(Vector3d(vectors) <= sector) & (vectors[:, 2] >= 0)
    picture = np.ones((len(vectors), 3))
    picture[inside] = direction_colours(vectors[inside], group)
    corners = unit(sector.vertices.data.reshape(-1, 3))
    indices = corners @ frame @ phase.reciprocal_basis
    indices /= np.where(np.abs(indices) > 1e-3, np.abs(indices), np.inf).min(axis=1, keepdims=True)
    whole = np.abs(indices - indices.round()).max(axis=1, initial=0) < 0.01
    labelled = list(
        zip(stereographic(corners[whole]), indices[whole].round().astype(int), strict=True)
    )
    return picture.reshape(*x.shape, 3), (left, right, bottom, top), labelled
