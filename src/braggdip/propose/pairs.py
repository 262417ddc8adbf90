"""Ways to index g vectors: pairs of them propose orientations, and the other vectors vote."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from braggdip._helpers.algebra import inverse, product, rotation_near
from braggdip._helpers.arrays import Array, unit
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.crystal.reflections import MOST_PAIRS, Reflections
from braggdip.crystal.symmetry import family_leaders

_MAX_PROPOSALS = 4000  # which bounds the time in a large cell
# So many will do once one of them explains this share of the vectors.
_FEW_PROPOSALS, _CONVINCING_SHARE = 100, 0.9
_STIFFNESS = 0.05  # against strain, in units of one vector's weight
_SAME_LENGTH = 1e-4  # 1/Å


class Proposals(NamedTuple):
    """Distinct ways to index some vectors, those that explain more of them first."""

    ubs: Array  # [proposal, 3, 3]
    rows: Array  # [proposal, vector] of the candidates, or −1
    misfits: Array  # [proposal] root mean square over the indexed vectors, relative


class SignedReflections(NamedTuple):
    """Reflections of both signs, one row each."""

    h: Array  # in the crystal frame
    directions: Array
    lengths: Array
    leading: Array  # true for one of each family
    basis: Array  # [3, 3] the phase's reciprocal one


class RotationFit(NamedTuple):
    rotation: Array  # from h to g: a rotation, with as much strain as the vectors ask for
    misfit: float  # of the rotation alone
    likelihood: float  # its logarithm, with the errors' size left free


def propose(
    g: Array, reflections: Reflections, tolerance: float, most: int, pairs: int = MOST_PAIRS
) -> Proposals:
    """Propose ways to index g vectors, from pairs of them.

    Args:
        g: [n, 3] in the sample frame, 1/Å.
        reflections: Those of the phase, the clearest first.
        tolerance: How far a vector may lie from its reflection, relative to its length.
        most: How many ways to give.
        pairs: How many of the reflections to match against.
    """
    candidates = candidates_of(reflections, pairs)[1]
    return _propose(np.ascontiguousarray(g), candidates, float(tolerance), most)


@lru_cache(maxsize=64)
def candidates_of(reflections: Reflections, pairs: int) -> tuple[Array, SignedReflections]:
    """List the signed reflections that vectors may be, and their hkl."""
    hkl, phase = np.r_[reflections.hkl[:pairs], -reflections.hkl[:pairs]], reflections.phase
    basis = np.array(phase.reciprocal_basis, order="C")
    h = np.ascontiguousarray(hkl @ basis.T)
    return hkl, SignedReflections(
        h, unit(h), np.linalg.norm(h, axis=1), family_leaders(hkl, phase), basis
    )


@kernel
def _propose(g: Array, candidates: SignedReflections, tolerance: float, most: int) -> Proposals:
    matches = np.empty((_MAX_PROPOSALS, len(g)), np.int64)
    votes = np.empty(_MAX_PROPOSALS, np.int64)
    count = _match_pairs(g, candidates, tolerance, matches, votes)
    ubs, rows, misfits = np.empty((most, 3, 3)), np.empty((most, len(g)), np.int64), np.empty(most)
    kept = 0
    for wanted in range(len(g), 1, -1):
        for n in range(count):
            if kept == most or votes[n] != wanted:
                continue
            if wanted > 3 and _is_known(matches[n], rows[:kept], candidates.lengths):
                continue
            fit = fit_rotation(g, candidates.h, matches[n], 1.0)
            ub, misfits[kept] = product(fit.rotation, candidates.basis), fit.misfit
            for i in range(9):
                ubs[kept, i // 3, i % 3] = ub[i // 3, i % 3]
            for v in range(len(g)):
                rows[kept, v] = matches[n, v]
            kept += 1
    return Proposals(ubs[:kept], rows[:kept], misfits[:kept])


@part_of_kernel
def _is_known(rows: Array, known: Array, lengths: Array) -> bool:
    """Say whether a known solution indexes the same vectors at the same spacings."""
    for n in range(len(known)):
        for v in range(len(rows)):
            one, other = rows[v], known[n, v]
            if (one < 0) != (other < 0) or abs(lengths[one] - lengths[other]) > _SAME_LENGTH:
                break
        else:
            return True
    return False


@kernel
def fit_rotation(g: Array, h: Array, rows: Array, power: float) -> RotationFit:
    """Fit a rotation to the vectors with a row in h, whose errors go as that power of length."""
    weights, across, within = np.zeros(len(g)), np.zeros((3, 3)), np.zeros((3, 3))
    count, logarithms = 0, 0.0
    for v, row in enumerate(rows):
        if row >= 0:
            weights[v] = _dot(h[row], h[row]) ** -power
            count, logarithms = count + 1, logarithms + math.log(weights[v])
            for i in range(3):
                for j in range(3):
                    across[i, j] += weights[v] * g[v, i] * h[row, j]
                    within[i, j] += weights[v] * h[row, i] * h[row, j]
    rigid = rotation_near(across)
    stiffness = _STIFFNESS * (within[0, 0] + within[1, 1] + within[2, 2]) / count
    for i in range(3):
        within[i, i] += stiffness
        for j in range(3):
            across[i, j] += stiffness * rigid[i, j]
    rotation, relative, weighted = product(across, inverse(within)), 0.0, 1e-300
    for v, row in enumerate(rows):
        for i in range(3 if row >= 0 else 0):
            relative += (g[v, i] - _dot(rigid[i], h[row])) ** 2 / _dot(h[row], h[row])
            weighted += weights[v] * (g[v, i] - _dot(rotation[i], h[row])) ** 2
    return RotationFit(
        rotation, math.sqrt(relative / count), 1.5 * (logarithms - count * math.log(weighted))
    )


@part_of_kernel
def _by_length(vectors: Array, lengths: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Match vectors by length: vector i may be any row of `options[starts[i]:starts[i + 1]]`."""
    directions, starts = np.empty((len(vectors), 3)), np.zeros(len(vectors) + 1, np.int64)
    options, count = np.empty(len(vectors) * len(lengths) + 1, np.int64), 0
    for v in range(len(vectors)):
        length = math.sqrt(_dot(vectors[v], vectors[v]))
        for i in range(3):
            directions[v, i] = vectors[v, i] / length
        for row in range(len(lengths)):
            options[count] = row
            count += abs(lengths[row] - length) < tolerance * length
        starts[v + 1] = count
    return directions, options, starts


