"""A grain's centre and extent, in a way that needs neither many angles nor many pixels.

A shadow's centroid and second moments are the images of the grain's own.
"""

import math
from dataclasses import dataclass

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.instrument.instrument import Instrument
from braggdip.model.body import Shadow
from braggdip.search import voxels
from braggdip.search.bodies import rough_paths

# The volume over the root of the second moments' determinant: 46.8 for an ellipsoid, 43.5 for a
# cylinder, 41.6 for a box.
_COMPACT = 43.0
_CENTROID_PIXELS, _HULL_RADII = 0.05, 2.0  # errors of a shadow's centroid, and of the hull's
_MOMENT_ERROR, _UNEVEN = 0.08, 0.5  # of one view's moments; and of a grain's, from a ball's
# Errors of a volume, as measured on simulated scans: relative from the moments; in a rebuilt body
# as the square of a length over its radius in pixels; and in the map as such a length itself.
_VOLUME_ERROR, _BLUR_PIXELS, _SURFACE_PIXELS = 0.17, 1.3, 0.2
_ROWS, _COLUMNS = np.triu_indices(3)
_TERMS = np.eye(3)[_ROWS, :, None] * np.eye(3)[_COLUMNS, None]
_TERMS = np.maximum(_TERMS, _TERMS.mT)  # [6, 3, 3] of a symmetric matrix


@dataclass(frozen=True, eq=False)
class Moments:
    """In the sample frame, with lengths in pixels."""

    centre: Array  # [3]
    centre_errors: Array  # [3]
    spread: Array  # [3, 3] second moments about that
    uncertainty: float  # of the volume, relative

    @property
    def volume(self) -> float:
        """If the grain is compact. One with hollows has less."""
        return _COMPACT * float(np.sqrt(np.linalg.det(self.spread)))

    @property
    def trust(self) -> float:
        """The weight that its volume deserves beside that of a body rebuilt from the paths."""
        blurred = math.hypot((_BLUR_PIXELS / radius_of(self.volume)) ** 2, 2 * self.uncertainty)
        return blurred**2 / (blurred**2 + _VOLUME_ERROR**2 + self.uncertainty**2)

    def error_of(self, volume: float) -> float:
        """The relative error of the grain's volume in the map; NaN if it has none there."""
        # Noise and missing neighbours show in how far the two disagree.
        apart = max(abs(np.log(volume / self.volume)) - _VOLUME_ERROR, 0)
        surface = _SURFACE_PIXELS / radius_of(volume)
        return math.hypot(surface, self.uncertainty, self.trust * _VOLUME_ERROR, apart / 2)

    def radii_to(self, points: Array) -> Array:
        """How far points [n, 3] lie from the centre, where 1 is an ellipsoid's surface."""
        offsets = points - self.centre
        return np.sqrt(np.vecdot(offsets @ np.linalg.inv(5 * self.spread), offsets))


def radius_of(volume: float) -> float:
    return float(np.cbrt(volume * 3 / (4 * np.pi)))


def moments_of(shadow: Shadow, instrument: Instrument, near: Array) -> Moments:
    """What the angles leave open is taken from a ball, around the point `near` [3]."""
    matrices = voxels.local_projections(instrument, shadow.corners)
    turns, paths = matrices[:, :, :3] * instrument.pixels.pitch, rough_paths(shadow.amount)
    cells, mass = np.indices(paths.shape[1:], float).reshape(2, -1), paths.sum(axis=(1, 2))
    seen = mass > 0.5 * max(np.median(mass), 0)
    shares, turns = paths.reshape(len(mass), -1)[seen] / mass[seen, None], turns[seen]
    middles, squares = np.inner(shares, cells), np.inner(shares, cells[:, None] * cells)
    squares -= middles[:, :, None] * middles[:, None] + np.eye(2) / 12  # a pixel's own
    usual = max(float(np.trace(squares, axis1=1, axis2=2).sum() / max(2 * len(squares), 1)), 1 / 12)

    design, misses = turns.reshape(-1, 3), (middles - matrices[seen, :, 3] - turns @ near).ravel()
    # A shadow's shape biases its centroid alike in many views, so those do not average out.
    prior = (_CENTROID_PIXELS / _HULL_RADII) ** 2 / (5 * usual)
    response = np.linalg.inv(design.T @ design / max(len(turns), 1) + prior * np.eye(3))
    centre = near + response @ design.T @ misses / max(len(turns), 1)
    centre_errors = _CENTROID_PIXELS * np.sqrt(np.diag(response))

    design = np.einsum("aci,tij,adj->acdt", turns, _TERMS, turns).reshape(-1, 6) / _MOMENT_ERROR
    covariance = np.linalg.inv(design.T @ design + np.eye(6) / _UNEVEN**2)
    change = covariance @ design.T @ (squares / usual - np.eye(2)).ravel() / _MOMENT_ERROR
    sizes, axes = np.linalg.eigh(np.eye(3) + np.tensordot(change, _TERMS, 1))
    spread = axes * np.maximum(sizes * usual, 1 / 12) @ axes.T
    slope = np.einsum("ij,tji->t", np.linalg.inv(spread / usual), _TERMS) / 2
    return Moments(centre, centre_errors, spread, float(np.sqrt(slope @ covariance @ slope)))
