"""A first look at the whole sample, which every search of a scan starts from."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from braggdip.fitting.proposal import Proposal
from braggdip.fitting.region import Region
from braggdip.instrument.instrument import Instrument
from braggdip.model import voxels
from braggdip.propose.seeds import SearchedVoxels, aperture_radii, rank_places
from braggdip.propose.whitening import typical_dip_width
from braggdip.reduction.pattern import Pattern
from braggdip.reduction.power import dip_power, power_noise
from braggdip.reduction.reduced import Patches, Reduction
from braggdip.refine.fit import first_guesses
from braggdip.schemas import Settings
from braggdip.select.journal import Rejection

_MEASURABLE_SIGMAS = 20  # the dip power over its noise, below which shares of it mean nothing


@dataclass(frozen=True, eq=False)
class Overview:
    """Where on the detector the dips are, and how wide."""

    reduction: Reduction
    power: Patches  # images of the mean square dip signal
    total_power: float  # NaN where it is too faint against the noise to take shares of
    footprint: Patches  # the whole detector, with pixels that the sample never covers played down
    pattern: Pattern  # under that footprint
    dilation: float | None = None  # of the cells as they appear, once a crystal has shown it

    @classmethod
    def of(cls, reduction: Reduction, settings: Settings) -> "Overview":
        """Look at a reduced scan, and guess its pulse unless the settings give one."""
        power = dip_power(reduction, settings.threads)
        total = float(power.values.sum())
        measurable = total > _MEASURABLE_SIGMAS * power_noise(reduction)
        footprint, mean = reduction.whole_detector(), np.maximum(power.values.mean(axis=0), 0)
        if mean.any() and reduction.instrument.is_image:
            footprint.values[:] = np.minimum(2 * mean / mean.max(), 1)
        pattern = reduction.pattern(footprint)
        pattern = pattern.with_dip_width(typical_dip_width(pattern))
        reduction = replace(reduction, baselines=pattern.baselines)
        overview = cls(reduction, power, total if measurable else np.nan, footprint, pattern)
        if settings.pulse:
            return overview
        pulse = first_guesses(pattern.flattened())[1]
        return overview.on(replace(reduction.instrument, pulse=pulse))

    @property
    def instrument(self) -> Instrument:
        return self.reduction.instrument

    @property
    def is_aligned(self) -> bool:
        """Whether its instrument has been measured on this scan's crystals."""
        return self.dilation is not None

    def on(self, instrument: Instrument) -> "Overview":
        """Keep the same images and spectra, which a corrected instrument only reads differently."""
        reduction = replace(self.reduction, instrument=instrument)
        return replace(self, reduction=reduction, pattern=self.pattern.on(instrument))

    def explained(self, left: Patches) -> float:
        """Give the share of the dip signal that is gone from `left`."""
        return float(np.clip(1 - left.values.sum() / self.total_power, 0, 1))

    def proposing(
        self,
        regions: Sequence[Region],
        left: Patches | None = None,
        rejected: Sequence[Rejection] = (),
    ) -> Proposal:
        """Hand on regions, with the power `left` without them, or else the whole sample."""
        if not regions:
            whole = Region("whole sample", self.pattern)
            return Proposal(self.instrument, [whole], 0.0, self.power.values, tuple(rejected))
        explained = self.explained(left) if left else np.nan
        return Proposal(
            self.instrument, regions, explained, (left or self.power).values, tuple(rejected)
        )

    def probes(self, per_aperture: int) -> Iterator[Pattern]:
        """Yield the whole sample's pattern, then the brightest places in ever finer apertures."""
        instrument = self.instrument
        yield self.pattern
        for radius in aperture_radii(instrument):
            places = rank_places(instrument, self.power, radius)
            rows = SearchedVoxels(instrument).next_free(places, per_aperture, 3 * radius)
            for seed in places[rows]:
                aperture = voxels.aperture(instrument, seed, radius)
                yield self.reduction.pattern(aperture, instrument.sampling.views)
