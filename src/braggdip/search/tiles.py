"""For scans with one beam direction: that direction in each region's crystal."""

from collections.abc import Sequence

import numpy as np

from braggdip._helpers.arrays import ratio
from braggdip._helpers.threads import map_in_threads
from braggdip.crystal.phase import Phase
from braggdip.fitting.spectra.finalists import is_among
from braggdip.fitting.spectra.judging import IndexedProfile
from braggdip.fitting.spectra.matching import match_spectrum
from braggdip.fitting.spectra.outcome import Match
from braggdip.io.spectrum import Spectrum
from braggdip.reduction.pattern import Pattern
from braggdip.schemas import Settings
from braggdip.search.region import ProposedRegions

_LARGEST_BATCH = 16
_SAME_CRYSTAL = np.radians(0.2)


def find_beam_directions(
    proposed: ProposedRegions, phases: Sequence[Phase], settings: Settings
) -> list[Match]:
    """Index each region's spectrum by its profile, trying first the crystals found elsewhere."""
    known: list[IndexedProfile] = []
    # Among tiles, the map of the beam's directions looks for further crystals at far less cost.
    seeks_two = len(proposed.regions) == 1 or not proposed.instrument.is_image

    def match_of(pattern: Pattern) -> Match:
        return match_spectrum(_spectrum_of(pattern), phases, known, seeks_two)

    matches: list[Match] = []
    while rest := proposed.regions[len(matches) :]:
        # The batches grow by the regions done, not by the threads, so that those change no number.
        batch = [region.pattern for region in rest[: min(len(matches) + 1, _LARGEST_BATCH)]]
        for match in map_in_threads(match_of, batch, settings.threads):
            matches.append(match)
            if match.crystal and _is_new(match.crystal, known):
                known.append(match.crystal)
    return matches


def _spectrum_of(pattern: Pattern) -> Spectrum:
    weight = pattern.weight.sum(axis=0, dtype=float)
    signal = ratio((pattern.signal * pattern.weight).sum(axis=0), weight)
    transmission = np.where(weight > 0, 1 - signal, np.nan)
    return Spectrum.on_bins(pattern.sampling.axis, transmission, ratio(np.ones(1), np.sqrt(weight)))


def _is_new(crystal: IndexedProfile, known: Sequence[IndexedProfile]) -> bool:
    others = np.reshape([one.direction for one in known if one.phase == crystal.phase], (-1, 3))
    return not is_among(crystal.direction, others, crystal.phase, _SAME_CRYSTAL)
