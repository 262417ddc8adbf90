"""Search by way of the grains that an earlier scan of the sample had."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from braggdip._helpers.progress import Progress
from braggdip._helpers.threads import map_in_threads
from braggdip.crystal.reflections import Reflections
from braggdip.fitting.overview import Overview
from braggdip.fitting.proposal import Proposal
from braggdip.instrument.instrument import Instrument
from braggdip.model import voxels
from braggdip.model.body import NO_BODY
from braggdip.model.grain import Grain
from braggdip.model.sight import sight_of
from braggdip.refine.bodies import Seed, ball_around
from braggdip.refine.fit import PULSE_GRAINS
from braggdip.schemas import Settings
from braggdip.search import tuning
from braggdip.search.apertures import refined, search_everywhere
from braggdip.search.peeling import Peeler


def propose_expected(
    overview: Overview,
    recorded: Instrument,
    phases: Sequence[Reflections],
    expected: Sequence[Grain],
    settings: Settings,
    progress: Progress,
) -> Proposal | None:
    """Give a region for each grain that is there now, or None if most that were are gone."""
    peeler, waiting = Peeler(overview, phases, settings), list(expected)
    whole = Seed(overview.footprint, *sight_of(overview.instrument).ball)
    seed_of = partial(_seed_for, whole=whole, instrument=overview.instrument)
    while waiting:
        progress(f"Recognising: {len(peeler.peeled)} found", 1 - len(waiting) / len(expected))
        count = 1 if len(peeler.peeled) < PULSE_GRAINS else tuning.LARGEST_BATCH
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
    """Seed an expected grain on its hull or, without one, on the `whole` sample."""
    if not (len(hull := expected.body.hull) and instrument.is_image):
        return whole._replace(expected=replace(expected, body=NO_BODY))
    centre, radius = ball_around(hull, instrument.pixels.pitch)
    footprint = voxels.footprint_of(instrument, voxels.aperture(instrument, centre, radius), hull)[
        0
    ]
    return Seed(footprint, centre, radius, expected)
