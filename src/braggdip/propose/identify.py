"""Find the clearest crystal in one pattern."""

import heapq
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.reflections import Reflections
from braggdip.instrument.sampling import NEARLY_FLAT
from braggdip.model.dips import DipShape
from braggdip.model.grain import Grain
from braggdip.model.lattice import MAX_STRAIN, invert
from braggdip.propose.curves import peaks_along, score_curves
from braggdip.propose.pairs import propose
from braggdip.propose.profiles import ProfileProposer
from braggdip.propose.score import score
from braggdip.propose.sinusoids import detect_freely, detect_with_lengths
from braggdip.propose.whitening import WhitenedPattern
from braggdip.refine.centres import fit_lattice

_SEARCHED_PAIRS, _MAX_SEARCHED_FAMILIES = 16, 10  # each further length costs a pass
_SINUSOIDS, _PROPOSALS, _POLISHED = 14, 24, 2  # any three would do, in a sole grain
_PAIRINGS = 16  # polished at two angles, where several may fit and all but one be false
_RIVAL_SHARE = 0.7  # of the best proposal's score, below which another is not worth polishing
_JUDGING_PAIRS = 40  # the clearest: enough to tell a twin from its host
_TOLERANCE = 0.008  # of a g vector whose length was known: its direction is as rough as its peaks


def identify(
    whitened: WhitenedPattern, phases: Sequence[Reflections], shape: DipShape, scale: float
) -> tuple[Grain | None, float]:
    """Find the clearest crystal whose dips peak at `scale` times the phase's wavelengths."""
    rough = (Grain(one, ub, shape) for one in phases for ub in _by_lengths(whitened, one, scale))
    return next(iter(_ranked(whitened, rough)), (None, -np.inf))


def likely_crystals(
    whitened: WhitenedPattern,
    phases: Sequence[Reflections],
    shape: DipShape,
    dilation: float | None = None,
) -> list[tuple[Grain, float]]:
    """Propose crystals of any of the phases with their scores, the highest first.

    `dilation` is the size of the real cell over the phase's. Where it is not yet known,
    sinusoids are also sought with their length free.
    """
    sampling = whitened.sampling
    seeks_freely = len(sampling.spaced) > 2 and not dilation and sampling.rank == 3
    free = detect_freely(whitened, 2 * _SINUSOIDS) if seeks_freely else None
    # A cell is fitted to the dips' centroids, but sinusoids are sought through their peaks.
    lead = sampling.pulse.peak_lead(math.hypot(shape.mosaic, whitened.relative_width))
    scale = dilation * (1 - lead) if dilation else 1

    def proposals(reflections: Reflections) -> Iterator[Array]:
        yield from _by_lengths(whitened, reflections, scale)
        if free is not None:
            yield from _from_sinusoids(whitened, free, reflections, MAX_STRAIN, scale)
        if sampling.is_short:
            found = ProfileProposer(whitened, reflections, shape, dilation).lattices()
            yield from _leaders(*found, _PAIRINGS if len(sampling.spaced) == 2 else _POLISHED)

    return _ranked(whitened, (Grain(one, ub, shape) for one in phases for ub in proposals(one)))


def _ranked(whitened: WhitenedPattern, rough: Iterable[Grain]) -> list[tuple[Grain, float]]:
    polished = (polish(whitened, crystal) for crystal in rough)
    return sorted(((one, score(whitened, one)) for one in polished), key=lambda one: -one[1])


def _by_lengths(whitened: WhitenedPattern, reflections: Reflections, scale: float) -> list[Array]:
    if len(whitened.sampling.spaced) <= 2:
        return []
    d = detect_with_lengths(whitened, clearest_lengths(reflections) * scale, _SINUSOIDS)
    return _from_sinusoids(whitened, d, reflections, _TOLERANCE, scale)


def _leaders(ubs: Array, scores: Array, most: int = _POLISHED) -> list[Array]:
    """Give the proposals that are worth polishing."""
    best = heapq.nlargest(most, range(len(ubs)), key=scores.tolist().__getitem__)
    return [ubs[n] for n in best if scores[n] >= _RIVAL_SHARE * scores[best[0]]]


@lru_cache(maxsize=64)
def clearest_lengths(reflections: Reflections) -> Array:
    """Give |d| of the clearest families, enough of them for any orientation to show several."""
    lengths: list[float] = []
    for length in 2 * reflections.spacing[:_SEARCHED_PAIRS]:
        if all(abs(length / other - 1) > 3e-4 for other in lengths):
            lengths.append(length)
    return np.array(lengths[:_MAX_SEARCHED_FAMILIES])


def _from_sinusoids(
    whitened: WhitenedPattern, d: Array, reflections: Reflections, tolerance: float, dilation: float
) -> list[Array]:
    sampling = whitened.sampling
    if len(d) < 2:
        return []
    if sampling.flatness < NEARLY_FLAT:  # each sinusoid may be its own mirror image
        d = np.stack([d, d @ sampling.half_turn], axis=1).reshape(-1, 3)
    ubs = propose(invert(d) * dilation, reflections, tolerance, _PROPOSALS).ubs / dilation
    scores = score_curves(whitened, invert(reflections.hkl[:_JUDGING_PAIRS] @ ubs.mT))
    return _leaders(ubs, scores.sum(axis=1))


def polish(whitened: WhitenedPattern, crystal: Grain) -> Grain:
    """Fit the lattice to the peaks that lie near its clearest sinusoids."""
    for _ in range(2):
        peaks = peaks_along(whitened, invert(crystal.g[:_JUDGING_PAIRS]))
        crystal = fit_lattice(crystal, whitened.sampling.beams, *peaks)
    return crystal
