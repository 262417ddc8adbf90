"""Search the sample for grains, from the large to the small, until only noise is left."""

import math
from collections.abc import Sequence
from operator import attrgetter

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.progress import Progress, silent
from braggdip.alignment.procedure import rereading
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import Reflections, list_reflections
from braggdip.fitting.overview import Overview
from braggdip.fitting.proposal import Proposal
from braggdip.fitting.region import Region
from braggdip.instrument.instrument import Instrument
from braggdip.io.regions import GivenRegion
from braggdip.model import voxels
from braggdip.model.sight import sight_of
from braggdip.propose.gaps import beyond_traces, empty_places, holes, sample_voxels
from braggdip.propose.seeds import SearchedVoxels, aperture_radii, rank_places
from braggdip.refine.bodies import Seed
from braggdip.schemas import Settings
from braggdip.search import tuning
from braggdip.search.given import place_given
from braggdip.search.partners import try_other_partners
from braggdip.search.peeling import Peeler
from braggdip.search.tiles import place_tiles, with_beam_directions
from braggdip.select.journal import Rejection
from braggdip.select.known import KnownGrains
from braggdip.select.pairing import LIKELY
from braggdip.select.rules import BORROWED


def propose_regions(
    overview: Overview,
    phases: Sequence[Phase],
    given: Sequence[GivenRegion],
    settings: Settings,
    progress: Progress = silent,
) -> Proposal:
    """Give the regions that were given or, without any, one for each grain."""
    instrument = overview.instrument
    reflections = searchable_reflections(instrument, phases)
    if instrument.sampling.rank == 1:  # which has no depth to search in, and no sinusoids
        placed = place_given(overview, [], given, settings) if given else place_tiles(overview)
        return with_beam_directions(placed, phases, settings)
    if given:
        return place_given(overview, reflections, given, settings)
    if not reflections:
        return overview.proposing([])
    peeler = Peeler(overview, reflections, settings)
    search_everywhere(peeler, overview, progress)
    return refined(peeler, overview, instrument, progress)


def refined(
    peeler: Peeler, overview: Overview, recorded: Instrument, progress: Progress
) -> Proposal:
    """Fit each crystal without the others, search their holes, and give the regions of all."""
    # A moderator's pulse and its delay are settled now, which spares the alignment a search.
    if peeler.peeled and not overview.is_aligned:
        better = rereading(recorded, peeler.instrument, peeler.references(), peeler.settings)
        if better:
            peeler.move_to(*better)
    revisited = 0
    while revisited < len(peeler.peeled):
        peeler.revisit(progress, first=revisited)
        revisited = len(peeler.peeled)
        _search_holes(peeler)
    if len(peeler.instrument.sampling.spaced) == 2:
        _pair_again(peeler, overview, progress)
    proposed = regions_of(peeler, overview)
    peeler.forget_drawings()
    return proposed


def _pair_again(peeler: Peeler, overview: Overview, progress: Progress) -> None:
    """Put back what is doubtful or has likelier partners, and search what is left."""
    for _ in range(tuning.PAIRING_ROUNDS):
        likely = [one.verdict.pairing > LIKELY for one in peeler.peeled]
        peeler.journal += [
            Rejection.of(one) for one in peeler.peeled if one.verdict.pairing <= LIKELY
        ]
        peeler.keep(likely)
        if not try_other_partners(peeler) and all(likely):
            return
        search_everywhere(peeler, overview, progress)
        peeler.revisit(progress)


def search_everywhere(peeler: Peeler, overview: Overview, progress: Progress) -> None:
    _search_apertures_and_gaps(peeler, overview, progress)
    if peeler.instrument.sampling.is_short:
        _search_without_contested(peeler, overview, progress)


def _search_without_contested(peeler: Peeler, overview: Overview, progress: Progress) -> None:
    """Let the neighbours be fitted first, wherever two crystals on a ray have the same spectrum.

    A few spectra of several grains may fit one orientation by chance, and if that is taken out
    first, it keeps them from those grains.
    """
    sampling = peeler.instrument.sampling
    known = KnownGrains(peeler.peeled, sampling)
    own = {one: known.own_spectra(one) for one in peeler.peeled}
    if not (contested := [one for one in own if own[one] < len(sampling.spaced)]):
        return
    peeler.keep([one not in contested for one in peeler.peeled])
    peeler.barred = contested
    _search_apertures_and_gaps(peeler, overview, progress)
    peeler.barred = []
    for one in sorted(contested, key=lambda one: (-own[one], -one.verdict.pairing)):
        if not peeler.confirm_again(one):
            peeler.journal.append(Rejection.of(one, BORROWED))


