"""The measure of evidence: how much worse the counts are fitted without a grain.

It is a likelihood ratio, √Δχ², with the equations of docs/method.md. Three things keep it honest.

- The reflections that fit best may be those that proposed the orientation, or those that it shares
  with a twin. They are left out, and the others must dip as deeply as the whole fit predicts.
- Its variance is measured on the same spectra. The noise is the scatter of the residual, however
  the pixels are correlated. The model's error goes with the depth of the dips nearby.
- The neighbours may be fitted again. Whatever a change of their depth by the model's error could
  supply counts as variance too, in all the dips at once.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.compiled import kernel
from braggdip.model.render import Rendering
from braggdip.reduction.filters import matched_filter, mean_square, moving_part, redundancy
from braggdip.refine.fit import Fit

_FALSE_PER_SCAN = 1e-3  # the rate of false grains that the threshold allows noise to give
# What a twin shares of the information; and three reflections fix a lattice, or a beam and a scale.
_LEFT_OUT_SHARE, _LEFT_OUT_AT_LEAST = 1 / 3, 3
_DIRECTIONS = 4  # in a polycrystal, three grains may each lend a spectrum to a false one
# A candidate that is made of another's misfit has absorbed it, so its own residual cannot show it.
_LEAST_MODEL_ERROR = 0.15
_ROUNDS = 4  # of the reweighted fit for the model's error


class Evidence(NamedTuple):
    """Standard deviations [place], which are negative where the grain makes the fit worse."""

    significance: Array
    by_reflections: Array  # the same, if the directions of the beam are not asked one by one
    alone: Array  # that, if the neighbours could not be fitted again


def threshold_for(trials: float) -> float:
    """Give the significance that noise passes in one in a thousand searches of so many trials.

    The reflections that are left out take at least their share of what chance gained.
    """
    return -NormalDist().inv_cdf(_FALSE_PER_SCAN / trials) * math.sqrt(1 - _LEFT_OUT_SHARE)


def evidence_for(fitted: Fit, neighbours: Array | None = None) -> Evidence:
    """Measure the evidence for a grain in a pattern, or in each spectrum if those are apart.

    Args:
        fitted: The grain on counts that its neighbours' dips were taken from, in pixels that its
            own dips did not pick one by one.
        neighbours: [spectrum, bin] those dips, flattened like the pattern.
    """
    pattern, (dips, coverage, _) = fitted.pattern, fitted.overlay
    sampling, weight = pattern.sampling, pattern.weight
    moves = not sampling.are_apart and sampling.moves_dips
    measured, residual = (
        moving_part(one.copy(), weight, moves) for one in (pattern.signal, coverage.residual)
    )
    drawn = pattern.signal - coverage.residual
    sigmas, excess = _scatter(residual, weight, pattern.width)
    others = np.zeros_like(drawn) if neighbours is None else neighbours
    information, seen, shared, misfit, exposure = _overlaps(
        dips, drawn, measured, others, residual, weight, excess
    )

    places, place, path, repeats = len(drawn), dips.spectrum, np.ones(1), 1.0
    if not sampling.are_apart:
        places, place = 1, np.zeros_like(place)
        path = (coverage.by_spectrum / coverage.mean)[dips.spectrum]
        width = sampling.axis.relative(pattern.width, weight.sum(axis=0) + 1e-30)
        repeats = redundancy(sigmas, sampling, width)

    def total(values: Array, part: Array | int = 0, parts: int = 1) -> Array:
        """Sum values [dip] into [place, part]."""
        return np.bincount(place * parts + part, values, places * parts).reshape(places, parts)

    error = _model_error(misfit, information, exposure, place, places)
    # One depth for all spectra, so that a grain which some of them lack pays for it.
    trust = 1 / (1 + error[place, 0] * exposure) / path
    terms = trust * np.array([seen, information / path, shared])
    reflection, reflections = dips.reflection, len(fitted.grain.reflections)

    def widening(expected: Array, borrowed: Array) -> Array:
        """Give the factor on a sum's variance if the neighbours' depth is free by the error."""
        return 1 + error * ratio(borrowed.clip(0) ** 2, expected)

    # A reflection that a twin has too then counts for little, and the others decide.
    terms /= widening(*(total(one, reflection, reflections) for one in terms[1:]))[
        place, reflection
    ]
    depth = ratio(total(terms[0]), total(terms[1])).clip(0)

    def in_sigmas(seen: Array, expected: Array, borrowed: Array) -> Array:
        gain = 2 * depth * seen - depth**2 * expected
        return np.sign(gain) * np.sqrt(np.abs(gain) / repeats / widening(expected, borrowed))

    sums = np.array([total(one, reflection, reflections) for one in terms])
    held_out = (sums * _held_out(*sums[:2])).sum(axis=2, keepdims=True)
    least = by_reflections = in_sigmas(*held_out)[:, 0]
    if not sampling.are_apart:
        direction, count = sampling.nearest_spaced[dips.spectrum], len(sampling.spaced)
        by_direction = in_sigmas(*(total(one, direction, count) for one in terms))
        best = np.sort(by_direction)[:, -_DIRECTIONS:]
        least = np.minimum(least, best[:, 0] * math.sqrt(best.shape[1]))
    held_out[2] = 0
    return Evidence(least, by_reflections, in_sigmas(*held_out)[:, 0])


def _model_error(
    misfit: Array, information: Array, exposure: Array, place: Array, places: int
) -> Array:
    """Fit ε² [place, 1], so that a dip's squared shortfall over its noise is 1 + ε² `exposure`.

    A dip that is deeper than drawn is no reason to doubt the others.
    """
    surplus = ratio(2 * misfit.clip(max=0) ** 2, information) - 1
    squared = np.full(places, _LEAST_MODEL_ERROR**2)
    for _ in range(_ROUNDS):
        weight = exposure / (1 + squared[place] * exposure) ** 2
        sums = (np.bincount(place, weight * one, places) for one in (surplus, exposure))
        squared = ratio(*sums).clip(_LEAST_MODEL_ERROR**2)
    return squared[:, None]


def _held_out(seen: Array, expected: Array) -> Array:
    """Mark the reflections [place, reflection] that are not among the best."""
    order = np.argsort(np.where(expected > 0, -ratio(seen, np.sqrt(expected)), np.inf))
    ranked = np.take_along_axis(expected, order, 1)
    is_held = ranked.cumsum(axis=1) - ranked >= _LEFT_OUT_SHARE * ranked.sum(axis=1, keepdims=True)
    is_held[:, :_LEFT_OUT_AT_LEAST] = False
    return np.take_along_axis(is_held, order.argsort(), 1)


@kernel
def _scatter(residual: Array, weight: Array, width: float) -> tuple[Array, Array]:
    """Give the filtered residual in its own deviations, and its variance [bin] over Poisson's."""
    sigmas = matched_filter(residual, weight, width)
    excess = mean_square(sigmas, weight, width)
    for a in range(len(sigmas)):
        for b in range(len(excess)):
            sigmas[a, b] /= np.sqrt(excess[b])
    return sigmas, excess


