"""Fit a rotation field, and the shape of the dips at one place, to every ray's spectrum.

A field has too many values for normal equations, so its nodes follow their pulls.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, ratio, scattered_order, spread_indices
from braggdip._helpers.threads import map_if_idle
from braggdip.fitting.dips.comparison import fit_coverage
from braggdip.fitting.dips.profiles import Free
from braggdip.fitting.fit import fit
from braggdip.instrument.sampling import Sampling
from braggdip.model.grain import Grain
from braggdip.model.rays import Rays
from braggdip.model.render import pulls_on, render
from braggdip.reduction.reduced import Reduction

_PASSES = 2  # a third changes the turns by less than their errors
_MOST_VIEWS, _VIEWS_PER_STEP = 36, 6  # more cost time, and fewer to a step leave turns unseen
_SHAPE_RAYS = 240  # show the shape of the dips as well as all do
_OVERSTEP = 1.5  # the curvature is an upper bound
_RIDGE = 0.02  # of a node's curvature, since a step's few views may leave one turn open
_POOLING = 0.7  # nodes over which the pulls are shared, since one alone is mostly noise
# After each pass a node goes this far toward its neighbours, but for those many dip widths away.
_SMOOTHING, _EDGE_WIDTHS = 0.5, 1.5
_HIDDEN = 0.8  # a node's error over its distance from them, as measured on simulated dendrites


def fit_field(
    reduction: Reduction, grain: Grain, sampling: Sampling, free: Free
) -> tuple[Grain, Sampling]:
    """With its turns and what else is `free`, from a field that is nearly right."""
    assert grain.field
    views = spread_indices(len(sampling.beams), _MOST_VIEWS)
    views = views[scattered_order(len(views))]
    rays = list(filter(len, (Rays(reduction, grain.field, view) for view in views[:, None])))
    some = np.concatenate([one.views for one in rays[:_VIEWS_PER_STEP]])
    sample = Rays(reduction, grain.field, some, _SHAPE_RAYS).pattern(sampling)
    for _ in range(_PASSES):
        fitted = fit(sample.with_pulse(sampling.pulse), grain, free, rounds=1)
        sampling = sampling.with_pulse(fitted.pattern.sampling.pulse)
        grain = _pass_over(rays, fitted.grain, sampling)
    return grain, sampling


def _pass_over(rays: Sequence[Rays], grain: Grain, sampling: Sampling) -> Grain:
    """With a step after every few views."""
    assert grain.field
    field, inside, blur = grain.field, grain.field.inside, grain.shape.blur(sampling.pulse)
    turns, steps = field.turns.copy(), []
    moving = replace(grain, field=replace(field, turns=turns))
    for batch in np.array_split(np.arange(len(rays)), max(len(rays) // _VIEWS_PER_STEP, 1)):
        pulls = map_if_idle(lambda n: _pulls(rays[n], moving, sampling), batch.tolist())
        pooled, summed = np.zeros((*inside.shape, 4, 3)), np.zeros((len(field.points), 4, 3))
        for n, its in zip(batch, pulls, strict=True):
            summed[rays[n].crossings.nodes] += its
        pooled[inside] = summed
        pooled = ndimage.gaussian_filter(pooled, _POOLING, axes=(0, 1, 2))[inside]
        curvature, pull = pooled[:, :3], pooled[:, 3, :, None]
        least = _RIDGE * np.linalg.trace(curvature) + 1e-9
        step = np.linalg.solve(curvature + least[:, None, None] * np.eye(3), pull)
        steps.append((_OVERSTEP * step[..., 0]).clip(-blur, blur))
        turns[inside] += steps[-1]
    smooth, variance = _neighbourhood(turns, field.filling, _EDGE_WIDTHS * blur)
    # The steps show the noise, and the neighbours what a node's own size hides.
    variance *= _HIDDEN**2
    variance[inside] += 2 * np.mean(np.square(steps), axis=0).sum(axis=-1)
    turns += _SMOOTHING * (smooth - turns)
    return replace(grain, field=replace(field, turns=turns, errors=np.sqrt(variance)))


def _pulls(rays: Rays, grain: Grain, sampling: Sampling) -> Array:
    pattern = rays.pattern(sampling)
    dips = render(grain, pattern.sampling)
    coverage = fit_coverage(pattern, dips.depth)
    weighted = pattern.weight * coverage.scale
    return pulls_on(
        grain, pattern.sampling, dips, weighted * coverage.residual, weighted * coverage.scale
    )


def _neighbourhood(turns: Array, filling: Array, edge: float) -> tuple[Array, Array]:
    """Each node's turn as its neighbours within `edge` have it, and their mean square distance."""
    others, weights = (
        np.array([np.roll(values, shift, axis) for axis in range(3) for shift in (-1, 1)])
        for values in (turns, filling)
    )
    squares = ((others - turns) ** 2).sum(axis=-1)
    near = weights / (1 + squares / edge**2)
    change = ratio((near[..., None] * (others - turns)).sum(axis=0), near.sum(axis=0)[..., None])
    return turns + change, ratio((weights * squares).sum(axis=0), weights.sum(axis=0))
