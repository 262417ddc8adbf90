"""An orientation from a region's fitted sinusoids: their g vectors, indexed as in the paper."""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.reflections import Reflections
from braggdip.fitting.indexing.vectors import index_vectors
from braggdip.fitting.sinusoids.fit import FittedSinusoids
from braggdip.instrument.sampling import Sampling
from braggdip.model.lattice import invert
from braggdip.propose.identify import clearest_lengths

_SHARP = 0.003  # error of d over its length, up to which a component counts as measured
_MOST_SHARP, _ENOUGH_SHARP, _MOST_BLURRED = 14, 6, 10  # the time goes as their cube
# The second allows for a strained crystal, or a cell that is 1% off.
_TOLERANCES = 0.006, 0.016
_CONVINCING_SHARE = 0.75  # more than a twin or a near miss indexes
_UNSEEN = 1e4  # Å², the variance of a component that the beams do not see


def index_sinusoids(
    curves: FittedSinusoids, sampling: Sampling, reflections: Reflections, dilation: float = 1.0
) -> tuple[Array | None, int]:
    """Give the UB matrix that indexes the most of the clearest sinusoids, and how many.

    `dilation` is the size of the real cell over the phase's, where that is known.
    """
    d, owners = _vectors(curves, sampling, dilation * clearest_lengths(reflections))
    best: tuple[Array | None, int] = None, 0
    for tolerance in _TOLERANCES:
        if found := index_vectors(invert(d) * dilation, reflections.phase, tolerance):
            count = len(np.unique(owners[found.indexed]))
            best = max(best, (found.ub / dilation, count), key=lambda one: one[1])
        if best[1] >= _CONVINCING_SHARE * len(np.unique(owners)):
            break
    return best


def _vectors(curves: FittedSinusoids, sampling: Sampling, lengths: Array) -> tuple[Array, Array]:
    """Give d [n, 3] of the clearest sinusoids, and the row of the sinusoid that each stands for.

    A short arc, or an axis across the beam, leaves one component of d open. Such a sinusoid
    stands for every d that it allows and that has one of the phase's lengths.
    """
    rows = np.flatnonzero(np.isfinite(curves.d.sum(axis=1) + curves.covariance.sum(axis=(1, 2))))
    d, unseen = curves.d[rows], np.outer(sampling.least_seen, sampling.least_seen)
    variances, axes = np.linalg.eigh(
        curves.covariance[rows] + _UNSEEN * unseen * (sampling.rank < 3)
    )
    errors = np.sqrt(variances.clip(0)) / np.linalg.norm(d, axis=1, keepdims=True)

    sharp = np.flatnonzero(errors[:, 2] < _SHARP)
    # Long vectors d belong to wide spacings, which few reflections can be taken for.
    sharp = sharp[np.argsort(-np.vecdot(d, d)[sharp], kind="stable")][:_MOST_SHARP]
    vectors, owners = [d[sharp]], [sharp]
    blurred = np.flatnonzero((errors[:, 2] >= _SHARP) & (errors[:, 1] < _SHARP))
    if len(sharp) < _ENOUGH_SHARP:
        blurred = blurred[np.argsort(errors[blurred, 1], kind="stable")]
        for n in blurred[_without_opposites(d[blurred])][:_MOST_BLURRED]:
            loose = axes[n, :, 2]
            along = d[n] @ loose
            left = lengths**2 - (d[n] @ d[n] - along**2)
            reach = np.sqrt(left[left > -2 * _SHARP * lengths**2].clip(0))
            steps = np.r_[reach, -reach] - along
            steps = steps[np.abs(steps) < 4 * np.sqrt(variances[n, 2]) + _SHARP * lengths.max()]
            vectors.append(d[n] + steps[:, None] * loose)
            owners.append(np.full(len(steps), n))
    return np.concatenate(vectors), rows[np.concatenate(owners)]


def _without_opposites(d: Array) -> Array:
    """Mask all but the first of d and −d, since the second says nothing new."""
    apart = np.linalg.norm(d[:, None] + d, axis=-1) / np.linalg.norm(d, axis=1)
    return np.asarray(~np.tril(apart < _SHARP).any(axis=1))
