"""A grain's dips as the reduced signal holds them: to measure its shadow, and to take it out."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel
from braggdip._helpers.threads import map_if_idle
from braggdip.instrument.sampling import Sampling
from braggdip.model.body import NO_BODY, Body, Shadow
from braggdip.model.grain import Grain
from braggdip.model.rays import Rays
from braggdip.model.render import render
from braggdip.reduction.baseline import Baseline, baselines_of
from braggdip.reduction.imprints import Drawing, Imprint, add_imprints
from braggdip.reduction.reduced import Patches, Reduction

_THINNER = math.exp(-0.5)  # a step that spans the paths through a grain, and not just its mean one
_RIDGE = 0.01  # weak dips keep their shape at any thickness, which leaves `skew` undetermined
_IMPRINTS_AT_ONCE = 24  # bounds the memory of drawings that had been forgotten


class Templates:
    """A perfect grain has one for each spectrum, which is kept. A bent one has one for each ray."""

    def __init__(self, grain: Grain, sampling: Sampling, weight: Array, room: float = 0) -> None:
        """`weight` [bin] is 1 / variance, as it runs along λ in every pixel and at every angle.

        A field's drawings may fill so many bytes of `room`, until it gives that up.
        """
        self.grain, self.sampling, self.weight = replace(grain, body=NO_BODY), sampling, weight
        self.views = np.zeros(0, int)  # in which its shadow has been measured
        self.kept: Drawing | None = None
        self._room, self._by_view = room, dict[int, Drawing]()

    def whole(self, reduction: Reduction) -> Drawing:
        """Of a perfect grain, in its `views`."""
        if self.kept is None:
            drawn = self._drawn(reduction, self.sampling.at(self.views), reduction.flux[self.views])
            self.kept = Drawing.by_view(*drawn, self.views)
        return self.kept

    def for_each(self, reduction: Reduction, views: Array, use: Callable[[Drawing], None]) -> None:
        """In drawings that cover those views. A field's may be too large to hold all at once."""
        if (field := self.grain.field) is None:
            return use(self.whole(reduction))

        def use_one(view: int) -> None:
            if not (drawing := self._by_view.get(view)):
                rays = Rays(reduction, field, np.array([view]))
                drawn = self._drawn(reduction, rays.sampling(self.sampling), reduction.flux[[view]])
                drawing = Drawing(rays.views, rays.of_pixel, *drawn)
            if 2 * drawing.first.nbytes * len(self.views) < self._room:
                self._by_view[view] = drawing
            use(drawing)

        map_if_idle(use_one, views.tolist())
        return None

    def give_up_room(self) -> None:
        self._room, self._by_view = 0, {}

    def cover(self, window: Patches) -> Array:
        """Add the views that a window wants, and give those."""
        wanted = window.lit_views()
        if len(views := np.union1d(self.views, wanted)) > len(self.views):
            self.views, self.kept = views, None
        return wanted

    def measure(self, reduction: Reduction, window: Patches) -> Shadow:
        """The grain's shadow within a window."""
        both = np.zeros((2, *window.values.shape), np.float32)
        likeness = np.zeros(len(window.values), np.float32)

        def measure_in(drawing: Drawing) -> None:
            views, ray_of, dips, change = drawing
            weight = self.weight * (reduction.flux[views] > 0)
            first, second, its = _filters_for(dips, change, weight, reduction.baselines.fine)
            if self.grain.field:  # whose rays must share one likeness
                likeness[views] = its.sum() / max(len(its), 1)
                first += (likeness[views] - its)[:, None] * second
            else:
                likeness[views] = its
            part = Patches(window.corners[views], window.values[views])
            both[:, views] = reduction.filtered(part, Drawing(views, ray_of, first, second))

        if len(wanted := self.cover(window)):
            self.for_each(reduction, wanted, measure_in)
        return Shadow(window.corners, both[0], both[1], likeness)

    def _drawn(self, reduction: Reduction, sampling: Sampling, flux: Array) -> tuple[Array, Array]:
        """[ray, bin] the dips, and their change with the thickness, relative to that."""
        grain, shape = self.grain, self.grain.shape
        thinner = replace(grain, shape=replace(shape, thickness=shape.thickness * _THINNER))
        dips, less = map_if_idle(
            lambda one: reduction.baselines.coarse.divided(render(one, sampling).depth, flux),
            [grain, thinner],
        )
        less -= dips
        less /= np.float32(_THINNER - 1)
        return dips, less


def imprint_of(shadow: Shadow, drawing: Drawing) -> Imprint:
    views = drawing.views
    amount, skew = shadow.amount[views], shadow.skew[views]
    return Imprint(
        shadow.corners[views], amount - shadow.likeness[views, None, None] * skew, skew, drawing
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
        add_imprints(reduction.signal, [(imprint_of(body.shadow, drawing), sign)])

    for body, sign in signed:
        if body.templates.grain.field:
            body.templates.for_each(reduction, body.templates.views, partial(add, body, sign))
    perfect = [(body, sign) for body, sign in signed if not body.templates.grain.field]
    for first in range(0, len(perfect), _IMPRINTS_AT_ONCE):
        some = perfect[first : first + _IMPRINTS_AT_ONCE]
        map_if_idle(
            lambda one: one.whole(reduction),
            [one.templates for one, _ in some if not one.templates.kept],
        )
        imprints = [
            (imprint_of(body.shadow, body.templates.whole(reduction)), sign) for body, sign in some
        ]
        add_imprints(reduction.signal, imprints)


@kernel
def _filters_for(
    dips: Array, change: Array, weight: Array, baseline: Baseline
) -> tuple[Array, Array, Array]:
    """For templates [n, bin], the filters that give `amount` and `skew`, and their `likeness`."""
    first, second = baselines_of(dips, weight, baseline), baselines_of(change, weight, baseline)
    likeness, zero = np.zeros(len(dips), np.float32), np.float32(0)
    for a in range(len(dips)):
        one, other, weights, norm, shared = first[a], second[a], weight[a % len(weight)], zero, zero
        for b in range(len(one)):
            one[b] = weights[b] * (dips[a, b] - one[b])
            other[b] = weights[b] * (change[a, b] - other[b])
            norm, shared = norm + one[b] * dips[a, b], shared + one[b] * change[a, b]
        like, other_norm, leak = shared / norm if norm > 0 else zero, zero, zero
        for b in range(len(one)):
            other[b] -= like * one[b]
            other_norm += other[b] * (change[a, b] - like * dips[a, b])
            leak += other[b] * dips[a, b]
        other_norm += np.float32(_RIDGE) * norm
        for b in range(len(one)):
            one[b] = one[b] / norm if norm > 0 else zero
            other[b] = (other[b] - leak * one[b]) / other_norm if other_norm > 0 else zero
        likeness[a] = like
    return first, second, likeness
