"""An exposure made of events, histogrammed in chunks of constant size."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel
from braggdip._helpers.files import fingerprint
from braggdip.io.checksums import digest, rounded
from braggdip.io.counts import Binning, Exposure
from braggdip.io.nexus.opening import open_hdf5

_CHUNK_EVENTS = 2**19  # read at once, which bounds the memory


@dataclass(frozen=True, eq=False)
class EventSource:
    file: Path
    ids_path: str
    times_path: str
    microseconds_per_unit: float
    image_shape: tuple[int, int]
    first_id: int
    pixel_of_id: Array | None  # flat pixel, or −1, from `first_id` on; None if they just count up
    period_us: float  # of the pulses that are passed; 0 to leave the times as they are
    frame_start_us: float
    live: bool = False  # whether the file may still be growing


@dataclass(frozen=True, eq=False)
class EventExposure(Exposure):
    source: EventSource
    ranges: Array  # [n, 2] first event and end of each stretch, ascending
    time_edges_us: Array  # evenly spaced
    delays_us: Array  # [n] added to each stretch's times

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.time_edges_us) - 1, *self.source.image_shape

    def mark(self) -> str:
        """Events are only ever added to a file that grows."""
        source = self.source
        arrays = self.ranges, self.time_edges_us, self.delays_us, source.pixel_of_id
        state = source.file if source.live else fingerprint([source.file])
        return digest(
            state, source.ids_path, source.period_us, source.frame_start_us, *map(rounded, arrays)
        )

    def known_total(self) -> float:
        return float(np.diff(self.ranges).sum())

    def rebinned(self, time_edges_us: Array) -> Exposure | None:
        widths = np.diff(time_edges_us)
        return (
            replace(self, time_edges_us=time_edges_us)
            if np.ptp(widths) < 1e-6 * widths[0]
            else None
        )

    def binned(self, binning: Binning) -> Array:
        counts = np.zeros((self.shape[0], *binning.shape), np.uint32)
        targets = self._by_id(binning.targets)
        for bins, ids in self._chunks():
            _count(bins, ids, self.source.first_id, targets, counts.reshape(len(counts), -1))
        return counts.astype(np.float32)

    def totals(self) -> tuple[Array, Array]:
        spectrum, image = np.zeros(self.shape[0]), np.zeros(self.shape[1:])
        targets = self._by_id(np.arange(image.size, dtype=np.int32))
        for bins, ids in self._chunks():
            _count_totals(bins, ids, self.source.first_id, targets, spectrum, image.ravel())
        return spectrum, image

    def _by_id(self, by_pixel: Array) -> Array:
        pixels = self.source.pixel_of_id
        by_id = by_pixel if pixels is None else np.where(pixels < 0, -1, by_pixel[pixels])
        return by_id.astype(np.int32, copy=False)

    def _chunks(self) -> Iterator[tuple[Array, Array]]:
        """Time bins, −1 for an event to skip, and pixel ids."""
        source, (firsts, ends), edges = self.source, self.ranges.T, self.time_edges_us
        with open_hdf5(source.file, source.live) as file:
            ids, times = file[source.ids_path], file[source.times_path]
            start = firsts[0] if len(firsts) else 0
            while (row := np.searchsorted(ends, start, "right")) < len(ends):
                start = max(start, firsts[row])
                last = np.searchsorted(firsts, start + _CHUNK_EVENTS)
                end = min(start + _CHUNK_EVENTS, ends[last - 1])
                bins = np.full(end - start, -1, np.int32)
                _time_bins(
                    _native(times[start:end]), (self.ranges[row:last] - start).clip(0, end - start),
                    self.delays_us[row:last], source.microseconds_per_unit, source.period_us,
                    source.frame_start_us, edges[0], edges[1] - edges[0], len(edges) - 1, bins,
                )  # fmt: skip
                yield bins, _native(ids[start:end])
                start = end


def _native(values: Array) -> Array:
    return values.astype(values.dtype.newbyteorder("="), copy=False)


@kernel
def _time_bins(
    times: Array,
    ranges: Array,
    delays: Array,
    scale: float,
    period: float,
    frame_start: float,
    first_edge: float,
    width: float,
    count: int,
    bins: Array,
) -> None:
    for row, (first, end) in enumerate(ranges):
        stretch, out = times[first:end], bins[first:end]
        for n in range(len(stretch)):
            time = stretch[n] * scale + delays[row]
            if period > 0:
                time += period * max(np.ceil((frame_start - time) / period), 0.0)
            position = (time - first_edge) / width
            out[n] = np.int32(position) if 0 <= position < count else -1


@kernel
def _count(bins: Array, ids: Array, first_id: int, targets: Array, counts: Array) -> None:
    for n in range(len(bins)):
        row = np.int64(ids[n]) - first_id
        if bins[n] >= 0 and 0 <= row < len(targets) and targets[row] >= 0:
            counts[bins[n], targets[row]] += 1


@kernel
def _count_totals(
    bins: Array, ids: Array, first_id: int, targets: Array, spectrum: Array, image: Array
) -> None:
    for n in range(len(bins)):
        row = np.int64(ids[n]) - first_id
        if bins[n] >= 0 and 0 <= row < len(targets) and targets[row] >= 0:
            spectrum[bins[n]] += 1
            image[targets[row]] += 1
