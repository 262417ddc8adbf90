"""How the lattice turns and strains inside one crystal."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, mask_of
from braggdip._helpers.compiled import kernel
from braggdip.instrument.sampling import Crossings

_RIM = 0.1  # the filling of the nodes just outside, which cover the projection's edge


@dataclass(frozen=True, eq=False)
class StrainField:
    """Strains on the nodes of a `LatticeField`, as amounts of `STRAINS`, less their mean."""

    values: Array  # [x, y, z, 6]
    errors: Array  # [x, y, z, 6] standard deviations
    is_open: Array  # [6] whether the angles leave its change along some direction open


@dataclass(frozen=True, eq=False)
class LatticeField:
    """Values on a cubic grid of nodes, which is coarser than the pixels in a large crystal."""

    origin: Array  # [3] the first node, in the sample frame
    step: float
    filling: Array  # [x, y, z] from 0 to 1: how much of the crystal each node stands for
    rotations: Array  # [x, y, z, 3] rotation vectors from the crystal's mean, in radians
    errors: Array  # [x, y, z] root mean square angle from the truth, in radians
    smear: float = 0.0  # by which it widens the mosaic in its grain's pattern, in radians
    strain: StrainField | None = None  # None where the dips show it even
    is_smooth: bool = False  # whether its rotations are a polynomial, and not free at each node

    @classmethod
    def of_cells(cls, cells: Array, step: float) -> "LatticeField":
        """Make a field without rotation on the nodes `cells * step`, for indices [n, 3]."""
        inside, corner = mask_of(cells)
        filling = inside.astype(float)
        return cls(corner * step, step, filling, np.zeros((*filling.shape, 3)), 0 * filling)

    @cached_property
    def inside(self) -> Array:
        return self.filling > 0

    @cached_property
    def points(self) -> Array:
        """The places [node, 3] of the nodes inside the crystal."""
        return np.ascontiguousarray(self.origin + np.argwhere(self.inside) * self.step)

    @cached_property
    def weights(self) -> Array:
        """Each node's share [node] of the crystal."""
        return self.filling[self.inside] / self.filling.sum()

    @cached_property
    def mean(self) -> Array:
        return self.weights @ self.rotations[self.inside]

    @cached_property
    def spread(self) -> float:
        """The root mean square angle from the mean."""
        squares = ((self.rotations - self.mean) ** 2).sum(axis=-1)
        return float(np.sqrt(np.average(squares, weights=self.filling)))

    @cached_property
    def farthest(self) -> float:
        """The largest angle from the mean."""
        return float(np.linalg.norm(self.rotations[self.inside] - self.mean, axis=1).max())

    @cached_property
    def values(self) -> Array:
        """The amounts [node, 9] of `DISTORTIONS` at the nodes inside the crystal."""
        strains = (
            self.strain.values[self.inside] if self.strain else np.zeros((len(self.points), 6))
        )
        return np.ascontiguousarray(np.c_[self.rotations[self.inside], strains])

    def changes_in(self, crossings: Crossings, beams: Array) -> Array:
        """Give the changes [part, 3 or 9] that move each part's dips from the mean crystal's.

        The first three are the change from its spectrum's beam [spectrum, 3] that would do as much
        as its rotation. Any strain follows.
        """
        count = 9 if self.strain else 3
        spectrum, starts, nodes, _, own = crossings
        return _changes(beams.take(spectrum, 0), starts, nodes, own, self.values, count)

    def on(self, inside: Array) -> "LatticeField":
        """Crop the field to a mask [x, y, z] and a faint rim around it."""
        filling = np.maximum(inside, _RIM * ndimage.maximum_filter(inside, 3))
        (box,) = ndimage.find_objects((filling > 0).view(np.uint8))
        origin = self.origin + self.step * np.array([side.start for side in box])
        moved = self._with(lambda values: extended(values, inside)[box])
        return replace(moved, origin=origin, filling=filling[box])

    def like(self, other: "LatticeField") -> "LatticeField":
        """Resample the field on the nodes of another."""
        points = other.origin + np.indices(other.inside.shape).reshape(3, -1).T * other.step
        shape = other.inside.shape
        moved = self._with(lambda values: self.sampled(values, points).reshape(*shape, -1))
        rotations, errors = self.rotations_at(points)
        return replace(
            other, rotations=rotations.reshape(*shape, 3), errors=errors.reshape(shape),
            strain=moved.strain, is_smooth=self.is_smooth,
        )  # fmt: skip

    def sampled(self, values: Array, points: Array, order: int = 1) -> Array:
        """Interpolate values [x, y, z, c] at points [n, 3]. Outside, take the nearest node's."""
        places, values = ((points - self.origin) / self.step).T, extended(values, self.inside)
        parts = np.moveaxis(values.reshape(*self.inside.shape, -1), 3, 0)
        return np.transpose(
            [ndimage.map_coordinates(one, places, order=order, mode="nearest") for one in parts]
        )

    def rotations_at(self, points: Array) -> tuple[Array, Array]:
        """Give the rotations [n, 3] and their errors [n] at points [n, 3]."""
        rotations = extended(self.rotations, self.inside)
        nearest, between = (self.sampled(rotations, points, order) for order in (0, 1))
        # Across a sharp boundary, no part of the crystal has the rotations in between.
        steps = [np.linalg.norm(np.diff(rotations, axis=n), axis=-1) for n in range(3)]
        usual = np.median(np.concatenate([one[one > 0] for one in steps] + [[0]]))
        is_near = np.linalg.norm(between - nearest, axis=1, keepdims=True) < usual
        errors = self.sampled(self.errors, points)[:, 0]
        return np.where(is_near | self.is_smooth, between, nearest), errors

    def _with(self, change: Callable[[Array], Array]) -> "LatticeField":
        """Apply a change to each of the field's arrays of values."""
        if strain := self.strain:
            strain = replace(strain, values=change(strain.values), errors=change(strain.errors))
        return replace(
            self, rotations=change(self.rotations), errors=change(self.errors), strain=strain
        )


def extended(values: Array, known: Array) -> Array:
    """Fill each cell [x, y, z, ...] outside a mask with the value of the nearest inside."""
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


@kernel
def _changes(
    nominal: Array, starts: Array, nodes: Array, beams: Array, values: Array, count: int
) -> Array:
    """Compute `changes_in` to second order in the rotations, from each ray's `nominal` beam."""
    changes = np.empty((len(nodes), count), np.float32)
    for ray in range(len(nominal)):
        for n in range(starts[ray], starts[ray + 1]):
            own = values[nodes[n]]
            k, w = (beams[n, 0], beams[n, 1], beams[n, 2]), (own[0], own[1], own[2])
            along = k[0] * w[0] + k[1] * w[1] + k[2] * w[2]
            square = w[0] ** 2 + w[1] ** 2 + w[2] ** 2
            for i, p, q in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
                turned = k[i] + k[p] * w[q] - k[q] * w[p] + (along * w[i] - square * k[i]) / 2
                changes[n, i] = turned - nominal[ray, i]
            for i in range(3, count):
                changes[n, i] = own[i]
    return changes
