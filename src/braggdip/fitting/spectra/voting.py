"""The beam's direction in the crystal from the dips of one spectrum.

Each pair of dips, with each pair of reflections that could cause them, votes for two directions.
A direction's support is the likelihood of all the dips, against dips placed at random.
Predicted dips that lie close together may be listed as one blend, at their mean.
"""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from braggdip._helpers.arrays import Array, unit
from braggdip._helpers.compiled import kernel
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import list_reflections
from braggdip.crystal.symmetry import family_leaders, in_sector
from braggdip.model.lattice import ELASTIC_STRAIN, invert
from braggdip.refine.robust import FOREIGN_SHARE

_VOTING_DIPS, _MOST_DIPS = 7, 60  # the longest, which the fewest reflections can explain
_MOST_VOTING_PAIRS, _FINALISTS = 100, 12  # which bound the time
_FAINTEST = 0.005  # of the strongest reflection's |F|²
_PRECISIONS = 4e-3 * 0.5 ** np.arange(7)  # of a dip's wavelength, relative
_BLEND_GAPS = 0.0, 0.005, 0.012  # relative: dips closer than one of these were listed as one
_VOTING_SCALES = 1 + ELASTIC_STRAIN * np.array([0, 1.3, -1.3])
_ODDS = 1e4  # against chance, after allowing for every direction that was tried


@dataclass(frozen=True, eq=False)
class BeamDirection:
    """An indexed spectrum."""

    direction: Array  #: [3] in the crystal frame; any Laue equivalent fits as well
    error_deg: float
    wavelengths: Array  #: [dip] Å, descending
    hkl: Array  #: [dip, 3]; zeros for a dip that the crystal does not explain
    residuals: Array  #: [dip] observed minus calculated, Å; NaN for such a dip
    log_odds: float  #: natural logarithm of the odds against chance


def index_spectrum(dip_wavelengths: ArrayLike, phase: Phase) -> BeamDirection | None:
    """Find the beam's direction in a crystal from a list of its dips.

    Args:
        dip_wavelengths: [n] their centres in Å.
        phase: The crystal's phase.

    Returns:
        None unless one direction explains the dips far better than chance.

    Example:
        >>> dips = [3.752, 3.025, 2.703, 2.420, 2.123, 1.906, 1.876, 1.837, 1.815, 1.683, 1.611]
        >>> braggdip.index_spectrum(dips, braggdip.load_phase("Cu")).direction.round(2)
        array([0.84, 0.5 , 0.22])
    """
    every = np.unique(np.asarray(dip_wavelengths, float))[::-1]
    dips = np.ascontiguousarray(every[every > 0][:_MOST_DIPS])
    if len(dips) < 4:
        return None
    reflections = list_reflections(phase, float(np.floor(dips[-1] * 19.8) / 20), np.inf)
    visible = np.flatnonzero(reflections.power > _FAINTEST * reflections.power.max(initial=0))
    hkl = reflections.hkl[visible[np.argsort(-reflections.spacing[visible], kind="stable")]]
    d = invert(hkl @ phase.reciprocal_basis.T)
    cutoffs = np.linalg.norm(d, axis=1) * (1 + 3 * ELASTIC_STRAIN)
    reachable = np.searchsorted(-cutoffs, -dips)
    # Over all directions, a reflection's dip lies anywhere below its cut-off with equal chance.
    density = np.r_[np.inf, np.cumsum(1 / cutoffs)][reachable]

    leaders = family_leaders(hkl, phase)
    votes = np.concatenate([s * _votes(dips / s, d, reachable, leaders) for s in _VOTING_SCALES])
    support = _support(votes, d, dips, reachable, density, _PRECISIONS[1])
    fits = [
        _refine(votes[n], d, dips, density, gap)
        for n in np.argsort(-support)[:_FINALISTS]
        for gap in _BLEND_GAPS
    ]
    if not fits:
        return None
    best = max(fits, key=lambda fit: fit.likelihood)
    log_odds = best.likelihood - np.log(len(votes) * len(_PRECISIONS))
    if log_odds < np.log(_ODDS):
        return None

    direction = in_sector(best.beam, phase)
    beam = direction * np.linalg.norm(best.beam)
    blends = _nearest_blends(beam, d, every, best.gap)
    explained = np.abs(every - blends.d @ beam) < 4 * blends.sigma(best.precision * every)
    predicted = d @ beam
    nearest = np.abs(np.abs(predicted) - every[:, None]).argmin(axis=1)
    indices = hkl[nearest] * (np.sign(predicted[nearest]) * explained).astype(int)[:, None]
    residuals = np.where(explained, every - np.abs(predicted[nearest]), np.nan)
    return BeamDirection(direction, best.error_deg, every, indices, residuals, float(log_odds))


