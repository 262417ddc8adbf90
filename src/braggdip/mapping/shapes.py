"""The grain map: each grain's body rebuilt from its path lengths, and space shared among them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, mask_of, ratio, scattered_order
from braggdip._helpers.threads import map_in_threads
from braggdip.crystal.phase import Phase
from braggdip.instrument.instrument import Instrument
from braggdip.mapping.moments import Moments, moments_of, radius_of
from braggdip.model.body import Body
from braggdip.model.grain import Grain
from braggdip.schemas import Settings
from braggdip.search import voxels
from braggdip.search.bodies import leaves_view, quietened

_PASSES = 3  # later ones fit mostly noise
_MAX_SPLIT_VOXELS = 128**3  # below this many, each voxel is split in eight to smooth the edges
# From and down to these shares of noise, the paths are smoothed of a grain large enough to bear it.
_NOISY, _QUIET_PATHS, _LARGE_VOXELS = 0.08, 0.12, 4000
# Between these shares of noise, the blur of what saturation hides grows from nothing to a pixel.
_BLURRED_NOISE = 0.12, 0.2
_FILLED, _LEAST_FILLED = 0.5, 0.25  # a blurred edge lies at half; and the lowest cut of a small one
_ELLIPSOID_RADII = 1.35  # a box's corners lie this far out on the ellipsoid of its moments
_BENT_SHARE = 0.75  # a bent grain's dips saturate less


@dataclass(frozen=True, eq=False)
class GrainShapes:
    labels: Array  # [x, y, z] grain, or −1
    origin: Array  # [3] centre of the first voxel, mm
    voxel: float  # mm
    positions: Array  # [grain, 3] NaN for a grain that has no place
    position_errors: Array  # [grain, 3]
    volumes: Array  # [grain]
    volume_errors: Array  # [grain] NaN, as are those of its position, if it leaves the view
    leaves_view: Array  # [grain]
    wander: float = 0.0  # of the shadows about their grains' places, over the grains' radii


@dataclass(frozen=True, eq=False)
class _Occupancy:
    corner: Array  # [3] index of the first voxel
    values: Array  # [x, y, z] from 0 to 1
    mass: float  # proportional to the volume, by a factor that grains of one phase share
    moments: Moments


def map_shapes(grains: Sequence[Grain], instrument: Instrument, settings: Settings) -> GrainShapes:
    placed = {n: grain.body for n, grain in enumerate(grains) if len(grain.body.hull)}
    positions, position_errors = np.full((2, len(grains), 3), np.nan)
    volumes, volume_errors = np.full((2, len(grains)), np.nan)
    measures = positions, position_errors, volumes, volume_errors  # filled in below
    cut = np.zeros(len(grains), bool)
    cut[list(placed)] = map_in_threads(
        lambda body: leaves_view(body.shadow, instrument.pixels.shape),
        placed.values(),
        settings.threads,
    )
    if not placed or not instrument.pixels.in_mm:
        return GrainShapes(np.zeros((0, 0, 0), np.int32), np.zeros(3), np.nan, *measures, cut)

    rebuilt = map_in_threads(lambda n: _rebuild(instrument, grains[n]), placed, settings.threads)
    _share_one_density(rebuilt, [grains[n].phase for n in placed])
    first = np.min([part.corner for part in rebuilt], axis=0)
    extent = np.max([part.corner + part.values.shape for part in rebuilt], axis=0) - first
    split = 2 if extent.prod() * 8 <= _MAX_SPLIT_VOXELS else 1
    labels = np.full(extent * split, -1, np.int32)
    strongest, total = np.zeros((2, *labels.shape), np.float32)
    zoom = partial(ndimage.zoom, zoom=split, order=1, mode="nearest", grid_mode=True)
    zoomed = map_in_threads(zoom, [part.values for part in rebuilt], settings.threads)
    for grain, part, values in zip(placed, rebuilt, zoomed, strict=True):
        start = (part.corner - first) * split
        box = tuple(slice(at, at + size) for at, size in zip(start, values.shape, strict=True))
        labels[box][values > strongest[box]] = grain
        strongest[box] = np.maximum(strongest[box], values)
        total[box] += values
    coarse = np.median([part.moments.trust for part in rebuilt])
    labels[total < _FILLED + coarse * (_level_of_volume(total) - _FILLED)] = -1

    # Cropped to the sample and one empty voxel around it, so that its middle is the sample's.
    (box,) = ndimage.find_objects((labels >= 0).view(np.uint8)) or [(slice(0, 1),) * 3]
    labels, voxel = np.pad(labels[box], 1, constant_values=-1), instrument.pixels.pitch / split
    origin = (first * split - (split - 1) / 2 + [part.start - 1 for part in box]) * voxel
    filled = np.nonzero(labels >= 0)
    counts = np.bincount(labels[filled], minlength=len(grains))
    mapped = counts > 0
    for axis, indices in enumerate(filled):
        mean = ratio(np.bincount(labels[filled], indices, len(grains)), counts)
        positions[mapped, axis] = origin[axis] + voxel * mean[mapped]
    volumes[mapped] = counts[mapped] * voxel**3
    for n, part in zip(placed, rebuilt, strict=True):
        if not cut[n]:
            moments, pitch = part.moments, instrument.pixels.pitch
            apart = np.linalg.norm(positions[n] - moments.centre * pitch) / np.sqrt(3)
            position_errors[n] = np.hypot(moments.centre_errors * pitch, apart)
            volume_errors[n] = volumes[n] * moments.error_of(volumes[n] / pitch**3)
    whole = [_wander(instrument, body) for n, body in placed.items() if not cut[n]]
    wander = float(np.median(whole or [0]))
    return GrainShapes(labels, origin, voxel, *measures, cut, wander)


def _level_of_volume(total: Array) -> float:
    """The level that keeps the volume. A small, blurred ball shrinks if cut at half its density."""
    ranked, wanted = np.sort(total[total > _LEAST_FILLED])[::-1], int(np.minimum(total, 1).sum())
    return min(float(ranked[min(wanted, len(ranked) - 1)]), _FILLED) if len(ranked) else _FILLED


def _wander(instrument: Instrument, body: Body) -> float:
    """With the right geometry, a shadow's centroid follows the image of one point."""
    images = np.maximum(body.shadow.amount, 0) + 1e-12
    cells = np.indices(images.shape[1:])
    centroids = np.einsum("ayx,cyx->ac", images, cells) / images.sum(axis=(1, 2))[:, None]
    matrices = voxels.local_projections(instrument, body.shadow.corners)
    design, target = matrices[:, :, :3].reshape(-1, 3), (centroids - matrices[:, :, 3]).ravel()
    misses = target - design @ np.linalg.lstsq(design, target)[0]
    return float(np.std(misses) / (radius_of(len(body.hull)) + 2))


