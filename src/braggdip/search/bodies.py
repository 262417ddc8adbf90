"""From a crystal's shadows to its body: the places that lie in its shadow at nearly every angle."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from braggdip._helpers.algebra import median_in_place
from braggdip._helpers.arrays import SIGMAS_PER_MEDIAN, Array, mask_of, median, ratio
from braggdip._helpers.compiled import kernel
from braggdip.fitting.fit import Fit
from braggdip.model.body import Body, Shadow
from braggdip.model.grain import Grain
from braggdip.model.templates import Templates
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.search import tuning, voxels
from braggdip.search.sight import sight_of
from braggdip.search.tuning import CORE_LEVEL, HULL_LEVEL

_WITHIN_VIEW = np.pad(np.ones((1, 3, 3)), ((1, 1), (0, 0), (0, 0)))
_LARGEST_SPECK = 0.5  # of a hull
# A round body that ends at the detector's edge has this share of the next row's shadow in the last.
_FADING, _CUT_SIGMAS, _VIEWS_PER_FLUKE = 0.75, 2.5, 6


class Seed(NamedTuple):
    """A place to look: a footprint, and a ball in the sample that it covers."""

    footprint: Patches
    centre: Array
    radius: float
    expected: Grain | None = None  # as an earlier scan had it there

    @classmethod
    def of(cls, body: Body) -> "Seed":
        return cls(body.footprint, body.centre, body.radius)


def with_body(reduction: Reduction, fitted: Fit, seed: Seed) -> Grain:
    sampling = reduction.instrument.sampling_through(reduction.places_of(seed.footprint))
    sampling = sampling.with_pulse(fitted.pattern.sampling.pulse)
    weight = fitted.overlay.weight.mean(axis=0)
    templates = Templates(fitted.grain, sampling, weight)
    if not (seed.expected and len(hull := seed.expected.body.hull)):
        return replace(fitted.grain, body=trace_body(reduction, templates, seed))
    # Good enough to take it out, since every crystal is traced when it is revisited. Without a
    # core, it does not keep the search from a new grain in its place.
    support = voxels.widened(seed.footprint.values > 0)
    shadow = templates.measure(reduction, Patches(seed.footprint.corners, support.astype("f4")))
    body = Body(
        shadow.within(support), seed.footprint, hull, hull[:0], seed.centre, seed.radius, templates
    )
    return replace(fitted.grain, body=body)


def trace_body(reduction: Reduction, templates: Templates, seed: Seed) -> Body:
    """Look for the crystal in a ball, and widen the ball until it holds the whole of it."""
    instrument, centre, radius = reduction.instrument, seed.centre, seed.radius
    pitch, sight = instrument.pixels.pitch, sight_of(instrument)
    widest = sight.ball
    # The views that outline it are measured in the whole ball, and the others only in its shadow.
    telling = np.ones(len(reduction.signal), bool)
    if instrument.is_image and not sight.travels:
        telling = np.isin(np.arange(len(telling)), sight.views)
    while True:
        if radius >= 0.7 * widest[1] or not instrument.is_image:
            centre, radius = widest
        window = voxels.aperture(instrument, centre, radius)
        templates.cover(window)
        shadow = templates.measure(reduction, window.masked(telling[:, None, None]))
        quiet = np.zeros_like(shadow.amount)
        quiet[telling], depth = quietened(shadow.amount[telling], usual=sight.usual)
        points, inside = np.zeros((1, 3), int), np.zeros(1, np.float32)
        if instrument.is_image and depth > 0:
            images = Patches(shadow.corners, quiet)
            points, inside = voxels.body_in_ball(instrument, images, centre, radius, 0.15 * depth)
        hull = points[inside > HULL_LEVEL * inside.max(initial=0)]
        found = inside.max(initial=0) > HULL_LEVEL * depth > 0
        if (found and (_farthest(hull, centre / pitch) + 1.2) * pitch < radius) or radius == widest[
            1
        ]:
            break
        if found:
            centre = hull.mean(axis=0) * pitch
        radius = 1.4 * radius + pitch

    def completed(mask: Array) -> Shadow:
        if telling.all():
            return shadow
        return shadow.joined(
            templates.measure(reduction, window.masked(mask & ~telling[:, None, None])), telling
        )

    if not found:
        shadow = completed(np.ones(1, bool))
        quiet, depth = quietened(shadow.amount, usual=sight.usual)
        lit = quiet > 0.3 * depth if instrument.is_image else np.ones(quiet.shape, bool)
        # Pixels picked for showing the dips would show them even in noise, so the seed's stay.
        shadow, nowhere = shadow.within(voxels.widened(lit)), np.zeros((0, 3), int)
        return Body(shadow, seed.footprint, nowhere, nowhere, centre, radius, templates)
    footprint, support = voxels.cast_shadow(instrument, window, hull)
    core = points[inside > CORE_LEVEL * inside.max()]
    shadow = completed(support).within(support)
    return Body(shadow, footprint, hull, core, *ball_around(hull, pitch), templates)


def ball_around(hull: Array, pitch: float) -> tuple[Array, float]:
    middle = (hull.min(0) + hull.max(0)) / 2
    return middle * pitch, (_farthest(hull, middle) + tuning.BODY_MARGIN_PIXELS) * pitch


def _farthest(cells: Array, centre: Array) -> float:
    return math.sqrt(np.vecdot(cells - centre, cells - centre).max())


def is_scattered(hull: Array) -> bool:
    """Whether it lies in many specks, as do the places where the shadows of noise meet."""
    if not len(hull):
        return False
    parts = ndimage.label(mask_of(hull)[0], np.ones((3, 3, 3)))[0]
    return bool(np.bincount(parts[parts > 0]).max() < _LARGEST_SPECK * len(hull))


def rough_paths(amount: Array) -> Array:
    """From shadows [view, row, column], with less noise than `Shadow.thickness` has."""
    # Squared, since dips saturate and so deepen more slowly than the path grows.
    return amount.clip(0).astype(float) ** 2 * voxels.widened(_main_parts(amount))


def shadow_centres(amount: Array, corners: Array, detector: tuple[int, int]) -> Array:
    """[view, 2] middles of shadows [view, row, column]; NaN where one is at the detector's edge."""
    mass, cells = rough_paths(amount), np.indices(amount.shape[1:]) + corners[:, :, None, None]
    centres = ratio(np.einsum("ayx,acyx->ac", mass, cells), mass.sum(axis=(1, 2))[:, None])
    on_edge = ((cells == 0) | (cells == np.reshape(detector, (2, 1, 1)) - 1)).any(axis=1)
    whole = mass.any(axis=(1, 2)) & ~(_main_parts(amount) & on_edge).any(axis=(1, 2))
    return np.where(whole[:, None], centres, np.nan)


