"""Regions that are placed rather than found: the user's own, or tiles across the beam."""

from collections.abc import Sequence

import numpy as np

from braggdip.crystal.reflections import Reflections
from braggdip.fitting.dips.profiles import Free
from braggdip.fitting.fit import fit
from braggdip.io.regions import GivenRegion, MaskRegion, PointRegion
from braggdip.model.grain import Grain
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.reduction.reduced import Reduction
from braggdip.reduction.zoom import binned_like
from braggdip.schemas import Settings
from braggdip.search import tuning, voxels
from braggdip.search.bodies import Seed
from braggdip.search.overview import Overview
from braggdip.search.peeling import Peeler
from braggdip.search.region import ProposedRegions, Region


def place_given(
    overview: Overview,
    phases: Sequence[Reflections],
    given: Sequence[GivenRegion],
    settings: Settings,
) -> ProposedRegions:
    """Each region's pattern as measured, and the clearest crystal in it."""
    peeler, regions = Peeler(overview, phases, settings), []
    for place in given:
        seed = _seed_of(place, overview.reduction)
        pattern, guide, body = overview.reduction.pattern(seed.footprint), None, None
        flattened = pattern.flattened()
        if phases and (grain := _crystal_in(flattened, seed, peeler)):
            flattened = flattened.with_pulse(peeler.instrument.pulse)
            guide = fit(flattened, grain, Free.LATTICE, 2).grain
            body = grain.body
        centre = place.centre if isinstance(place, PointRegion) else None
        regions.append(Region(place.name, pattern, guide, body, centre))
    left = peeler.power_left()
    peeler.forget_drawings()
    proposed = ProposedRegions(
        overview.instrument, tuple(phases), tuple(regions), overview.explained(left), left.values
    )
    return proposed.on(peeler.instrument)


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
    return Seed(footprint, *voxels.field_of_view(instrument))


def _crystal_in(flattened: FlattenedPattern, seed: Seed, peeler: Peeler) -> Grain | None:
    flattened = flattened.with_pulse(peeler.instrument.pulse)
    found = peeler.examiner().examine_in(flattened, seed)
    return peeler.peeled[found] if isinstance(found, int) else peeler.adopt([found])[0]


def place_tiles(overview: Overview) -> ProposedRegions:
    """With one beam direction there is no depth to search in, so tile the plane across it."""
    reduction, instrument = overview.reduction, overview.instrument
    if not instrument.is_image:
        return overview.as_one_region(())
    step = _tile_pixels(reduction) * instrument.pixels.pitch
    centre, radius = voxels.field_of_view(instrument)
    offsets = np.arange(-int(radius / step), int(radius / step) + 1) * step
    across = instrument.poses[0, :2, :3]
    points = centre + np.stack(np.meshgrid(offsets, offsets), axis=-1).reshape(-1, 2) @ across
    power = voxels.always_behind(instrument, overview.power, points, floor=1e-12)
    regions = tuple(
        Region(
            f"tile {n}",
            reduction.pattern(voxels.aperture(instrument, point, step / 2)),
            centre=point,
        )
        for n, point in enumerate(points[power > tuning.EMPTY_TILE * power.max()])
    )
    return (
        ProposedRegions(instrument, (), regions, np.nan) if regions else overview.as_one_region(())
    )


def _tile_pixels(reduction: Reduction) -> float:
    counts = float(reduction.levels.mean()) * len(reduction.signal)
    widest = max(reduction.instrument.pixels.shape)
    for_counts = min(np.sqrt(tuning.TILE_COUNTS_PER_BIN / counts), widest / 4)
    return max(1.0, widest / tuning.MOST_TILES_ACROSS, for_counts)
