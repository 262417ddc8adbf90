"""Search by way of the grains that an earlier scan of the sample had."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from braggdip._helpers.progress import Progress
from braggdip._helpers.threads import map_in_threads
from braggdip.crystal.reflections import Reflections
from braggdip.instrument.instrument import Instrument
from braggdip.model.body import NO_BODY
from braggdip.model.grain import Grain
from braggdip.schemas import Settings
from braggdip.search import tuning, voxels
from braggdip.search.apertures import refined, search_everywhere
from braggdip.search.bodies import Seed, ball_around
from braggdip.search.overview import Overview
from braggdip.search.peeling import Peeler
from braggdip.search.proposal import Proposal
from braggdip.search.sight import sight_of


def propose_expected(
    overview: Overview,
    recorded: Instrument,
    phases: Sequence[Reflections],
    expected: Sequence[Grain],
    settings: Settings,
    progress: Progress,
) -> Proposal | None:
    """A region for each grain that is there now. None if most of those expected are gone."""
    peeler, waiting = Peeler(overview, phases, settings), list(expected)
    whole = Seed(overview.footprint, *sight_of(overview.instrument).ball)
    seed_of = partial(_seed_for, whole=whole, instrument=overview.instrument)
    while waiting:
        progress(f"Recognising: {len(peeler.peeled)} found", 1 - len(waiting) / len(expected))
        count = 1 if len(peeler.peeled) < tuning.PULSE_GRAINS else tuning.LARGEST_BATCH
        peeler.peel(map_in_threads(seed_of, waiting[:count], settings.threads))
        del waiting[:count]
        if len(expected) - len(waiting) - len(peeler.peeled) > tuning.PATIENCE + len(peeler.peeled):
            return None
    if not peeler.peeled:
        return None
    peeler.recognised = len(peeler.peeled)
    search_everywhere(peeler, overview, progress)
    return refined(peeler, overview, recorded, progress)


def _seed_for(expected: Grain, whole: Seed, instrument: Instrument) -> Seed:
    """On its hull or, without one, on the `whole` sample."""
    if not (len(hull := expected.body.hull) and instrument.is_image):
        return whole._replace(expected=replace(expected, body=NO_BODY))
    centre, radius = ball_around(hull, instrument.pixels.pitch)
    footprint = voxels.cast_shadow(instrument, voxels.aperture(instrument, centre, radius), hull)[0]
    return Seed(footprint, centre, radius, expected)
