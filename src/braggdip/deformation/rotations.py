"""Fit a rotation at each node of a field to every ray's spectrum.

Those are too many values for normal equations, so the nodes follow their gradients.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.threads import map_if_idle
from braggdip.deformation.views import FieldViews
from braggdip.model.grain import Grain
from braggdip.model.rays import Rays
from braggdip.model.render import rotation_gradients

_PASSES, _MOST_PASSES = 2, 10  # the first are enough for a smooth bend
_SETTLED = 0.005  # of the spread, by which noise alone may add to it in a pass
_VIEWS_PER_STEP = 6  # fewer leave rotations unseen
_OVERSTEP = 1.5  # the curvature is an upper bound
_RIDGE = 0.02  # of a node's curvature, since a step's few views may leave one of them open
_POOLING, _FINE_POOLING = (
    0.7,
    0.3,
)  # nodes that share their gradients, since one alone is mostly noise
# After each pass a node goes this far toward its neighbours, but for those many dip widths away.
_SMOOTHING, _EDGE_WIDTHS = 0.5, 1.5
_HIDDEN = 0.8  # a node's error over its distance from them, as measured on simulated dendrites


def fit_rotations(views: FieldViews, grain: Grain, is_last: bool) -> Grain:
    """Fit a field's rotations and the shape of its dips, from a field that is nearly right.

    Until it `is_last`, one pass does. A rough field starts blurred, and spreads as it sharpens, so
    finer passes follow for as long as it does.
    """
    if not is_last:
        return _pass_over(views, views.with_shape(grain), _POOLING)
    for n in range(_MOST_PASSES):
        assert grain.field
        before = grain.field.spread
        grain = _pass_over(
            views, views.with_shape(grain), _FINE_POOLING if n >= _PASSES else _POOLING
        )
        assert grain.field
        if n >= _PASSES - 1 and grain.field.spread < (1 + _SETTLED) * before:
            break
    return grain


def _pass_over(views: FieldViews, grain: Grain, pooling: float) -> Grain:
    """Pass over all views, with a step after every few."""
    assert grain.field
    field, inside, blur = grain.field, grain.field.inside, grain.shape.blur(views.sampling.pulse)
    rays, rotations, steps = views.rays, field.rotations.copy(), []
    for batch in np.array_split(np.arange(len(rays)), max(len(rays) // _VIEWS_PER_STEP, 1)):
        moved = replace(grain, field=replace(field, rotations=rotations))
        gradients = map_if_idle(partial(_gradients, views, moved), [rays[n] for n in batch])
        pooled = np.zeros((*inside.shape, 4, 3))
        pooled[inside] = sum(gradients)
        pooled = ndimage.gaussian_filter(pooled, pooling, axes=(0, 1, 2))[inside]
        curvature, gradient = pooled[:, :3], pooled[:, 3, :, None]
        least = _RIDGE * np.linalg.trace(curvature) + 1e-9
        step = np.linalg.solve(curvature + least[:, None, None] * np.eye(3), gradient)
        steps.append((_OVERSTEP * step[..., 0]).clip(-blur, blur))
        rotations[inside] += steps[-1]
    smooth, variance = _neighbourhood(rotations, field.filling, _EDGE_WIDTHS * blur)
    # The steps show the noise, and the neighbours what a node's own size hides.
    variance *= _HIDDEN**2
    variance[inside] += 2 * np.mean(np.square(steps), axis=0).sum(axis=-1)
    rotations += _SMOOTHING * (smooth - rotations)
    return replace(grain, field=replace(field, rotations=rotations, errors=np.sqrt(variance)))


def _gradients(views: FieldViews, grain: Grain, rays: Rays) -> Array:
    """Sum the rays' curvatures and gradients [node, 4, 3] on the nodes."""
    assert grain.field
    gradients = np.zeros((len(grain.field.points), 4, 3))
    gradients[rays.crossings.nodes] = rotation_gradients(*views.misfit(rays, grain))
    return gradients


def _neighbourhood(rotations: Array, filling: Array, edge: float) -> tuple[Array, Array]:
    """Give each node's rotation by its neighbours within `edge`, and their mean square distance."""
    others, weights = (
        np.array([np.roll(values, shift, axis) for axis in range(3) for shift in (-1, 1)])
        for values in (rotations, filling)
    )
    squares = ((others - rotations) ** 2).sum(axis=-1)
    near = weights / (1 + squares / edge**2)
    change = ratio(
        (near[..., None] * (others - rotations)).sum(axis=0), near.sum(axis=0)[..., None]
    )
    return rotations + change, ratio((weights * squares).sum(axis=0), weights.sum(axis=0))
