"""Find the primitive lattice on which a set of g vectors lies, despite outliers and gaps.

A direct lattice vector t has a whole-number product with every g. Triples of g propose such
vectors, the rest vote, and the three that best explain the set with the smallest cell win.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from braggdip._helpers.arrays import Array, scattered_order, unit
from braggdip.refine.robust import FOREIGN_SHARE

MIN_VECTORS = 6  # three fit any lattice, and as many again test it
_PROPOSING, _TRIPLES, _SHORTLIST = 14, 80, 18  # which bound the time: it goes as a cube
_SHORTEST_EDGE, _LONGEST_EDGE = 1.5, 40.0  # Å
_INDICES = np.array(list(itertools.product(range(-4, 5), repeat=3)))[9**3 // 2 + 1 :]
_INDEXED_SIGMAS = 4  # in three dimensions, one true vector in a thousand lies beyond
# No vector earns more than log(this / volume), so that an outlier which a larger cell happens
# to explain cannot pay for that cell.
_LARGEST_VOLUME = 2e4  # Å³


@dataclass(frozen=True, eq=False)
class PrimitiveLattice:
    basis: Array  # columns a, b, c in the sample frame, Å; right-handed
    covariance: Array  # [3, 3] of any one row of the reciprocal basis, 1/Å²
    indexed: int
    score: float  # log likelihood over that of vectors placed at random


def primitive_lattices(g: Array, error: float, most: int) -> list[PrimitiveLattice]:
    """Find lattices of different volumes, the likeliest first. `error` is relative to each |g|."""
    if len(g) < MIN_VECTORS:
        return []
    sigma = error * np.linalg.norm(g, axis=1)
    edges = _direct_vectors(g, sigma)
    bases = np.array(list(itertools.combinations(edges, 3))).reshape(-1, 3, 3).mT
    bases = bases[np.abs(np.linalg.det(unit(bases.mT))) > 0.25]
    if not len(bases):
        return []
    bases *= np.sign(np.linalg.det(bases))[:, None, None]
    scores = _scores(bases, g, sigma)[0]
    lattices: list[PrimitiveLattice] = []
    tried: list[float] = []
    for basis in bases[np.argsort(-scores, kind="stable")]:
        volume = np.linalg.det(basis)
        if any(abs(volume / other - 1) < 0.05 for other in tried):
            continue
        tried.append(volume)
        if lattice := _refined(basis, g, sigma):
            lattices.append(lattice)
        if len(tried) == 2 * most:
            break
    return sorted(lattices, key=lambda lattice: -lattice.score)[:most]


def _direct_vectors(g: Array, sigma: Array) -> Array:
    shortest = g[np.argsort(np.vecdot(g, g))[:_PROPOSING]]
    triples = np.array(list(itertools.combinations(shortest, 3)))
    triples = triples[np.abs(np.linalg.det(unit(triples))) > 0.2]
    triples = triples[scattered_order(len(triples))[:_TRIPLES]]
    t = (_INDICES @ np.linalg.inv(triples).mT).reshape(-1, 3)
    lengths = np.linalg.norm(t, axis=1)
    t = t[(lengths > _SHORTEST_EDGE) & (lengths < _LONGEST_EDGE)]

    def votes(vectors: Array, slack: float) -> tuple[Array, Array]:
        products = vectors @ g.T
        spread = slack * np.linalg.norm(vectors, axis=1)[:, None] * sigma
        density = np.exp(-0.5 * ((products - products.round()) / spread) ** 2) / (2.5 * spread)
        return np.log(FOREIGN_SHARE + (1 - FOREIGN_SHARE) * density).sum(axis=1), density > 1

    t = t[np.argsort(-votes(t, 3)[0])[:1500]]
    agree = votes(t, 3)[1]
    weighted = (agree / sigma**2)[:, None, :] * g.T
    normal = weighted @ g + np.eye(3)
    t = np.linalg.solve(normal, weighted @ (t @ g.T).round()[..., None] + t[..., None])[..., 0]
    chosen: list[Array] = []
    for vector in t[np.argsort(-votes(t, 1.5)[0])]:
        # Multiples of a chosen vector add nothing.
        if all(abs(unit(vector) @ unit(other)) < 0.999 for other in chosen):
            chosen.append(vector)
        if len(chosen) == _SHORTLIST:
            break
    return np.array(chosen).reshape(-1, 3)


def _scores(bases: Array, g: Array, sigma: Array) -> tuple[Array, Array]:
    """Give the score of each basis [n, 3, 3], and which g it indexes."""
    hkl = (g @ bases).round()
    misses = np.linalg.norm(g - hkl @ np.linalg.inv(bases), axis=-1) / sigma
    indexed = (misses < _INDEXED_SIGMAS) & hkl.any(axis=-1)
    ball = np.maximum(4 / 3 * np.pi * (_INDEXED_SIGMAS * sigma) ** 3, 1 / _LARGEST_VOLUME)
    chance = np.minimum(ball * np.abs(np.linalg.det(bases))[:, None], 1)
    # Three vectors fit any lattice.
    return np.sort(-np.log(chance) * indexed, axis=-1)[:, :-3].sum(axis=-1), indexed


def _refined(basis: Array, g: Array, sigma: Array) -> PrimitiveLattice | None:
    for _ in range(3):
        indexed = _scores(basis[None], g, sigma)[1][0]
        hkl, weight = (g[indexed] @ basis).round(), sigma[indexed] ** -2
        if indexed.sum() < MIN_VECTORS or np.linalg.matrix_rank(hkl) < 3:
            return None
        inverse = np.linalg.inv((hkl.T * weight) @ hkl)
        reciprocal = inverse @ (hkl.T * weight) @ g[indexed]
        basis = np.linalg.inv(reciprocal)
    misses = (g[indexed] - hkl @ reciprocal) ** 2
    scatter = weight @ misses.sum(axis=1) / (3 * len(hkl) - 9)
    score = float(_scores(basis[None], g, sigma)[0][0])
    return PrimitiveLattice(basis, inverse * scatter, len(hkl), score)
