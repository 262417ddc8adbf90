"""Detect sinusoids: dips at a few angles propose d, and all the other angles judge it.

A Friedel pair dips at |k̂·d|, so d stands for both of its signs here.
"""

import itertools
from functools import lru_cache

import numpy as np

from braggdip.arrays import Array, scattered_order, spread_indices
from braggdip.compiled import kernel
from braggdip.geometry.sampling import Sampling
from braggdip.sinusoids.evidence import Evidence

_MAX_CANDIDATES = 20_000
_MIN_SCORE = 3.5
_LENGTH_SPREAD = 0.003  # strain, or a slightly wrong cell
_LONGEST_D = 60.0  # Å
# A sequential test: give up once the evidence falls this far behind this much per angle.
_EXPECTED_STRENGTH, _PATIENCE = 0.5, 1.6


def detect_with_lengths(evidence: Evidence, lengths: Array, most: int) -> Array:
    """The clearest d [n, 3] whose length is near one of `lengths`, twice the plane spacings."""
    sampling = evidence.sampling
    pairs = _spectrum_groups(sampling, size=2, most=14)
    proposals = _from_pairs(sampling.beams, pairs, evidence.peaks, lengths, 16)
    return _select(evidence, _survivors(evidence, proposals), most, _MIN_SCORE, _LENGTH_SPREAD)


def detect_freely(evidence: Evidence, most: int, min_score: float = _MIN_SCORE) -> Array:
    """The clearest d [n, 3], with every component free that the beams can see."""
    sampling, proposals = evidence.sampling, [np.zeros((0, 3))]
    for group in _spectrum_groups(sampling, size=sampling.rank, most=40):
        first, *others = (peaks[peaks > 0] for peaks in evidence.peaks[group, :12])
        choices = np.meshgrid(first, *(np.r_[peaks, -peaks] for peaks in others))
        wavelengths = np.stack(choices, axis=-1).reshape(-1, len(group))
        proposals.append(wavelengths @ np.linalg.pinv(sampling.beams[group]).T)
    d = np.concatenate(proposals)
    d = d[np.vecdot(d, d) < _LONGEST_D**2]
    return _select(evidence, _survivors(evidence, d), most, min_score, np.inf)


