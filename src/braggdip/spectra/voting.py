"""The beam's direction in the crystal from the dips of one spectrum.

Each pair of dips, with each pair of reflections that could cause them, votes for two directions.
A direction's support is the likelihood of all the dips, against dips placed at random.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from braggdip.arrays import Array, unit
from braggdip.compiled import kernel
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import list_reflections
from braggdip.crystal.symmetry import family_leaders, symmetry_of
from braggdip.dips.profile import invert

_VOTING_DIPS, _MOST_DIPS = 7, 60
_MOST_VOTING_PAIRS, _FINALISTS = 100, 12
_FAINTEST = 0.005  # of the strongest reflection's |F|²
_FOREIGN_SHARE = 0.3  # dips of other grains, blends and noise
_PRECISIONS = 4e-3 * 0.5 ** np.arange(7)  # of a dip's wavelength, relative
_CELL_ERROR = 0.002
_ODDS = 1e4  # against chance, after allowing for every direction that was tried
_SECTOR = np.array([3.0, 2.0, 1.0])


@dataclass(frozen=True, eq=False)
class BeamDirection:
    """An indexed spectrum."""

    direction: Array  # [3] in the crystal frame; any Laue equivalent fits as well
    error_deg: float
    wavelengths: Array  # [dip] Å, descending
    hkl: Array  # [dip, 3]; zeros for a dip that the crystal does not explain
    residuals: Array  # [dip] observed minus calculated, Å; NaN for such a dip
    log_odds: float  # natural logarithm of the odds against chance


def index_spectrum(dip_wavelengths: ArrayLike, phase: Phase) -> BeamDirection | None:
    """Find the beam's direction in a crystal from the wavelengths, in Å, of its dips.

    Returns:
        None unless one direction explains the dips far better than chance.
    """
    every = np.unique(np.asarray(dip_wavelengths, float))[::-1]
    dips = np.ascontiguousarray(every[every > 0][:_MOST_DIPS])
    if len(dips) < 4:
        return None
    reflections = list_reflections(phase, float(np.floor(dips[-1] * 19.8) / 20), np.inf)
    visible = np.flatnonzero(reflections.power > _FAINTEST * reflections.power.max(initial=0))
    hkl = reflections.hkl[visible[np.argsort(-reflections.spacing[visible], kind="stable")]]
    d = invert(hkl @ phase.reciprocal_basis.T)
    cutoffs = np.linalg.norm(d, axis=1) * (1 + 3 * _CELL_ERROR)
    reachable = np.searchsorted(-cutoffs, -dips)
    # Over all directions, a reflection's dip lies anywhere below its cut-off with equal chance.
    density = np.r_[np.inf, np.cumsum(1 / cutoffs)][reachable]

    votes = _votes(dips, d, reachable, family_leaders(hkl, phase))
    support = _support(votes, d, dips, reachable, density, _PRECISIONS[1])
    fits = [_refine(votes[n], d, dips, density) for n in np.argsort(-support)[:_FINALISTS]]
    if not fits:
        return None
    likelihood, beam, error, scale, precision = max(fits, key=lambda fit: fit[0])
    log_odds = likelihood - np.log(len(votes) * len(_PRECISIONS))
    if log_odds < np.log(_ODDS):
        return None

    rotations = symmetry_of(phase).rotations
    images = np.r_[rotations, -rotations] @ beam
    beam = unit(images[np.argmax(images @ _SECTOR)])
    nearest, signed = _nearest(beam * scale, d, every)
    residuals = every - np.abs(signed)
    explained = np.abs(residuals) < 4 * precision * every
    indices = hkl[nearest] * (np.sign(signed) * explained).astype(int)[:, None]
    return BeamDirection(
        beam, error, every, indices, np.where(explained, residuals, np.nan), float(log_odds)
    )


def best_direction(dips: Array, phases: Sequence[Phase]) -> tuple[Phase, BeamDirection] | None:
    found = [(phase, beam) for phase in phases if (beam := index_spectrum(dips, phase))]
    return max(found, key=lambda pair: pair[1].log_odds, default=None)


def _votes(dips: Array, d: Array, reachable: Array, leaders: Array) -> Array:
    """Unit vectors k̂ with k̂·d₁ = λ₁ and k̂·d₂ = λ₂."""
    votes = [np.zeros((0, 3))]
    for first, second in itertools.combinations(np.flatnonzero(reachable)[:_VOTING_DIPS], 2):
        ones, others = (d[: min(reachable[n], _MOST_VOTING_PAIRS)] for n in (first, second))
        one, other = ones[leaders[: len(ones)], None], np.r_[others, -others]
        normal = np.cross(one, other)
        area = np.vecdot(normal, normal)
        spans = area > 1e-3 * np.vecdot(one, one) * np.vecdot(other, other)
        crossing = np.cross(dips[first] * other - dips[second] * one, normal)
        in_plane = crossing[spans] / area[spans, None]
        rest = 1 - np.vecdot(in_plane, in_plane)
        solvable = rest > -4 * _CELL_ERROR
        lift = unit(normal[spans]) * np.sqrt(rest.clip(0))[:, None]
        votes += [unit((in_plane + side * lift)[solvable]) for side in (1, -1)]
    return np.concatenate(votes)


def _nearest(beam: Array, d: Array, dips: Array) -> tuple[Array, Array]:
    """Each dip's closest reflection, and the signed wavelength of that."""
    predicted = d @ beam
    nearest = np.abs(np.abs(predicted) - dips[:, None]).argmin(axis=1)
    return nearest, predicted[nearest]


