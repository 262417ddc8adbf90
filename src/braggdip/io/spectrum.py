"""One spectrum, on bins of any width, with the noise of each."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from braggdip._helpers.arrays import SIGMAS_PER_MEDIAN, Array, ratio
from braggdip.instrument.wavelengths import WavelengthAxis, edges_from_centres
from braggdip.io.limits import MIN_BINS

_NOISE_BINS = 61  # many times a dip, so that the median does not feel one
_BAD_BIN = 5  # times the error of its neighbours
# Stated errors are taken as they are unless the scatter contradicts them by more than this.
_TRUSTED_SCATTER = 0.5, 1.5


@dataclass(frozen=True, eq=False)
class Spectrum:
    axis: WavelengthAxis
    transmission: Array  # [bin] or counts: any smooth factor is taken out later. NaN where masked
    variance: Array  # [bin] NaN where masked

    @classmethod
    def from_points(
        cls, wavelengths: ArrayLike, transmission: ArrayLike, errors: ArrayLike | None = None
    ) -> "Spectrum":
        """From bin centres in Å, in any order."""
        centres, values = np.asarray(wavelengths, float), np.asarray(transmission, float)
        sigmas = None if errors is None else np.asarray(errors, float)
        shapes = {part.shape for part in (centres, values, sigmas) if part is not None}
        if centres.ndim != 1 or len(shapes) > 1:
            raise ValueError("give one value, and one error if any, for each wavelength")
        rows = np.unique(centres, return_index=True)[1]
        rows = rows[np.isfinite(centres[rows]) & (centres[rows] > 0)]
        if len(rows) < MIN_BINS:
            raise ValueError(f"a spectrum needs {MIN_BINS} or more wavelengths")
        axis = WavelengthAxis(edges_from_centres(centres[rows]))
        return cls.on_bins(axis, values[rows], None if sigmas is None else sigmas[rows])

    @classmethod
    def on_bins(
        cls, axis: WavelengthAxis, transmission: Array, errors: Array | None = None
    ) -> "Spectrum":
        """Without errors, or with none that is positive, the noise comes from the scatter."""
        usable = np.isfinite(transmission) & (axis.edges[:-1] > 0)
        stated = errors if errors is not None and (errors > 0).any() else None
        if stated is not None:
            usable &= np.isfinite(stated) & (stated >= 0)
            usable[usable] = ~_far_noisier(stated[usable] * np.sqrt(axis.widths[usable]))
        variance = np.full(len(axis), np.nan)
        if usable.sum() < MIN_BINS:
            return cls(axis, variance, variance)
        values, widths = transmission[usable], axis.widths[usable]
        if stated is None:
            variance[usable] = _scatter(values, widths**-0.5) ** 2 / widths
        else:
            # Errors that come from the counts themselves are small wherever those fell low.
            usual = ndimage.median_filter(stated[usable] ** 2 * widths, 9) / widths
            sigma = np.sqrt(np.maximum(stated[usable] ** 2, usual)) + 1e-9 * stated[usable].max()
            # Dips add to the scatter, so only the quiet parts can judge the errors.
            excess = np.quantile(_scatter(values, sigma), 0.25)
            trusted = _TRUSTED_SCATTER[0] < excess < _TRUSTED_SCATTER[1]
            variance[usable] = (sigma * (1 if trusted else excess)) ** 2
        return cls(axis, np.where(usable, transmission, np.nan), variance)

    @property
    def usable(self) -> Array:
        return np.isfinite(self.transmission)

    def divided_by(self, passed: Array) -> "Spectrum":
        """As it would be without something in the beam that lets this [bin] through."""
        return Spectrum(self.axis, self.transmission / passed, self.variance / passed**2)

    def merged(self, shortest: float, step: float) -> "Spectrum":
        """From a wavelength upward, with bins merged until they are `step` of theirs wide."""
        first = int(np.searchsorted(self.axis.edges, shortest))
        edges, usable = self.axis.edges[first:], self.usable[first:]
        starts = np.unique(np.log(self.axis.centres[first:]) // step, return_index=True)[1]
        axis, widths = WavelengthAxis(np.r_[edges[starts], edges[-1]]), np.diff(edges) * usable
        covered = np.add.reduceat(widths, starts)
        total, variance = (
            np.add.reduceat(np.nan_to_num(values[first:]) * widths**power, starts)
            for values, power in ((self.transmission, 1), (self.variance, 2))
        )
        mask = np.where(covered > 0.5 * axis.widths, 1, np.nan)
        return Spectrum(axis, ratio(total, covered) * mask, ratio(variance, covered**2) * mask)


def _far_noisier(errors: Array) -> Array:
    """Bins that would spoil every neighbour with which they are averaged."""
    usual = ndimage.maximum_filter1d(ndimage.median_filter(errors, 9), 9) if len(errors) else errors
    return (errors > _BAD_BIN * usual) & (usual > 0)


def _scatter(values: Array, sigma: Array) -> Array:
    """The noise around each bin over `sigma`, by second differences, which miss what is smooth."""
    expected = np.sqrt(sigma[:-2] ** 2 + 4 * sigma[1:-1] ** 2 + sigma[2:] ** 2)
    roughness = np.pad(np.abs(np.diff(values, 2)) / expected, 1, "edge")
    return SIGMAS_PER_MEDIAN * ndimage.median_filter(roughness, min(_NOISE_BINS, len(values)))
