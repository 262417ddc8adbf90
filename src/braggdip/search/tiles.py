"""For scans with one beam direction: tiles across it, and that direction in their crystals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import ratio
from braggdip._helpers.threads import map_in_threads
from braggdip.crystal.phase import Phase
from braggdip.fitting.overview import Overview
from braggdip.fitting.proposal import Proposal
from braggdip.fitting.region import Region
from braggdip.fitting.spectra.finalists import is_among
from braggdip.fitting.spectra.judging import IndexedProfile
from braggdip.fitting.spectra.matching import match_spectrum
from braggdip.fitting.spectra.outcome import Match
from braggdip.io.spectrum import Spectrum
from braggdip.model import voxels
from braggdip.model.sight import sight_of
from braggdip.reduction.pattern import Pattern
from braggdip.schemas import Settings
from braggdip.search import tuning
from braggdip.select.known import CLOSEST

_LARGEST_BATCH = 16  # its tiles cannot learn from each other


def place_tiles(overview: Overview) -> Proposal:
    reduction, instrument = overview.reduction, overview.instrument
    if not instrument.is_image:
        return overview.proposing([])
    counts = float(reduction.levels.mean()) * len(reduction.signal)
    widest = max(instrument.pixels.shape)
    for_counts = min(np.sqrt(tuning.TILE_COUNTS_PER_BIN / counts), widest / 4)
    step = max(1.0, widest / tuning.MOST_TILES_ACROSS, for_counts) * instrument.pixels.pitch
    centre, radius = sight_of(instrument).ball
    offsets = np.arange(-int(radius / step), int(radius / step) + 1) * step
    across = instrument.poses[0, :2, :3]
    points = centre + np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2) @ across
    power = voxels.always_behind(instrument, overview.power, points, floor=1e-12)
    tiles = [
        Region(f"tile {n}", reduction.pattern(voxels.aperture(instrument, at, step / 2)), centre=at)
        for n, at in enumerate(points[power > tuning.EMPTY_TILE * power.max()])
    ]
    return overview.proposing(tiles)


def with_beam_directions(
    proposed: Proposal, phases: Sequence[Phase], settings: Settings
) -> Proposal:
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
    regions = zip(proposed.regions, matches, strict=True)
    return replace(proposed, regions=[replace(one, match=match) for one, match in regions])


def _spectrum_of(pattern: Pattern) -> Spectrum:
    weight = pattern.weight.sum(axis=0, dtype=float)
    signal = ratio((pattern.signal * pattern.weight).sum(axis=0), weight)
    transmission = np.where(weight > 0, 1 - signal, np.nan)
    return Spectrum.on_bins(pattern.sampling.axis, transmission, ratio(np.ones(1), np.sqrt(weight)))


def _is_new(crystal: IndexedProfile, known: Sequence[IndexedProfile]) -> bool:
    others = np.reshape([one.direction for one in known if one.phase == crystal.phase], (-1, 3))
    return not is_among(crystal.direction, others, crystal.phase, CLOSEST)
