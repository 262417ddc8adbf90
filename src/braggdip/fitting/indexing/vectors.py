"""Index g vectors against a phase."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from braggdip._helpers.arrays import Array
from braggdip.crystal.orientation import standard_setting
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import list_reflections
from braggdip.propose.pairs import candidates_of, fit_rotation, propose

# Errors grow as one of these powers of a vector's length: 2 for a sinusoid, 0 for a peak.
_ERROR_POWERS = 0.0, 1.0, 2.0


@dataclass(frozen=True, eq=False)
class Indexing:
    """One way to index a set of g vectors."""

    ub: Array  #: [3, 3]
    hkl: Array  #: [n, 3] for each vector; zeros where it is not indexed
    misfit: float  #: root mean square over the indexed vectors, relative to their length

    @property
    def indexed(self) -> Array:
        return np.asarray(self.hkl.any(axis=1))


def index_vectors(g: ArrayLike, phase: Phase, tolerance: float = 0.01) -> Indexing | None:
    """Find the orientation that indexes the most reciprocal lattice vectors.

    Args:
        g: [n, 3] vectors in the sample frame, in 1/Å without 2π.
        phase: The phase to index against.
        tolerance: How far a vector may lie from its reflection, relative to its length.

    Returns:
        None unless at least three vectors are indexed.

    Example:
        >>> copper = braggdip.load_phase("Cu")
        >>> hkl = np.array([[1, 1, 1], [2, 0, 0], [0, 2, 2], [3, 1, -1]])
        >>> g = hkl @ (result.grains[0].orientation @ copper.reciprocal_basis).T
        >>> braggdip.index_vectors(g, copper).indexed
        array([ True,  True,  True,  True])
    """
    vectors = np.array(g, float, order="C").reshape(-1, 3)
    if len(vectors) < 3:
        return None
    shortest = 2 / (np.linalg.norm(vectors, axis=1).max() * (1 + 2 * tolerance))
    # Rounded down, so that like sets of vectors share one list.
    reflections = list_reflections(
        phase, float(1.1 ** np.floor(np.log(shortest) / np.log(1.1))), np.inf
    )
    proposals = propose(vectors, reflections, tolerance, most=20, pairs=len(reflections))
    votes = (proposals.rows >= 0).sum(axis=1)
    if votes.max(initial=0) < 3:
        return None
    best = np.lexsort((proposals.misfits, -votes))[0]
    rows, (hkl, candidates) = proposals.rows[best], candidates_of(reflections, len(reflections))
    fits = [fit_rotation(vectors, candidates.h, rows, power) for power in _ERROR_POWERS]
    found = max(fits, key=lambda fit: fit.likelihood).rotation @ phase.reciprocal_basis
    ub = standard_setting(found, phase)
    indices = np.rint(hkl[rows] @ np.linalg.solve(ub, found).T).astype(int)
    return Indexing(ub, indices * (rows >= 0)[:, None], float(proposals.misfits[best]))
