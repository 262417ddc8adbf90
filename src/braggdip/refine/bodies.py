"""Back-project a crystal's body: the places that lie behind its dips at nearly every angle."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from braggdip._helpers.algebra import median_in_place
from braggdip._helpers.arrays import SIGMAS_PER_MEDIAN, Array, median, ratio
from braggdip._helpers.compiled import kernel
from braggdip.instrument.instrument import Instrument
from braggdip.model import voxels
from braggdip.model.body import Body
from braggdip.model.grain import Grain
from braggdip.model.projection import Projection
from braggdip.model.projector import local_matrices
from braggdip.model.sight import PARTS, sight_of
from braggdip.model.templates import Templates
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.refine.fit import Fit

# Shares of the deepest projection. A twin shares a third of the dips, and must stay outside.
_HULL_LEVEL, _CORE_LEVEL = 0.42, 0.7
_QUIET_PROJECTION = 0.2  # noise over the projection's depth, down to which its images are smoothed
_BODY_MARGIN_PIXELS = 2.5  # around a hull, for the blur of its projection's edge
_WITHIN_VIEW = np.pad(np.ones((1, 3, 3)), ((1, 1), (0, 0), (0, 0)))
# A round body that ends at the detector's edge shows this share of the next row in the last.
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
    projection = templates.measure(reduction, Patches(seed.footprint.corners, support.astype("f4")))
    body = Body(
        projection.within(support),
        seed.footprint,
        hull,
        hull[:0],
        seed.centre,
        seed.radius,
        templates,
    )
    return replace(fitted.grain, body=body)


def trace_body(reduction: Reduction, templates: Templates, seed: Seed) -> Body:
    """Look for the crystal in a ball, and widen the ball until it holds the whole of it."""
    instrument, centre, radius = reduction.instrument, seed.centre, seed.radius
    pitch, sight = instrument.pixels.pitch, sight_of(instrument)
    widest = sight.ball
    # The views that outline it are measured in the whole ball, the others only behind it.
    telling = np.ones(len(reduction.signal), bool)
    if instrument.is_image and not sight.travels:
        telling = np.isin(np.arange(len(telling)), sight.views)
    while True:
        if radius >= 0.7 * widest[1] or not instrument.is_image:
            centre, radius = widest
        window = voxels.aperture(instrument, centre, radius)
        templates.cover(window)
        projection = templates.measure(reduction, window.masked(telling[:, None, None]))
        quiet = np.zeros_like(projection.amount)
        quiet[telling], depth = quietened(projection.amount[telling], usual=sight.usual)
        points, inside = np.zeros((1, 3), int), np.zeros(1, np.float32)
        if instrument.is_image and depth > 0:
            images = Patches(projection.corners, quiet)
            points, inside = voxels.body_in_ball(instrument, images, centre, radius, 0.15 * depth)
        hull = points[inside > _HULL_LEVEL * inside.max(initial=0)]
        deepest = inside.max(initial=0)
        if 0 < deepest <= _HULL_LEVEL * depth:  # a grain of one pixel may lie between the voxels
            between = (points[inside.argmax()] + PARTS / 2) * pitch
            deepest = voxels.always_behind(instrument, images, between, 0.15 * depth).max()
        found = deepest > _HULL_LEVEL * depth > 0
        if (found and (_farthest(hull, centre / pitch) + 1.2) * pitch < radius) or radius == widest[
            1
        ]:
            break
        if found:
            centre = hull.mean(axis=0) * pitch
        radius = 1.4 * radius + pitch

    def completed(mask: Array) -> Projection:
        if telling.all():
            return projection
        return projection.joined(
            templates.measure(reduction, window.masked(mask & ~telling[:, None, None])), telling
        )

    if not found:
        projection = completed(np.ones(1, bool))
        quiet, depth = quietened(projection.amount, usual=sight.usual)
        lit = quiet > 0.3 * depth if instrument.is_image else np.ones(quiet.shape, bool)
        # Pixels picked for showing the dips would show them even in noise, so the seed's stay.
        projection, nowhere = projection.within(voxels.widened(lit)), np.zeros((0, 3), int)
        return Body(projection, seed.footprint, nowhere, nowhere, centre, radius, templates)
    footprint, support = voxels.footprint_of(instrument, window, hull)
    core = points[inside > _CORE_LEVEL * inside.max()]
    projection = completed(support).within(support)
    return Body(projection, footprint, hull, core, *ball_around(hull, pitch), templates)


def ball_around(hull: Array, pitch: float) -> tuple[Array, float]:
    middle = (hull.min(0) + hull.max(0)) / 2
    return middle * pitch, (_farthest(hull, middle) + _BODY_MARGIN_PIXELS) * pitch


def _farthest(cells: Array, centre: Array) -> float:
    return math.sqrt(np.vecdot(cells - centre, cells - centre).max())


def plain_aperture(body: Body, instrument: Instrument) -> Patches:
    """Project the ellipsoid that has a hull's moments. Without a hull, give the seed's footprint.

    Even noise has pixels that show a crystal's dips, and a hull is made of those. Nine moments
    cannot follow them.
    """
    if not len(body.hull):
        return body.footprint
    pitch, centre = instrument.pixels.pitch, body.hull.mean(axis=0)
    offsets = body.hull - centre
    form = 5 * (offsets.T @ offsets / len(offsets) + np.eye(3) / 12)  # of its squared semi-axes
    reach = math.sqrt(np.linalg.eigvalsh(form)[-1]) + 0.5
    window = voxels.aperture(instrument, centre * pitch, reach * pitch)
    matrices = local_matrices(instrument, window.corners)
    linear = matrices[:, :, :3] * pitch
    middles = linear @ centre + matrices[:, :, 3]
    cells = np.indices(window.values.shape[1:]).reshape(2, -1) - middles[:, :, None]
    outlines = np.linalg.inv(linear @ form @ linear.mT + np.eye(2) / 2)  # blurred by a pixel
    chords = np.sqrt((1 - (cells * (outlines @ cells)).sum(axis=1)).clip(0))
    return Patches(window.corners, chords.reshape(window.values.shape).astype(np.float32))


def rough_paths(amount: Array) -> Array:
    """Estimate paths from images [view, row, column], less noisily than `Projection.thickness`."""
    # Squared, since dips saturate and so deepen more slowly than the path grows.
    return amount.clip(0).astype(float) ** 2 * voxels.widened(_main_parts(amount))


def projection_centres(amount: Array, corners: Array, detector: tuple[int, int]) -> Array:
    """Give the middles [view, 2] of projections, or NaN where one is at the detector's edge."""
    mass, cells = rough_paths(amount), np.indices(amount.shape[1:]) + corners[:, :, None, None]
    centres = ratio(np.einsum("ayx,acyx->ac", mass, cells), mass.sum(axis=(1, 2))[:, None])
    on_edge = ((cells == 0) | (cells == np.reshape(detector, (2, 1, 1)) - 1)).any(axis=1)
    whole = mass.any(axis=(1, 2)) & ~(_main_parts(amount) & on_edge).any(axis=(1, 2))
    return np.where(whole[:, None], centres, np.nan)


