"""Measure the centre and depth of each predicted dip."""

import math
from dataclasses import dataclass, fields

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.model.render import change_of
from braggdip.refine.comparison import Overlay

_NEIGHBOUR_DEPTH_ERROR = 0.25  # relative
_BLEND_ERROR = 0.08  # of the width, where neighbours are as deep as the dip itself
_SHAPE_ERROR = 0.01  # of the width: no dip has exactly the model's profile
_MAX_BLEND = 1.5  # neighbours this much deeper set the centre, not the dip itself
_MIN_SIGNAL_TO_NOISE = 2.0  # below it a shift is no longer linear in the noise
# A clear dip falls below that share of its depth, or noise reaches it, only now and then.
_CLEAR_SIGNAL_TO_NOISE, _LEAST_CLEAR_DIPS, _SEEN_SHARE = 3.0, 20, 0.35


@dataclass(frozen=True, eq=False)
class LocatedDips:
    """Located dips, one row each."""

    spectrum: Array
    reflection: Array  # row of the model
    sign: Array  # +1 where that row's g dips, −1 where −g does
    wavelength: Array  # Å, the centroid
    error: Array  # Å
    width: Array  # Å
    depth: Array  # at the deepest bin, as a share of the baseline

    def __len__(self) -> int:
        return len(self.spectrum)

    @property
    def curve(self) -> Array:
        """A number for each signed reflection."""
        return 2 * self.reflection + (self.sign > 0)

    def select(self, rows: Array) -> "LocatedDips":
        return LocatedDips(*(getattr(self, column.name)[rows] for column in fields(self)))


@dataclass(frozen=True, eq=False)
class DipMeasurement:
    dips: LocatedDips
    amplitude: Array  # [predicted dip] depth found in its place, over the depth predicted
    clarity: Array  # [predicted dip] predicted depth over noise

    @property
    def completeness(self) -> float:
        """The share that is seen of the dips that should have been clear."""
        if not len(self.clarity):
            return 0.0
        least = min(_CLEAR_SIGNAL_TO_NOISE, np.sort(self.clarity)[-_LEAST_CLEAR_DIPS:][0])
        return float((self.amplitude[self.clarity >= least] > _SEEN_SHARE).mean())


def locate(comparison: Overlay) -> DipMeasurement:
    """Fit each dip's depth and shift beside its predicted neighbours.

    The shift is that of a Gaussian with the fitted depth, which stays linear out to about a width.
    """
    labels, found, amplitude, clarity = _locate(comparison)
    return DipMeasurement(LocatedDips(*labels, *found), amplitude, clarity)


@kernel
def _locate(comparison: Overlay) -> tuple[Array, Array, Array, Array]:
    """Give the usable dips' labels [3, n] and numbers [4, n], and each amplitude and clarity."""
    sums, coverage = _overlaps(comparison), comparison.coverage
    spectrum, reflection, sign, centre, widths = comparison.dips[:5]
    count, kept = len(sums), 0
    amplitudes, clarities = np.empty(count, np.float32), np.empty(count, np.float32)
    usable, numbers = np.empty(count, np.int64), np.empty((count, 3))
    for n in range(count):
        dd, ds, ss, dn, sn, nn, dr, sr, nr, shared_slope, deepest = sums[n]
        blend, sharing = _ratio(dn, dd), max(_ratio(shared_slope, ss), 0.0)
        # The neighbours' common depth is a nuisance parameter with a prior: eliminate it.
        loose = 1 / (nn + _NEIGHBOUR_DEPTH_ERROR**-2)
        dd, ds, ss = dd - dn * dn * loose, ds - dn * sn * loose, ss - sn * sn * loose
        dr, sr = dr - dn * nr * loose, sr - sn * nr * loose
        determinant = dd * ss - ds * ds
        amplitude = 1 + _ratio(ss * dr - ds * sr, determinant)
        # Dips that lie on one another move together, and each would claim the whole shift.
        shift = _ratio(_ratio(dd * sr - ds * dr, determinant), amplitude) / (1 + sharing)
        clarity, width = math.sqrt(max(_ratio(determinant, ss), 0.0)), widths[n]
        variance = _ratio(_ratio(dd, determinant), min(amplitude, 1.5) ** 2)
        variance += ((_BLEND_ERROR * blend) ** 2 + _SHAPE_ERROR**2) * width**2
        # Judged against the mean coverage, so that a grain missing at some angles is incomplete.
        relative = coverage.by_spectrum[spectrum[n]] / coverage.mean
        amplitudes[n], clarities[n] = (1 + _ratio(dr, dd)) * relative, clarity / relative
        is_clear = min(amplitude, 1.5) * clarity > _MIN_SIGNAL_TO_NOISE and blend < _MAX_BLEND
        if is_clear and abs(shift) < 2.5 * width and variance < 4 * width**2:
            numbers[n, 0], numbers[n, 1], numbers[n, 2] = shift, variance, amplitude * deepest
            usable[kept], kept = n, kept + 1

    labels, found = np.empty((3, kept), np.int32), np.empty((4, kept))
    for row in range(kept):
        n = usable[row]
        labels[0, row], labels[1, row], labels[2, row] = spectrum[n], reflection[n], sign[n]
        found[0, row], found[1, row] = centre[n] + numbers[n, 0], math.sqrt(numbers[n, 1])
        found[2, row], found[3, row] = widths[n], numbers[n, 2]
    return labels, found, amplitudes, clarities


@part_of_kernel
def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator > 0 else 0.0


@part_of_kernel
def _overlaps(comparison: Overlay) -> Array:
    """Sum weighted products of each dip's depth d, slope s, neighbours n and the residual r.

    Returns:
        [dip, 11] dd, ds, ss, dn, sn, nn, dr, sr, nr, the product of s with the neighbours'
        slopes, and the greatest depth.
    """
    dips, coverage, weight = comparison
    spectrum, (first, offsets, depths, slopes) = dips.spectrum, dips[5:9]
    total, all_slopes = dips.depth, change_of(dips, np.ones((1, len(spectrum))))[0]
    scale, residual = coverage.scale, coverage.residual
    sums = np.empty((len(spectrum), 11))
    for dip in range(len(spectrum)):
        a, b = np.uint64(spectrum[dip]), np.uint64(first[dip])
        dd = ds = ss = dn = sn = nn = dr = sr = nr = shared = deepest = 0.0
        for at in range(np.uint64(offsets[dip]), np.uint64(offsets[dip + 1])):
            gain = scale[a, b] * (1.0 - total[a, b]) / (1.0 - depths[at])
            d, s = gain * depths[at], gain * slopes[at]
            n = scale[a, b] * total[a, b] - d
            r, w = residual[a, b], weight[a, b]
            dd, ds, ss = dd + w * d * d, ds + w * d * s, ss + w * s * s
            dn, sn, nn = dn + w * d * n, sn + w * s * n, nn + w * n * n
            dr, sr, nr = dr + w * d * r, sr + w * s * r, nr + w * n * r
            shared += w * s * (scale[a, b] * all_slopes[a, b] - s)
            deepest = max(deepest, d)
            b += np.uint64(1)
        for column, value in enumerate((dd, ds, ss, dn, sn, nn, dr, sr, nr, shared, deepest)):
            sums[dip, column] = value
    return sums
