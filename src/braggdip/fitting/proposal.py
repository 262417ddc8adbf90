"""What the search hands on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from braggdip._helpers.arrays import Array
from braggdip.fitting.region import Region
from braggdip.instrument.instrument import Instrument
from braggdip.select.journal import Rejection


@dataclass(frozen=True, eq=False)
class Proposal:
    instrument: Instrument  # with the pulse that the search measured
    regions: Sequence[Region]
    explained: float  # share of the dip signal's power that their grains account for, or NaN
    power_left: Array  # [spectrum, row, column] the rest
    rejected: tuple[Rejection, ...]

    @property
    def with_grains(self) -> list[Region]:
        """The regions that have a grain. The first that the search found are the clearest."""
        return [region for region in self.regions if region.grain]

    def on(self, instrument: Instrument) -> "Proposal":
        """Put the same patterns on a slightly corrected instrument."""
        regions = [replace(one, pattern=one.pattern.on(instrument)) for one in self.regions]
        return replace(self, instrument=instrument, regions=regions)
