"""The pixel grid and the time bins on which events are histogrammed."""

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.io.facilities import EVENT_BANKS
from braggdip.io.limits import MAX_BINS, MAX_PIXELS, MIN_BINS
from braggdip.io.nexus import hdf5

_RELATIVE_BIN_WIDTH = 1e-3  # a few bins to the narrowest dip
STRAY_SHARE = 2e-4  # of the events, whose times must not stretch the band


def pixel_numbering(
    events: h5py.Group, detector: h5py.Group | None
) -> tuple[tuple[int, int], int, Array | None]:
    """The image's shape, the first id, and each id's flat pixel unless the ids just count up."""
    item = hdf5.field(detector, "detector_number")
    if item is not None:
        numbers = hdf5.numbers(item).astype(np.int64)
        shape, ids = _image_shape(numbers, detector), numbers.ravel()
        if (np.diff(ids) == 1).all():
            return shape, int(ids[0]), None
        if np.ptp(ids) > 4 * MAX_PIXELS:
            raise hdf5.fault(item, "spans too many numbers", "Number the pixels more closely")
        pixel_of_id = np.full(np.ptp(ids) + 1, -1, np.int32)
        pixel_of_id[ids - ids.min()] = np.arange(len(ids))
        return shape, int(ids.min()), pixel_of_id
    for holder in (events, events.parent):
        if "x_size" in holder.attrs and "y_size" in holder.attrs:
            rows, columns = (int(np.ravel(holder.attrs[f"{axis}_size"])[0]) for axis in "yx")
            return (rows, columns), 0, None
    for bank in EVENT_BANKS:
        if events.name.endswith(bank.group):
            return bank.shape, bank.first_id, None
    raise hdf5.fault(
        events,
        "does not say where its pixel ids lie",
        "Give the detector a detector_number, or the group x_size and y_size attributes",
    )


def _image_shape(numbers: Array, detector: h5py.Group) -> tuple[int, int]:
    if numbers.ndim == 2:
        return numbers.shape[0], numbers.shape[1]
    offsets = [hdf5.field(detector, f"{axis}_pixel_offset") for axis in "xy"]
    if numbers.size == 1:
        return 1, 1
    if all(item is not None and item.size == numbers.size for item in offsets):
        # A flat list of pixels: a row ends where the slower coordinate first changes.
        values = [hdf5.numbers(item).ravel() for item in offsets]
        columns = max(int(np.argmax(axis != axis[0])) for axis in values)
        if columns and numbers.size % columns == 0:
            return numbers.size // columns, columns
    raise hdf5.fault(detector, "has pixels on no regular grid", "Store detector_number as an image")


def sample_times(times: h5py.Dataset) -> Array:
    """A fixed spread of the events' times, in µs."""
    with np.errstate(invalid="ignore"):
        sampled = hdf5.stretches_of(times).astype(float)
    sampled = sampled[np.abs(sampled) < 1e18] * hdf5.factor_to(times, "time")
    if not len(sampled):
        raise hdf5.fault(times, "holds no valid time", "Check the file")
    return sampled


def time_edges(times: h5py.Dataset, sampled_us: Array, width_us: float | None) -> Array:
    first, last = np.quantile(sampled_us, [STRAY_SHARE, 1 - STRAY_SHARE])
    width = width_us or _RELATIVE_BIN_WIDTH * (first + last) / 2
    bins = (last - first) / width if width > 0 else 0
    if not MIN_BINS <= bins <= MAX_BINS:
        raise hdf5.fault(
            times,
            f"runs from {first:.6g} to {last:.6g} µs, which makes {bins:.0f} bins",
            f"Set time_bin_us to give {MIN_BINS} to {MAX_BINS:,}",
        )
    return first + width * np.arange(int(bins) + 1)
