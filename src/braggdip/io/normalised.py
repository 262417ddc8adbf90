"""Transmission with its errors, recast as the counts that would have given it.

A transmission T ± σ is as good as T²/σ² counts from an open beam of T/σ². That beam is taken as a
spectrum times an image times a factor for each exposure, which is how the reduction sees any beam.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, ratio, spread_indices
from braggdip.io.counts import Block, BlockExposure, Exposure
from braggdip.io.limits import BLOCK_VALUES

_SAMPLED_EXPOSURES, _SMOOTHING_BINS = 3, 15  # a median over these outvotes a dip


@dataclass(frozen=True, eq=False)
class Transmission(BlockExposure):
    """An exposure that is already divided by the open beam. NaN marks what was not measured."""

    values: BlockExposure
    errors: BlockExposure

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.values.shape

    def blocks(self) -> Iterator[Block]:
        return self.values.blocks()

    def means(self, spectrum: Array, image: Array) -> tuple[Array, Array]:
        """Counts and their variance in a trial beam: spectra [2, bin] and images [2, y, x]."""
        spectra, images = zip(
            _means(self.values, spectrum, image, power=1),
            _means(self.errors, spectrum, image, power=2),
            strict=True,
        )
        return np.array(spectra), np.array(images)


def as_counts(
    exposures: Sequence[Transmission], bin_widths: Array
) -> tuple[list[Exposure], Exposure]:
    """The exposures as counts, and their open beam, which has no noise. Nothing is read yet."""
    sampled = [exposures[n] for n in spread_indices(len(exposures), _SAMPLED_EXPOSURES)]
    beam = _EquivalentBeam(sampled, bin_widths)
    return [_EquivalentCounts(exposure, beam) for exposure in exposures], beam


@dataclass(frozen=True, eq=False)
class _EquivalentBeam(BlockExposure):
    sampled: list[Transmission]
    bin_widths: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.sampled[0].shape

    @cached_property
    def image(self) -> Array:
        flat = np.ones(self.shape[0]), np.ones(self.shape[1:])
        counts, variance = np.sum([one.means(*flat)[1] for one in self.sampled], axis=0)
        return ratio(counts, variance).clip(0)

    @cached_property
    def _spectra(self) -> Array:
        return np.sum([one.means(np.ones(self.shape[0]), self.image)[0] for one in self.sampled], 0)

    @cached_property
    def spectrum(self) -> Array:
        """From smoothed values, so that no bin's weight follows its own noise."""
        counts, variance = self._spectra
        usual = ndimage.median_filter(variance * self.bin_widths, _SMOOTHING_BINS) / self.bin_widths
        smooth = np.maximum(ndimage.median_filter(counts, _SMOOTHING_BINS), np.sqrt(usual))
        return ratio(smooth, np.maximum(variance, usual)) * (variance > 0)

    @cached_property
    def usual_transmission(self) -> Array:
        """[bin] relative to its mean under this beam."""
        counts = self._spectra[0]
        return ratio(counts * np.count_nonzero(counts), counts @ self.spectrum)

    def blocks(self) -> Iterator[Block]:
        step = max(1, BLOCK_VALUES // self.image.size)
        for first in range(0, self.shape[0], step):
            yield Block((first, 0, 0), self.spectrum[first : first + step, None, None] * self.image)


@dataclass(frozen=True, eq=False)
class _EquivalentCounts(BlockExposure):
    transmission: Transmission
    beam: _EquivalentBeam

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.transmission.shape

    def blocks(self) -> Iterator[Block]:
        spectrum, image = self.beam.spectrum, self.beam.image
        counts, variance = self.transmission.means(spectrum, image)[1]
        exposure = ratio(counts.sum(), variance.sum()).clip(0)
        for block in self.transmission.blocks():
            bins, pixels = _extent(block)
            # What is missing gets the smooth value, which makes neither a dip nor a peak.
            smooth = (spectrum * self.beam.usual_transmission)[bins, None, None] * counts[pixels]
            finite = np.isfinite(block.values)
            measured = (
                np.where(finite, block.values, 0) * spectrum[bins, None, None] * image[pixels]
            )
            yield Block(block.corner, exposure * np.where(finite, measured, smooth))


def _extent(block: Block) -> tuple[slice, tuple[slice, slice]]:
    bins, rows, columns = (
        slice(at, at + size) for at, size in zip(block.corner, block.values.shape, strict=True)
    )
    return bins, (rows, columns)


def _means(field: BlockExposure, spectrum: Array, image: Array, power: int) -> tuple[Array, Array]:
    """Of (field × beam) to a power, over the pixels and over the bins, wherever it is finite."""
    spectra, images = np.zeros((2, len(spectrum))), np.zeros((2, *image.shape))
    for block in field.blocks():
        bins, pixels = _extent(block)
        beam = spectrum[bins, None, None] * image[pixels]
        known = np.isfinite(block.values) & (beam > 0)
        terms = (np.where(known, block.values, 0) * beam) ** power
        spectra[:, bins] += terms.sum(axis=(1, 2)), known.sum(axis=(1, 2))
        images[:, *pixels] += terms.sum(axis=0), known.sum(axis=0)
    return ratio(*spectra), ratio(*images)
