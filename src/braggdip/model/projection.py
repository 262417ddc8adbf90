"""A grain's projection: how much of its dips each pixel shows."""

from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel


@dataclass(frozen=True, eq=False)
class Projection:
    """A grain's image. A pixel's dips are `amount` × a template, plus `skew` × its derivative."""

    corners: Array  # [spectrum, 2]
    amount: Array  # [spectrum, row, column]
    skew: Array  # [spectrum, row, column]
    likeness: Array  # [spectrum] how much of the template its change with thickness holds

    @property
    def thickness(self) -> Array:
        """Images that go as the path through the crystal, as the weakest dips measure it."""
        return self.amount + self.skew * (1 - self.likeness[:, None, None])

    def joined(self, other: "Projection", ours: Array) -> "Projection":
        """Fill all views but `ours` [spectrum] from another projection in the same windows."""
        likeness = np.where(ours, self.likeness, other.likeness)
        return Projection(
            self.corners, self.amount + other.amount, self.skew + other.skew, likeness
        )

    def within(self, support: Array) -> "Projection":
        """Crop the projection to a mask [spectrum, row, column], and clear it outside."""
        corners, amount, skew = _cropped(self.corners, self.amount, self.skew, support)
        return replace(self, corners=corners, amount=amount, skew=skew)


@kernel
def _cropped(
    corners: Array, amount: Array, skew: Array, support: Array
) -> tuple[Array, Array, Array]:
    """Crop images to the windows that hold their support, and give the new corners too."""
    spectra, rows, columns = support.shape
    starts, height, width = np.zeros((spectra, 2), np.int64), 1, 1
    for a in range(spectra):
        top, left, bottom, right = rows, columns, 0, 0
        for y in range(rows):
            for x in range(columns):
                if support[a, y, x]:
                    top, left, bottom, right = min(top, y), min(left, x), y + 1, max(right, x + 1)
        starts[a, 0], starts[a, 1] = top, left
        height, width = max(height, bottom - top), max(width, right - left)
    both = np.zeros((2, spectra, height, width), np.float32)
    for a in range(spectra):
        top, left = min(starts[a, 0], rows - height), min(starts[a, 1], columns - width)
        starts[a, 0], starts[a, 1] = corners[a, 0] + top, corners[a, 1] + left
        for y in range(height):
            for x in range(width):
                if support[a, top + y, left + x]:
                    both[0, a, y, x] = amount[a, top + y, left + x]
                    both[1, a, y, x] = skew[a, top + y, left + x]
    return starts, both[0], both[1]
