"""The stages of an analysis. None changes its input, so one output can feed several stages."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from braggdip._helpers.errors import InputError
from braggdip._helpers.threads import map_in_threads
from braggdip.alignment.diagnosis import likeliest_cause
from braggdip.alignment.procedure import Survey, align
from braggdip.configuration import GIVEN_DIRECTLY, Configuration, configure
from braggdip.crystal.loading import load_phase
from braggdip.crystal.phase import Phase
from braggdip.crystal.stiffness import stiffness_of
from braggdip.fitting.lattice.bravais import Lattice
from braggdip.fitting.overview import Overview
from braggdip.fitting.proposal import Proposal
from braggdip.fitting.region import trace_region
from braggdip.io import assemble
from braggdip.io.regions import MAX_REGIONS, MaskRegion
from braggdip.mapping.beams import map_beams
from braggdip.mapping.fields import map_fields
from braggdip.mapping.shapes import map_shapes
from braggdip.mapping.unclaimed import with_unclaimed
from braggdip.pipeline.outputs import (
    FoundRegions,
    IndexedGrains,
    MappedGrains,
    OpenedScan,
    ReducedScan,
    RegionSinusoids,
)
from braggdip.pipeline.running import caller, stage
from braggdip.pipeline.start import FreshStart, earlier_result
from braggdip.schemas import Settings
from braggdip.search.grains import index_regions
from braggdip.search.lattice import find_lattice
from braggdip.select.rules import Criteria

Phases = str | Path | Sequence[str | Path]


@stage("read-scan")
def read_scan(path: str | Path, settings: Settings | Configuration | None = None) -> OpenedScan:
    """Read all of a scan but its counts. The settings hold for every later stage.

    Args:
        path: A NeXus file, or a folder that holds one scan.
        settings: What the scan leaves out, or has wrong.

    Example:
        >>> scan = tasks.read_scan("copper.nxs", braggdip.Settings(phases=["Cu"]))
    """
    configuration = settings if isinstance(settings, Configuration) else configure(settings)
    scan = assemble.read_scan(Path(path).absolute(), configuration)
    for phase in scan.phases if configuration.settings.stiffness else ():
        stiffness_of(phase, configuration.settings.stiffness)  # so that bad ones cost no analysis
    return OpenedScan(
        scan, configuration.settings, FreshStart(earlier_result(configuration.settings))
    )


@stage("reduce")
def reduce_scan(scan: OpenedScan) -> ReducedScan:
    """Mask, bin and normalise the counts, one exposure at a time.

    Args:
        scan: From `read_scan`.

    Returns:
        Among the rest `angles_deg` [angle], and `dip_power` [angle, row, column], which is the
        mean square dip signal on the binned pixels.

    Example:
        >>> reduced = tasks.reduce_scan(scan)
        >>> reduced.dip_power.shape
        (15, 4, 4)
    """
    reduction = scan.start.reduce(scan.scan, scan.settings, caller().progress)
    return ReducedScan(scan, Overview.of(reduction, scan.settings))


@stage("find-regions")
def find_regions(reduced: ReducedScan, phases: Phases = ()) -> FoundRegions:
    """Search for a region around each grain, unless the settings give regions.

    Args:
        reduced: The reduced scan.
        phases: In place of the scan's. With none at all, the lattice is found from the dips.

    Example:
        >>> regions = tasks.find_regions(reduced)
    """
    return _search(_with_phases(reduced, phases))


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

    Example:
        >>> whole = tasks.place_regions(reduced, {"all": np.ones(reduced.dip_power.shape[1:])})
    """
    asked, scan = _with_phases(reduced, phases), reduced.scan
    if not 0 < len(masks) <= MAX_REGIONS:
        raise InputError(scan.path, f"{len(masks)} masks were given", f"Give 1 to {MAX_REGIONS}")
    shape, regions = reduced.overview.power.values.shape, []
    for name, mask in masks.items():
        weights = np.array(mask, np.float32)
        if weights.shape not in (shape, shape[1:]) or not ((weights >= 0) & (weights <= 1)).all():
            cure = f"Give values from 0 to 1 in the shape {shape} or {shape[1:]}"
            raise InputError(scan.path, f"the mask '{name}' of {weights.shape} does not fit", cure)
        regions.append(MaskRegion(str(name), np.broadcast_to(weights, shape)))
    asked.scan = replace(asked.scan, regions=tuple(regions))
    return _search(asked)


