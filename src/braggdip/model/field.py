"""How the lattice turns inside one crystal."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, mask_of
from braggdip._helpers.compiled import kernel
from braggdip.instrument.sampling import Crossings

_RIM = 0.1  # the filling of the nodes just outside, which cover the shadow's edge


@dataclass(frozen=True, eq=False)
class RotationField:
    """Values on a cubic grid of nodes, which is coarser than the pixels in a large crystal."""

    origin: Array  # [3] the first node, in the sample frame
    step: float
    filling: Array  # [x, y, z] from 0 to 1: how much of the crystal each node stands for
    turns: Array  # [x, y, z, 3] rotation vectors from the crystal's mean, in radians
    errors: Array  # [x, y, z] root mean square angle from the truth, in radians
    smear: float = 0.0  # by which it widens the mosaic in its grain's pattern, in radians

    @classmethod
    def of_cells(cls, cells: Array, step: float) -> "RotationField":
        """No turn at the nodes `cells * step`, for indices [n, 3]."""
        inside, corner = mask_of(cells)
        filling = inside.astype(float)
        return cls(corner * step, step, filling, np.zeros((*filling.shape, 3)), 0 * filling)

    @cached_property
    def inside(self) -> Array:
        return self.filling > 0

    @cached_property
    def points(self) -> Array:
        """[node, 3] of the nodes inside."""
        return self.origin + np.argwhere(self.inside) * self.step

    @cached_property
    def mean(self) -> Array:
        return np.average(self.turns[self.inside], axis=0, weights=self.filling[self.inside])

    @cached_property
    def spread(self) -> float:
        """The root mean square angle from the mean."""
        squares = ((self.turns - self.mean) ** 2).sum(axis=-1)
        return float(np.sqrt(np.average(squares, weights=self.filling)))

    @cached_property
    def farthest(self) -> float:
        """The largest angle from the mean."""
        return float(np.linalg.norm(self.turns[self.inside] - self.mean, axis=1).max())

    def beams_in(self, crossings: Crossings) -> Array:
        """[part, 3] each ray's direction, as a crystal of the mean orientation would need it."""
        return _turned_back(crossings.beams, self.turns[self.inside].take(crossings.nodes, 0))

    def on(self, inside: Array) -> "RotationField":
        """On a mask [x, y, z] and a faint rim around it, and cropped to those."""
        filling = np.maximum(inside, _RIM * ndimage.maximum_filter(inside, 3))
        (box,) = ndimage.find_objects((filling > 0).view(np.uint8))
        origin = self.origin + self.step * np.array([side.start for side in box])
        turns = extended(self.turns, inside)[box]
        return replace(
            self, origin=origin, filling=filling[box], turns=turns, errors=self.errors[box]
        )

    def at(self, points: Array) -> tuple[Array, Array]:
        """Turns [n, 3] and errors [n] at points [n, 3]; outside, those of the nearest node."""
        places, turns = ((points - self.origin) / self.step).T, extended(self.turns, self.inside)

        def sampled(values: Array, order: int) -> Array:
            return ndimage.map_coordinates(values, places, order=order, mode="nearest")

        nearest, between = (
            np.transpose([sampled(turns[..., n], order) for n in range(3)]) for order in (0, 1)
        )
        # Across a sharp boundary, no part of the crystal has the turns in between.
        steps = [np.linalg.norm(np.diff(turns, axis=n), axis=-1) for n in range(3)]
        usual = np.median(np.concatenate([one[one > 0] for one in steps] + [[0]]))
        is_smooth = np.linalg.norm(between - nearest, axis=1, keepdims=True) < usual
        return np.where(is_smooth, between, nearest), sampled(extended(self.errors, self.inside), 1)


def extended(values: Array, known: Array) -> Array:
    """Values [x, y, z, ...] with each cell outside a mask taking that of the nearest inside."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


@kernel
def _turned_back(beams: Array, turns: Array) -> Array:
    """[n, 3] to second order in the turns."""
    turned = np.empty_like(beams)
    for n in range(len(beams)):
        k, w = (beams[n, 0], beams[n, 1], beams[n, 2]), (turns[n, 0], turns[n, 1], turns[n, 2])
        along, square = k[0] * w[0] + k[1] * w[1] + k[2] * w[2], w[0] ** 2 + w[1] ** 2 + w[2] ** 2
        for i, p, q in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            turned[n, i] = k[i] + k[p] * w[q] - k[q] * w[p] + (along * w[i] - square * k[i]) / 2
    return turned
