"""Lay a model's dips over a pattern."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.model.grain import Grain
from braggdip.model.render import Rendering, render
from braggdip.reduction.baseline import Baselines, divide_by_baseline
from braggdip.reduction.filters import matched_filter, mean_square
from braggdip.reduction.pattern import FlattenedPattern

_COVERAGE_SPREAD = 0.3  # expected from angle to angle, relative
_SETTLED = 0.03  # change of the template's gain that needs no further round
_MOST_ROUNDS = 6  # a bound that only a pattern without the grain meets


class Coverage(NamedTuple):
    """A flattened pattern is modelled as `scale` × (the dips' depth − its baseline)."""

    by_spectrum: Array  # the share of the region that the crystal fills
    mean: float
    assumed: float  # the mean with which the dips' own baseline was drawn
    scale: Array  # [spectrum, bin]
    residual: Array  # [spectrum, bin]


class Overlay(NamedTuple):
    dips: Rendering
    coverage: Coverage
    weight: Array  # [spectrum, bin], allowing for the real scatter of the residual

    @property
    def residual(self) -> Array:
        return self.coverage.residual


def compare(flattened: FlattenedPattern, model: Grain) -> Overlay:
    dips = render(model, flattened.sampling)
    coverage = fit_coverage(flattened, dips.depth)
    weight = _real_weight(coverage.residual, flattened.weight, flattened.width)
    return Overlay(dips, coverage, weight)


def with_real_weight(flattened: FlattenedPattern, grain: Grain) -> FlattenedPattern:
    return replace(flattened, weight=compare(flattened, grain).weight)


def fit_coverage(flattened: FlattenedPattern, depth: Array, assumed: float = 0.0) -> Coverage:
    """Fit the share of a region that a crystal fills. Crowded dips lower their own baseline.

    Unless one is `assumed`, the two are settled in turn. Spectra that are of different places
    each have a coverage of their own, and their baselines are those of the whole depth.
    """
    signal, weight, baselines = flattened.signal, flattened.weight, flattened.baselines
    is_apart = flattened.sampling.are_apart
    return _settle_coverage(
        signal, weight, depth, 1.0 if is_apart else assumed, baselines, is_apart
    )


@kernel
def _real_weight(residual: Array, weight: Array, width: float) -> Array:
    """Scale the weights to the residual's real scatter, with other grains' dips and all noise."""
    real = matched_filter(residual, weight, width)
    excess = mean_square(real, weight, width)
    for a in range(len(real)):
        for b in range(len(excess)):
            real[a, b] = weight[a, b] / excess[b]
    return real


@kernel
def _settle_coverage(
    signal: Array, weight: Array, depth: Array, assumed: float, baselines: Baselines, is_apart: bool
) -> Coverage:
    guess, is_settled, rounds = assumed if assumed else 0.5, assumed > 0, 0
    while True:
        coverage, gain = _fit_coverage(signal, weight, depth, guess, baselines, is_apart)
        if is_settled or rounds == _MOST_ROUNDS:
            return coverage
        found, sensitivity = coverage.mean, (gain - 1) / guess
        is_settled = abs(found - guess) * sensitivity < _SETTLED
        guess += (found - guess) / (1 + found * sensitivity * (rounds > 0 and not is_settled))
        rounds += 1


@part_of_kernel
def _fit_coverage(
    signal: Array, weight: Array, depth: Array, guess: float, baselines: Baselines, is_apart: bool
) -> tuple[Coverage, float]:
    """Fit the coverage for one guess, and say how much the baselines magnify the dips."""
    spectra, bins = depth.shape
    template, gain = np.empty((spectra, bins), np.float32), np.empty((spectra, bins), np.float32)
    for a in range(spectra):
        for b in range(bins):
            template[a, b], gain[a, b] = np.float32(guess) * depth[a, b], 1
    divide_by_baseline(template, weight, baselines.coarse, gain)
    divide_by_baseline(template, weight, baselines.fine, gain)
    overlaps, norms, overlap, norm, gains = np.empty(spectra), np.empty(spectra), 0.0, 1e-30, 0.0
    for a in range(spectra):
        shared, own, total = np.float32(0), np.float32(0), np.float32(0)
        for b in range(bins):
            shared += weight[a, b] * template[a, b] * signal[a, b]
            own += weight[a, b] * template[a, b] * template[a, b]
            total += gain[a, b]
        overlaps[a], norms[a] = shared / guess, own / guess**2
        overlap, norm, gains = overlap + overlaps[a], norm + norms[a], gains + float(total)
    mean = min(max(overlap / norm, 1e-4), 1.2)
    prior, coverage = 1 / (_COVERAGE_SPREAD * mean) ** 2, np.empty(spectra, np.float32)
    for a in range(spectra):
        coverage[a] = min(max((overlaps[a] + prior * mean) / (norms[a] + prior), 0.1 * mean), 1.5)
        if is_apart:
            coverage[a] = max(overlaps[a] / (norms[a] + 1e-30), 0)
        filled = np.float32(coverage[a] / guess)
        for b in range(bins):
            template[a, b] = signal[a, b] - filled * template[a, b]
            gain[a, b] *= coverage[a]
    return Coverage(coverage, mean, guess, gain, template), gains / (spectra * bins)
