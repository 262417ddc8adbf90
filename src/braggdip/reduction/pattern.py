"""The (φ, λ) pattern of a region, as it is measured and as it is fitted."""

from dataclasses import dataclass, replace

from braggdip._helpers.arrays import Array
from braggdip._helpers.spilling import release
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Sampling
from braggdip.reduction.baseline import Baselines


@dataclass(frozen=True, eq=False)
class Pattern:
    """The dip signal of one region: 1 − counts / baseline, so that dips are positive.

    Its spectra are the exposures that see the region.
    """

    sampling: Sampling
    signal: Array  # [spectrum, bin] over the coarse baseline
    weight: Array  # [spectrum, bin] 1 / counting variance at the baseline; 0 where masked
    baselines: Baselines
    places: Array | None = None  # [exposure, 2] the middle of its footprint, which gives its rays

    def on(self, instrument: Instrument) -> "Pattern":
        return replace(
            self, sampling=instrument.sampling_through(self.places).at(self.sampling.views)
        )

    def with_dip_width(self, bins: float) -> "Pattern":
        gaps = self.weight.sum(axis=0) == 0
        fine = Baselines.of(self.sampling.axis, gaps, bins).fine
        return replace(self, baselines=Baselines(self.baselines.coarse, fine, float(bins)))

    def flattened(self) -> "FlattenedPattern":
        release(self.signal)  # whose memory may hold other regions' too
        signal = self.baselines.fine.divided(self.signal, self.weight)
        return FlattenedPattern(self.sampling, signal, self.weight, self.baselines)


@dataclass(frozen=True, eq=False)
class FlattenedPattern:
    """A pattern over its fine baseline too, which leaves only what is as narrow as a dip."""

    sampling: Sampling
    signal: Array  # [spectrum, bin]
    weight: Array  # [spectrum, bin]
    baselines: Baselines

    @property
    def width(self) -> float:
        """Of a typical dip, in bins."""
        return self.baselines.dip_width

    def subset(self, spectra: Array) -> "FlattenedPattern":
        sampling = self.sampling.subset(tuple(spectra.tolist()))
        return FlattenedPattern(
            sampling, self.signal[spectra], self.weight[spectra], self.baselines
        )

    def with_pulse(self, pulse: Pulse) -> "FlattenedPattern":
        sampling = self.sampling.with_pulse(pulse)
        return self if sampling is self.sampling else replace(self, sampling=sampling)
