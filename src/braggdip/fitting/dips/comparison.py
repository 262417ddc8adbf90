"""Lay a model's dips over a pattern."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Sampling
from braggdip.model.dips import DipModel, PredictedDips, predict
from braggdip.reduction.baseline import Baseline
from braggdip.reduction.filters import (
    background_reach,
    matched_filter,
    mean_square,
    over_background,
)
from braggdip.reduction.reduced import Pattern

_COVERAGE_SPREAD = 0.3  # expected from angle to angle, relative
_SETTLED = 0.03  # change of the template's gain that needs no further round
_MOST_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class FlattenedPattern:
    """A pattern divided by its own running mean, which leaves only what is as narrow as a dip."""

    sampling: Sampling
    signal: Array  # [spectrum, bin]
    weight: Array  # [spectrum, bin]
    width: float  # of a typical dip, in bins
    baseline: Baseline  # by which the pattern was divided before

    @classmethod
    def of(cls, pattern: Pattern, width: float) -> "FlattenedPattern":
        signal = over_background(pattern.signal, pattern.weight, background_reach(width))
        return cls(pattern.sampling, signal, pattern.weight, float(width), pattern.baseline)

    @property
    def reach(self) -> int:
        return background_reach(self.width)

    def subset(self, spectra: Array) -> "FlattenedPattern":
        sampling = self.sampling.subset(tuple(spectra.tolist()))
        return replace(
            self, sampling=sampling, signal=self.signal[spectra], weight=self.weight[spectra]
        )

    def with_pulse(self, pulse: Pulse) -> "FlattenedPattern":
        if pulse == self.sampling.pulse:
            return self
        return replace(self, sampling=replace(self.sampling, pulse=pulse))


class Coverage(NamedTuple):
    """A flattened pattern is modelled as `scale` × (the dips' depth − its running mean)."""

    by_spectrum: Array  # the share of the region that the crystal fills
    mean: float
    assumed: float  # the mean with which the dips' own baseline was drawn
    scale: Array  # [spectrum, bin]
    residual: Array  # [spectrum, bin]
    misfit: float  # χ²


class Overlay(NamedTuple):
    dips: PredictedDips
    coverage: Coverage
    weight: Array  # [spectrum, bin], allowing for the real scatter of the residual

    @property
    def residual(self) -> Array:
        return self.coverage.residual


def compare(flattened: FlattenedPattern, model: DipModel) -> Overlay:
    dips = predict(model, flattened.sampling)
    coverage = fit_coverage(flattened, dips.total_depth)
    weight = _real_weight(coverage.residual, flattened.weight, flattened.width, flattened.reach)
    return Overlay(dips, coverage, weight)


def fit_coverage(flattened: FlattenedPattern, depth: Array, assumed: float = 0.0) -> Coverage:
    """Crowded dips lower their own baseline, so the template depends on the coverage.

    Unless one is `assumed`, the two are settled in turn.
    """
    return _settle_coverage(
        flattened.signal, flattened.weight, depth, assumed, flattened.baseline, flattened.reach
    )


@kernel
def _real_weight(residual: Array, weight: Array, width: float, reach: int) -> Array:
    """Other grains' dips, and any noise that is not Poisson's, are measured here."""
    real = matched_filter(residual, weight, width)
    excess = mean_square(real, weight, 2 * reach)
    for a in range(len(real)):
        for b in range(len(excess)):
            real[a, b] = weight[a, b] / excess[b]
    return real


@kernel
def _settle_coverage(
    signal: Array, weight: Array, depth: Array, assumed: float, baseline: Baseline, reach: int
) -> Coverage:
    guess, is_settled, rounds = assumed if assumed else 0.5, assumed > 0, 0
    while True:
        coverage, gain = _fit_coverage(signal, weight, depth, guess, baseline, reach)
        if is_settled or rounds == _MOST_ROUNDS:
            return coverage
        found, sensitivity = coverage.mean, (gain - 1) / guess
        is_settled = abs(found - guess) * sensitivity < _SETTLED
        guess += (found - guess) / (1 + found * sensitivity * (rounds > 0 and not is_settled))
        rounds += 1


@part_of_kernel
def _fit_coverage(
    signal: Array, weight: Array, depth: Array, guess: float, baseline: Baseline, reach: int
) -> tuple[Coverage, float]:
    """Also the mean gain of `_flatten_model`."""
    spectra, bins = depth.shape
    template, gain = np.empty((spectra, bins), np.float32), np.empty((spectra, bins), np.float32)
    _flatten_model(depth, guess, weight, baseline, reach, template, gain)
    overlaps, norms, overlap, norm, gains = np.empty(spectra), np.empty(spectra), 0.0, 1e-30, 0.0
    for a in range(spectra):
        shared, own, total = np.float32(0), np.float32(0), np.float32(0)
        for b in range(bins):
            shared += weight[a, b] * template[a, b] * signal[a, b]
            own += weight[a, b] * template[a, b] * template[a, b]
            total += gain[a, b]
        overlaps[a], norms[a] = shared, own
        overlap, norm, gains = overlap + overlaps[a], norm + norms[a], gains + float(total)
    mean = min(max(overlap / norm, 1e-4), 1.2)
    prior, coverage = 1 / (_COVERAGE_SPREAD * mean) ** 2, np.empty(spectra, np.float32)
    misfit = 0.0
    for a in range(spectra):
        coverage[a] = min(max((overlaps[a] + prior * mean) / (norms[a] + prior), 0.1 * mean), 1.5)
        filled, squares = coverage[a], np.float32(0)
        for b in range(bins):
            template[a, b] = signal[a, b] - filled * template[a, b]
            gain[a, b] *= filled
            squares += weight[a, b] * template[a, b] * template[a, b]
        misfit += float(squares)
    return Coverage(coverage, mean, guess, gain, template, misfit), gains / (spectra * bins)


@part_of_kernel
def _flatten_model(
    depth: Array,
    coverage: float,
    weight: Array,
    baseline: Baseline,
    reach: int,
    template: Array,
    gain: Array,
) -> None:
    """Divide a model by its baseline and then by its running mean, as the data were.

    Crowded dips pull both down, and the baseline's straight lines then overshoot between them.

    Args:
        depth: [spectrum, bin] of the model's dips.
        coverage: The share of the region that the crystal fills.
        weight: [spectrum, bin] of the data.
        baseline: The data's.
        reach: Bins to each side in the running mean.
        template: [spectrum, bin] filled with the flattened model over the coverage.
        gain: [spectrum, bin] filled with the change of that per change of the depth.
    """
    bins, one, least, filled = depth.shape[1], np.float32(1), np.float32(0.02), np.float32(coverage)
    starts, left, right, share = baseline
    levels = np.zeros(len(starts) - 1, np.float32)
    # Padded by the reach at both ends, so that the last loop has no branches.
    sums, totals = np.zeros(bins + 2 * reach + 1), np.zeros(bins + 2 * reach + 1)
    own_sums, own_totals = sums[reach + 1 :], totals[reach + 1 :]
    for a in range(len(depth)):
        dips, weights, out, factor = depth[a], weight[a], template[a], gain[a]
        for block in range(len(levels)):
            part, its = dips[starts[block] : starts[block + 1]], weights[starts[block] :]
            total, norm = np.float32(0), np.float32(0)
            for b in range(len(part)):
                total, norm = total + part[b] * its[b], norm + its[b]
            levels[block] = total / norm if norm > 0 else levels[max(block - 1, 0)] * (block > 0)
        for b in range(bins):
            lower, upper = levels[np.uint64(left[b])], levels[np.uint64(right[b])]
            out[b] = lower + share[b] * (upper - lower)
        for b in range(bins):
            factor[b] = one / max(one - filled * out[b], least)
            out[b] = (dips[b] - out[b]) * factor[b]
        running_sum, running_total = 0.0, 0.0
        for b in range(bins + reach):
            if b < bins:
                running_sum += out[b] * weights[b]
                running_total += weights[b]
            own_sums[b], own_totals[b] = running_sum, running_total
        later_sums, later_totals = sums[2 * reach + 1 :], totals[2 * reach + 1 :]
        for b in range(bins):
            total = np.float32(later_totals[b] - totals[b])
            mean = np.float32(later_sums[b] - sums[b]) / total if total > 0 else np.float32(0)
            again = one / max(one - filled * mean, least)
            out[b], factor[b] = (out[b] - mean) * again, factor[b] * again