def leaves_view(projection: Projection, detector: tuple[int, int]) -> bool:
    """Say whether the detector's edge cuts a projection, at more angles than noise would feign.

    A projection may reach into the last row of pixels and end there. It is fainter in that row.
    """
    amount, ends = projection.amount, projection.corners + projection.amount.shape[1:]
    if min(amount.shape[1:]) < 2:
        return False
    inside, noise, cut = _main_parts(amount), _noise(amount), np.zeros(len(amount), bool)
    for axis in (0, 1):
        lit, rows = (np.moveaxis(one, axis + 1, 0) for one in (inside, amount))
        sides = (0, 1, projection.corners[:, axis] == 0), (-1, -2, ends[:, axis] == detector[axis])
        for last, inner, is_edge in sides:
            excess = np.vecdot(rows[last] - _FADING * rows[inner], lit[last])
            cut |= is_edge & (excess > _CUT_SIGMAS * noise * np.sqrt(lit[last].sum(axis=1)))
    return bool(cut.sum() > min(1, len(cut) // _VIEWS_PER_FLUKE))


def _main_parts(amount: Array) -> Array:
    """Mask projections without their specks, which are noise or other crystals."""
    quiet, depth = quietened(amount)
    parts = ndimage.label((quiet > _HULL_LEVEL * depth) & (depth > 0), _WITHIN_VIEW)[0]
    sizes = (np.bincount(parts.ravel()) * (np.arange(parts.max() + 1) > 0))[parts]
    return sizes > 0.2 * sizes.max(axis=(1, 2), keepdims=True)


def median_of_seen(peaks: Array) -> float:
    return median(peaks[peaks != 0]) if peaks.any() else 0.0


def quietened(
    images: Array,
    share: float = _QUIET_PROJECTION,
    usual: Callable[[Array], float] = median_of_seen,
) -> tuple[Array, float]:
    """Smooth images only as far as their noise asks, and give the `usual` one of their peaks."""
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
    """Estimate the noise from the steps between neighbours in every third image."""
    steps, count = np.empty(images.size), 0
    for a in range(0, len(images), 3):
        for y in range(images.shape[1]):
            for x in range(images.shape[2] - 1):
                steps[count] = abs(images[a, y, x + 1] - images[a, y, x])
                count += steps[count] > 0
    return median_in_place(steps[:count]) * SIGMAS_PER_MEDIAN / math.sqrt(2)