@stage("align-instrument")
def align_instrument(regions: FoundRegions) -> FoundRegions:
    """Measure the instrument on the crystals, and search again if it is not as recorded.

    Args:
        regions: From `find_regions` or `place_regions`.

    Example:
        >>> aligned = tasks.align_instrument(regions)
    """
    overview, search = regions.overview, partial(_propose, regions, regions.phases)
    aligned = align(overview, regions.proposal, regions.reflections, search, regions.settings)
    return FoundRegions(regions, regions.phases, regions.lattices, *aligned)


@stage("fit-sinusoids")
def fit_sinusoids(regions: FoundRegions) -> RegionSinusoids:
    """Locate each region's dips, and fit a sinusoid to those of each curve.

    Args:
        regions: Aligned or not.

    Example:
        >>> sinusoids = tasks.fit_sinusoids(aligned)
    """
    return RegionSinusoids(
        regions, map_in_threads(trace_region, regions.regions, regions.settings.threads)
    )


@stage("index-grains")
def index_grains(sinusoids: RegionSinusoids) -> IndexedGrains:
    """Index each region's sinusoids, refine the orientation on the dips, and give the verdict.

    Args:
        sinusoids: From `fit_sinusoids`.

    Example:
        >>> grains = tasks.index_grains(sinusoids)
    """
    phases, overview, settings = sinusoids.reflections, sinusoids.overview, sinusoids.settings
    instrument, geometry = sinusoids.instrument, sinusoids.survey.geometry
    criteria = Criteria.of(overview.reduction, settings)
    found = IndexedGrains(
        sinusoids,
        index_regions(sinusoids.regions, phases, instrument, geometry, criteria, settings.threads),
    )
    if found.scan.phases and not (found.grains or found.start.is_early(found.instrument)):
        # To say what is wrong, or what is there.
        found.lattices = find_lattice(overview, settings)
        found.cause = likeliest_cause(overview, phases, settings)
    return found


@stage("map-grains")
def map_grains(grains: IndexedGrains) -> MappedGrains:
    """Rebuild each grain's shape from its shadows, share the sample, and map the fields.

    The crystals that single spectra showed are mapped over the detector.

    Args:
        grains: From `index_grains`.

    Example:
        >>> mapped = tasks.map_grains(grains)
    """
    attenuation = grains.reduction.attenuation()
    shapes = map_shapes(grains.grains, attenuation, grains.instrument, grains.settings)
    shapes, unclaimed = with_unclaimed(shapes, attenuation, grains.instrument)
    centred, fields = map_fields(
        grains.grains, shapes, grains.instrument.sampling, as_measured=bool(grains.scan.regions)
    )
    profiles = [crystal for match in grains.matches for crystal in match.crystals]
    beams = map_beams(grains.overview, profiles, grains.phases, grains.settings.threads)
    return MappedGrains(grains, centred, shapes, fields, unclaimed, beams)


def _with_phases(reduced: ReducedScan, phases: Phases) -> ReducedScan:
    """A copy, whose scan and settings name those phases."""
    asked = copy.copy(reduced)
    if phases:
        given = Configuration(reduced.settings).overridden(
            {"phases": phases}, GIVEN_DIRECTLY, Path.cwd()
        )
        names, asked.settings = given.settings.phases, given.settings
        loaded = tuple(dict.fromkeys(map(load_phase, names)))
        asked.scan = assemble.with_phases(reduced.scan, names, loaded, GIVEN_DIRECTLY)
    return asked


def _search(reduced: ReducedScan) -> FoundRegions:
    overview, given = reduced.overview, reduced.scan.phases
    lattices: list[Lattice] = [] if given else find_lattice(overview, reduced.settings)
    phases = given or tuple(lattice.as_phase() for lattice in lattices[:1])
    proposal = _propose(reduced, phases, overview)
    return FoundRegions(reduced, phases, lattices, proposal, Survey(overview.instrument))


def _propose(reduced: ReducedScan, phases: Sequence[Phase], overview: Overview) -> Proposal:
    return reduced.start.propose(
        overview, phases, reduced.scan, reduced.settings, caller().progress
    )
