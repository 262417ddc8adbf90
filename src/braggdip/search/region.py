"""What the search hands on."""

from dataclasses import dataclass, replace

from braggdip._helpers.arrays import Array
from braggdip.crystal.reflections import Reflections
from braggdip.instrument.instrument import Instrument
from braggdip.model.body import Body
from braggdip.model.field import RotationField
from braggdip.model.grain import Grain
from braggdip.reduction.pattern import Pattern


@dataclass(frozen=True, eq=False)
class Region:
    """A place in the sample, and its pattern."""

    name: str
    pattern: Pattern
    guide: Grain | None = None  # the search's crystal, near whose curves the dips are sought
    body: Body | None = None  # that crystal's
    centre: Array | None = None  # in the sample frame, for a region that was placed there

    @property
    def field(self) -> RotationField | None:
        return self.guide.field if self.guide else None


@dataclass(frozen=True, eq=False)
class ProposedRegions:
    instrument: Instrument  # with the pulse that the search measured
    phases: tuple[Reflections, ...]  # those that the scan can orient
    regions: tuple[Region, ...]
    explained: float  # share of the dip signal's power that the guides account for, or NaN
    power_left: Array | None = None  # [spectrum, row, column] the rest, if any was taken out

    @property
    def crystal_count(self) -> int:
        return sum(region.guide is not None for region in self.regions)

    def on(self, instrument: Instrument) -> "ProposedRegions":
        """The same patterns, on a slightly corrected instrument."""
        regions = (
            replace(region, pattern=region.pattern.on(instrument)) for region in self.regions
        )
        return replace(self, instrument=instrument, regions=tuple(regions))
