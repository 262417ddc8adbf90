"""A crystal with its pattern, which can be read again on any trial instrument."""

from dataclasses import dataclass, replace

from braggdip._helpers.arrays import Array
from braggdip.instrument.instrument import Instrument
from braggdip.model.grain import Grain
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.search.region import ProposedRegions


@dataclass(frozen=True, eq=False)
class Witness:
    crystal: Grain
    pattern: FlattenedPattern
    places: Array | None  # [spectrum, 2] of the pattern on the detector

    def on(self, instrument: Instrument) -> FlattenedPattern:
        return replace(self.pattern, sampling=instrument.sampling_through(self.places))


def witnesses_of(proposed: ProposedRegions, most: int) -> list[Witness]:
    """The first crystals that the search found, which are the clearest."""
    guided = [(region, region.guide) for region in proposed.regions if region.guide]
    return [
        Witness(guide, region.pattern.flattened(), region.pattern.places)
        for region, guide in guided[:most]
    ]
