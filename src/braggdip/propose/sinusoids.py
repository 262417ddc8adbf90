"""Detect sinusoids: dips at a few angles propose d, and all the other angles judge it.

A Friedel pair dips at |k̂·d|, so d stands for both of its signs here.
"""

import itertools
from functools import lru_cache

import numpy as np

from braggdip._helpers.algebra import inverse, product
from braggdip._helpers.arrays import Array, scattered_order, spread_indices
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip._helpers.threads import with_idle_threads
from braggdip.instrument.sampling import Sampling
from braggdip.model.lattice import ELASTIC_STRAIN
from braggdip.propose.curves import bin_of, score_of, strength_along
from braggdip.propose.whitening import WhitenedPattern

# These bound the time in a crowded pattern, and keep a block of curves in the cache.
_MAX_CANDIDATES, _BLOCK, _BLOCKS_WORTH_SHARING = 20_000, 1024, 8
_MIN_SCORE = 3.5  # low, since indexing tells the real ones from the rest
_DIRECTION_SPREAD = 0.03  # radians; holds only what the peaks leave undetermined
_LONGEST_D = 60.0  # Å
# A sequential test: give up once the evidence falls this far behind this much per angle.
_EXPECTED_STRENGTH, _PATIENCE = 0.5, 1.6


def detect_with_lengths(whitened: WhitenedPattern, lengths: Array, most: int) -> Array:
    """Find the clearest d [n, 3] whose length is near one of `lengths`, twice the spacings."""
    sampling = whitened.sampling
    pairs = _spectrum_groups(sampling, size=2, most=14)
    proposals = _from_pairs(sampling.beams, pairs, whitened.peaks, lengths, 16)
    return _select(whitened, _survivors(whitened, proposals), most, _MIN_SCORE, ELASTIC_STRAIN)


def detect_freely(
    whitened: WhitenedPattern, most: int, min_score: float = _MIN_SCORE, effort: float = 1.0
) -> Array:
    """Give the clearest d [n, 3], with every component free that the beams can see.

    With less `effort`, fewer spectra propose them.
    """
    sampling = whitened.sampling
    groups = _spectrum_groups(sampling, size=sampling.rank, most=round(40 * effort))
    inverses = np.ascontiguousarray(np.linalg.pinv(sampling.beams[groups]))
    d = _from_groups(inverses, np.ascontiguousarray(whitened.peaks[groups, :12]))
    return _select(whitened, _survivors(whitened, d), most, min_score, np.inf)


@lru_cache(maxsize=16)
def _spectrum_groups(sampling: Sampling, size: int, most: int) -> Array:
    """Choose groups of spectra to draw dips from.

    Beams far apart fix d best, but in a narrow band a sinusoid shows only in neighbouring spectra.
    """
    groups = _combinations(len(sampling.beams), size)
    beams = sampling.beams[groups]
    volume = np.sqrt(np.abs(np.linalg.det(beams @ beams.mT)))
    groups, beams, volume = (values[volume > 1e-4] for values in (groups, beams, volume))
    if len(groups) <= most:
        return groups
    closeness = (beams @ beams.mT).min(axis=(1, 2))
    wide = groups[volume >= np.quantile(volume, 0.6)]
    near = groups[closeness >= np.quantile(closeness, 1 - 0.3 ** (size - 1))]
    shortest, longest = sampling.axis.band
    count = round(most * min(shortest / longest, 0.7))
    return np.r_[
        wide[scattered_order(len(wide))[: most - count]], near[scattered_order(len(near))[:count]]
    ]


@lru_cache(maxsize=16)
def _combinations(spectra: int, size: int) -> Array:
    every = itertools.combinations(spread_indices(spectra, 30).tolist(), size)
    return np.array(list(every), int).reshape(-1, size)


