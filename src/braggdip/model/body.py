"""Where a grain lies in the sample, and how it is taken out of the signal and put back."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.threads import map_if_idle
from braggdip.model.occupancy import Occupancy
from braggdip.model.projection import Projection
from braggdip.model.templates import Templates, imprint_of
from braggdip.reduction.imprints import Drawing, add_imprints
from braggdip.reduction.reduced import Patches, Reduction

_IMPRINTS_AT_ONCE = 24  # bounds the memory of drawings that had been forgotten


@dataclass(frozen=True, eq=False)
class Body:
    """A grain's place. `hull` is empty if its projections meet nowhere, or without an image."""

    projection: Projection
    footprint: Patches  # weights that draw the grain's own pattern
    hull: Array  # [n, 3] indices of voxels one pixel wide
    core: Array  # [m, 3] those that are surely inside
    centre: Array  # of a ball that holds the hull
    radius: float
    traced_with: Templates | None = None
    looks_bent: bool = False  # by a quick test of its projection
    occupancy: Occupancy | None = None  # once it has been rebuilt from that projection

    @property
    def templates(self) -> Templates:
        """The templates that measured the projection, and so take the grain out of the signal."""
        assert self.traced_with, "a grain that was not traced"
        return self.traced_with


_NONE = np.zeros((0, 3), int)  # of anything
NO_BODY = Body(
    Projection(_NONE, _NONE, _NONE, _NONE), Patches(_NONE, _NONE), _NONE, _NONE, _NONE, 0.0
)


def exchange(reduction: Reduction, put_back: Sequence[Body], take_out: Sequence[Body]) -> None:
    """Change the signal in place. Putting back undoes taking out exactly, in any order."""
    # In turn, since a grain that replaces another finds its pixels still in the cache.
    pairs = itertools.zip_longest(put_back, take_out)
    signed = [
        (one, sign)
        for pair in pairs
        for one, sign in zip(pair, (1, -1), strict=True)
        if one and len(one.templates.views)
    ]

    def add(body: Body, sign: int, drawing: Drawing) -> None:
        add_imprints(reduction.signal, [(imprint_of(body.projection, drawing), sign)])

    for body, sign in signed:
        if body.templates.crystal.field:
            body.templates.for_each(reduction, body.templates.views, partial(add, body, sign))
    perfect = [(body, sign) for body, sign in signed if not body.templates.crystal.field]
    for first in range(0, len(perfect), _IMPRINTS_AT_ONCE):
        some = perfect[first : first + _IMPRINTS_AT_ONCE]
        map_if_idle(
            lambda one: one.whole(reduction),
            [one.templates for one, _ in some if not one.templates.kept],
        )
        imprints = [
            (imprint_of(body.projection, body.templates.whole(reduction)), sign)
            for body, sign in some
        ]
        add_imprints(reduction.signal, imprints)
