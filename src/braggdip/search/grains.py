"""Give each proposed region its verdict, and keep each grain once."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.threads import map_in_threads
from braggdip.fitting.grain import IndexedGrain, TracedDips, index_region, trace_dips
from braggdip.schemas import Settings
from braggdip.search.alignment.geometry import Geometry
from braggdip.search.known import KnownGrains
from braggdip.search.region import ProposedRegions


@dataclass(frozen=True, eq=False)
class AcceptedGrains:
    by_region: tuple[IndexedGrain | None, ...]
    regions: Array  # [grain] the region in which each is clearest, ascending
    grain_of_region: Array  # row in `regions`, or −1

    @property
    def grains(self) -> list[IndexedGrain]:
        return list(filter(None, (self.by_region[region] for region in self.regions)))


def trace_regions(proposed: ProposedRegions, settings: Settings) -> list[TracedDips]:
    return map_in_threads(
        lambda region: trace_dips(region.pattern.flattened(), region.guide),
        proposed.regions,
        settings.threads,
    )


def index_regions(
    proposed: ProposedRegions,
    traced: Sequence[TracedDips],
    geometry: Geometry | None,
    settings: Settings,
) -> AcceptedGrains:
    def grain_of(n: int) -> IndexedGrain | None:
        region = proposed.regions[n]
        grain = index_region(
            region.pattern.flattened(), traced[n], proposed.phases, region.guide, settings
        )
        if grain is None or geometry is None:
            return grain
        added = geometry.lattice_covariance(
            region.pattern.sampling.beams, grain.crystal, grain.dips
        )
        return replace(grain, fit=replace(grain.fit, covariance=grain.fit.covariance + added))

    judged = map_in_threads(grain_of, range(len(proposed.regions)), settings.threads)
    found = {region: grain for region, grain in enumerate(judged) if grain}
    ranked = sorted(found, key=lambda region: -found[region].verdict.significance)
    known = KnownGrains([found[n].crystal for n in ranked], proposed.instrument.sampling)
    owner = np.full(len(judged), -1)
    for region in ranked:
        first = ranked[known.first_like(found[region].crystal) or 0]
        owner[region] = region if first == region else owner[first]
    # In the order of their regions, which for the user's own is the order that they gave.
    regions = np.unique(owner[owner >= 0])
    grain_of_region = np.where(owner < 0, -1, np.searchsorted(regions, owner))
    return AcceptedGrains(tuple(judged), regions, grain_of_region)


def disputed(proposed: ProposedRegions, accepted: AcceptedGrains) -> Array:
    """[region] whether its sinusoids gave another answer than the search."""
    return np.array(
        [
            (region.guide is not None) if grain is None else not grain.is_guide
            for region, grain in zip(proposed.regions, accepted.by_region, strict=True)
        ],
        bool,
    )
