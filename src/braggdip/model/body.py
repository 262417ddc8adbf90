"""Where a grain lies in the sample, and its shadow: how much of its dips each pixel shows."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from braggdip._helpers.arrays import Array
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

    def within(self, support: Array) -> "Shadow":
        """Zero outside a mask [spectrum, row, column], and cropped to it."""
        first, end = bounds_of(support)
        shape = (end - first).max(axis=0, initial=1, where=np.any(support, axis=(1, 2))[:, None])
        first = np.minimum(first, support.shape[1:] - shape)
        at = np.arange(len(first)), *first.T
        amount, skew = (
            sliding_window_view(np.where(support, one, np.float32(0)), tuple(shape), (1, 2))[at]
            for one in (self.amount, self.skew)
        )
        return replace(self, corners=self.corners + first, amount=amount, skew=skew)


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

    @property
    def templates(self) -> "Templates":
        """Which measured the shadow, and so take the grain out of the signal."""
        assert self.traced_with, "a grain that was not traced"
        return self.traced_with


_NONE = np.zeros((0, 3), int)  # of anything
NO_BODY = Body(Shadow(_NONE, _NONE, _NONE, _NONE), Patches(_NONE, _NONE), _NONE, _NONE, _NONE, 0.0)


def bounds_of(masks: Array) -> tuple[Array, Array]:
    """[view, 2] the first row and column in each mask, and the ends. An empty one spans all."""
    lines = [np.asarray(masks.any(axis=axis)) for axis in (2, 1)]
    first = np.stack([line.argmax(axis=1) for line in lines], axis=1)
    return first, np.stack([line.shape[1] - line[:, ::-1].argmax(axis=1) for line in lines], axis=1)
