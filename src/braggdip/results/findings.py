"""What the stages hand to the one that writes the result."""

from collections.abc import Sequence
from dataclasses import dataclass

from braggdip._helpers.arrays import Array
from braggdip.crystal.phase import Phase
from braggdip.fitting.grain import TracedDips
from braggdip.fitting.lattice.bravais import Lattice
from braggdip.fitting.sinusoids.fit import FittedSinusoids
from braggdip.fitting.spectra.judging import IndexedProfile
from braggdip.fitting.spectra.outcome import Match
from braggdip.instrument.instrument import Instrument
from braggdip.io.scan import Scan
from braggdip.mapping.beams import MappedBeams
from braggdip.mapping.rotations import LocalRotations
from braggdip.mapping.shapes import GrainShapes
from braggdip.reduction.reduced import Reduction
from braggdip.search.alignment.diagnosis import Cause
from braggdip.search.alignment.procedure import Survey
from braggdip.search.grains import AcceptedGrains
from braggdip.search.region import ProposedRegions


@dataclass(frozen=True, eq=False)
class Findings:
    """The sequences run over the proposed regions."""

    scan: Scan
    reduction: Reduction
    dip_power: Array  # [spectrum, row, column]
    phases: Sequence[Phase]  # the scan's, or else the best lattice
    lattices: Sequence[Lattice]
    alignment: Survey
    proposed: ProposedRegions
    traced: Sequence[TracedDips]
    matches: Sequence[Match]  # empty unless the scan has only one beam direction
    accepted: AcceptedGrains
    shapes: GrainShapes
    rotations: LocalRotations
    beams: MappedBeams
    cause: Cause | None  # of there being no grain

    @property
    def instrument(self) -> Instrument:
        """As the grains rest on it."""
        return self.proposed.instrument

    @property
    def sinusoids(self) -> list[FittedSinusoids]:
        return [one.sinusoids for one in self.traced]

    @property
    def profiles(self) -> dict[int, IndexedProfile]:
        """By region, the crystals that single spectra show."""
        return {n: match.crystal for n, match in enumerate(self.matches) if match.crystal}
