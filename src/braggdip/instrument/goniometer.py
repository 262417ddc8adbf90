"""The sample's pose for each spectrum, as sample-to-laboratory matrices [n, 4, 4] in mm."""

import numpy as np
from numpy.typing import ArrayLike

from braggdip._helpers.arrays import Array, unit

X, Y, Z = np.eye(3)
STEP_ERROR_DEG = 0.02  # what a usual goniometer misses a step by


def rotation_about(axis: Array, degrees: ArrayLike) -> Array:
    """Active, right-handed rotations [..., 3, 3] about one axis."""
    angle = np.radians(np.asarray(degrees, float))[..., None, None]
    cross = np.cross(np.eye(3), unit(axis))
    return np.eye(3) + np.sin(angle) * cross + (1 - np.cos(angle)) * cross @ cross


def as_pose(rotation: Array, translation: ArrayLike = 0.0) -> Array:
    pose = np.zeros((*rotation.shape[:-2], 4, 4))
    pose[..., :3, :3], pose[..., :3, 3], pose[..., 3, 3] = rotation, translation, 1
    return pose


def tilted_turntable(angles_deg: ArrayLike, tilt_deg: float) -> Array:
    """Poses for turns about +y, with the top of that axis leaning downstream by the tilt."""
    return as_pose(rotation_about(X, tilt_deg) @ rotation_about(Y, angles_deg))


def beams_in_sample(poses: Array) -> Array:
    """The beam's direction k̂ [n, 3] in the sample frame."""
    return np.ascontiguousarray(poses[:, 2, :3])


def rotations_between(first: Array, last: Array) -> Array:
    """Rotation vectors [n, 3] in the sample frame, in radians, of rotations under 90°."""
    rotations = first[:, :3, :3].mT @ last[:, :3, :3]
    sines = (rotations - rotations.mT)[:, [2, 0, 1], [1, 2, 0]] / 2
    return sines / np.sinc(np.arcsin(np.linalg.norm(sines, axis=1).clip(max=1)) / np.pi)[:, None]


def rotation_terms(angles_deg: Array) -> Array:
    """1, cos φ and sin φ [n, 3]. About any one axis, the beam is a fixed mix of these."""
    angles = np.radians(angles_deg)
    return np.c_[np.ones(len(angles)), np.cos(angles), np.sin(angles)]


def rotation_axis(poses: Array) -> Array | None:
    """The one laboratory axis about which the sample turns, pointing up; None if there is none."""
    rotations = poses[:, :3, :3] @ poses[0, :3, :3].T - np.eye(3)
    _, moved, directions = np.linalg.svd(rotations.reshape(-1, 3), full_matrices=False)
    if moved[0] < 1e-9 or moved[2] > 1e-3 * moved[0]:
        return None
    axis = directions[2]
    leading = next(component for component in axis[[1, 0, 2]] if abs(component) > 1e-6)
    return axis * np.sign(leading)


def tilt_of(poses: Array) -> float:
    """Degrees between the rotation axis and the plane across the beam; NaN without one axis."""
    axis = rotation_axis(poses)
    return np.nan if axis is None else float(np.degrees(np.arcsin(np.clip(axis[2], -1, 1))))


def with_tilt(poses: Array, tilt_deg: float) -> Array:
    """The poses with the whole goniometer leant toward the beam until its axis has this tilt."""
    axis = rotation_axis(poses)
    if axis is None:
        raise ValueError("the poses share no rotation axis")
    hinge = np.cross(axis, Z) if abs(axis[2]) < 1 - 1e-9 else X
    return as_pose(rotation_about(hinge, tilt_deg - tilt_of(poses))) @ poses


def beam_tilt_by_axis(poses: Array) -> Array:
    """The radians [2] along x and y by which a degree more of the axis's tilt tilts the beam."""
    axis = rotation_axis(poses)
    if axis is None or not axis[:2].any():
        return np.zeros(2)
    return np.radians(unit(axis[:2]))
