"""Rank proposals by a matched filter along their sinusoids, which needs no drawing and no fit."""

import math

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel
from braggdip.model.dips import Optics, Scatterers, optics_of, outlines_of
from braggdip.model.grain import Grain
from braggdip.propose.whitening import WhitenedPattern

_LEFT_OUT_SHARE, _LEFT_OUT_AT_LEAST = 1 / 3, 2  # what a twin shares; and what proposed it
_CELLS_PER_BAND = 4  # crowding is judged over a few dips' widths
_BEYOND_CHANCE = 4  # directions: in a polycrystal, three grains may each lend one to a false one
WORTH_FITTING = 3.6  # a score. It is low, since a seed's pattern holds only a part of its grain


def score(whitened: WhitenedPattern, crystal: Grain) -> float:
    """Give the filter's output over its noise, without the best third of the reflections.

    A wrong orientation can share a few sinusoids with a real crystal: those that proposed it, or
    the third that a twin has in common. Only a real one is borne out by the rest.

    In a short scan it can also share one whole spectrum with each of several crystals. So it scores
    no better than if four directions, or all that there are, were like their weakest.
    """
    sampling, (by_reflection, by_spectrum) = whitened.sampling, _weighed(whitened, crystal)
    ranked = by_reflection[:, np.argsort(-_sigmas(*by_reflection))]
    left_out = ranked[1].cumsum().searchsorted(_LEFT_OUT_SHARE * ranked[1].sum()) + 1
    sigmas = _sigmas(*ranked[:, max(left_out, _LEFT_OUT_AT_LEAST) :].sum(axis=1))
    if sampling.is_short:
        by_direction = (np.bincount(sampling.nearest_spaced, row) for row in by_spectrum)
        best = np.sort(_sigmas(*by_direction))[-_BEYOND_CHANCE:]
        sigmas = min(sigmas, best[0] * math.sqrt(len(best)))
    return float(sigmas / math.sqrt(whitened.redundancy))


def sigmas_by_spectrum(whitened: WhitenedPattern, crystal: Grain) -> Array:
    """Give each spectrum's filter output over its noise, with all the reflections."""
    return _sigmas(*_weighed(whitened, crystal)[1])


def _sigmas(total: Array, variance: Array) -> Array:
    return total / np.sqrt(variance + 1e-30)


def _weighed(whitened: WhitenedPattern, crystal: Grain) -> tuple[Array, Array]:
    model, optics = crystal.scatterers(whitened.sampling), optics_of(whitened.sampling)
    return _filtered(model, optics, whitened.strength, whitened.noise, 2 * whitened.width)


@kernel
def _filtered(
    model: Scatterers, optics: Optics, strength: Array, noise: Array, cell_bins: float
) -> tuple[Array, Array]:
    """Sum the strength at the dips and its variance, as [2, reflection] and [2, spectrum].

    `strength` and `noise` are the `WhitenedPattern`'s. Dips in one cell of `cell_bins` are one
    piece of evidence.
    """
    spectrum, reflection, _, centre, width, area, _ = outlines_of(model, optics)
    table, scale = optics.bin_at, optics.steps_per_angstrom
    spectra, columns = len(strength), int(len(noise) / cell_bins) + 1
    bins, expected = np.empty(len(centre), np.int64), np.empty(len(centre))
    sums, squares = np.zeros(columns), np.zeros(columns)
    for n in range(len(centre)):
        b = table[min(int(centre[n] * scale), len(table) - 1)]
        bins[n], expected[n] = max(b, 0), area[n] / width[n] / noise[b] if b >= 0 else 0
        band = int(bins[n] / cell_bins) // _CELLS_PER_BAND
        sums[band] += expected[n]
        squares[band] += expected[n] ** 2
    in_cell = np.zeros((spectra, columns))
    for n in range(len(centre)):
        column = int(bins[n] / cell_bins)
        band = column // _CELLS_PER_BAND
        # Where every cell has several dips like it, they only lower the baseline.
        if squares[band] > 0:
            expected[n] /= 1 + sums[band] ** 2 / squares[band] / (_CELLS_PER_BAND * spectra)
        in_cell[spectrum[n], column] += expected[n]
    by_reflection, by_spectrum = np.zeros((2, len(model.g))), np.zeros((2, spectra))
    for n in range(len(centre)):
        total = expected[n] * strength[spectrum[n], bins[n]]
        variance = expected[n] * in_cell[spectrum[n], int(bins[n] / cell_bins)]
        by_reflection[0, reflection[n]] += total
        by_reflection[1, reflection[n]] += variance
        by_spectrum[0, spectrum[n]] += total
        by_spectrum[1, spectrum[n]] += variance
    return by_reflection, by_spectrum
