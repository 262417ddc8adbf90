"""A grain's dips as the reduced signal holds them: to find its projection, and take it out."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel
from braggdip._helpers.threads import map_if_idle
from braggdip.instrument.sampling import Sampling
from braggdip.model.crystal import Crystal
from braggdip.model.projection import Projection
from braggdip.model.rays import Rays
from braggdip.model.render import render
from braggdip.reduction.baseline import Baseline, baselines_of
from braggdip.reduction.imprints import Drawing, Imprint
from braggdip.reduction.reduced import Patches, Reduction

_THINNER = math.exp(-0.5)  # a step that spans the paths through a grain, and not just its mean one
_RIDGE = 0.01  # weak dips keep their shape at any thickness, which leaves `skew` undetermined


class Templates:
    """A crystal's drawn dips: kept for each spectrum if it is perfect, and by ray if it is bent."""

    def __init__(
        self, crystal: Crystal, sampling: Sampling, weight: Array, room: float = 0
    ) -> None:
        """`weight` [bin] is 1 / variance, as it runs along λ in every pixel and at every angle.

        A field's drawings may fill so many bytes of `room`, until it gives that up.
        """
        # A copy, since a grain's body would keep its earlier templates alive.
        self.crystal = Crystal(crystal.reflections, crystal.ub, crystal.shape, crystal.field)
        self.sampling, self.weight = sampling, weight
        self.views = np.zeros(0, int)  # in which its projection has been measured
        self.kept: Drawing | None = None
        self._room, self._by_view = room, dict[int, Drawing]()

    def whole(self, reduction: Reduction) -> Drawing:
        """Draw a perfect crystal in all its `views`, unless that drawing is kept."""
        if self.kept is None:
            drawn = self._drawn(reduction, self.sampling.at(self.views), reduction.flux[self.views])
            self.kept = Drawing.by_view(*drawn, self.views)
        return self.kept

    def for_each(self, reduction: Reduction, views: Array, use: Callable[[Drawing], None]) -> None:
        """Call `use` on drawings that cover those views. A field's may be too large to hold."""
        if (field := self.crystal.field) is None:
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

    def measure(self, reduction: Reduction, window: Patches) -> Projection:
        """Measure the grain's projection within a window, by a matched filter in each pixel."""
        both = np.zeros((2, *window.values.shape), np.float32)
        likeness = np.zeros(len(window.values), np.float32)

        def measure_in(drawing: Drawing) -> None:
            views, ray_of, dips, change = drawing
            weight = self.weight * (reduction.flux[views] > 0)
            first, second, its = _filters_for(dips, change, weight, reduction.baselines.fine)
            if self.crystal.field:  # whose rays must share one likeness
                likeness[views] = its.sum() / max(len(its), 1)
                first += (likeness[views] - its)[:, None] * second
            else:
                likeness[views] = its
            part = Patches(window.corners[views], window.values[views])
            both[:, views] = reduction.filtered(part, Drawing(views, ray_of, first, second))

        if len(wanted := self.cover(window)):
            self.for_each(reduction, wanted, measure_in)
        return Projection(window.corners, both[0], both[1], likeness)

    def _drawn(self, reduction: Reduction, sampling: Sampling, flux: Array) -> tuple[Array, Array]:
        """Draw the dips [ray, bin], and their derivative by the logarithm of the thickness."""
        crystal, shape = self.crystal, self.crystal.shape
        thinner = replace(crystal, shape=replace(shape, thickness=shape.thickness * _THINNER))
        dips, less = map_if_idle(
            lambda one: reduction.baselines.coarse.divided(render(one, sampling).depth, flux),
            [crystal, thinner],
        )
        less -= dips
        less /= np.float32(_THINNER - 1)
        return dips, less


def imprint_of(projection: Projection, drawing: Drawing) -> Imprint:
    views = drawing.views
    amount, skew = projection.amount[views], projection.skew[views]
    return Imprint(
        projection.corners[views],
        amount - projection.likeness[views, None, None] * skew,
        skew,
        drawing,
    )


@kernel
def _filters_for(
    dips: Array, change: Array, weight: Array, baseline: Baseline
) -> tuple[Array, Array, Array]:
    """Give the matched filters [n, bin] for `amount` and `skew`, and the templates' `likeness`."""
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
