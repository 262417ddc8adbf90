"""The grain map: space shared among the grains' rebuilt bodies."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, mask_of, ratio
from braggdip._helpers.threads import map_in_threads
from braggdip.instrument.instrument import Instrument
from braggdip.mapping.interleaving import parted
from braggdip.mapping.thickness import SolidBody, solid_body
from braggdip.model.body import Body
from braggdip.model.grain import Grain
from braggdip.model.occupancy import Space, radius_of
from braggdip.model.projector import local_matrices
from braggdip.model.sight import sight_of
from braggdip.refine.bodies import leaves_view
from braggdip.refine.rebuilding import on_one_scale, with_occupancy
from braggdip.schemas import Settings

_MAX_SPLIT_VOXELS = 128**3  # below this many, each voxel is split in eight to smooth the edges
MOST_CUT = 0.1  # of the volume, in grains that leave the view. One among many may be a fluke
_SAME_VOLUME = 0.08  # relative
_TRACE = 0.1  # of a grain, below which a place in the solid sample is not its own
_CUT_OFF = 0.5  # of its share of the sample's volume: a grain with less inside was misplaced
_SPECK_PIXELS = 27  # a hollow of less volume is noise, as one pixel's own gives at the centre
_FILLED, _LEAST_FILLED = 0.5, 0.25  # a blurred edge lies at half; and the lowest cut of a small one
# Noise leaves voxels about half full. On simulated crystals, a volume errs by this share of those.
_GREY_ERROR = 0.15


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
    wander: float = 0.0  # of the projections about their grains' places, over the grains' radii
    body: SolidBody | None = None  # of the sample, where it was needed to bound the grains


def map_shapes(
    grains: Sequence[Grain], attenuation: Array, instrument: Instrument, settings: Settings
) -> GrainShapes:
    """`attenuation` [spectrum, row, column] is the share of the beam that is lost."""
    placed = {n: grain.body for n, grain in enumerate(grains) if len(grain.body.hull)}
    positions, position_errors = np.full((2, len(grains), 3), np.nan)
    volumes, volume_errors = np.full((2, len(grains)), np.nan)
    measures = positions, position_errors, volumes, volume_errors  # filled in below
    cut = np.zeros(len(grains), bool)
    cut[list(placed)] = map_in_threads(
        partial(_is_cut, instrument), placed.values(), settings.threads
    )
    if not placed or not instrument.pixels.in_mm:
        return GrainShapes(np.zeros((0, 0, 0), np.int32), np.zeros(3), np.nan, *measures, cut)

    filled = map_in_threads(lambda one: with_occupancy(one, instrument), grains, settings.threads)
    rebuilt = list(parted(filled, on_one_scale(filled), instrument, settings.threads).values())
    space = Space(rebuilt)
    first, extent = space.corner, space.shape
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
    masses, is_absolute = (
        np.array([one.mass for one in rebuilt]),
        all(g.phase.sites for g in grains),
    )
    # A sample that fills the view has no clear pixels beside it to compare with.
    is_outlined = masses @ cut[list(placed)] < MOST_CUT * masses.sum()
    body = solid_body(
        rebuilt, attenuation if is_outlined else None, is_absolute, instrument, settings.threads
    )
    coarse = np.median([part.moments.trust for part in rebuilt])
    empty = total < _FILLED + coarse * (_level_of_volume(total) - _FILLED)
    # Where the grains' own bodies have the sample's volume, their surfaces are the finer.
    shrink = body.filling.density.sum() * split**3 / max((~empty).sum(), 1) if body else 1
    if body and abs(np.log(shrink)) > _SAME_VOLUME:
        start = (first - (split - 1) / 2 / split) * instrument.pixels.pitch
        solid = body.filling.on_grid(start, instrument.pixels.pitch / split, total.shape)
        inside = (solid >= _level_of_volume(solid)) & (total >= _TRACE)
        # The body's volume is surer than its place along the beams, so it cuts no grain off.
        empty = ~_with_cores(inside, np.where(empty, -1, labels), strongest, min(shrink, 1))
    grey = np.bincount(labels[np.abs(total - _FILLED) < _LEAST_FILLED], minlength=len(grains))
    labels[_real_gaps(empty, total, _SPECK_PIXELS * split**3)] = -1

    # Cropped to the sample and one empty voxel around it, so that its middle is the sample's.
    (box,) = ndimage.find_objects((labels >= 0).view(np.uint8)) or [(slice(0, 1),) * 3]
    labels, voxel = np.pad(labels[box], 1, constant_values=-1), instrument.pixels.pitch / split
    origin = (first * split - (split - 1) / 2 + [part.start - 1 for part in box]) * voxel
    at = np.nonzero(labels >= 0)
    counts = np.bincount(labels[at], minlength=len(grains))
    mapped = counts > 0
    for axis, indices in enumerate(at):
        mean = ratio(np.bincount(labels[at], indices, len(grains)), counts)
        positions[mapped, axis] = origin[axis] + voxel * mean[mapped]
    volumes[mapped] = counts[mapped] * voxel**3
    for n, part in zip(placed, rebuilt, strict=True):
        if not cut[n]:
            moments, pitch = part.moments, instrument.pixels.pitch
            centre, errors = moments.centre_beside(positions[n] / pitch)
            positions[n], position_errors[n] = centre * pitch, errors * pitch
            error = math.hypot(moments.error_of(volumes[n] / pitch**3), body.error if body else 0)
            volume_errors[n] = np.maximum(volumes[n] * error, _GREY_ERROR * grey[n] * voxel**3)
    whole = [_wander(instrument, one) for n, one in placed.items() if not cut[n]]
    wander = float(np.median(whole or [0]))
    return GrainShapes(labels, origin, voxel, *measures, cut, wander, body)


def _is_cut(instrument: Instrument, body: Body) -> bool:
    """What one exposure cuts off, another that is shifted may show."""
    if not leaves_view(body.projection, instrument.pixels.shape):
        return False
    inside, corner = mask_of(body.hull)
    rim = np.argwhere(ndimage.binary_dilation(inside) & ~inside) + corner
    return not sight_of(instrument).holds(rim * instrument.pixels.pitch)


def _with_cores(inside: Array, labels: Array, density: Array, share: float) -> Array:
    """And the densest `share` of each grain that has far less than that inside."""
    kept = inside.copy()
    for grain, box in enumerate(ndimage.find_objects(labels + 1)):
        if box and inside[box][own := labels[box] == grain].mean() < _CUT_OFF * share:
            kept[box] |= own & (density[box] >= np.quantile(density[box][own], 1 - share))
    return kept


def _real_gaps(empty: Array, density: Array, least: int) -> Array:
    """Keep the parts of a mask that have `least` voxels, and a place that is nearly empty.

    Saturated dips leave the middle of a thick crystal up to half as dense as its rim.
    """
    parts = ndimage.label(empty)[0]
    is_real = np.zeros(parts.max() + 1, bool)
    is_real[parts[density < _LEAST_FILLED]] = True
    return empty & (is_real & (np.bincount(parts.ravel()) >= least))[parts]


def _level_of_volume(total: Array) -> float:
    """The level that keeps the volume. A small, blurred ball shrinks if cut at half its density."""
    ranked, wanted = np.sort(total[total > _LEAST_FILLED])[::-1], int(np.minimum(total, 1).sum())
    return min(float(ranked[min(wanted, len(ranked) - 1)]), _FILLED) if len(ranked) else _FILLED


def _wander(instrument: Instrument, body: Body) -> float:
    """With the right geometry, a projection's centroid follows the image of one point."""
    whole = sight_of(instrument).shares_in_view(body.hull * instrument.pixels.pitch) == 1
    if not whole.any():
        return 0.0
    images = np.maximum(body.projection.amount[whole], 0) + 1e-12
    cells = np.indices(images.shape[1:])
    centroids = np.einsum("ayx,cyx->ac", images, cells) / images.sum(axis=(1, 2))[:, None]
    matrices = local_matrices(instrument, body.projection.corners)[whole]
    design, target = matrices[:, :, :3].reshape(-1, 3), (centroids - matrices[:, :, 3]).ravel()
    misses = target - design @ np.linalg.lstsq(design, target)[0]
    return float(np.std(misses) / (radius_of(len(body.hull)) + 2))