def _survivors(whitened: WhitenedPattern, proposals: Array) -> Array:
    sampling = whitened.sampling
    order = scattered_order(len(sampling.beams))
    others = sampling.beams, order, whitened.strength, *sampling.axis.lookup
    # By whole blocks, since a curve's place in its block could change its last bit.
    parts = with_idle_threads(
        lambda blocks: _passing(proposals[blocks.start * _BLOCK : blocks.stop * _BLOCK], *others),
        -(-len(proposals) // _BLOCK),
        least=_BLOCKS_WORTH_SHARING,
    )
    return np.concatenate(parts)[:_MAX_CANDIDATES]


def _select(
    whitened: WhitenedPattern, candidates: Array, most: int, min_score: float, length_spread: float
) -> Array:
    sampling, reach = whitened.sampling, int(1.5 * whitened.width + 1)
    return _take_best(
        candidates, most, min_score, length_spread, whitened.peak_error, reach,
        whitened.nearest_peak, whitened.strength, sampling.beams, *sampling.axis.lookup,
    )  # fmt: skip


@kernel
def _from_groups(inverses: Array, peaks: Array) -> Array:
    """Solve for every d that passes through a peak of each spectrum of a group.

    Args:
        inverses: [group, 3, spectrum] of their beams.
        peaks: [group, spectrum, rank] Å; 0 where there are no more.
    """
    groups, size, ranks = peaks.shape
    most = ranks * (2 * ranks) ** (size - 1)
    proposals, partial, count = np.empty((groups * most, 3)), np.empty((size + 1, most, 3)), 0
    for group in range(groups):
        partial[0, 0, 0], partial[0, 0, 1], partial[0, 0, 2], known = 0, 0, 0, 1
        for a in range(size):
            before, known = known, 0
            for n in range(2 * ranks if a else ranks):  # d and −d are one curve
                signed = peaks[group, a, n % ranks] * (1 if n < ranks else -1)
                for row in range(before if signed else 0):
                    for i in range(3):
                        partial[a + 1, known, i] = (
                            partial[a, row, i] + signed * inverses[group, i, a]
                        )
                    known += 1
        for row in range(known):
            x, y, z = partial[size, row, 0], partial[size, row, 1], partial[size, row, 2]
            proposals[count, 0], proposals[count, 1], proposals[count, 2] = x, y, z
            count += x * x + y * y + z * z < _LONGEST_D**2
    return proposals[:count]


@kernel
def _from_pairs(beams: Array, pairs: Array, peaks: Array, lengths: Array, most: int) -> Array:
    """Solve for every d of one of the lengths through a peak of both spectra of a pair.

    Args:
        beams: [spectrum, 3] in the sample frame.
        pairs: [pair, 2] rows of the beams.
        peaks: [spectrum, rank] Å, the clearest first; 0 where there are no more.
        lengths: [family] 2d, Å.
        most: Peaks to take from each spectrum.
    """
    proposals, count = np.empty((len(pairs) * len(lengths) * most * most * 4, 3)), 0
    normal = np.empty(3)
    for pair in range(len(pairs)):
        k1, k2, cosine = beams[pairs[pair, 0]], beams[pairs[pair, 1]], 0.0
        for i in range(3):
            cosine += k1[i] * k2[i]
            normal[i] = k1[(i + 1) % 3] * k2[(i + 2) % 3] - k1[(i + 2) % 3] * k2[(i + 1) % 3]
        sine_squared = 1 - cosine * cosine
        for length in lengths:
            others = _first_below(peaks[pairs[pair, 1]], length, most)
            for one in _first_below(peaks[pairs[pair, 0]], length, most):
                for n in range(2 * len(others)):
                    signed = others[n // 2] * (1 - n % 2 * 2)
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


@part_of_kernel
def _first_below(peaks: Array, limit: float, most: int) -> Array:
    chosen, count = np.empty(most), 0
    for peak in peaks:
        if 0 < peak < limit and count < most:
            chosen[count], count = peak, count + 1
    return chosen[:count]


@kernel
def _passing(
    d: Array, beams: Array, order: Array, strength: Array, table: Array, scale: float
) -> Array:
    """Sift a block of curves angle by angle, since a branch for each would be guessed wrongly."""
    passed, count = np.empty((min(len(d), _MAX_CANDIDATES), 3)), 0
    # What each bin adds to a curve's lead. The first column is for those outside the band.
    gains = np.zeros((len(strength), strength.shape[1] + 1), np.float32)
    for a in range(len(strength)):
        for b in range(strength.shape[1]):
            gains[a, b + 1] = strength[a, b] - np.float32(_EXPECTED_STRENGTH)
    alive, steps = np.empty((4, _BLOCK), np.float32), np.empty(_BLOCK, np.uint32)
    x, y, z, lead, last = alive[0], alive[1], alive[2], alive[3], np.float32(len(table) - 1)
    for first in range(0, len(d), _BLOCK):
        left = np.int64(min(_BLOCK, len(d) - first))
        for n in range(left):
            x[n], y[n], z[n], lead[n] = d[first + n, 0], d[first + n, 1], d[first + n, 2], 0
        for a in order:
            p, q = np.float32(beams[a, 0] * scale), np.float32(beams[a, 1] * scale)
            r, kept, row = np.float32(beams[a, 2] * scale), np.uint64(0), gains[a]
            for n in range(left):
                steps[n] = np.int32(min(abs(p * x[n] + q * y[n] + r * z[n]), last))
            for n in range(left):
                total = lead[n] + row[np.uint64(table[steps[n]] + 1)]
                x[kept], y[kept], z[kept], lead[kept] = x[n], y[n], z[n], total
                kept += np.uint64(total >= np.float32(-_PATIENCE))
            left = np.int64(kept)
            if not left:
                break
        for n in range(left):
            if count == len(passed):
                break
            passed[count, 0], passed[count, 1], passed[count, 2] = x[n], y[n], z[n]
            total, seen = strength_along(passed, count, beams, strength, table, scale)
            count += seen >= 3 and total >= _MIN_SCORE * np.sqrt(seen)
    return passed[:count]


@kernel
def _take_best(
    candidates: Array,
    most: int,
    min_score: float,
    length_spread: float,
    peak_error: float,
    reach: int,
    nearest_peak: Array,
    strength: Array,
    beams: Array,
    table: Array,
    scale: float,
) -> Array:
    """Take the best candidate, fit it to its peaks, strike out its dips, and repeat.

    Args:
        candidates: [n, 3] vectors d, Å.
        most: How many to take.
        min_score: Standard deviations that one must reach on the dips still unclaimed.
        length_spread: How far the fit may change a candidate's length, relative.
        peak_error: Of a peak's wavelength, Å.
        reach: Bins to each side that a dip claims.
        nearest_peak, strength: [spectrum, bin] those of the `WhitenedPattern`.
        beams: [spectrum, 3] in the sample frame.
        table, scale: The wavelength axis's `lookup`.
    """
    found, unclaimed = np.empty((most, 3)), strength.copy()
    alive, equations = np.ones(len(candidates), np.bool_), np.empty((4, 3))
    for n in range(most):
        best, best_score = -1, min_score
        for row in range(len(candidates)):
            score = score_of(candidates, row, beams, unclaimed, table, scale) if alive[row] else 0.0
            alive[row] = score >= min_score
            if score > best_score:
                best, best_score = row, score
        if best < 0:
            return found[:n]
        alive[best], start = False, candidates[best]
        squared = start[0] ** 2 + start[1] ** 2 + start[2] ** 2
        for i in range(3):
            found[n, i] = start[i]
        for _ in range(2):
            equations[:] = 0
            _add_equation(equations, start, squared, 1 / (length_spread * squared) ** 2)
            for i in range(3):
                equations[i, i] += 1 / (_DIRECTION_SPREAD**2 * squared)
                equations[3, i] += start[i] / (_DIRECTION_SPREAD**2 * squared)
            for a, k in enumerate(beams):
                b = bin_of(found, n, beams, a, table, scale)
                if b >= 0 and nearest_peak[a, b] > 0:
                    signed = k[0] * found[n, 0] + k[1] * found[n, 1] + k[2] * found[n, 2]
                    peak = nearest_peak[a, b] * np.sign(signed)
                    variance = peak_error**2 + (peak - signed) ** 2 / 2
                    _add_equation(equations, k, peak, min(max(strength[a, b], 0.3), 2) / variance)
            solution = product(equations[3:], inverse(equations))
            for i in range(3):
                found[n, i] = solution[0, i]
        for a in range(len(beams)):
            b = bin_of(found, n, beams, a, table, scale)
            for near in range(max(b - reach, 0), min(b + reach + 1, strength.shape[1]) * (b >= 0)):
                unclaimed[a, near] = min(unclaimed[a, near], 0)
    return found


@part_of_kernel
def _add_equation(equations: Array, row: Array, value: float, weight: float) -> None:
    """Add a row to normal equations [4, 3], whose last row is the right-hand side."""
    for i in range(3):
        for j in range(4):
            equations[j, i] += weight * row[i] * (row[j] if j < 3 else value)
