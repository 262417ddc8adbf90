"""A spectrum over its own baseline, in the band where a phase's dips can be told apart.

A model is divided by its baseline in the same way, so crowded dips lower both alike.
"""

from dataclasses import dataclass

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip.crystal.phase import Phase
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Sampling
from braggdip.instrument.wavelengths import WavelengthAxis
from braggdip.io.limits import MIN_BINS
from braggdip.io.spectrum import Spectrum
from braggdip.model.grain import Grain
from braggdip.model.render import render
from braggdip.reduction.baseline import FINE_WIDTHS, Baseline, Baselines
from braggdip.reduction.pattern import FlattenedPattern

# Widths are standard deviations over the wavelength.
_FIRST_WIDTH, _NARROWEST, _WIDEST = 0.005, 5e-4, 0.02
_BINS_PER_WIDTH, _COARSE = 3, 0.004  # and the width from which a bin may hold a whole dip
_LEAST_BLOCK, _FEWEST_IN_BLOCK = 0.025, 4  # of its wavelength, and bins
# The band ends where this many dips lie within one width: beyond, they merge into a baseline.
_CROWDING, _FEWEST_DIPS, _MOST_DIPS = 1.5, 60, 250
_LEAST_BAND = 1.6  # longest over shortest, however crowded
_MODEL_ERROR = 0.3  # of the contrast nearby: good counts must not let a few dips decide


@dataclass(frozen=True, eq=False)
class Contrast:
    axis: WavelengthAxis
    values: Array  # [bin] 1 − transmission / baseline, so that dips are positive
    noise: Array  # [bin] its variance
    weight: Array  # [bin] allowing for the model's own error; 0 where masked
    baseline: Array  # [bin] in the spectrum's unit
    baselines: Baselines  # of which the coarse one is level
    shares: Array  # [bin] its width over its wavelength; 0 where masked
    width: float  # of a typical dip: standard deviation over wavelength

    @classmethod
    def of(cls, spectrum: Spectrum, phase: Phase) -> "Contrast | None":
        """Take a spectrum's contrast, or give None if it shows nothing but noise."""
        contrast = cls._for_width(spectrum, phase, _FIRST_WIDTH)
        for _ in range(2):  # the band and the baseline depend on the width, and it on them
            if contrast is not None:
                contrast = cls._for_width(spectrum, phase, contrast._measured_width())
        return contrast

    @classmethod
    def _for_width(cls, spectrum: Spectrum, phase: Phase, width: float) -> "Contrast | None":
        measured = spectrum.axis.centres[spectrum.usable]
        if len(measured) < MIN_BINS:
            return None
        dips = np.clip(_CROWDING / (3 * width), _FEWEST_DIPS, _MOST_DIPS)
        shortest = min(wavelength_above(dips, phase), measured[-1] / _LEAST_BAND)
        part = spectrum.merged(max(shortest, measured[0]), width / _BINS_PER_WIDTH)
        axis, block = part.axis, max(FINE_WIDTHS * width, _LEAST_BLOCK)
        blocks = Baseline.over(axis, ~part.usable, block, _FEWEST_IN_BLOCK)
        shares = axis.widths / axis.centres * part.usable
        baseline = blocks.smooth(np.nan_to_num(part.transmission), shares)
        usable = part.usable & (baseline > 0)
        values = np.where(usable, 1 - ratio(part.transmission, baseline), 0)
        noise = np.where(usable, ratio(part.variance, baseline**2), 0)
        # Where a dip may be a single point, the dips themselves were taken for scatter.
        around = Baseline.over(axis, ~usable, 3 * block, _FEWEST_IN_BLOCK)
        is_coarse = axis.widths > _COARSE * axis.centres
        noise = np.where(
            is_coarse, np.minimum(noise, around.smooth(values**2, shares).clip(0) / 4), noise
        )
        # Bins with next to no signal would swamp a plain mean with their noise.
        trust = usable * shares / (noise + np.median(noise) + 1e-12)
        power = ratio(trust @ (values**2 - noise), trust.sum())
        if usable.sum() < MIN_BINS or power <= 1e-10:
            return None
        nearby = around.smooth(values**2 - noise, shares).clip(0)
        # The model's error is shared by all the bins of a dip, so it counts once for them all.
        sharing = np.maximum(2 * width * axis.centres / axis.widths, 1)
        weight = usable / (noise + _MODEL_ERROR**2 * (power + nearby) / 2 * sharing)
        level = Baseline.over(axis, ~usable, 0, len(axis))
        baselines = Baselines(level, blocks, max(width / float(np.median(shares[usable])), 0.7))
        return cls(axis, values, noise, weight, baseline, baselines, shares, width)

    @property
    def signal_share(self) -> float:
        """The share of the contrast's weighted power that is not noise."""
        return float(1 - self.weight @ self.noise / (self.weight @ self.values**2))

    def pattern(self, beam: Array, pulse: Pulse) -> FlattenedPattern:
        """Give the contrast as a pattern, for a beam [3] in the crystal frame."""
        signal, weight = np.array([[self.values], [self.weight]], np.float32)
        return FlattenedPattern(
            Sampling(beam[None], self.axis, pulse), signal, weight, self.baselines
        )

    def drawn(self, grain: Grain, beams: Array, pulse: Pulse) -> Array:
        """Draw the contrast [n, bin] of a grain that fills the ray, for beams [n, 3]."""
        depth = render(grain, Sampling(beams, self.axis, pulse)).depth
        return self.baselines.fine.divided(depth, self.weight)

    def correlation(self, models: Array) -> Array:
        """Give the weighted correlation with the contrast [n, bin] of each model."""
        norms = (models**2 @ self.weight) * (self.values**2 @ self.weight)
        return ratio(models @ (self.weight * self.values), np.sqrt(norms))

    def _measured_width(self) -> float:
        """Measure the width by how far even bins correlate with odd ones, which share no noise."""
        places, step = np.log(self.axis.centres), _NARROWEST / 2
        grid = np.arange(places[0], places[-1], step)
        whitened = self.values * np.sqrt(ratio(self.weight, self.shares))
        even, odd = (
            np.fft.rfft(np.interp(grid, places[n::2], whitened[n::2]), 2 * len(grid))
            for n in (0, 1)
        )
        correlation = np.fft.irfft((even * odd.conj()).real)[: len(grid)]
        half_width = step * np.argmax(correlation < 0.5 * correlation[0])
        # Points that lie far apart, as those read off a figure do, show no dip narrower than that.
        spacing = np.average(self.shares, weights=self.weight * self.values**2)
        width = max(half_width / np.sqrt(4 * np.log(2)), spacing / 3)
        return float(np.clip(width, _NARROWEST, _WIDEST))


def wavelength_above(dips: float, phase: Phase) -> float:
    """Give the wavelength, in Å, above which a typical beam direction has this many dips."""
    return float(np.cbrt(4 * np.pi / 3 * phase.primitive_volume / dips))
