"""What each stage hands to the next: all that it was given, and what it found, side by side.

They are plain classes because Prefect walks through every dataclass that a task is given, and a
scan may list a hundred thousand frames.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.alignment.diagnosis import Cause
from braggdip.alignment.procedure import Survey
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import Reflections
from braggdip.fitting.lattice.bravais import Lattice
from braggdip.fitting.overview import Overview
from braggdip.fitting.proposal import Proposal
from braggdip.fitting.region import TracedRegion
from braggdip.fitting.spectra.judging import IndexedProfile
from braggdip.fitting.spectra.outcome import Match
from braggdip.io.scan import Scan
from braggdip.mapping.beams import MappedBeams
from braggdip.mapping.fields import LocalFields
from braggdip.mapping.shapes import GrainShapes
from braggdip.mapping.unclaimed import Unclaimed
from braggdip.model.grain import Grain
from braggdip.pipeline.cache import checksums
from braggdip.pipeline.start import FreshStart
from braggdip.schemas import Settings
from braggdip.schemas.provenance import InputFile, StageRun
from braggdip.search.apertures import searchable_reflections
from braggdip.search.grains import clearest_regions


class StageOutput:
    scan: Scan
    settings: Settings
    record: tuple[StageRun, ...] = ()  # of the stages that led to it


class OpenedScan(StageOutput):
    """A scan's description, with its counts still on disk."""

    def __init__(self, scan: Scan, settings: Settings, start: FreshStart | None = None) -> None:
        self.scan, self.settings, self.start = scan, settings, start or FreshStart()

    @cached_property
    def inputs(self) -> list[InputFile]:
        return checksums(self.scan, self.settings)


class ReducedScan(StageOutput):
    """The dip signal of every binned pixel."""

    def __init__(self, opened: OpenedScan, overview: Overview) -> None:
        self.opened, self.scan, self.settings = opened, opened.scan, opened.settings
        self.start = opened.start
        self.overview, self.reduction = overview, overview.reduction

    @property
    def dip_power(self) -> Array:
        """Images [angle, row, column] of the mean square dip signal, on the binned pixels."""
        return self.overview.power.values.copy()

    @property
    def angles_deg(self) -> Array:
        """[angle] those that had beam."""
        return self.overview.instrument.angles_deg.copy()


class FoundRegions(ReducedScan):
    """Places in the sample, each with its (φ, λ) pattern."""

    def __init__(
        self,
        before: ReducedScan,
        phases: Sequence[Phase],
        lattices: Sequence[Lattice],
        proposal: Proposal,
        survey: Survey,
    ) -> None:
        vars(self).update(vars(before))
        self.phases, self.lattices = phases, lattices  # the scan's phases, or else the best lattice
        self.instrument, self.survey = proposal.instrument, survey
        self.regions, self.explained = proposal.regions, proposal.explained
        self.power_left, self.rejected = proposal.power_left, proposal.rejected

    @property
    def proposal(self) -> Proposal:
        return Proposal(
            self.instrument, self.regions, self.explained, self.power_left, self.rejected
        )

    @property
    def is_calibrated(self) -> bool:
        """A time offset that had to be corrected shows that a calibration no longer holds."""
        return self.settings.calibrated and not self.instrument.shift

    @property
    def reflections(self) -> list[Reflections]:
        return searchable_reflections(self.instrument, self.phases)

    @property
    def matches(self) -> list[Match]:
        """One for each region in a scan with one beam direction, and else none."""
        return [region.match for region in self.regions if region.match]

    @property
    def profiles(self) -> dict[int, IndexedProfile]:
        """By region, the clearest crystal of its match."""
        return {n: match.crystal for n, match in enumerate(self.matches) if match.crystal}


class RegionSinusoids(FoundRegions):
    """Each region's dips, and the sinusoids through them."""

    regions: Sequence[TracedRegion]

    def __init__(self, before: FoundRegions, regions: Sequence[TracedRegion]) -> None:
        vars(self).update(vars(before), regions=regions)


class IndexedGrains(RegionSinusoids):
    """The grains that passed the tests, each once and in the order of their regions."""

    cause: Cause | None = None  # of there being none

    def __init__(self, before: RegionSinusoids, regions: Sequence[TracedRegion]) -> None:
        super().__init__(before, regions)
        clearest = clearest_regions(regions, self.instrument.sampling)
        self.region_of_grain = np.unique(clearest[clearest >= 0])
        self.grain_of_region = np.where(
            clearest < 0, -1, self.region_of_grain.searchsorted(clearest)
        )
        self.grains = [regions[n].grain for n in self.region_of_grain]
        self.rejected += tuple(one for region in regions for one in region.rejected)


class MappedGrains(IndexedGrains):
    """Those grains with their places, shapes and fields."""

    def __init__(
        self,
        before: IndexedGrains,
        grains: list[Grain],
        shapes: GrainShapes,
        fields: LocalFields,
        unclaimed: Unclaimed,
        beams: MappedBeams,
    ) -> None:
        vars(self).update(vars(before), grains=grains)
        self.shapes, self.fields, self.unclaimed, self.beams = shapes, fields, unclaimed, beams
