"""The sample itself, rebuilt from how it weakens the beam."""

import math
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import SIGMAS_PER_MEDIAN, Array, mask_of, median
from braggdip.instrument.instrument import Instrument
from braggdip.model import voxels
from braggdip.model.projector import sart_pass
from braggdip.model.sight import sight_of
from braggdip.reduction.reduced import Patches

_PIXELS_ACROSS, _PASSES = 48, 4  # outline a sample to about a pixel
_CLEAR = 5.0  # the sample's attenuation over its noise, below which it has no outline
_FAINTEST = 0.08  # of that attenuation: what lies in less at some angles is outside


class Outline(NamedTuple):
    density: Array  # [x, y, z] how much each place weakens the beam
    origin: Array  # [3] the first place, mm
    step: float

    def on_grid(self, origin: Array, step: float, shape: tuple[int, ...]) -> Array:
        """Resample the density on another cubic grid."""
        density = self.density
        for axis, size in enumerate(shape):  # one axis at a time is ten times as quick
            places = (origin[axis] + step * np.arange(size) - self.origin[axis]) / self.step
            nearness = (1 - np.abs(places[:, None] - np.arange(density.shape[axis]))).clip(0)
            density = np.moveaxis(np.tensordot(nearness.astype("f4"), density, (1, axis)), 0, axis)
        return density


def depth_of(paths: Array) -> float | None:
    """Give the usual peak of the attenuation [view, row, column], if it is clear of its noise."""
    depth = median(voxels.blurred(paths, 1).max(axis=(1, 2)))
    noise = SIGMAS_PER_MEDIAN * median(np.abs(np.diff(paths))) / np.sqrt(2)
    return depth if depth > _CLEAR * noise else None


def outline_of(attenuation: Array, instrument: Instrument) -> Outline | None:
    """Outline the sample from the share [spectrum, row, column] of the beam that it takes."""
    if instrument.sampling.is_short or not instrument.is_image:
        return None
    sight = sight_of(instrument)
    views, size = sight.views, math.ceil(math.sqrt(attenuation[0].size) / _PIXELS_ACROSS)
    rows, columns = (max(length // size, 1) for length in attenuation.shape[1:])
    lost = -np.log1p(-attenuation[views, : rows * size, : columns * size].clip(max=0.95))
    paths = lost.reshape(len(views), rows, size, columns, size).mean(axis=(2, 4))
    if (depth := depth_of(paths)) is None:
        return None
    matrices, step = instrument.projection_matrices[views] / size, size * instrument.pixels.pitch
    matrices[:, :, 3] -= (size - 1) / (2 * size)
    images = Patches(np.zeros((len(attenuation), 2), int), voxels.blurred(attenuation, size / 2))
    cells = voxels.back_projected(instrument, images, sight.ball, step, _FAINTEST * depth)[0]
    if not len(cells):
        return None
    values, ceiling = np.zeros(len(cells), np.float32), np.inf
    for _ in range(_PASSES):
        sart_pass(matrices, paths, cells * step, values, ceiling, np.arange(len(views)))
        ceiling = float(np.quantile(values, 0.75, weights=values + 1e-30, method="inverted_cdf"))
    inside, corner = mask_of(cells)
    density = np.zeros(inside.shape, np.float32)
    density[tuple((cells - corner).T)] = values
    return Outline(density, corner * step, step)