def leaves_view(shadow: Shadow, detector: tuple[int, int]) -> bool:
    """Whether the detector's edge cuts the shadow, at more angles than noise would feign.

    A shadow may reach into the last row of pixels and end there. It is then fainter in that row.
    """
    amount, ends = shadow.amount, shadow.corners + shadow.amount.shape[1:]
    if min(amount.shape[1:]) < 2:
        return False
    inside, noise, cut = _main_parts(amount), _noise(amount), np.zeros(len(amount), bool)
    for axis in (0, 1):
        lit, rows = (np.moveaxis(one, axis + 1, 0) for one in (inside, amount))
        sides = (0, 1, shadow.corners[:, axis] == 0), (-1, -2, ends[:, axis] == detector[axis])
        for last, inner, is_edge in sides:
            excess = np.vecdot(rows[last] - _FADING * rows[inner], lit[last])
            cut |= is_edge & (excess > _CUT_SIGMAS * noise * np.sqrt(lit[last].sum(axis=1)))
    return bool(cut.sum() > min(1, len(cut) // _VIEWS_PER_FLUKE))


def _main_parts(amount: Array) -> Array:
    """A mask on shadows. Specks are noise or other crystals, but one may itself be in parts."""
    quiet, depth = quietened(amount)
    parts = ndimage.label((quiet > HULL_LEVEL * depth) & (depth > 0), _WITHIN_VIEW)[0]
    sizes = (np.bincount(parts.ravel()) * (np.arange(parts.max() + 1) > 0))[parts]
    return sizes > 0.2 * sizes.max(axis=(1, 2), keepdims=True)


def median_of_seen(peaks: Array) -> float:
    return median(peaks[peaks != 0]) if peaks.any() else 0.0


def quietened(
    images: Array,
    share: float = tuning.QUIET_SHADOW,
    usual: Callable[[Array], float] = median_of_seen,
) -> tuple[Array, float]:
    """The images, smoothed only as far as their noise asks, and the `usual` one of their peaks."""
    images = np.ascontiguousarray(images, np.float32)
    if min(images.shape[1:]) < 2:
        return images, usual(images.max(axis=(1, 2)))
    noise = _noise(images)
    for blur in (0, 0.6, 1, 1.5, 2.5):
        quiet = voxels.blurred(images, blur) if blur else images
        left = noise / max(1, 3.5 * blur)
        depth = usual(quiet.max(axis=(1, 2))) - 1.5 * left
        if left < share * depth:
            break
    return quiet, depth


@kernel
def _noise(images: Array) -> float:
    """From the steps between neighbours in every third image, wherever it was measured."""
    steps, count = np.empty(images.size), 0
    for a in range(0, len(images), 3):
        for y in range(images.shape[1]):
            for x in range(images.shape[2] - 1):
                steps[count] = abs(images[a, y, x + 1] - images[a, y, x])
                count += steps[count] > 0
    return median_in_place(steps[:count]) * SIGMAS_PER_MEDIAN / math.sqrt(2)