def _share_one_density(rebuilt: list[_Occupancy], phases: list[Phase]) -> None:
    """A small or flat grain never reaches its full density, so the large ones set the scale."""
    for phase in filter(lambda phase: phase.sites, set(phases)):
        parts = [part for part, its in zip(rebuilt, phases, strict=True) if its == phase]
        masses, volumes = np.array([(part.mass, part.values.sum()) for part in parts]).clip(1e-9).T
        density = np.quantile(masses / volumes, 0.5, weights=masses**2, method="inverted_cdf")
        for part, scale in zip(parts, masses / density / volumes, strict=True):
            part.values[...] *= np.clip(scale, 0.7, 1.15)


def _white_noise(images: Array) -> float:
    """Over their depth. Its steps undo each other, unlike those across sheets of twins."""
    steps = np.diff(images)
    products = steps[..., 1:] * steps[..., :-1]
    variance = -products.sum() / max(np.count_nonzero(products), 1)
    return float(np.sqrt(max(variance, 0)) / max(np.median(images.max(axis=(1, 2))), 1e-30))


def _paths(body: Body, is_bent: bool) -> Array:
    """Through the grain. Noise would pass for dense spots, beside which the rest looks empty.

    Smoothing moves the grain's place a little, so it goes no further than the noise asks.
    """
    amount, thickness = body.shadow.amount, body.shadow.thickness
    hidden = (_BENT_SHARE if is_bent else 1) * (thickness - amount)  # by the dips' saturation
    if len(body.hull) > _LARGE_VOXELS and _white_noise(amount) > _NOISY:
        return quietened(amount + hidden, _QUIET_PATHS)[0]
    blur = float(np.interp(_white_noise(thickness), _BLURRED_NOISE, (0, 1)))
    return amount + voxels.blurred(hidden, blur)  # which holds most of the noise


def _rebuild(instrument: Instrument, grain: Grain) -> _Occupancy:
    """Outlines alone leave a cone on every face that no beam grazes. Path lengths remove it."""
    body = grain.body
    hull, moments = body.hull, moments_of(body.shadow, instrument, body.hull.mean(axis=0))
    if instrument.sampling.is_short:  # whose outlines leave a needle along the beams
        near = moments.radii_to(hull) < _ELLIPSOID_RADII
        hull = hull[near] if near.any() else hull
    inside, corner = mask_of(hull, margin=2)
    allowed = ndimage.binary_dilation(inside, np.ones((3, 3, 3)))
    points = (np.argwhere(allowed) + corner) * instrument.pixels.pitch

    paths = _paths(body, bool(grain.field))
    totals = paths.sum(axis=(1, 2))
    # Every angle that sees the whole grain sees the same volume.
    usual = np.median(totals)
    paths = paths * np.clip(ratio(usual[None], totals), 0.8, 1.25)[:, None, None]
    paths = (paths * ratio(inside.sum()[None], usual[None])).astype(np.float32)
    matrices = voxels.local_projections(instrument, body.shadow.corners)
    order = scattered_order(len(paths))
    density, plateau = inside[allowed].astype(np.float32), 2.0
    for _ in range(_PASSES):
        voxels.reconstruct(matrices, paths, points, density, 1.15 * plateau, order)
        # The grain's interior holds most of the mass.
        ranked = np.sort(density)
        plateau = float(ranked[np.searchsorted(np.cumsum(ranked), 0.6 * ranked.sum())]) or 1.0
        # A grain that is small, or blurred by missing angles, has no interior to speak of.
        plateau *= (max(float(ranked.sum()), 1e-9) / plateau / moments.volume) ** moments.trust
    values = np.zeros(allowed.shape, np.float32)
    values[allowed] = density / plateau
    mass = usual * body.templates.grain.shape.thickness
    return _Occupancy(corner, ndimage.gaussian_filter(values, 0.5), mass, moments)