def _refine(
    beam: Array, d: Array, dips: Array, density: Array
) -> tuple[float, Array, float, float, float]:
    """Log likelihood, direction, its error, the cell's scale, and the dips' relative precision.

    The unknown is k̂ times the cell's scale, in which the wavelengths are linear.
    """
    best = -np.inf, beam, np.nan, 1.0, np.nan
    for precision in np.repeat(_PRECISIONS, 2):
        sigma = precision * dips
        nearest, signed = _nearest(beam, d, dips)
        weight = 1 / (sigma**2 + (dips - np.abs(signed)) ** 2 / 4) * np.isfinite(density)
        weight *= np.abs(dips - np.abs(signed)) < 4 * sigma
        design, along = d[nearest] * np.sign(signed)[:, None], unit(beam)
        normal = (design.T * weight) @ design + np.outer(along, along) / _CELL_ERROR**2 + np.eye(3)
        covariance = np.linalg.inv(normal)
        beam = covariance @ ((design.T * weight) @ dips + along / _CELL_ERROR**2 + beam)
        misses = (dips - np.abs(_nearest(beam, d, dips)[1])) / sigma
        odds = np.exp(-0.5 * misses**2) / (np.sqrt(2 * np.pi) * sigma * density)
        gains = np.sort(np.log(_FOREIGN_SHARE + (1 - _FOREIGN_SHARE) * odds))
        scale = float(np.linalg.norm(beam))
        # Two dips fix any direction, so the two that fit best prove nothing.
        likelihood = float(gains[:-2].sum() - 0.5 * ((scale - 1) / _CELL_ERROR) ** 2)
        likelihood -= max(np.log(_CELL_ERROR / np.sqrt(along @ covariance @ along)), 0)
        if likelihood > best[0]:
            error = np.sqrt(np.trace(covariance) - along @ covariance @ along)
            best = likelihood, unit(beam), float(np.degrees(error)), scale, precision
    return best


@kernel
def _support(
    votes: Array, d: Array, dips: Array, reachable: Array, density: Array, precision: float
) -> Array:
    support, predicted = np.zeros(len(votes)), np.empty(len(d))
    for v in range(len(votes)):
        ready = 0
        for n in range(len(dips)):
            while ready < reachable[n]:
                predicted[ready] = abs(
                    votes[v, 0] * d[ready, 0]
                    + votes[v, 1] * d[ready, 1]
                    + votes[v, 2] * d[ready, 2]
                )
                ready += 1
            miss, sigma = 1e9, precision * dips[n]
            for r in range(ready):
                miss = min(miss, abs(predicted[r] - dips[n]))
            odds = np.exp(-0.5 * min(miss / sigma, 8) ** 2) / (2.5066 * sigma * density[n])
            support[v] += np.log(_FOREIGN_SHARE + (1 - _FOREIGN_SHARE) * odds)
            if n > _VOTING_DIPS and support[v] < 0:
                break
    return support
