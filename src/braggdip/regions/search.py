"""Search the sample for grains, from the large to the small, until only noise is left."""

from collections.abc import Sequence

import numpy as np

from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import list_reflections
from braggdip.progress import Progress, silent
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.regions import voxels
from braggdip.regions.peeling import Peeler
from braggdip.regions.region import Region, Survey
from braggdip.regions.seeds import Territory, aperture_radii, rank_places
from braggdip.regions.shadows import dip_power
from braggdip.schemas import Settings
from braggdip.sinusoids.evidence import typical_dip_width

# Seeds in a row that may fail before an aperture is given up; more in a sample of many grains.
_PATIENCE, _PATIENCE_PER_GRAIN = 4, 0.1


def find_regions(
    reduction: Reduction, phases: Sequence[Phase], settings: Settings, progress: Progress = silent
) -> Survey:
    power = dip_power(reduction)
    brightest = _where_the_dips_are(reduction, power)
    whole = reduction.pattern(brightest)
    width = typical_dip_width(whole)
    nothing = Survey((Region("whole sample", whole, width),), 0.0)
    reflections = [list_reflections(phase, *reduction.axis.band) for phase in phases]
    reflections = [listed for listed in reflections if len(listed) >= 3]
    if reduction.sampling.rank < 2 or len(reduction.poses) < 3 or not reflections:
        return nothing

    peeler, total = Peeler(reduction, reflections, width, settings), float(power.values.sum())
    while peeler.peel(brightest, *voxels.field_of_view(reduction)):
        if reduction.is_image:
            break
    if reduction.is_image:
        for radius in aperture_radii(reduction):
            _search_with_aperture(peeler, radius, total, progress)
    if not peeler.peeled:
        return nothing

    regions = []
    for n in range(len(peeler.peeled)):
        progress("Refining", n / len(peeler.peeled))
        pattern, grain = peeler.revisit(n), peeler.peeled[n]
        regions.append(Region(f"found {n}", pattern, width, grain.crystal, grain.body))
    return Survey(tuple(regions), _explained(dip_power(peeler.rest), total))


def _search_with_aperture(peeler: Peeler, radius: float, total: float, progress: Progress) -> None:
    rest, territory = peeler.rest, Territory(peeler.rest)
    for grain in peeler.peeled:
        territory.take(grain.body.core)
    while True:
        known, failures, power = len(peeler.peeled), 0, dip_power(rest)
        progress(f"Searching: {known} grains", _explained(power, total))
        for seed in territory.free(rank_places(rest, power, radius)):
            grain = peeler.peel(voxels.aperture(rest, seed, radius), seed, radius)
            if grain:
                territory.take(grain.body.core)
            else:
                territory.take_ball(seed, max(1.5 * radius, 1.8 * territory.pitch))
            failures = 0 if grain else failures + 1
            # What is left changes with every grain, so the ranking goes stale.
            stale = len(peeler.peeled) > 1.3 * known + 3
            if stale or failures >= _PATIENCE + _PATIENCE_PER_GRAIN * len(peeler.peeled):
                break
        if len(peeler.peeled) == known:
            return


def _where_the_dips_are(reduction: Reduction, power: Patches) -> Patches:
    """The whole detector, with the pixels that the sample never covers played down."""
    mean = np.maximum(power.values.mean(axis=0), 0)
    if not mean.any():
        return reduction.whole_detector()
    weights = np.minimum(2 * mean / mean.max(), 1).astype(np.float32)
    return Patches(power.corners, np.repeat(weights[None], len(power.values), axis=0))


def _explained(left: Patches, total: float) -> float:
    return float(np.clip(1 - left.values.sum() / total, 0, 1)) if total > 0 else 0.0
