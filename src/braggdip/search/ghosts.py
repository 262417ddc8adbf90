"""Drop a faint crystal that only the sinusoids which it shares with a clearer one bear out.

`significance` allows for a twin that shares a third of the evidence. In a body-centred metal one
shares half of the strongest reflections, so its ghost can pass if it is found before the real one.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.reflections import MOST_PAIRS, Reflections
from braggdip.fitting.acceptance import significance
from braggdip.fitting.region import Region
from braggdip.fitting.sinusoids.whitening import whiten
from braggdip.instrument.sampling import Sampling
from braggdip.model.dips import FWHM_PER_SIGMA
from braggdip.model.grain import Grain
from braggdip.model.lattice import invert
from braggdip.schemas import Settings
from braggdip.search import tuning

_CLEAREST, _BEYOND_CHANCE = 12, 2  # a twin shares so many of so many reflections


def without_ghosts(
    regions: Sequence[Region], sampling: Sampling, settings: Settings
) -> list[Region]:
    grains = [region.grain for region in regions]
    sigmas = np.array([one.verdict.significance for one in grains])
    centres = np.reshape([one.body.centre for one in grains], (-1, 3))
    radii = np.array([one.body.radius if len(one.body.hull) else np.inf for one in grains])

    def is_ghost(n: int) -> bool:
        grain, apart = grains[n], np.linalg.norm(centres - centres[n], axis=1)
        twins = [
            grains[row]
            for row in np.flatnonzero((sigmas > sigmas[n]) & (apart < radii.clip(radii[n])))
            if shared_with(grain, grains[row], sampling, _CLEAREST).sum() >= _BEYOND_CHANCE
        ]
        if not twins:
            return False
        own = np.flatnonzero(~np.any([shared_with(grain, one, sampling) for one in twins], axis=0))
        listed = grain.reflections
        rest = Reflections(listed.phase, listed.hkl[own], listed.power[own], listed.spacing[own])
        whitened = whiten(regions[n].pattern.flattened())
        left = significance(whitened, replace(grain, reflections=rest)) if len(own) else 0
        return left < tuning.WORTH_TRACING * settings.min_significance

    return [one for n, one in enumerate(regions) if sigmas[n] > tuning.CLEAR or not is_ghost(n)]


def shared_with(grain: Grain, other: Grain, sampling: Sampling, count: int = MOST_PAIRS) -> Array:
    """[reflection] which of its first `count` dip within half a width of one of the other's."""
    beams = sampling.beams[sampling.spaced]
    ours, theirs = invert(grain.g[:count]), invert(other.g[:count])
    apart = np.abs(np.abs(ours @ beams.T)[:, None] - np.abs(theirs @ beams.T)).max(axis=2)
    width = FWHM_PER_SIGMA * math.hypot(other.whole_spread, sampling.pulse.blur)
    return np.asarray(apart.min(axis=1) < width / 2 * np.linalg.norm(ours, axis=1))