@lru_cache(maxsize=16)
def _spectrum_groups(sampling: Sampling, size: int, most: int) -> Array:
    """Groups of spectra whose beams are far from parallel, and that share few members."""
    chosen = spread_indices(len(sampling.beams), 30)
    groups = np.array(list(itertools.combinations(chosen, size)), int).reshape(-1, size)
    beams = sampling.beams[groups]
    volume = np.sqrt(np.abs(np.linalg.det(beams @ beams.mT)))
    good = groups[volume > max(np.quantile(volume, 0.6 * (len(groups) > most)) * 0.99, 1e-4)]
    return good[scattered_order(len(good))[:: max(1, len(good) // (4 * most))][:most]]


def _survivors(evidence: Evidence, proposals: Array) -> Array:
    sampling = evidence.sampling
    order = scattered_order(len(sampling.beams))
    passed = _passes(proposals, sampling.beams, order, evidence.strength, *sampling.axis.lookup)
    return proposals[passed][:_MAX_CANDIDATES]


def _select(
    evidence: Evidence, candidates: Array, most: int, min_score: float, length_spread: float
) -> Array:
    """Take the best candidate, strike out its dips, and repeat."""
    sampling, unclaimed = evidence.sampling, evidence.strength.copy()
    found: list[Array] = []
    reach = int(1.5 * evidence.width + 1)
    while len(found) < most:
        scores = score_curves(candidates, sampling, unclaimed)
        if not len(scores) or scores.max() < min_score:
            break
        best = scores.argmax()
        found.append(_polish(evidence, candidates[best], length_spread))
        _claim(found[-1], sampling.beams, reach, unclaimed, *sampling.axis.lookup)
        scores[best] = 0
        candidates = candidates[scores >= min_score]
    return np.array(found).reshape(-1, 3)


def _polish(evidence: Evidence, d: Array, length_spread: float) -> Array:
    """Least squares on the peaks that lie along the curve."""
    beams, start, length = evidence.sampling.beams, d, np.linalg.norm(d)
    prior = np.outer(d, d) / (length_spread * length**2) ** 2 + np.eye(3) / (0.03 * length) ** 2
    for _ in range(2):
        signed = beams @ d
        strength, peak = (values[:, 0] for values in evidence.along(np.abs(signed)[:, None]))
        miss = (peak * np.sign(signed) - signed) / evidence.peak_error
        weight = (peak > 0) * strength.clip(0.3, 2) / (1 + miss**2 / 2) / evidence.peak_error**2
        weighted = beams.T * weight
        target = weighted @ (peak * np.sign(signed)) + prior @ start
        d = np.linalg.solve(weighted @ beams + prior, target)
    return d


def score_curves(d: Array, sampling: Sampling, strength: Array) -> Array:
    """Standard deviations by which the strength along each curve exceeds chance."""
    return _scores(np.ascontiguousarray(d), sampling.beams, strength, *sampling.axis.lookup)


@kernel
def _from_pairs(beams: Array, pairs: Array, peaks: Array, lengths: Array, most: int) -> Array:
    """Every d of one of the lengths that passes through a peak of both spectra of a pair."""
    proposals, count = np.empty((len(pairs) * len(lengths) * most * most * 4, 3)), 0
    for first, second in pairs:
        k1, k2 = beams[first], beams[second]
        cosine, normal = (k1 * k2).sum(), np.cross(k1, k2)
        sine_squared = 1 - cosine * cosine
        for length in lengths:
            for one in peaks[first][(peaks[first] > 0) & (peaks[first] < length)][:most]:
                for other in peaks[second][(peaks[second] > 0) & (peaks[second] < length)][:most]:
                    for signed in (other, -other):
                        p = (one - cosine * signed) / sine_squared
                        q = (signed - cosine * one) / sine_squared
                        rest = length * length - p * one - q * signed
                        if rest < 0:
                            continue
                        height = np.sqrt(rest / sine_squared)
                        for i in range(3):
                            proposals[count, i] = p * k1[i] + q * k2[i] + height * normal[i]
                            proposals[count + 1, i] = p * k1[i] + q * k2[i] - height * normal[i]
                        count += 2
    return proposals[:count]


@kernel
def _bin_of(d: Array, n: int, beams: Array, a: int, table: Array, scale: float) -> int:
    wavelength = abs(beams[a, 0] * d[n, 0] + beams[a, 1] * d[n, 1] + beams[a, 2] * d[n, 2])
    return table[min(int(wavelength * scale), len(table) - 1)]


@kernel
def _passes(
    d: Array, beams: Array, order: Array, strength: Array, table: Array, scale: float
) -> Array:
    passed = np.zeros(len(d), np.bool_)
    for n in range(len(d)):
        total, seen = 0.0, 0
        for a in order:
            b = _bin_of(d, n, beams, a, table, scale)
            if b >= 0:
                total, seen = total + strength[a, b], seen + 1
                if total < _EXPECTED_STRENGTH * seen - _PATIENCE:
                    break
        else:
            passed[n] = seen >= 3 and total >= _MIN_SCORE * np.sqrt(seen)
    return passed


@kernel
def _scores(d: Array, beams: Array, strength: Array, table: Array, scale: float) -> Array:
    scores = np.zeros(len(d))
    for n in range(len(d)):
        total, seen = 0.0, 0
        for a in range(len(beams)):
            b = _bin_of(d, n, beams, a, table, scale)
            if b >= 0:
                total, seen = total + strength[a, b], seen + 1
        scores[n] = total / np.sqrt(max(seen, 1))
    return scores


@kernel
def _claim(d: Array, beams: Array, reach: int, strength: Array, table: Array, scale: float) -> None:
    for a in range(len(beams)):
        b = _bin_of(d.reshape(1, 3), 0, beams, a, table, scale)
        if b >= 0:
            for near in range(max(b - reach, 0), min(b + reach + 1, strength.shape[1])):
                strength[a, near] = min(strength[a, near], 0)
