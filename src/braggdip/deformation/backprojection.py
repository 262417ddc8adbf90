"""A rough rotation field, by back-projection.

A ray's spectrum, matched against the crystal's dips under beams that tilt every way, gives a map of
the tilts that occur along it. A node has the rotation whose tilt shows in its rays at every angle.
"""

import math
from dataclasses import replace
from functools import cache, partial

import numpy as np

from braggdip._helpers.arrays import Array, ratio, unit
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip._helpers.threads import map_if_idle
from braggdip.instrument.sampling import Sampling
from braggdip.model.field import LatticeField
from braggdip.model.grain import Grain
from braggdip.model.rays import Rays
from braggdip.model.render import render
from braggdip.model.sight import sight_of, voxels_in_ball
from braggdip.reduction.reduced import Reduction

_STEPS = 10  # of the tilt, to each side
_REACH_WIDTHS, _WIDEST_REACH = 5, np.radians(4)  # the blurred dips show only the middle
_VIEWS = 18  # a rough field needs no more
_FAINT = 0.15  # of a typical ray's best match: a tilt that shows less is not there
_PRESENT = 0.4  # of the clearest nodes' match, from which a node is in the crystal
_DISC = np.hypot(*(np.indices((2 * _STEPS + 1,) * 2) - _STEPS)) < _STEPS + 0.75  # of the tilts
_ROW_OF_TILT = _DISC.cumsum(dtype=np.int32).reshape(_DISC.shape) - 1


def first_field(
    reduction: Reduction, model: Grain, sampling: Sampling, ball: LatticeField
) -> Grain | None:
    """Back-project a first field within a ball, from a grain whose dips are as wide as its bend."""
    step = min(_REACH_WIDTHS * model.shape.blur(sampling.pulse), _WIDEST_REACH) / _STEPS
    narrow = replace(model, shape=replace(model.shape, mosaic=0.7 * step))
    sight = sight_of(reduction.instrument)
    views = sight.views_of(ball.points, _VIEWS)[:, None]
    rays = list(filter(len, map_if_idle(partial(Rays, reduction, ball), list(views))))
    maps = map_if_idle(lambda one: _tilt_maps(one, narrow, sampling, step), rays)
    typical = max(np.median([np.quantile(one.max(axis=1), 0.9) for one in maps]), 1e-6)
    # The last row, for a node that is out of view, says nothing either way.
    logs = np.concatenate(
        [*map_if_idle(lambda one: _log_evidence(one / typical), maps), 0 * maps[0][:1]]
    )
    ray_of = np.full((len(ball.points), len(rays)), -1)
    for n, one in enumerate(rays):
        ray_of[one.crossings.nodes, n] = one.of_part + sum(map(len, rays[:n]))
    seen, against = (one.sum(axis=1) for one in (ray_of >= 0, logs.max(axis=1)[ray_of] < 0))
    lit = (against < 0.2 * seen) & (seen > min(len(rays), _VIEWS) / 2 / (1 + sight.travels))
    if not lit.any():
        return None

    trials, coarse, around = _trials()
    frames = reduction.instrument.poses[[one.views[0] for one in rays], :3, :3]
    beam_tilts = np.rint(np.cross(frames[:, 2, None], trials) @ frames[:, :2].mT).astype(np.int32)
    cells = np.ascontiguousarray(
        _ROW_OF_TILT[beam_tilts[..., 0] + _STEPS, beam_tilts[..., 1] + _STEPS]
    )
    found = map_if_idle(
        lambda some: _best_trials(logs, some, cells, coarse, around), np.array_split(ray_of[lit], 8)
    )
    best, match = (np.concatenate(parts) for parts in zip(*found, strict=True))
    at = tuple(np.argwhere(ball.inside)[lit].T)
    inside, rotations = np.zeros_like(ball.inside), np.zeros_like(ball.rotations)
    inside[at], rotations[at] = match > _PRESENT * np.quantile(match, 0.9), trials[best] * step
    return replace(narrow, field=replace(ball, rotations=rotations).on(inside))


@cache
def _trials() -> tuple[Array, Array, Array]:
    """List rotations [trial, 3] in steps, the rows of every second, and the rows near those."""
    trials = voxels_in_ball(np.zeros(3), _STEPS, 1)
    coarse = np.flatnonzero(~(trials % 2).any(axis=1))
    rows = np.full((2 * _STEPS + 5,) * 3, -1)
    rows[tuple((trials + _STEPS + 2).T)] = np.arange(len(trials))
    around = rows[tuple((trials[coarse, None] + _STEPS + np.argwhere(np.ones((5, 5, 5)))).T)].T
    return trials, coarse, np.ascontiguousarray(np.where(around < 0, coarse[:, None], around))


def _tilt_maps(rays: Rays, model: Grain, sampling: Sampling, step: float) -> Array:
    """Map how much of the dips each ray shows [ray, tilt], under each tilt of the beam."""
    (view,), reduction, beam_tilts = (
        rays.views,
        rays.reduction,
        (np.argwhere(_DISC) - _STEPS) * step,
    )
    beams = unit(sampling.beams[view] + beam_tilts @ reduction.instrument.poses[view, :2, :3])
    depth, flux = render(model, sampling.along(beams)).depth, reduction.flux[view]
    filters = flux * (depth - reduction.baselines.fine.smooth(depth, flux))
    return rays.measured()[0] @ ratio(filters, np.vecdot(filters, depth)[:, None]).T


def _log_evidence(maps: Array) -> Array:
    """Score one view's maps over a typical ray's best match. Zero is neither for nor against."""
    through = maps[maps.max(axis=1) > _PRESENT]
    # A tilt that most rays show would win in every node, so the rare ones count for more.
    usual = (through.sum(axis=0) / max(len(through), 1)).clip(0)
    evidence = maps.clip(_FAINT / 3, 1.2) / np.sqrt(2 * _FAINT * (usual + _FAINT))
    return np.log(evidence, dtype=np.float32)


@kernel
def _best_trials(
    logs: Array, ray_of: Array, cells: Array, coarse: Array, around: Array
) -> tuple[Array, Array]:
    """Give each node's best trial rotation by its rays, and their geometric mean.

    Args:
        logs: [ray, tilt] the logarithms of the maps, of all views.
        ray_of: [node, view] rows of those.
        cells: [view, trial] the tilt that each trial rotation gives.
        coarse, around: As `_trials` gives them.
    """
    best, match = np.empty(len(ray_of), np.int64), np.empty(len(ray_of))
    for node in range(len(ray_of)):
        near, seen = around[_best_of(coarse, logs, ray_of[node], cells)[0]], 0
        row, total = _best_of(near, logs, ray_of[node], cells)
        for ray in ray_of[node]:
            seen += ray >= 0
        best[node], match[node] = near[row], math.exp(total / seen)
    return best, match


@part_of_kernel
def _best_of(trials: Array, logs: Array, rays: Array, cells: Array) -> tuple[int, float]:
    totals, best = np.zeros(len(trials), np.float32), 0
    for view in range(len(cells)):
        row, beam_tilts = logs[rays[view]], cells[view]
        for n in range(len(totals)):
            totals[n] += row[np.uint32(beam_tilts[np.uint32(trials[n])])]
    for n in range(len(totals)):
        best = n if totals[n] > totals[best] else best
    return best, totals[best]
