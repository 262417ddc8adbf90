"""How strongly each cell of a pattern speaks for a dip, on a scale where chance is 0 ± 1."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.instrument.sampling import Sampling
from braggdip.reduction.filters import matched_filter, mean_square, moving_part, redundancy
from braggdip.reduction.pattern import FlattenedPattern, Pattern
from braggdip.reduction.power import BASELINE_BIAS

# Capped, so that a whole sinusoid of modest dips outweighs a scrap of deep ones.
_WEAKEST, _STRONGEST = -2.0, 3.0
_PEAK_STRENGTH = 1.0  # low, since only a whole sinusoid need be significant
_PEAKS_PER_SPECTRUM = 48  # so that each length finds enough of them below its cut-off
_NARROWEST, _WIDEST = 0.7, 40.0  # bins
_MOVING_SIGMAS = 2  # low, since noise that passes costs only time


@dataclass(frozen=True, eq=False)
class WhitenedPattern:
    sampling: Sampling
    strength: Array  # [spectrum, bin]
    noise: Array  # [bin] the depth of a dip of strength 1
    peaks: Array  # [spectrum, rank] wavelengths of the clearest dips; 0 where there are no more
    nearest_peak: Array  # [spectrum, bin] wavelength of the peak within reach, or 0
    width: float  # of a typical dip, in bins

    @property
    def relative_width(self) -> float:
        return self.sampling.axis.relative(self.width, self.noise**-2)

    @cached_property
    def redundancy(self) -> float:
        return redundancy(self.strength, self.sampling, self.relative_width)

    @property
    def peak_error(self) -> float:
        """The rough error of a peak's wavelength, in Å."""
        return 0.5 * self.width * self.sampling.axis.usual_width


def whiten(flattened: FlattenedPattern) -> WhitenedPattern:
    sampling, width = flattened.sampling, flattened.width
    fields = _whiten(
        flattened.signal, flattened.weight, width, sampling.axis.centres,
        sampling.axis.widths, sampling.moves_dips,
    )  # fmt: skip
    return WhitenedPattern(sampling, *fields, width)


@kernel
def _whiten(
    signal: Array,
    weight: Array,
    width: float,
    centres: Array,
    widths: Array,
    moves: bool,
) -> tuple[Array, Array, Array, Array]:
    """Scale a matched filter by its real scatter, with other grains' dips and all noise."""
    significance = moving_part(matched_filter(signal, weight, width), weight, moves)
    excess = mean_square(significance, weight, width)
    strength = moving_part(_in_sigmas(significance, excess, _WEAKEST, _STRONGEST), weight, moves)
    strength = _in_sigmas(strength, mean_square(strength, weight, width), -np.inf, np.inf)
    peaks, nearest = _find_peaks(significance, strength, centres, widths, int(2 * width + 1))
    noise = np.zeros(len(excess))
    for a in range(len(weight)):
        for b in range(len(noise)):
            noise[b] += weight[a, b]
    for b in range(len(noise)):
        information = noise[b] / len(weight) * width * math.sqrt(math.pi) / excess[b]
        noise[b] = 1 / math.sqrt(information + 1e-12)
    return strength, noise, peaks, nearest


@part_of_kernel
def _in_sigmas(values: Array, variance: Array, lowest: float, highest: float) -> Array:
    """Divide values [spectrum, bin] by the root of a `variance` [bin], and hold them in limits."""
    scaled, low, high = np.empty_like(values), np.float32(lowest), np.float32(highest)
    for a in range(len(values)):
        for b in range(len(variance)):
            scaled[a, b] = min(max(values[a, b] / np.sqrt(variance[b]), low), high)
    return scaled


def may_hold_sinusoids(pattern: Pattern) -> bool:
    """Say whether more than noise changes with the angle. Neighbouring bins share no noise.

    A crystal that could be traced in it would show well beyond the limit.
    """
    if pattern.sampling.is_short or not pattern.sampling.moves_dips:
        return True
    moving = moving_part(pattern.signal.copy(), pattern.weight, True) * pattern.weight
    blocks = len(pattern.baselines.coarse.starts) - 1
    bias = BASELINE_BIAS * blocks / pattern.weight.any(axis=0).sum().clip(1)
    products = (moving[:, 1:] * (moving[:, :-1] + bias * moving[:, 1:])).astype(float)
    return bool(products.sum() > _MOVING_SIGMAS * np.sqrt(np.vdot(products, products)))


def typical_dip_width(pattern: Pattern) -> float:
    """Estimate the dips' standard deviation in bins, from the autocorrelation along λ."""
    width = _WIDEST / 4
    for _ in range(3):  # the background to take off depends on the width
        flattened = pattern.with_dip_width(2 * width).flattened()
        whitened = moving_part(flattened.signal, flattened.weight, pattern.sampling.moves_dips)
        whitened *= np.sqrt(flattened.weight)
        power = np.abs(np.fft.rfft(whitened, 2 * whitened.shape[1])) ** 2
        # Counting noise is in lag 0 alone.
        correlation = np.fft.irfft(power.sum(axis=0))[1 : whitened.shape[1]]
        if not correlation[0] > 0:
            return _NARROWEST
        lag = max(int(np.argmax(correlation < 0.5 * correlation[0])), 1)
        fall = np.log(1 / np.clip(correlation[lag] / correlation[0], 0.02, 0.5))
        width = float(np.clip(np.sqrt(((lag + 1) ** 2 - 1) / (4 * fall)), _NARROWEST, _WIDEST))
    return width


@part_of_kernel
def _find_peaks(
    significance: Array, strength: Array, centres: Array, widths: Array, reach: int
) -> tuple[Array, Array]:
    spectra, bins = significance.shape
    peaks, nearest = np.zeros((spectra, _PEAKS_PER_SPECTRUM)), np.zeros((spectra, bins), np.float32)
    heights = np.empty(_PEAKS_PER_SPECTRUM)
    for a in range(spectra):
        z, previous = significance[a], -bins
        heights[:] = 0
        for b in range(1, bins - 1):
            if strength[a, b] < _PEAK_STRENGTH or z[b] <= z[b - 1] or z[b] < z[b + 1]:
                continue
            vertex = 0.5 * (z[b - 1] - z[b + 1]) / (z[b - 1] - 2 * z[b] + z[b + 1])
            wavelength = centres[b] + vertex * widths[b]
            for near in range(max(b - reach, (previous + b + 1) // 2, 0), min(b + reach + 1, bins)):
                nearest[a, near] = wavelength
            previous, rank = b, len(heights)
            while rank > 0 and heights[rank - 1] < z[b]:
                if rank < len(heights):
                    heights[rank], peaks[a, rank] = heights[rank - 1], peaks[a, rank - 1]
                rank -= 1
            if rank < len(heights):
                heights[rank], peaks[a, rank] = z[b], wavelength
    return peaks, nearest
