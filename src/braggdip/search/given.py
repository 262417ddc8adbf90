"""The regions that the user gave."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from braggdip.crystal.reflections import Reflections
from braggdip.fitting.overview import Overview
from braggdip.fitting.proposal import Proposal
from braggdip.fitting.region import Region
from braggdip.io.regions import GivenRegion, MaskRegion, PointRegion
from braggdip.model import voxels
from braggdip.model.grain import NO_GRAIN, Grain, Verdict
from braggdip.model.sight import sight_of
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.reduction.reduced import Reduction
from braggdip.reduction.zoom import binned_like
from braggdip.refine.bodies import Seed
from braggdip.refine.fit import fit
from braggdip.refine.profiles import Free
from braggdip.schemas import Settings
from braggdip.search import tuning
from braggdip.search.peeling import Peeler


def place_given(
    overview: Overview,
    phases: Sequence[Reflections],
    given: Sequence[GivenRegion],
    settings: Settings,
) -> Proposal:
    """Give each region's pattern as measured, and the clearest crystal in it."""
    peeler, regions = Peeler(overview, phases, settings), []
    for place in given:
        seed = _seed_of(place, overview.reduction)
        pattern = overview.reduction.pattern(seed.footprint)
        grain = _grain_in(pattern.flattened(), seed, peeler) if phases else NO_GRAIN
        centre = place.centre if isinstance(place, PointRegion) else None
        regions.append(Region(place.name, pattern, grain, centre))
    peeler.forget_drawings()
    return overview.proposing(regions, peeler.power_left(), peeler.journal).on(peeler.instrument)


def _seed_of(place: GivenRegion, reduction: Reduction) -> Seed:
    instrument = reduction.instrument
    if isinstance(place, PointRegion):
        radius = place.radius or tuning.POINT_RADIUS_PIXELS * instrument.pixels.pitch
        return Seed(voxels.aperture(instrument, place.centre, radius), place.centre, radius)
    footprint = reduction.whole_detector()
    if isinstance(place, MaskRegion):
        footprint.values[:] = place.weights
    else:
        exposures = np.flatnonzero(~reduction.counts.beam_off).tolist()
        footprint.values[:] = binned_like(instrument, np.array([place.mask(n) for n in exposures]))
    return Seed(footprint, *sight_of(instrument).ball)


def _grain_in(flattened: FlattenedPattern, seed: Seed, peeler: Peeler) -> Grain:
    found = peeler.examiner().examine_in(
        flattened.with_pulse(peeler.instrument.pulse), seed, peeler.journal
    )
    if isinstance(found, int):
        grain = peeler.peeled[found]
    elif peeler.adopt([found])[0]:
        grain = peeler.with_any_field(len(peeler.peeled) - 1)
    else:
        return NO_GRAIN
    grain = replace(grain, verdict=Verdict())  # which was not given in this region
    return fit(flattened.with_pulse(peeler.instrument.pulse), grain, Free.LATTICE, 2).grain
