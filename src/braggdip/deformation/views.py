"""The rays that a field is fitted to, and what its dips leave unexplained on them."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, scattered_order
from braggdip._helpers.threads import map_if_idle
from braggdip.instrument.sampling import Sampling
from braggdip.model.body import Body
from braggdip.model.field import LatticeField
from braggdip.model.grain import Grain
from braggdip.model.rays import Rays
from braggdip.model.render import Rendering, render
from braggdip.model.sight import sight_of
from braggdip.reduction.reduced import Reduction
from braggdip.refine.comparison import fit_coverage
from braggdip.refine.fit import fit
from braggdip.refine.profiles import Free
from braggdip.refine.rebuilding import with_occupancy

_MOST_VIEWS = 36  # more cost time, and change a field by less than its errors
_FAINT = 0.02  # the least filling, so that the rays at a projection's edge still cross the field
_SHAPE_VIEWS, _SHAPE_RAYS = 6, 240  # show the shape of the dips as well as all do


class FieldViews:
    """One `Rays` for each view, so ordered that any first few are well spread."""

    def __init__(
        self, reduction: Reduction, field: LatticeField, sampling: Sampling, free: Free
    ) -> None:
        """`free` is what `with_shape` may change. A new pulse is kept in `sampling`."""
        self.sampling, self._free = sampling, free
        self.rays = _rays_through(reduction, field)
        some = np.concatenate([one.views for one in self.rays[:_SHAPE_VIEWS]])
        self._sample = Rays(reduction, field, some, _SHAPE_RAYS).pattern(sampling)

    def with_shape(self, grain: Grain) -> Grain:
        """Take one step toward the shape of a grain's dips at one place."""
        fitted = fit(self._sample.with_pulse(self.sampling.pulse), grain, self._free, rounds=1)
        self.sampling = self.sampling.with_pulse(fitted.pattern.sampling.pulse)
        return fitted.grain

    def misfit(self, rays: Rays, grain: Grain) -> tuple[Grain, Sampling, Rendering, Array, Array]:
        """Give the arguments of `rotation_gradients`."""
        pattern = rays.pattern(self.sampling)
        dips = render(grain, pattern.sampling)
        *_, scale, residual = fit_coverage(pattern, dips.depth)
        # In place, since these arrays are too large for the cache.
        weighted = np.multiply(pattern.weight, scale, out=pattern.weight)
        residual *= weighted
        scale *= weighted
        return grain, pattern.sampling, dips, residual, scale


def field_on(body: Body, reduction: Reduction, pixels: float) -> LatticeField:
    """Make an empty field on a hull and a rim around it, with nodes so many pixels apart."""
    cells = np.rint(body.hull / pixels).astype(int)
    field = LatticeField.of_cells(cells, pixels * reduction.instrument.pixels.pitch)
    return field.on(field.inside)


def as_rebuilt(field: LatticeField, grain: Grain, reduction: Reduction) -> LatticeField:
    """Fill a field as the grain's paths say. Its hull is too large, which would steepen a slope."""
    if not (body := with_occupancy(grain, reduction.instrument).body.occupancy):
        return field
    places = field.points / reduction.instrument.pixels.pitch - body.corner
    filling = np.zeros(field.filling.shape)
    filling[field.inside] = ndimage.map_coordinates(body.values, places.T, order=1).clip(_FAINT, 1)
    return replace(field, filling=filling)


def _rays_through(reduction: Reduction, field: LatticeField) -> list[Rays]:
    views = sight_of(reduction.instrument).views_of(field.points, _MOST_VIEWS)
    views = views[scattered_order(len(views)), None]
    return list(filter(len, map_if_idle(partial(Rays, reduction, field), list(views))))
