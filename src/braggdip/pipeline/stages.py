"""The stages of an analysis. None changes its input, so one output can feed several stages."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from braggdip._helpers.errors import InputError
from braggdip._helpers.threads import threads_at_hand
from braggdip.configuration import GIVEN_DIRECTLY, Configuration, configure
from braggdip.crystal.loading import load_phase
from braggdip.fitting.lattice.bravais import Lattice
from braggdip.io import assemble
from braggdip.io.regions import MAX_REGIONS, MaskRegion
from braggdip.io.scan import Scan
from braggdip.mapping.beams import map_beams
from braggdip.mapping.rotations import map_rotations
from braggdip.mapping.shapes import map_shapes
from braggdip.pipeline.cache import reduce_or_recall
from braggdip.pipeline.outputs import (
    FoundRegions,
    IndexedGrains,
    MappedGrains,
    OpenedScan,
    ReducedScan,
    RegionSinusoids,
)
from braggdip.pipeline.running import caller, stage
from braggdip.schemas import Settings
from braggdip.search.alignment.diagnosis import likeliest_cause
from braggdip.search.alignment.procedure import Survey, align
from braggdip.search.apertures import propose_regions
from braggdip.search.grains import index_regions, trace_regions
from braggdip.search.lattice import find_lattice
from braggdip.search.overview import Overview
from braggdip.search.region import ProposedRegions
from braggdip.search.tiles import find_beam_directions

Phases = str | Path | Sequence[str | Path]


@stage("read-scan")
def read_scan(path: str | Path, settings: Settings | Configuration | None = None) -> OpenedScan:
    """Read all of a scan but its counts. The settings hold for every later stage."""
    configuration = settings if isinstance(settings, Configuration) else configure(settings)
    return OpenedScan(
        assemble.read_scan(Path(path).absolute(), configuration), configuration.settings
    )


@stage("reduce")
def reduce_scan(scan: OpenedScan) -> ReducedScan:
    """Mask, bin and normalise the counts, one exposure at a time."""
    reduction = reduce_or_recall(scan.scan, scan.settings, caller().progress)
    with threads_at_hand(scan.settings.threads):
        return ReducedScan(scan, Overview.of(reduction, scan.settings))


@stage("find-regions")
def find_regions(reduced: ReducedScan, phases: Phases = ()) -> FoundRegions:
    """Search for a region around each grain, unless the settings give regions.

    Args:
        reduced: The reduced scan.
        phases: In place of the scan's. With none at all, the lattice is found from the dips.
    """
    return _search(reduced, *_with_phases(reduced.opened, phases))


@stage("place-regions")
def place_regions(
    reduced: ReducedScan, masks: Mapping[str, ArrayLike], phases: Phases = ()
) -> FoundRegions:
    """Take the regions that another finder chose.

    Args:
        reduced: The reduced scan.
        masks: By name, weights from 0 to 1 in the shape of `reduced.dip_power`, or of one of its
            images.
        phases: In place of the scan's.
    """
    scan, settings = _with_phases(reduced.opened, phases)
    if not 0 < len(masks) <= MAX_REGIONS:
        raise InputError(scan.path, f"{len(masks)} masks were given", f"Give 1 to {MAX_REGIONS}")
    shape, regions = reduced.overview.power.values.shape, []
    for name, mask in masks.items():
        weights = np.array(mask, np.float32)
        if weights.shape not in (shape, shape[1:]) or not ((weights >= 0) & (weights <= 1)).all():
            cure = f"Give values from 0 to 1 in the shape {shape} or {shape[1:]}"
            raise InputError(scan.path, f"the mask '{name}' of {weights.shape} does not fit", cure)
        regions.append(MaskRegion(str(name), np.broadcast_to(weights, shape)))
    return _search(reduced, replace(scan, regions=tuple(regions)), settings)


@stage("align-instrument")
def align_instrument(regions: FoundRegions) -> FoundRegions:
    """Measure the instrument on the crystals, and search again if it is not as recorded."""
    scan, settings = regions.scan, regions.settings

    def search(overview: Overview) -> ProposedRegions:
        return propose_regions(overview, regions.phases, scan.regions, settings, caller().progress)

    with threads_at_hand(settings.threads):
        proposed, alignment = align(regions.reduced.overview, regions.proposed, search, settings)
    return FoundRegions(
        regions.reduced, scan, settings, regions.phases, regions.lattices, proposed, alignment
    )


@stage("fit-sinusoids")
def fit_sinusoids(regions: FoundRegions) -> RegionSinusoids:
    """Locate each region's dips, and fit a sinusoid to those of each curve."""
    return RegionSinusoids(regions, trace_regions(regions.proposed, regions.settings))


@stage("index-grains")
def index_grains(sinusoids: RegionSinusoids) -> IndexedGrains:
    """Index each region's sinusoids, refine the orientation on the dips, and give the verdict.

    A scan with one beam direction has no sinusoids, so its spectra are indexed by their profiles.
    """
    regions = sinusoids.regions
    proposed, settings, lattices = regions.proposed, regions.settings, regions.lattices
    accepted, matches = (
        index_regions(proposed, sinusoids.traced, regions.alignment.geometry, settings),
        [],
    )
    if proposed.instrument.sampling.rank == 1:
        matches = find_beam_directions(proposed, regions.phases, settings)
    cause = None
    if regions.scan.phases and not accepted.grains:  # to say what is wrong, or what is there
        lattices = find_lattice(regions.reduced.overview, settings)
        cause = likeliest_cause(regions.reduced.overview, proposed.phases, settings)
    return IndexedGrains(sinusoids, accepted, matches, lattices, cause)


@stage("map-grains")
def map_grains(grains: IndexedGrains) -> MappedGrains:
    """Rebuild each grain's shape from its shadows, share the sample, and map the bends.

    For a scan with one beam direction, map that direction over the detector.
    """
    regions = grains.sinusoids.regions
    proposed, settings = regions.proposed, regions.settings
    shapes = map_shapes(proposed, grains.accepted, settings)
    profiles = [crystal for match in grains.matches for crystal in match.crystals]
    beams = map_beams(regions.reduced.overview, profiles, regions.phases, settings.threads)
    return MappedGrains(grains, shapes, map_rotations(proposed, grains.accepted, shapes), beams)


def _with_phases(opened: OpenedScan, phases: Phases) -> tuple[Scan, Settings]:
    scan, settings = opened.scan, opened.settings
    if not phases:
        return scan, settings
    given = Configuration(settings).overridden({"phases": phases}, GIVEN_DIRECTLY, Path.cwd())
    names = given.settings.phases
    loaded = tuple(dict.fromkeys(map(load_phase, names)))
    return assemble.with_phases(scan, names, loaded, GIVEN_DIRECTLY), given.settings


def _search(reduced: ReducedScan, scan: Scan, settings: Settings) -> FoundRegions:
    overview = reduced.overview
    lattices: list[Lattice] = [] if scan.phases else find_lattice(overview, settings)
    phases = scan.phases or tuple(lattice.as_phase() for lattice in lattices[:1])
    with threads_at_hand(settings.threads):
        proposed = propose_regions(overview, phases, scan.regions, settings, caller().progress)
    return FoundRegions(
        reduced, scan, settings, phases, lattices, proposed, Survey(overview.instrument)
    )
