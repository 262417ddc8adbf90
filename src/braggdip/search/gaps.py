"""Where the grains found so far leave the sample empty, or its dips badly explained.

A small, weak grain shows less dip power than the trace that a large one leaves, or than the noise.
It still weakens the beam.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, mask_of, median, ratio
from braggdip.model.grain import Grain
from braggdip.model.occupancy import Space
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.search import tuning, voxels
from braggdip.search.outline import outline_of
from braggdip.search.rebuilding import on_one_scale
from braggdip.search.sight import sight_of

_LEVELS = 16  # of the sample's density, across the blur of its surface


def sample_voxels(reduction: Reduction) -> Array:
    """Indices [n, 3] of those that lie in the sample's shade at nearly every angle."""
    instrument = reduction.instrument
    shade = voxels.blurred(reduction.shade(), 0.7)
    floor = max(tuning.SHADE_LEVEL * median(shade.max(axis=(1, 2))), 1e-6)
    images, ball = Patches(np.zeros((len(shade), 2), int), shade), sight_of(instrument).ball
    cells, behind = voxels.body_in_ball(instrument, images, *ball, floor)
    return cells[behind > 0]


def empty_places(sample: Array, bodies: Iterable[Array]) -> tuple[Array, Array]:
    """The sample's voxels in none of the bodies, the roomiest first, and their room in voxels."""
    if not len(sample):
        return sample, np.zeros(0)
    empty, corner = mask_of(sample)
    filled = np.concatenate(list(bodies)) - corner
    empty[tuple(filled.clip(0, np.array(empty.shape) - 1).T)] = False
    room = ndimage.distance_transform_edt(empty)
    # Among equals, the one with the most empty voxels around it.
    merit = room + ndimage.uniform_filter(empty.astype("f4"), 5)
    places = np.argwhere(merit > tuning.LEAST_ROOM)
    places = places[np.argsort(-merit[tuple(places.T)], kind="stable")]
    return places + corner, room[tuple(places.T)]


def holes(grains: Sequence[Grain], reduction: Reduction) -> Array:
    """Places [n, 3] where the rebuilt bodies fall short of the sample, the clearest first.

    A hull closes over a small grain within a large one. The paths through the large one do not.
    """
    parts, pitch = list(on_one_scale(grains).values()), reduction.instrument.pixels.pitch
    if not (parts and (outline := outline_of(reduction.shade(), reduction.instrument))):
        return np.zeros((0, 3))
    space = Space(parts)
    first, total = space.corner, space.sum([part.values for part in parts])
    density = outline.on_grid(first * pitch, pitch, total.shape)
    # The two are blurred differently, so each place is held to others as far within the surface.
    levels = (density * (_LEVELS / max(density.max(), 1e-30))).astype(int)
    usual = ratio(np.bincount(levels.ravel(), total.ravel()), np.bincount(levels.ravel()))
    missing = ndimage.gaussian_filter(usual[levels] - total, tuning.HOLE_PIXELS) * (levels > 0)
    places = np.argwhere(
        (missing > tuning.HOLE_DEPTH) & (missing == ndimage.maximum_filter(missing, 3))
    )
    return (places[np.argsort(-missing[tuple(places.T)], kind="stable")] + first) * pitch


def beyond_traces(whole: Patches, left: Patches) -> Patches:
    """The dip power that is left, less what imperfect models leave of the explained power."""
    explained = (whole.values - left.values).clip(0)
    share = np.vdot(explained, left.values) / (np.vdot(explained, explained) + 1e-30)
    return Patches(left.corners, left.values - np.float32(max(share, 0)) * explained)
