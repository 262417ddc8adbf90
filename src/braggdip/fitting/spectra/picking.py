"""Pick the dips of one spectrum, with no model of the crystal or of the noise."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from braggdip._helpers.arrays import SIGMAS_PER_MEDIAN, Array
from braggdip._helpers.compiled import kernel
from braggdip.io.spectrum import Spectrum

_HEIGHT_SIGMAS, _PROMINENCE_SIGMAS = 4.5, 3.5  # which thousands of bins seldom reach by chance
_SHALLOWEST = 0.005  # of the baseline, whose own flaws are as large
_SMOOTHING_BINS = 0.5, 1, 2, 4, 8  # each is tried, since the dips' width is unknown
_BASELINE_SHARE = 0.08  # of the spectrum's length
# A deep dip takes this share of the beam, by so many standard deviations, within so much of its λ.
_DEEP, _DEEP_SIGMAS, _DEEP_REACH = 0.1, 6.0, 0.025
_LOPSIDED = 0.4  # of the rise on one side, which the other must reach: an edge has only one


def pick_dips(wavelengths: ArrayLike, transmission: ArrayLike) -> Array:
    """Find the centres of a spectrum's dips, with no model of the crystal.

    Args:
        wavelengths: [n] centres of the bins, in any unit.
        transmission: [n] NaN values are skipped.

    Returns:
        [dip] in the unit of `wavelengths`.

    Example:
        >>> wavelengths = np.linspace(1, 4, 1000)
        >>> spectrum = 1 - 0.3 * np.exp(-(((wavelengths - 2.5) / 0.01) ** 2))
        >>> spectrum += np.random.default_rng(0).normal(0, 0.005, 1000)
        >>> braggdip.pick_dips(wavelengths, spectrum).round(2)
        array([2.5])
    """
    x, y = np.asarray(wavelengths, float), np.asarray(transmission, float)
    usable = np.flatnonzero(np.isfinite(x) & np.isfinite(y))
    usable = usable[np.argsort(x[usable])]
    x, y = x[usable], y[usable]
    if len(x) < 16:
        return np.zeros(0)
    window = max(31, int(_BASELINE_SHARE * len(x)))
    # Second differences are blind to all that is smooth, and their median to the dips.
    roughness = np.abs(np.diff(y, 2, prepend=y[1], append=y[-2]))
    noise = ndimage.median_filter(roughness, window) * SIGMAS_PER_MEDIAN / np.sqrt(6)

    best, best_merit = np.zeros(0), 0.0
    for sigma in _SMOOTHING_BINS:
        smooth = ndimage.gaussian_filter1d(y, sigma, mode="nearest")
        # Not the fits' `Baseline`, since no model says here how far the dips would pull that down.
        baseline = ndimage.percentile_filter(smooth, 60, window, mode="nearest")
        left = noise / np.sqrt(max(1, 3.3 * sigma))
        least = _SHALLOWEST * np.abs(baseline)
        peaks, prominences, middles = peaks_of(baseline - smooth, window)
        is_high = (baseline - smooth)[peaks] >= np.maximum(_HEIGHT_SIGMAS * left, least)[peaks]
        stands = prominences >= np.maximum(_PROMINENCE_SIGMAS * np.sqrt(2) * left, least)[peaks]
        clarity = (prominences / np.maximum(left[peaks], 1e-30))[is_high & stands]
        # Noise splits a wide dip in pieces, which are many but unclear.
        merit = float(np.minimum(clarity / 10, 1) @ np.minimum(clarity / 10, 1))
        if merit > best_merit:
            best, best_merit = np.interp(middles[is_high & stands], np.arange(len(x)), x), merit
    return best


@kernel
def peaks_of(values: Array, window: int) -> tuple[Array, Array, Array]:
    """Give each peak's place, its prominence within the window, and its middle at half of that.

    They are those of scipy's `find_peaks`, which takes longer to import than a spectrum to index.
    """
    peaks, numbers, count = np.empty(len(values), np.int64), np.empty((2, len(values))), 0
    for start in range(1, len(values) - 1):
        end, top = start, values[start]
        while values[start - 1] < top and end < len(values) - 2 and values[end + 1] == top:
            end += 1
        if not values[start - 1] < top > values[end + 1]:
            continue
        peak, base, middle = (start + end) // 2, -np.inf, 0.0
        for side in (-1, 1):
            n, lowest = peak, top
            while 0 <= n < len(values) and abs(n - peak) <= window // 2 and values[n] <= top:
                lowest, n = min(lowest, values[n]), n + side
            base = max(base, lowest)
        half = (top + base) / 2
        for side in (-1, 1):
            n = peak
            while values[n] > half:
                n += side
            beyond = (half - values[n]) / (values[n - side] - values[n]) if values[n] < half else 0
            middle += (n - side * beyond) / 2
        peaks[count], numbers[0, count], numbers[1, count] = peak, top - base, middle
        count += 1
    return peaks[:count], numbers[0, :count], numbers[1, :count]


def deep_dips(spectrum: Spectrum) -> Array:
    """Give the wavelengths of the dips that no one would overlook, the deepest first."""
    if not spectrum.usable.any():
        return np.zeros(0)
    part = spectrum.merged(spectrum.axis.centres[spectrum.usable][0], _DEEP_REACH / 10)
    x, y, noise = (
        one[part.usable] for one in (part.axis.centres, part.transmission, part.variance)
    )
    first, last = (np.searchsorted(x, x * (1 + side * _DEEP_REACH)) for side in (-1, 1))
    depths = np.zeros(len(x))
    for n in np.flatnonzero(y == ndimage.minimum_filter1d(y, 7)).tolist():
        if not 0 < n < len(y) - 1:
            continue
        sides = y[min(first[n], n - 1) : n], y[n + 1 : max(last[n], n + 2)]
        low, high = sorted(np.quantile(side, 0.75) - y[n] for side in sides)
        if low > max(_LOPSIDED * high, _DEEP_SIGMAS * np.sqrt(noise[n])):
            depths[n] = low / (low + abs(y[n]))
    return x[np.argsort(-depths)[: np.count_nonzero(depths > _DEEP)]]
