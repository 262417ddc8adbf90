"""What a whitened pattern holds along given sinusoids."""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.fitting.sinusoids.whitening import WhitenedPattern


def score_curves(whitened: WhitenedPattern, d: Array) -> Array:
    """Standard deviations by which the strength along each curve d [..., 3] exceeds chance."""
    sampling, rows = whitened.sampling, np.ascontiguousarray(d).reshape(-1, 3)
    return _scores(rows, sampling.beams, whitened.strength, *sampling.axis.lookup).reshape(
        d.shape[:-1]
    )


def peaks_along(whitened: WhitenedPattern, d: Array) -> tuple[Array, Array, Array, Array]:
    """Those near curves d [n, 3]: their spectrum, curve, wavelength and error, as of dips."""
    signed = whitened.sampling.beams @ d.T
    bins = whitened.sampling.axis.bin_of(np.abs(signed))
    peaks = np.take_along_axis(whitened.nearest_peak, bins, 1)
    spectrum, row = at = np.nonzero((bins >= 0) & (peaks > 0))
    errors = whitened.peak_error / whitened.strength[spectrum, bins[at]].clip(0.5, 2).astype(float)
    return spectrum.copy(), 2 * row + (signed[at] > 0), peaks[at], errors


@part_of_kernel
def bin_of(d: Array, n: int, beams: Array, a: int, table: Array, scale: float) -> int:
    wavelength = abs(beams[a, 0] * d[n, 0] + beams[a, 1] * d[n, 1] + beams[a, 2] * d[n, 2])
    return table[np.uint64(min(int(wavelength * scale), len(table) - 1))]


@part_of_kernel
def strength_along(
    d: Array, n: int, beams: Array, strength: Array, table: Array, scale: float
) -> tuple[float, int]:
    """Its sum, and in how many spectra the curve lies within the band."""
    total, seen = 0.0, 0
    for a in range(len(beams)):
        b = bin_of(d, n, beams, a, table, scale)
        if b >= 0:
            total, seen = total + strength[a, b], seen + 1
    return total, seen


@part_of_kernel
def score_of(d: Array, n: int, beams: Array, strength: Array, table: Array, scale: float) -> float:
    total, seen = strength_along(d, n, beams, strength, table, scale)
    return total / np.sqrt(max(seen, 1))


@kernel
def _scores(d: Array, beams: Array, strength: Array, table: Array, scale: float) -> Array:
    scores = np.empty(len(d))
    for n in range(len(d)):
        scores[n] = score_of(d, n, beams, strength, table, scale)
    return scores
