"""The part of the sample that no grain claims. A missed grain still weakens the beam."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array
from braggdip.instrument.instrument import Instrument
from braggdip.mapping.shapes import MOST_CUT, GrainShapes
from braggdip.model.outline import outline_of

_FILLED = 0.6  # of the grains' density. A blurred edge lies at half, and a doubt counts as empty
_THINNEST_PIXELS = 2  # a thinner gap is the blur between two outlines


@dataclass(frozen=True, eq=False)
class Unclaimed:
    mask: Array  # [x, y, z] on the map's voxels
    share: float = np.nan  # of the sample's volume; NaN where the sample has no outline


def with_unclaimed(
    shapes: GrainShapes, attenuation: Array, instrument: Instrument
) -> tuple[GrainShapes, Unclaimed]:
    """From the share [spectrum, row, column] of the beam that is lost. The map grows to hold it."""
    unknown = shapes, Unclaimed(np.zeros(shapes.labels.shape, bool))
    # A sample that fills the view has no clear pixels beside it to compare with.
    if not np.nansum(shapes.volumes[shapes.leaves_view]) < MOST_CUT * np.nansum(shapes.volumes):
        return unknown
    outline = shapes.body.filling if shapes.body else outline_of(attenuation, instrument)
    if instrument.sampling.is_short or not outline:
        return unknown
    density, origin, step = outline
    first = np.floor((origin - shapes.origin) / shapes.voxel).astype(int).clip(max=0)
    last = (origin + np.multiply(density.shape, step) - shapes.origin) / shapes.voxel
    beyond = (np.ceil(last).astype(int) - shapes.labels.shape).clip(0)
    labels = np.pad(shapes.labels, np.c_[-first, beyond], constant_values=-1)
    corner = shapes.origin + first * shapes.voxel
    density = outline.on_grid(corner, shapes.voxel, labels.shape)
    claimed = labels >= 0
    gaps = (density > _FILLED * np.median(density[claimed])) & ~claimed
    width = round(_THINNEST_PIXELS * instrument.pixels.pitch / shapes.voxel) | 1
    mask = _opened(gaps, width)

    kept = np.pad(np.ones(shapes.labels.shape, bool), np.c_[-first, beyond])
    (box,) = ndimage.find_objects((kept | mask).view(np.uint8))
    corner += shapes.voxel * np.array([side.start for side in box])
    share = np.count_nonzero(mask) / np.count_nonzero(mask | claimed)
    return replace(shapes, labels=labels[box], origin=corner), Unclaimed(mask[box], share)


def _opened(mask: Array, width: int) -> Array:
    """The parts of a mask [x, y, z] that hold a cube of that width, but for its corners."""
    core = ndimage.uniform_filter(mask.astype("f4"), width) > np.pi / 4
    return mask & ndimage.maximum_filter(core, width) if core.any() else core