def _votes(dips: Array, d: Array, reachable: Array, leaders: Array) -> Array:
    """Solve for the unit vectors k̂ with k̂·d₁ = λ₁ and k̂·d₂ = λ₂."""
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
        solvable = rest > -4 * ELASTIC_STRAIN
        lift = unit(normal[spans]) * np.sqrt(rest.clip(0))[:, None]
        votes += [unit((in_plane + side * lift)[solvable]) for side in (1, -1)]
    return np.concatenate(votes)


class _Blends(NamedTuple):
    """Runs of predicted dips, of which most have only one."""

    d: Array  # [n, 3] the mean of its members', signed so that it dips at k̂·d
    members: Array  # [n]
    spread: Array  # [n] their standard deviation, Å

    def sigma(self, precision: Array) -> Array:
        """Give each blend's error, since unequal depths move it off its members' mean."""
        return np.hypot(precision, 0.5 * self.spread)


class _Fit(NamedTuple):
    likelihood: float  # its logarithm, over that of chance
    beam: Array  # k̂ times the cell's scale
    error_deg: float
    precision: float  # of the dips, relative
    gap: float


def _nearest_blends(beam: Array, d: Array, dips: Array, gap: float) -> _Blends:
    predicted = d @ beam
    order = np.argsort(np.abs(predicted))
    wavelengths, signed = np.abs(predicted[order]), (d * np.sign(predicted)[:, None])[order]
    starts = np.flatnonzero(np.diff(wavelengths, prepend=-1) > (gap + 1e-9) * wavelengths)
    members = np.diff(starts, append=len(order))
    means = np.add.reduceat(signed, starts) / members[:, None]
    variances = np.add.reduceat(wavelengths**2, starts) / members - (means @ beam) ** 2
    nearest = np.abs(means @ beam - dips[:, None]).argmin(axis=1)
    return _Blends(means[nearest], members[nearest], np.sqrt(variances[nearest].clip(0)))


def _refine(beam: Array, d: Array, dips: Array, density: Array, gap: float) -> _Fit:
    """Refine k̂ times the cell's scale, in which the wavelengths are linear."""
    best, blends = _Fit(-np.inf, beam, np.nan, np.nan, gap), _nearest_blends(beam, d, dips, gap)
    for precision in np.repeat(_PRECISIONS, 2):
        sigma, along = blends.sigma(precision * dips), unit(beam)
        misses = (dips - blends.d @ beam) / sigma
        weight = np.isfinite(density) * (np.abs(misses) < 4) / (sigma**2 * (1 + misses**2 / 4))
        weighted = blends.d.T * weight
        normal = weighted @ blends.d + np.outer(along, along) / ELASTIC_STRAIN**2 + np.eye(3)
        covariance = np.linalg.inv(normal)
        beam = covariance @ (weighted @ dips + along / ELASTIC_STRAIN**2 + beam)

        blends = _nearest_blends(beam, d, dips, gap)
        sigma = blends.sigma(precision * dips)
        peaks = np.exp(-0.5 * ((dips - blends.d @ beam) / sigma) ** 2)
        odds = blends.members * peaks / (np.sqrt(2 * np.pi) * sigma * density)
        gains = np.sort(np.log(FOREIGN_SHARE + (1 - FOREIGN_SHARE) * odds))
        # Two dips fix any direction, so the two that fit best prove nothing.
        likelihood = gains[:-2].sum() - 0.5 * ((np.linalg.norm(beam) - 1) / ELASTIC_STRAIN) ** 2
        likelihood -= max(np.log(ELASTIC_STRAIN / np.sqrt(along @ covariance @ along)), 0)
        if likelihood > best.likelihood:
            error = np.degrees(np.sqrt(np.trace(covariance) - along @ covariance @ along))
            best = _Fit(float(likelihood), beam, float(error), precision, gap)
        elif likelihood < best.likelihood - np.log(_ODDS):  # finer than the dips are
            break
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
                x, y, z = votes[v, 0], votes[v, 1], votes[v, 2]
                predicted[ready] = abs(x * d[ready, 0] + y * d[ready, 1] + z * d[ready, 2])
                ready += 1
            miss, sigma = 1e9, precision * dips[n]
            for r in range(ready):
                miss = min(miss, abs(predicted[r] - dips[n]))
            odds = np.exp(-0.5 * min(miss / sigma, 8) ** 2) / (2.5066 * sigma * density[n])
            support[v] += np.log(FOREIGN_SHARE + (1 - FOREIGN_SHARE) * odds)
            if n > _VOTING_DIPS and support[v] < 0:
                break
    return support
