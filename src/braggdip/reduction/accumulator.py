"""Reduce exposures one at a time and in any order, so that memory holds only their dip signal."""

import copy

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel
from braggdip.instrument.wavelengths import WavelengthAxis
from braggdip.reduction.baseline import Baseline
from braggdip.reduction.imprints import SIGNAL_STEP
from braggdip.reduction.incident import IncidentBeam
from braggdip.reduction.masks import beam_off, lost_bins
from braggdip.reduction.reduced import ReducedCounts
from braggdip.reduction.zoom import Zoom, merge_bins, merge_spectrum


class Accumulator:
    """Room for `capacity` exposures, which takes up no memory until they come.

    Several threads may `accumulate` at once, each with a number of its own.
    """

    def __init__(
        self, incident: IncidentBeam, axis: WavelengthAxis, zoom: Zoom, capacity: int
    ) -> None:
        self._incident, self._zoom = incident, zoom
        axis, spectrum = axis.merged(zoom.merged), merge_spectrum(incident.spectrum, zoom.merged)
        self._baseline = Baseline.of_counts(axis, spectrum == 0)
        self._source = (spectrum / spectrum.mean()).astype(np.float32)
        blocks, shape = len(self._baseline.starts) - 1, zoom.binning(0, incident.good).shape
        self._signal = np.empty((capacity, *shape, len(axis)), np.int16)
        self._levels = np.empty((capacity, *shape, blocks), np.float32)
        self._flux = np.empty((capacity, len(axis)), np.float32)
        self._totals, self.undefined = np.zeros(capacity), np.zeros(capacity, int)

    def accumulate(self, n: int, counts: Array) -> None:
        """Take exposure `n`, as float32 counts [bin, binned row, binned column] less any dark."""
        counts = merge_bins(counts, self._zoom.merged)
        baseline, spectrum = self._baseline, counts.sum(axis=(1, 2)).astype(float)
        self._flux[n] = self._source * ~lost_bins(spectrum, self._source * spectrum.mean())
        _divide_out_baseline(counts, self._flux[n], baseline, self._levels[n], self._signal[n])
        self._totals[n] = spectrum.sum()

    def lacks(self, n: int) -> bool:
        return not self._totals[n]

    def only(self, rows: Array) -> "Accumulator":
        """A copy of some exposures, which leaves it free to go on."""
        some = copy.copy(self)
        for name in ("_signal", "_levels", "_flux", "_totals", "undefined"):
            setattr(some, name, getattr(self, name)[rows])
        return some

    def finalize(self, monitor: Array | None = None) -> ReducedCounts:
        """Those that came and had beam. They are moved within its memory, so this ends its use."""
        came = self._totals > 0
        off = ~came
        if came.any():
            off[came] = beam_off(self._totals[came], None if monitor is None else monitor[came])
        kept = np.flatnonzero(~off)
        for place, n in enumerate(kept):
            if place != n:
                self._signal[place] = self._signal[n]
        zoom = self._zoom
        window = (
            np.zeros((0, 2), int) if zoom.corners is None else np.r_[[zoom.shape], zoom.corners]
        )
        return ReducedCounts(
            self._signal[: len(kept)], self._levels[kept], self._flux[kept],
            self._incident.spectrum, self._incident.image, np.array(zoom.factor),
            np.array(zoom.merged), window, self._incident.dead, self._incident.hot,
            off, np.array(False), self.undefined,
        )  # fmt: skip


@kernel
def _divide_out_baseline(
    counts: Array, flux: Array, baseline: Baseline, levels: Array, signal: Array
) -> None:
    """Divide each pixel's spectrum by the incident one and by its own baseline.

    Args:
        counts: [bin, row, column].
        flux: [bin] the incident spectrum, of mean 1; 0 where masked.
        baseline: How it is drawn.
        levels: [row, column, block] filled with the baseline's counts over the flux.
        signal: [row, column, bin] filled with 1 − counts / baseline, in units of SIGNAL_STEP.
    """
    (bins, rows, columns), (starts, left, right, share) = counts.shape, baseline
    blocks = len(starts) - 1
    level = np.empty((blocks, columns), np.float32)
    line = np.empty((bins, columns), np.int16)
    one, half, scale = np.float32(1), np.float32(0.5), np.float32(1 / SIGNAL_STEP)
    for y in range(rows):
        level[:] = 0
        for block in range(blocks):
            sums, incident = level[block], np.float32(0)
            for b in range(starts[block], starts[block + 1]):
                if flux[b] > 0:
                    row, incident = counts[b, y], incident + flux[b]
                    for x in range(columns):
                        sums[x] += row[x]
            for x in range(columns):
                # A block that is all gap takes the level of the one before.
                sums[x] = sums[x] / incident if incident > 0 else level[max(block - 1, 0), x]
        for b in range(bins):
            lower, upper, row, out = level[left[b]], level[right[b]], counts[b, y], line[b]
            along, incident = share[b], flux[b]
            for x in range(columns):
                smooth = max(
                    lower[x] + along * (upper[x] - lower[x]), half * min(lower[x], upper[x])
                )
                expected = incident * smooth
                value = (one - row[x] / expected) * scale
                value = value if expected > 0 else np.float32(0)
                out[x] = np.int16(np.int32(min(max(value, np.float32(-30000)), np.float32(30000))))
        for x in range(columns):
            for block in range(blocks):
                levels[y, x, block] = max(level[block, x], np.float32(0))
            spectrum = signal[y, x]
            for b in range(bins):
                spectrum[b] = line[b, x]
