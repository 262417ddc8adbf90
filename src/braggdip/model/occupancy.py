"""How far a grain fills each voxel, and the moments that its projections give it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from braggdip._helpers.arrays import Array

# The volume over the root of the second moments' determinant: 46.8 for an ellipsoid, 43.5 for a
# cylinder, 41.6 for a box.
_COMPACT = 43.0
# Errors of a volume, as measured on simulated scans: relative from the moments; in a rebuilt body
# as the square of a length over its radius in pixels; and in the map as such a length itself.
_VOLUME_ERROR, _BLUR_PIXELS, _SURFACE_PIXELS = 0.17, 1.3, 0.2


@dataclass(frozen=True, eq=False)
class Moments:
    """A body's moments in the sample frame, with lengths in pixels."""

    centre: Array  # [3]
    centre_errors: Array  # [3]
    spread: Array  # [3, 3] second moments about that
    uncertainty: float  # of the volume, relative
    of_hull: bool = False  # since the detector's edge cuts the projections

    @property
    def volume(self) -> float:
        """The volume of a compact grain with these moments. One with hollows has less."""
        return _COMPACT * float(np.sqrt(np.linalg.det(self.spread)))

    @property
    def trust(self) -> float:
        """The weight that its volume deserves beside that of a body rebuilt from the paths."""
        if self.of_hull:
            return 0.0
        blurred = math.hypot((_BLUR_PIXELS / radius_of(self.volume)) ** 2, 2 * self.uncertainty)
        return blurred**2 / (blurred**2 + _VOLUME_ERROR**2 + self.uncertainty**2)

    def error_of(self, volume: float) -> float:
        """Give the relative error of the grain's volume in the map; NaN if it has none there."""
        # Noise and missing neighbours show in how far the two disagree.
        apart = max(abs(np.log(volume / self.volume)) - _VOLUME_ERROR, 0) * (not self.of_hull)
        surface = _SURFACE_PIXELS / radius_of(volume)
        return math.hypot(surface, self.uncertainty, self.trust * _VOLUME_ERROR, apart / 2)

    def centre_beside(self, mapped: Array) -> tuple[Array, Array]:
        """Give the grain's centre and its errors, given the centre that it has in the map."""
        # A sound map is the finer. Further apart than its surface may err, either may be wrong.
        apart = float(np.linalg.norm(self.centre - mapped))
        share = (1 - (_SURFACE_PIXELS / max(apart, _SURFACE_PIXELS)) ** 2) / 2
        errors = np.hypot(self.centre_errors, (1 - share) * apart / np.sqrt(3))
        return mapped + share * (self.centre - mapped), errors

    def radii_to(self, points: Array) -> Array:
        """Give how far points [n, 3] lie from the centre, where 1 is the ellipsoid's surface."""
        offsets = points - self.centre
        return np.sqrt(np.vecdot(offsets @ np.linalg.inv(5 * self.spread), offsets))


def radius_of(volume: float) -> float:
    return float(np.cbrt(volume * 3 / (4 * np.pi)))


@dataclass(frozen=True, eq=False)
class Occupancy:
    corner: Array  # [3] index of the first voxel
    values: Array  # [x, y, z] from 0 to 1
    mass: float  # proportional to the volume, by a factor that grains of one phase share
    moments: Moments


class Space:
    """One grid that holds some bodies."""

    def __init__(self, parts: Sequence[Occupancy]) -> None:
        self.corner = np.min([part.corner for part in parts], axis=0)
        starts = [part.corner - self.corner for part in parts]
        ends = [start + part.values.shape for start, part in zip(starts, parts, strict=True)]
        self.boxes = [tuple(map(slice, *pair)) for pair in zip(starts, ends, strict=True)]
        self.shape = np.max(ends, axis=0)

    def sum(self, values: Sequence[Array]) -> Array:
        """Add up an array for each body, each of which is on its body's own grid."""
        total = np.zeros(self.shape, np.float32)
        for box, its in zip(self.boxes, values, strict=True):
            total[box] += its
        return total