@part_of_kernel
def _match_pairs(
    vectors: Array, candidates: SignedReflections, tolerance: float, matches: Array, tallies: Array
) -> int:
    """Fill a row for each pair of vectors that a pair of candidates can explain, and count them.

    Args:
        vectors: [vector, 3] in the sample frame.
        candidates: To match against.
        tolerance: Of lengths, and in radians.
        matches: [proposal, vector] filled with rows of the candidates, or −1.
        tallies: [proposal] filled with how many are not −1.
    """
    g, options, starts = _by_length(vectors, candidates.lengths, tolerance)
    h, leading = candidates.directions, candidates.leading
    count, most_votes, least_cosine = 0, 0, np.cos(1.5 * tolerance)
    back = np.empty(3)
    for j in range(1, len(g)):
        for i in range(j):
            if count >= _FEW_PROPOSALS and most_votes >= _CONVINCING_SHARE * len(g):
                return count
            cosine = _dot(g[i], g[j])
            if abs(cosine) > 0.97:
                continue
            frame = _frame(g[i], g[j])
            for m in options[starts[i] : starts[i + 1]]:
                if not leading[m]:
                    continue
                for n in options[starts[j] : starts[j + 1]]:
                    if abs(_dot(h[m], h[n]) - cosine) > tolerance * np.sqrt(1 - cosine**2):
                        continue
                    crystal_frame, votes = _frame(h[m], h[n]), 0
                    for v in range(len(g)):
                        p, q, r = _dot(frame[0], g[v]), _dot(frame[1], g[v]), _dot(frame[2], g[v])
                        for c in range(3):
                            back[c] = p * crystal_frame[0, c] + q * crystal_frame[1, c]
                            back[c] += r * crystal_frame[2, c]
                        matches[count, v], closest = -1, least_cosine
                        for option in options[starts[v] : starts[v + 1]]:
                            if _dot(back, h[option]) > closest:
                                matches[count, v], closest = option, _dot(back, h[option])
                        votes += matches[count, v] >= 0
                    tallies[count] = votes
                    count, most_votes = count + 1, max(most_votes, votes)
                    if count == len(matches):
                        return count
    return count


@part_of_kernel
def _dot(u: Array, v: Array) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@part_of_kernel
def _frame(u: Array, v: Array) -> Array:
    """Build orthonormal rows on two unit vectors, treating both alike."""
    frame, cosine = np.empty((3, 3)), _dot(u, v)
    for c in range(3):
        frame[0, c] = (u[c] + v[c]) / np.sqrt(2 + 2 * cosine)
        frame[1, c] = (u[c] - v[c]) / np.sqrt(2 - 2 * cosine)
    for c in range(3):
        i, j = (c + 1) % 3, (c + 2) % 3
        frame[2, c] = frame[0, i] * frame[1, j] - frame[0, j] * frame[1, i]
    return frame