@kernel
def _overlaps(
    dips: Rendering,
    drawn: Array,
    measured: Array,
    others: Array,
    residual: Array,
    weight: Array,
    excess: Array,
) -> Array:
    """Share each bin among the dips that cover it, and sum the weighted products for each dip.

    Returns:
        [5, dip] the `drawn` dips times each of the four spectra that follow `dips`; and the
        variance that a model error of 100% would add there, over that of the noise.
    """
    covered, sums = np.zeros(drawn.shape, np.float32), np.zeros((5, len(dips.spectrum)))
    for n, a in enumerate(dips.spectrum):
        profile = dips.profile[dips.offsets[n] : dips.offsets[n + 1]]
        cover = covered[a, dips.first[n] :]
        for k in range(len(profile)):
            cover[k] += max(profile[k], 0)
    for n, a in enumerate(dips.spectrum):
        profile = dips.profile[dips.offsets[n] : dips.offsets[n + 1]]
        information = seen = misfit = shared = own = near = 0.0
        for k in range(len(profile)):
            b = np.uint64(dips.first[n] + k)
            if profile[k] > 0:
                tap = profile[k] / covered[a, b] * drawn[a, b] * weight[a, b] / excess[b]
                information, seen = information + tap * drawn[a, b], seen + tap * measured[a, b]
                shared, misfit = shared + tap * others[a, b], misfit + tap * residual[a, b]
                own, near = max(own, abs(drawn[a, b])), max(near, others[a, b])
        sums[0, n], sums[1, n], sums[2, n], sums[3, n] = information, seen, shared, misfit
        sums[4, n] = information * (1 + (near / own) ** 2) if own > 0 else 0
    return sums
