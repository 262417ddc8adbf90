"""The stage for scans with one beam direction: that direction in each region's crystal."""

from collections.abc import Sequence

import numpy as np

from braggdip.arrays import ratio
from braggdip.crystal.phase import Phase
from braggdip.regions.region import Region, Survey
from braggdip.schemas import Settings
from braggdip.spectra.picking import pick_dips
from braggdip.spectra.voting import BeamDirection, best_direction
from braggdip.threads import map_in_threads


def find_beam_directions(
    survey: Survey, phases: Sequence[Phase], settings: Settings
) -> list[tuple[Phase, BeamDirection] | None]:
    def direction_of(region: Region) -> tuple[Phase, BeamDirection] | None:
        pattern = region.pattern
        weight = pattern.weight.sum(axis=0)
        signal = ratio((pattern.signal * pattern.weight).sum(axis=0), weight)
        dips = pick_dips(pattern.sampling.axis.centres, np.where(weight > 0, 1 - signal, np.nan))
        return best_direction(dips, phases)

    return map_in_threads(direction_of, survey.regions, settings.threads)
