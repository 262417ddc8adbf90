"""What a whitened pattern holds along given sinusoids."""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.propose.whitening import WhitenedPattern


def score_curves(whitened: WhitenedPattern, d: Array) -> Array:
    """Give the standard deviations by which the strength along each d [..., 3] exceeds chance."""
    sampling, rows = whitened.sampling, np.ascontiguousarray(d).reshape(-1, 3)
    return _scores(rows, sampling.beams, whitened.strength, *sampling.axis.lookup).reshape(
        d.shape[:-1]
    )


def peaks_along(whitened: WhitenedPattern, d: Array) -> tuple[Array, Array, Array, Array]:
    """Find the peaks near curves d [n, 3], and give their spectrum, curve, wavelength and error."""
    sampling, peaks = whitened.sampling, (whitened.nearest_peak, whitened.peak_error)
    return _peaks_along(d, sampling.beams, whitened.strength, *peaks, *sampling.axis.lookup)


@part_of_kernel
def bin_of(d: Array, n: int, beams: Array, a: int, table: Array, scale: float) -> int:
    wavelength = abs(beams[a, 0] * d[n, 0] + beams[a, 1] * d[n, 1] + beams[a, 2] * d[n, 2])
    return table[np.uint64(min(int(wavelength * scale), len(table) - 1))]


@part_of_kernel
def strength_along(
    d: Array, n: int, beams: Array, strength: Array, table: Array, scale: float
) -> tuple[float, int]:
    """Sum the strength along a curve, and count the spectra in which it lies within the band."""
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


@kernel
def _peaks_along(
    d: Array,
    beams: Array,
    strength: Array,
    nearest_peak: Array,
    peak_error: float,
    table: Array,
    scale: float,
) -> tuple[Array, Array, Array, Array]:
    most, count = len(d) * len(beams), 0
    labels, values = np.empty((2, most), np.int32), np.empty((2, most))
    for a in range(len(beams)):
        for n in range(len(d)):
            b = bin_of(d, n, beams, a, table, scale)
            if b >= 0 and nearest_peak[a, b] > 0:
                signed = beams[a, 0] * d[n, 0] + beams[a, 1] * d[n, 1] + beams[a, 2] * d[n, 2]
                labels[0, count], labels[1, count] = a, 2 * n + (signed > 0)
                values[0, count] = nearest_peak[a, b]
                values[1, count] = peak_error / min(max(strength[a, b], 0.5), 2)
                count += 1
    return labels[0, :count], labels[1, :count], values[0, :count], values[1, :count]
