"""The sample's own body where all beams come from one side, as a plate's do.

Projections then leave each grain blurred along the beams. But the sample is solid, and each ray's
attenuation measures its thickness in an unknown unit. The right unit is that in which the solid
body's edges cast the measured loss. The depth of the dips gives a rough one.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, ratio, scattered_order
from braggdip._helpers.threads import map_in_threads
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.sampling import one_sided_axis
from braggdip.model.occupancy import Occupancy, Space
from braggdip.model.outline import Outline, depth_of
from braggdip.model.projector import forward_project, sart_pass
from braggdip.model.sight import sight_of

# The error of the logarithm of a volume that is taken from the dips' depth, on scans that others
# simulated with several laws of extinction.
_DEPTH_ERROR = 0.35
_FREE_MISFITS = (
    30  # the attenuation's misfit is mostly the model's own, and as steady as so many values
)
_MARGIN, _BLUR = 4, 2.0  # pixels: room for a grain that was missed, and to even out the others
_SPLIT, _PASSES = 3, 4  # parts of a voxel along the beams, and rounds that settle the lengths
_PLATEAU, _FAINT = (
    0.3,
    0.01,
)  # the quantile of the density that is full; and the least worth a voxel
_TRIED = np.linspace(-1, 1, 9), np.linspace(-0.2, 0.2, 7)  # logarithms, each about the best so far


@dataclass(frozen=True, eq=False)
class SolidBody:
    filling: Outline  # from 0 to 1
    error: float  # of its thickness, relative


def solid_body(
    parts: Sequence[Occupancy],
    attenuation: Array | None,
    is_absolute: bool,
    instrument: Instrument,
    threads: int | None,
) -> SolidBody | None:
    """None unless the beams are one-sided, and something shows the thickness.

    Args:
        parts: The grains.
        attenuation: [spectrum, row, column] the share of the beam that is lost, if some passes by.
        is_absolute: Whether the grains' masses are in mm, as they are for phases with atoms.
    """
    if (axis := one_sided_axis(instrument.sampling.beams)) is None:
        return None
    if attenuation is not None and depth_of(-np.log1p(-attenuation.clip(max=0.95))) is None:
        attenuation = None
    if attenuation is None and not is_absolute:
        return None
    pitch, space = instrument.pixels.pitch, Space(parts)
    values = [ratio(part.values * part.mass / pitch, part.values.sum()[None]) for part in parts]
    total = np.pad(space.sum(values if is_absolute else [one.values for one in parts]), _MARGIN)
    columns, corner = _Columns(total, axis), space.corner - _MARGIN
    if attenuation is None:
        filling, error = columns.filled(columns.smooth_lengths), _DEPTH_ERROR
    else:
        back_projected = _ShadedColumns(columns, corner, attenuation, instrument)
        filling, error = back_projected.likeliest(_DEPTH_ERROR * (1 if is_absolute else 2), threads)
    return SolidBody(Outline(filling, corner * pitch, pitch), error)


class _Columns:
    """Lines of voxels along the beams. Each is filled where its grains are densest."""

    def __init__(self, total: Array, axis: int) -> None:
        self.total, self._axis = total, axis
        plateau = np.quantile(total, _PLATEAU, weights=total, method="inverted_cdf")
        smooth = ndimage.gaussian_filter(total.clip(max=plateau), _BLUR)
        self.allowed = smooth > _FAINT * smooth.max()
        fine = ndimage.zoom(
            np.moveaxis(smooth, axis, 2), (1, 1, _SPLIT), order=1, mode="nearest", grid_mode=True
        )
        self._ranks = np.argsort(np.argsort(-fine)).astype(np.float32)

    @property
    def smooth_lengths(self) -> Array:
        """Without the seams between the grains."""
        return ndimage.median_filter(self.lengths_of(self.total), 5)

    def lengths_of(self, density: Array) -> Array:
        return np.asarray(density.sum(axis=self._axis))

    def filled(self, lengths: Array) -> Array:
        fine = (_SPLIT * lengths[..., None] - self._ranks).clip(0, 1)
        return np.moveaxis(fine.reshape(*lengths.shape, -1, _SPLIT).mean(axis=3), 2, self._axis)


class _ShadedColumns:
    def __init__(
        self, columns: _Columns, corner: Array, attenuation: Array, instrument: Instrument
    ) -> None:
        views, self._columns = sight_of(instrument).views, columns
        self._matrices = instrument.projection_matrices[views]
        self._points = (np.argwhere(columns.allowed) + corner) * instrument.pixels.pitch
        lost = -np.log1p(-attenuation[views].clip(max=0.95))
        self._cast = partial(forward_project, self._matrices, self._points, lost.shape[1:])
        self._covered = self._cast(np.ones(len(self._points))) > 0
        for image, covered in zip(lost, self._covered, strict=True):
            image -= 0 if covered.all() else np.median(image[~covered])
        # In the unit of the grains, wherever those are found.
        paths = self._cast(columns.total[columns.allowed])
        # A large crystal's dips add to the attenuation, and by more at some angles.
        gains = ratio(paths.sum(axis=(1, 2)), (lost * self._covered).sum(axis=(1, 2)))
        lost *= ratio(gains, np.median(gains)).clip(0.8, 1.25)[:, None, None]
        thick = paths > np.quantile(paths, 0.3, weights=paths, method="inverted_cdf")
        self._paths = lost * np.float32(paths[thick].sum() / max(lost[thick].sum(), 1e-30))

    def likeliest(self, doubt: float, threads: int | None) -> tuple[Array, float]:
        """The filling, and the error of its thickness. `doubt` is that of the grains' unit."""
        best, errors = 0.0, []
        for steps in _TRIED:
            tried = best + steps
            misfits = np.array(map_in_threads(self._misfit, np.exp(tried).tolist(), threads))
            costs = (_FREE_MISFITS * np.log(misfits) + (tried / doubt) ** 2) / 2
            chances = np.exp(costs.min() - costs)
            best = float(np.average(tried, weights=chances))
            errors.append(float(np.sqrt(np.average((tried - best) ** 2, weights=chances))))
        lengths = self._lengths(np.exp(best))
        for axis in (0, 1):  # voxels that lie between two pixels ripple at a sharp edge
            lengths = ndimage.convolve1d(lengths, [0.25, 0.5, 0.25], axis)
        return self._columns.filled(lengths), max(errors)

    def _lengths(self, scale: float) -> Array:
        columns, order = self._columns, scattered_order(len(self._paths))
        density = columns.total * np.float32(scale)
        for _ in range(_PASSES):
            values = columns.filled(columns.lengths_of(density))[columns.allowed].astype("f4")
            paths = self._paths * np.float32(scale)
            sart_pass(self._matrices, paths, self._points, values, np.inf, order)
            density = np.zeros_like(density)
            density[columns.allowed] = values
        return columns.lengths_of(density)

    def _misfit(self, scale: float) -> float:
        filling = self._columns.filled(self._lengths(scale))
        misses = self._cast(filling[self._columns.allowed]) / scale - self._paths
        return float(np.square(misses[self._covered]).sum()) + 1e-30