def _search_apertures_and_gaps(peeler: Peeler, overview: Overview, progress: Progress) -> None:
    instrument = overview.instrument
    everywhere = Seed(overview.footprint, *sight_of(instrument).ball)
    peeler.peel([everywhere])
    for radius in aperture_radii(instrument):
        _search_with_aperture(peeler, overview, radius, progress)
    # What no aperture could follow: all of a point detector, or grains on a misplaced one.
    while any(peeler.peel([everywhere])):
        pass
    if not (instrument.is_image and peeler.peeled):
        return
    sample = sample_voxels(peeler.rest)
    while _search_gaps(peeler, overview, sample):
        progress(f"Searching: {len(peeler.peeled)} found", overview.explained(peeler.power_left()))


def regions_of(peeler: Peeler, overview: Overview) -> Proposal:
    patterns, grains = peeler.patterns(), peeler.peeled
    regions = [
        Region(f"found {n}", pattern, grain)
        for n, (pattern, grain) in enumerate(zip(patterns, grains, strict=True))
        if not grain.verdict.objection
    ]
    rejected = [*peeler.journal, *(Rejection.of(one) for one in grains if one.verdict.objection)]
    proposed = overview.proposing(regions, peeler.power_left(), rejected)
    return proposed.on(peeler.instrument) if regions else proposed


def searchable_reflections(instrument: Instrument, phases: Sequence[Phase]) -> list[Reflections]:
    """List the reflections of each phase in the band, if the scan can give an orientation."""
    if instrument.sampling.rank < 2:
        return []
    listed = (list_reflections(phase, *instrument.axis.band) for phase in phases)
    return [reflections for reflections in listed if len(reflections) >= 3]


def _search_with_aperture(
    peeler: Peeler, overview: Overview, radius: float, progress: Progress
) -> None:
    searched = SearchedVoxels(overview.instrument)
    for known_grain in peeler.peeled:
        searched.take(known_grain.body.core)
    while True:
        known, power = len(peeler.peeled), peeler.power_left()
        progress(f"Searching: {known} found", overview.explained(power))
        places = rank_places(overview.instrument, power, radius)
        stale = tuning.STALE_GROWTH * known + tuning.STALE_GRAINS
        _try_places(peeler, searched, places, np.full(len(places), radius), stale)
        if len(peeler.peeled) == known:
            return


def _search_gaps(peeler: Peeler, overview: Overview, sample: Array) -> bool:
    """Search where the grains leave the `sample` empty or badly explained. True if one showed."""
    instrument, known = overview.instrument, len(peeler.peeled)
    searched = SearchedVoxels(instrument)
    least = tuning.GAP_APERTURE_PIXELS * instrument.pixels.pitch
    # A weak grain's hull is blurred, and may cover its neighbours.
    for filled in (attrgetter("body.hull"), attrgetter("body.core")):
        empty, room = empty_places(sample, map(filled, peeler.peeled))
        _try_places(peeler, searched, empty * searched.pitch, (room * searched.pitch).clip(least))
    places = rank_places(instrument, beyond_traces(overview.power, peeler.power_left()), least)
    _try_places(peeler, searched, places, np.full(len(places), least))
    return len(peeler.peeled) > known


def _search_holes(peeler: Peeler) -> None:
    """Search the holes that the crystals' bodies leave once they are refined."""
    searched = SearchedVoxels(peeler.instrument)
    places = holes(peeler.rebuilt(), peeler.rest)
    radii = np.full(len(places), tuning.GAP_APERTURE_PIXELS * searched.pitch)
    _try_places(peeler, searched, places, radii, per_grain=tuning.HOLES_PER_GRAIN)


def _try_places(
    peeler: Peeler,
    searched: SearchedVoxels,
    places: Array,
    radii: Array,
    enough: float = np.inf,
    per_grain: float = tuning.PATIENCE_PER_GRAIN,
) -> None:
    """Try places in order, until too many in a row have failed or there are `enough` crystals."""
    failures, fruitful = 0, False
    while len(peeler.peeled) <= enough:
        patience = math.ceil(tuning.PATIENCE + per_grain * (len(peeler.peeled) - peeler.recognised))
        most = peeler.batch_size if fruitful else min(peeler.batch_size, patience - failures)
        rows = searched.next_free(places, most, apart=_grain_span(peeler))
        if failures >= patience or not rows:
            return
        balls = zip(places[rows], radii[rows].tolist(), strict=True)
        seeds = [Seed(voxels.aperture(peeler.instrument, *ball), *ball) for ball in balls]
        found = peeler.peel(seeds)
        for seed, grain in zip(seeds, found, strict=True):
            reach = searched.pitch if grain else max(1.5 * seed.radius, 1.8 * searched.pitch)
            searched.take_ball(seed.centre, reach)
            if grain:
                searched.take(grain.body.core)
            failures = 0 if grain else failures + 1
        fruitful = sum(map(bool, found)) >= tuning.FRUITFUL_SHARE * len(found)


def _grain_span(peeler: Peeler) -> float:
    """Give the distance from which two seeds seldom find the same grain."""
    return 1.5 * peeler.peeled[-1].body.radius if peeler.peeled else 0.0
