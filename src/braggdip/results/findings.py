"""What the stages hand to the one that writes the result."""

from collections.abc import Sequence
from dataclasses import dataclass

from braggdip.alignment.axis import Tilt
from braggdip.crystal.phase import Phase
from braggdip.dips.locate import Located
from braggdip.grains.mapping import Territories
from braggdip.grains.stages import Census
from braggdip.lattice.bravais import Lattice
from braggdip.reduction.reduced import Reduction
from braggdip.regions.region import Survey
from braggdip.scans.scan import Scan
from braggdip.sinusoids.fit import Sinusoids
from braggdip.spectra.voting import BeamDirection


@dataclass(frozen=True, eq=False)
class Findings:
    """The sequences run over the survey's regions."""

    scan: Scan
    reduction: Reduction
    phases: Sequence[Phase]  # the scan's, or else the best lattice
    lattices: Sequence[Lattice]
    tilt: Tilt
    survey: Survey
    located: Sequence[Located]
    sinusoids: Sequence[Sinusoids]
    beam_directions: Sequence[tuple[Phase, BeamDirection] | None]
    census: Census
    territories: Territories
