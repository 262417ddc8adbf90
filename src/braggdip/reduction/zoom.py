"""Which part of the counts is kept, and how finely."""

import math
from dataclasses import dataclass

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.instrument.instrument import Instrument
from braggdip.io.counts import Binning
from braggdip.io.limits import LEAST_COUNTS_PER_BIN, most_values
from braggdip.io.scan import Scan
from braggdip.reduction.incident import IncidentBeam
from braggdip.schemas import Settings

_LEAST_PASSED = 0.7  # of the beam on the detector, by a usual sample
_MIN_PIXELS_ACROSS, _MAX_PIXELS_ACROSS = 8, 128  # fewer show no grains, and more cost by the cube


@dataclass(frozen=True, eq=False)
class Zoom:
    """A window on the detector that may follow the sample, and the sums that are taken in it."""

    shape: tuple[int, int]  # raw pixels
    factor: int = 1  # pixels summed along each side
    merged: int = 1  # time bins summed
    corners: Array | None = None  # [exposure, 2] first raw row and column; None for the detector's

    def binning(self, exposure: int, good: Array) -> Binning:
        if self.corners is None:
            return Binning(self.factor, good)
        row, column = self.corners[exposure].tolist()
        return Binning(self.factor, good, (row, column, *self.shape))

    def most_exposures(self, bins: int, settings: Settings) -> int:
        """How many fit in memory, each with so many raw time bins."""
        pixels = math.prod(math.ceil(size / self.factor) for size in self.shape)
        values = pixels * math.ceil(bins / self.merged)
        return int(most_values(settings.memory_gb) / values)


def finest_zoom(
    scan: Scan,
    incident: IncidentBeam,
    settings: Settings,
    shape: tuple[int, int] | None = None,
    merged: int = 1,
) -> Zoom:
    """That which fits in memory and leaves each pixel enough counts. Default shape: all."""
    rows, columns = shape = shape or scan.instrument.pixels.shape
    bins = len(scan.instrument.axis)
    factor = settings.pixel_binning or math.ceil(math.sqrt(rows * columns) / _MAX_PIXELS_ACROSS)
    if not settings.pixel_binning:
        counts = _usual_counts(scan, incident) / incident.image.size / bins * merged
        for_counts = math.ceil(math.sqrt(LEAST_COUNTS_PER_BIN / counts))
        factor = max(factor, min(for_counts, min(rows, columns) // _MIN_PIXELS_ACROSS))
    while Zoom(shape, factor, merged).most_exposures(bins, settings) < len(scan.exposures):
        if settings.pixel_binning or factor >= max(rows, columns):
            raise InputError(
                scan.path,
                f"binned by {factor}, the scan does not fit in memory_gb = {settings.memory_gb:g}",
                "Raise memory_gb or pixel_binning in the settings",
            )
        factor += 1
    return Zoom(shape, factor, merged)


def _usual_counts(scan: Scan, incident: IncidentBeam) -> float:
    """Of an exposure without the sample. Those that are cut from events may be far shorter."""
    totals = [total for one in scan.exposures if (total := one.known_total())]
    own = float(np.median(totals)) / _LEAST_PASSED if totals else np.inf
    return min(float(incident.image.sum()) / incident.exposures, own)


def binned_like(instrument: Instrument, images: Array) -> Array:
    """Raw images [spectrum, row, column], or one for all, on a reduced instrument's pixels."""
    every, spectra = np.ones(images.shape[-2:], bool), len(instrument.poses)
    if instrument.window is None and images.ndim == 2:
        binned = Binning(instrument.binning, every).apply(images)
        return np.broadcast_to(binned, (spectra, *binned.shape))
    shape, corners = instrument.window or (instrument.detector.shape, None)
    zoom = Zoom(shape, instrument.binning, 1, corners)
    images = np.broadcast_to(images, (spectra, *every.shape))
    return np.array([zoom.binning(n, every).apply(image) for n, image in enumerate(images)])


def merge_bins(values: Array, merged: int) -> Array:
    """Sums over the first dimension. The last may hold fewer."""
    if merged == 1:
        return values
    sums = values[::merged].copy()
    for offset in range(1, merged):
        part = values[offset::merged]
        sums[: len(part)] += part
    return sums


def merge_spectrum(spectrum: Array, merged: int) -> Array:
    """An incident one. A bin that is partly in a readout gap would misplace its dips."""
    return np.where(merge_bins(spectrum == 0, merged), 0, merge_bins(spectrum, merged))
