"""What each stage hands to the next. Each holds the one before, so a stage takes one argument.

They are plain classes because Prefect walks through every dataclass that a task is given, and a
scan may list a hundred thousand frames.
"""

from collections.abc import Sequence
from functools import cached_property

from braggdip._helpers.arrays import Array
from braggdip.crystal.phase import Phase
from braggdip.fitting.grain import TracedDips
from braggdip.fitting.lattice.bravais import Lattice
from braggdip.fitting.spectra.outcome import Match
from braggdip.io.scan import Scan
from braggdip.mapping.beams import MappedBeams
from braggdip.mapping.rotations import LocalRotations
from braggdip.mapping.shapes import GrainShapes
from braggdip.pipeline.cache import checksums
from braggdip.schemas import Settings
from braggdip.schemas.provenance import InputFile, StageRun
from braggdip.search.alignment.diagnosis import Cause
from braggdip.search.alignment.procedure import Survey
from braggdip.search.grains import AcceptedGrains
from braggdip.search.overview import Overview
from braggdip.search.region import ProposedRegions


class StageOutput:
    record: tuple[StageRun, ...] = ()  # of the stages that led to it


class OpenedScan(StageOutput):
    """A scan's description, with its counts still on disk."""

    def __init__(self, scan: Scan, settings: Settings) -> None:
        self.scan, self.settings = scan, settings

    @cached_property
    def inputs(self) -> list[InputFile]:
        return checksums(self.scan, self.settings)


class ReducedScan(StageOutput):
    """The dip signal of every binned pixel."""

    def __init__(self, opened: OpenedScan, overview: Overview) -> None:
        self.opened, self.overview = opened, overview

    @property
    def dip_power(self) -> Array:
        """Images [angle, row, column] of the mean square dip signal, on the binned pixels."""
        return self.overview.power.values.copy()

    @property
    def angles_deg(self) -> Array:
        """[angle] those that had beam."""
        return self.overview.instrument.angles_deg.copy()


class FoundRegions(StageOutput):
    """Places in the sample, each with its (φ, λ) pattern."""

    def __init__(
        self,
        reduced: ReducedScan,
        scan: Scan,
        settings: Settings,
        phases: Sequence[Phase],
        lattices: Sequence[Lattice],
        proposed: ProposedRegions,
        alignment: Survey,
    ) -> None:
        self.reduced = reduced
        self.scan, self.settings = scan, settings  # with the phases and regions that were asked for
        self.phases, self.lattices = phases, lattices
        self.proposed, self.alignment = proposed, alignment


class RegionSinusoids(StageOutput):
    """Each region's dips, and the sinusoids through them."""

    def __init__(self, regions: FoundRegions, traced: Sequence[TracedDips]) -> None:
        self.regions, self.traced = regions, traced


class IndexedGrains(StageOutput):
    """The grains that passed the tests."""

    def __init__(
        self,
        sinusoids: RegionSinusoids,
        accepted: AcceptedGrains,
        matches: Sequence[Match],
        lattices: Sequence[Lattice],
        cause: Cause | None,
    ) -> None:
        self.sinusoids, self.accepted = sinusoids, accepted
        self.matches, self.lattices, self.cause = matches, lattices, cause


class MappedGrains(StageOutput):
    """Those grains with their places, shapes and bends."""

    def __init__(
        self,
        grains: IndexedGrains,
        shapes: GrainShapes,
        rotations: LocalRotations,
        beams: MappedBeams,
    ) -> None:
        self.grains, self.shapes, self.rotations, self.beams = grains, shapes, rotations, beams
