"""Give each proposed region its verdict, and keep each grain once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.threads import map_in_threads
from braggdip.alignment.geometry import Geometry
from braggdip.crystal.reflections import Reflections
from braggdip.fitting.region import Region, TracedRegion, index_region
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.sampling import Sampling
from braggdip.model.lattice import ROTATIONS
from braggdip.select.known import KnownGrains
from braggdip.select.rules import Criteria


def index_regions(
    regions: Sequence[TracedRegion],
    phases: Sequence[Reflections],
    instrument: Instrument,
    geometry: Geometry | None,
    criteria: Criteria,
    threads: int | None,
) -> list[TracedRegion]:
    def judged(traced: TracedRegion) -> TracedRegion:
        region = index_region(traced, phases, criteria)
        if not region.grain:
            return region
        added = np.outer(*[instrument.rotation_doubt @ ROTATIONS] * 2)
        if geometry:
            added += geometry.lattice_covariance(
                region.pattern.sampling, region.grain, region.located.dips
            )
        grain, shrunk = region.grain.less_sure_by(added), instrument.sweep_shrinkage
        others = tuple(shrunk * ub for ub in grain.alternatives)
        return replace(region, grain=replace(grain, ub=shrunk * grain.ub, alternatives=others))

    return map_in_threads(judged, regions, threads)


def clearest_regions(regions: Sequence[Region], sampling: Sampling) -> Array:
    """Give for each region the one in which its grain is clearest, or −1."""
    found = [n for n, region in enumerate(regions) if region.grain]
    found.sort(key=lambda n: -regions[n].grain.verdict.significance)
    known = KnownGrains([regions[n].grain for n in found], sampling)
    clearest = np.full(len(regions), -1)
    for n in found:
        first = found[known.first_like(regions[n].grain) or 0]
        clearest[n] = n if first == n else clearest[first]
    return clearest
