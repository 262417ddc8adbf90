"""Fit a rotation field, and the shape of the dips at one place, to every ray's spectrum."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, ratio, scattered_order, spread_indices
from braggdip._helpers.threads import map_in_threads
from braggdip.instrument.sampling import Sampling
from braggdip.model.dips import DipShape
from braggdip.model.grain import Grain
from braggdip.model.rays import Rays
from braggdip.model.render import pulls_on, render
from braggdip.reduction.baseline import divide_by_baseline
from braggdip.reduction.reduced import Reduction

_MOST_VIEWS, _VIEWS_PER_STEP = 36, 6
_SHAPE_VIEWS, _SHAPE_RAYS, _NUDGE = 6, 40, 0.1
_OVERSTEP = 1.5  # the curvature is an upper bound
_POOLING = 0.7  # nodes over which the pulls are shared, since one alone is mostly noise
# After each pass a node goes this far toward its neighbours, but for those many dip widths away.
_SMOOTHING, _EDGE_WIDTHS = 0.5, 1.5
_HIDDEN = 0.8  # a node's error over its distance from them, as measured on simulated dendrites


class FieldFit:
    def __init__(
        self, reduction: Reduction, model: Grain, sampling: Sampling, threads: int | None
    ) -> None:
        assert model.field
        self.reduction, self.threads = reduction, threads
        self.model, self.sampling, self.field = model, sampling, model.field
        views = spread_indices(len(sampling.beams), _MOST_VIEWS)
        rays = (
            Rays(reduction, self.field, view) for view in views[scattered_order(len(views)), None]
        )
        self._rays = list(filter(len, rays))

    def improve_turns(self) -> None:
        """One pass over the angles, with a step after every few."""
        field, inside = self.field, self.field.inside
        blur = self.model.shape.blur(self.sampling.pulse)
        turns, steps = field.turns.copy(), []
        batches = max(len(self._rays) // _VIEWS_PER_STEP, 1)
        for batch in np.array_split(np.arange(len(self._rays)), batches):
            forces = map_in_threads(
                lambda n: self._forces(self._rays[n], turns), batch, self.threads
            )
            pooled = np.zeros((*inside.shape, 12))
            pooled[inside] = np.sum(forces, axis=0)
            pooled = ndimage.gaussian_filter(pooled, _POOLING, axes=(0, 1, 2))[inside]
            pull, curvature = pooled[:, 9:], pooled[:, :9].reshape(-1, 3, 3)
            least = 0.02 * np.trace(curvature, axis1=1, axis2=2) + 1e-9
            step = np.linalg.solve(curvature + least[:, None, None] * np.eye(3), pull[..., None])
            steps.append((_OVERSTEP * step[..., 0]).clip(-blur, blur))
            turns[inside] += steps[-1]
        smooth, variance = _neighbourhood(turns, field.filling, _EDGE_WIDTHS * blur)
        # The steps show the noise, and the neighbours what a node's own size hides.
        variance *= _HIDDEN**2
        variance[inside] += 2 * np.mean(np.square(steps), axis=0).sum(axis=-1)
        turns += _SMOOTHING * (smooth - turns)
        self.field = replace(field, turns=turns, errors=np.sqrt(variance))

    def improve_shape(self, pulse_too: bool) -> None:
        """One Gauss–Newton step on a sample of the rays, by the logarithms of the sizes."""
        shape, pulse = self.model.shape, self.sampling.pulse
        sizes = np.array(
            [shape.thickness, shape.mosaic, shape.ceiling, pulse.resolution, pulse.tail]
        )
        views = np.concatenate([one.views for one in self._rays[:_SHAPE_VIEWS]])
        some = Rays(self.reduction, self.field, views, _SHAPE_RAYS * len(views))

        def changed(logs: Array) -> tuple[Grain, Sampling]:
            thickness, mosaic, ceiling, resolution, tail = (sizes * np.exp(logs)).tolist()
            model = replace(self.model, shape=DipShape(thickness, mosaic, min(ceiling, 1)))
            other = replace(pulse, resolution=resolution, tail=tail)
            return model, replace(self.sampling, pulse=other)

        nudges = -_NUDGE * np.eye(len(sizes))[: len(sizes) if pulse_too else 2]
        here, *nudged = map_in_threads(
            lambda logs: self._misfit(some, *changed(logs)), [0 * sizes, *nudges], self.threads
        )
        jacobian = (here - np.array(nudged)) / _NUDGE
        damping = 2e-3 * (here @ here) * np.eye(len(jacobian))
        step = np.zeros(len(sizes))
        step[: len(jacobian)] = -np.linalg.solve(jacobian @ jacobian.T + damping, jacobian @ here)
        self.model, self.sampling = changed(step / max(1, np.abs(step).max() / 0.7))

    def _misfit(self, rays: Rays, model: Grain, sampling: Sampling) -> Array:
        dips = render(replace(model, field=self.field), rays.sampling(sampling))
        residual, weight, _ = _compared(rays, dips.depth)
        return (residual * np.sqrt(weight)).ravel().astype(float)

    def _forces(self, rays: Rays, turns: Array) -> Array:
        """[node, 12] the curvature that holds each node's turn, and the pull on it."""
        grain, sampling = (
            replace(self.model, field=replace(self.field, turns=turns)),
            rays.sampling(self.sampling),
        )
        dips = render(grain, sampling)
        residual, weight, gain = _compared(rays, dips.depth)
        pulls = pulls_on(grain, sampling, dips, weight * gain * residual, weight * gain**2)
        forces = np.zeros((len(self.field.points), 12))
        forces[rays.crossings.nodes] = pulls.reshape(-1, 12)
        return forces


def _compared(rays: Rays, depth: Array) -> tuple[Array, Array, Array]:
    """[ray, bin] what a depth leaves, its weight, and the signal's change with the depth."""
    (measured, counts), signal, gain = rays.measured(), depth.copy(), np.ones_like(depth)
    divide_by_baseline(signal, rays.flux, rays.reduction.baselines.coarse, gain)
    weighted = signal * rays.flux
    amount = ratio(np.vecdot(weighted, measured), np.vecdot(weighted, signal)).clip(0)[:, None]
    return measured - amount * signal, counts[:, None] * rays.flux, amount * gain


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
