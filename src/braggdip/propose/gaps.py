"""Where the grains found so far leave the sample empty, or its dips badly explained.

A small, weak grain shows less dip power than the trace that a large one leaves, or than the noise.
It still weakens the beam.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, mask_of, median, ratio
from braggdip.model import voxels
from braggdip.model.grain import Grain
from braggdip.model.occupancy import Space
from braggdip.model.outline import outline_of
from braggdip.model.sight import sight_of
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.refine.rebuilding import on_one_scale

# The sample is where every view is this dark, against its darkest. A place in it that no grain
# fills is tried if its room in pixels, plus the empty share of its surroundings, is more than this.
_ATTENUATION_LEVEL, _LEAST_ROOM = 0.25, 1.25
# A hole in the rebuilt bodies is tried if so much is missing there, after a blur of so many pixels.
_HOLE_DEPTH, _HOLE_PIXELS = 0.15, 1.0
_LEVELS = 16  # of the sample's density, across the blur of its surface


def sample_voxels(reduction: Reduction) -> Array:
    """Find the voxels [n, 3] that lie behind the sample's attenuation at nearly every angle."""
    instrument = reduction.instrument
    attenuation = voxels.blurred(reduction.attenuation(), 0.7)
    floor = max(_ATTENUATION_LEVEL * median(attenuation.max(axis=(1, 2))), 1e-6)
    images, ball = (
        Patches(np.zeros((len(attenuation), 2), int), attenuation),
        sight_of(instrument).ball,
    )
    cells, behind = voxels.body_in_ball(instrument, images, *ball, floor)
    return cells[behind > 0]


def empty_places(sample: Array, bodies: Iterable[Array]) -> tuple[Array, Array]:
    """Give the sample's voxels in no body, the roomiest first, and their room in voxels."""
    if not len(sample):
        return sample, np.zeros(0)
    empty, corner = mask_of(sample)
    filled = np.concatenate(list(bodies)) - corner
    empty[tuple(filled.clip(0, np.array(empty.shape) - 1).T)] = False
    room = ndimage.distance_transform_edt(empty)
    # Among equals, the one with the most empty voxels around it.
    merit = room + ndimage.uniform_filter(empty.astype("f4"), 5)
    places = np.argwhere(merit > _LEAST_ROOM)
    places = places[np.argsort(-merit[tuple(places.T)], kind="stable")]
    return places + corner, room[tuple(places.T)]


def holes(grains: Sequence[Grain], reduction: Reduction) -> Array:
    """Find places [n, 3] where the rebuilt bodies fall short of the sample, the clearest first.

    A hull closes over a small grain within a large one. The paths through the large one do not.
    """
    parts, pitch = list(on_one_scale(grains).values()), reduction.instrument.pixels.pitch
    if not (parts and (outline := outline_of(reduction.attenuation(), reduction.instrument))):
        return np.zeros((0, 3))
    space = Space(parts)
    first, total = space.corner, space.sum([part.values for part in parts])
    density = outline.on_grid(first * pitch, pitch, total.shape)
    # The two are blurred differently, so each place is held to others as far within the surface.
    levels = (density * (_LEVELS / max(density.max(), 1e-30))).astype(int)
    usual = ratio(np.bincount(levels.ravel(), total.ravel()), np.bincount(levels.ravel()))
    missing = ndimage.gaussian_filter(usual[levels] - total, _HOLE_PIXELS) * (levels > 0)
    places = np.argwhere((missing > _HOLE_DEPTH) & (missing == ndimage.maximum_filter(missing, 3)))
    return (places[np.argsort(-missing[tuple(places.T)], kind="stable")] + first) * pitch


def beyond_traces(whole: Patches, left: Patches) -> Patches:
    """Give the dip power that is left, less what imperfect models leave of the explained power."""
    explained = (whole.values - left.values).clip(0)
    share = np.vdot(explained, left.values) / (np.vdot(explained, explained) + 1e-30)
    return Patches(left.corners, left.values - np.float32(max(share, 0)) * explained)
