"""Measure the noise of patterns, and their dips against it."""

import math

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.instrument.sampling import Sampling

_NOISE_WIDTHS, _NOISE_BINS = 20, 32  # to each side: many dips, so that none stands out in it
_TRIMMED_SIGMAS = 4  # beyond which a value is a dip, and not noise
_UNRELATED_WIDTHS = 4  # by which the beam must turn before the dips are in other places


@part_of_kernel
def mean_square(values: Array, weights: Array, width: float) -> Array:
    """[bin] over all spectra and nearby bins, beside dips of `width` bins. Never 0."""
    (spectra, bins), reach = values.shape, int(max(_NOISE_BINS, _NOISE_WIDTHS * width))
    smooth, sums = np.empty(bins, np.float32), np.zeros((2, bins + 1))
    for b in range(bins):
        smooth[b] = np.inf
    for _ in range(2):
        squares, lit, largest = np.zeros(bins, np.float32), np.zeros(bins, np.float32), 0.0
        for a in range(spectra):
            for b in range(bins):
                squares[b] += min(values[a, b] ** 2, np.float32(_TRIMMED_SIGMAS**2) * smooth[b])
                lit[b] += weights[a, b] > 0
        for b in range(bins):
            sums[0, b + 1], sums[1, b + 1] = sums[0, b] + squares[b], sums[1, b] + lit[b]
        for b in range(bins):
            first, end = max(b - reach, 0), min(b + reach + 1, bins)
            smooth[b] = (sums[0, end] - sums[0, first]) / max(sums[1, end] - sums[1, first], 1)
            largest = max(largest, smooth[b])
    for b in range(bins):
        smooth[b] = max(smooth[b], 1e-6 * largest + 1e-12)
    return smooth


@part_of_kernel
def matched_filter(values: Array, weights: Array, width: float) -> Array:
    """Signal over noise [spectrum, bin] for a Gaussian of `width` bins centred on each bin."""
    spectra, bins = values.shape
    reach = int(2.5 * width + 0.5)
    significance = np.empty((spectra, bins), np.float32)
    padded, sums = np.zeros((2, bins + 2 * reach), np.float32), np.zeros((2, bins), np.float32)
    weighted, lit, signal, variance = padded[0, reach:], padded[1, reach:], sums[0], sums[1]
    for a in range(spectra):
        for b in range(bins):
            weighted[b], lit[b] = values[a, b] * weights[a, b], weights[a, b]
            signal[b], variance[b] = 0, 0
        for lag in range(2 * reach + 1):
            tap = np.float32(math.exp(-0.5 * ((lag - reach) / width) ** 2))
            shifted, shifted_weights = padded[0, lag:], padded[1, lag:]
            for b in range(bins):
                signal[b] += tap * shifted[b]
                variance[b] += tap * tap * shifted_weights[b]
        for b in range(bins):
            significance[a, b] = signal[b] / np.sqrt(variance[b]) if lit[b] > 0 else 0
    return significance


@kernel
def moving_part(values: Array, weight: Array, dips_move: bool) -> Array:
    """Take out, in place, what all angles share, such as the Bragg edges of a powder."""
    spectra, bins = values.shape
    if not dips_move:
        return values
    sums, lit = np.zeros(bins, np.float32), np.zeros(bins, np.float32)
    for a in range(spectra):
        for b in range(bins):
            sums[b] += values[a, b]
            lit[b] += weight[a, b] > 0
    for a in range(spectra):
        for b in range(bins):
            values[a, b] = values[a, b] - sums[b] / lit[b] if weight[a, b] > 0 else 0
    return values


def redundancy(sigmas: Array, sampling: Sampling, relative_width: float) -> float:
    """Count how many spectra say the same, as they do where the steps are finer than the dips.

    `sigmas` [spectrum, bin] is a matched filter's output.
    """
    beams, rows = sampling.beams, sampling.spaced
    near = np.abs(beams[rows] @ beams.T) > math.cos(_UNRELATED_WIDTHS * relative_width)
    if near.sum() == len(rows):
        return 1.0
    own = sigmas[rows]
    return max(float(np.vdot(own, near @ sigmas) / (np.vdot(own, own) + 1e-30)), 1.0)
