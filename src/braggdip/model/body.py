"""Where a grain lies in the sample, and its shadow: how much of its dips each pixel shows."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel
from braggdip.model.occupancy import Occupancy
from braggdip.reduction.reduced import Patches

if TYPE_CHECKING:
    from braggdip.model.templates import Templates


@dataclass(frozen=True, eq=False)
class Shadow:
    """In a pixel the dips are `amount` × a template, plus `skew` × its change with thickness."""

    corners: Array  # [spectrum, 2]
    amount: Array  # [spectrum, row, column]
    skew: Array  # [spectrum, row, column]
    likeness: Array  # [spectrum] how much of the template its change with thickness holds

    @property
    def thickness(self) -> Array:
        """Proportional to the path through the crystal, as the weakest dips measure it."""
        return self.amount + self.skew * (1 - self.likeness[:, None, None])

    def joined(self, other: "Shadow", ours: Array) -> "Shadow":
        """With another in the same windows, for all but `ours` [spectrum]."""
        likeness = np.where(ours, self.likeness, other.likeness)
        return Shadow(self.corners, self.amount + other.amount, self.skew + other.skew, likeness)

    def within(self, support: Array) -> "Shadow":
        """Zero outside a mask [spectrum, row, column], and cropped to it."""
        corners, amount, skew = _cropped(self.corners, self.amount, self.skew, support)
        return replace(self, corners=corners, amount=amount, skew=skew)


@dataclass(frozen=True, eq=False)
class Body:
    """`hull` is empty where the shadows do not meet in any place, or the detector is no image."""

    shadow: Shadow
    footprint: Patches  # weights that draw the grain's own pattern
    hull: Array  # [n, 3] indices of voxels one pixel wide
    core: Array  # [m, 3] those that are surely inside
    centre: Array  # of a ball that holds the hull
    radius: float
    traced_with: "Templates | None" = None
    looks_bent: bool = False  # by a quick test of its shadow
    occupancy: Occupancy | None = None  # once it has been rebuilt from that shadow

    @property
    def templates(self) -> "Templates":
        """Which measured the shadow, and so take the grain out of the signal."""
        assert self.traced_with, "a grain that was not traced"
        return self.traced_with


_NONE = np.zeros((0, 3), int)  # of anything
NO_BODY = Body(Shadow(_NONE, _NONE, _NONE, _NONE), Patches(_NONE, _NONE), _NONE, _NONE, _NONE, 0.0)


@kernel
def _cropped(
    corners: Array, amount: Array, skew: Array, support: Array
) -> tuple[Array, Array, Array]:
    """`Shadow.within`."""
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
