"""Unpack HDF5 chunks outside h5py's lock, so that threads can read at the same time."""

import math
import zlib
from collections.abc import Callable

import h5py
import numpy as np

from braggdip.arrays import Array
from braggdip.compiled import kernel

ChunkReader = Callable[[tuple[int, ...]], Array]

_SHUFFLE, _DEFLATE = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE
_WORTHWHILE_BYTES = 2**16  # smaller chunks cost more in calls than threads gain


def chunk_reader(dataset: h5py.Dataset) -> ChunkReader | None:
    """A function from a chunk's corner to its values; None if only HDF5 itself can unpack it."""
    if dataset.chunks is None or dataset.is_virtual:
        return None
    dtype, chunks, shape = dataset.dtype, dataset.chunks, dataset.shape
    size = math.prod(chunks) * dtype.itemsize
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(n)[0] for n in range(properties.get_nfilters())]
    if size < _WORTHWHILE_BYTES or filters not in ([_DEFLATE], [_SHUFFLE, _DEFLATE]):
        return None

    def read(corner: tuple[int, ...]) -> Array:
        extent = [min(n, end - at) for n, end, at in zip(chunks, shape, corner, strict=True)]
        try:
            skipped_filters, packed = dataset.id.read_direct_chunk(corner)
            raw = np.frombuffer(zlib.decompress(packed, bufsize=size), np.uint8)
        except (RuntimeError, OSError, zlib.error):
            skipped_filters = True
        if skipped_filters:
            # Never written, stored unfiltered, or damaged: HDF5 knows what to do with each.
            return dataset[tuple(slice(at, at + n) for at, n in zip(corner, extent, strict=True))]
        if _SHUFFLE in filters:
            raw = _unshuffle(raw.reshape(dtype.itemsize, -1))
        return raw.view(dtype).reshape(chunks)[tuple(slice(n) for n in extent)]

    return read


@kernel
def _unshuffle(planes: Array) -> Array:
    """Bytes stored as [place in the value, value], back in memory order."""
    width, count = planes.shape
    raw = np.empty(width * count, np.uint8)
    if width == 2:
        for n in range(count):
            raw[2 * n], raw[2 * n + 1] = planes[0, n], planes[1, n]
    else:
        for place in range(width):
            for n in range(count):
                raw[width * n + place] = planes[place, n]
    return raw
