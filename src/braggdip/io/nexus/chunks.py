"""Unpack HDF5 chunks outside h5py's lock, so that threads can read at the same time."""

import math
from collections.abc import Callable

import deflate
import h5py
import hdf5plugin
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel
from braggdip.io.nexus.bitshuffle import byte_planes, lz4_routine
from braggdip.io.nexus.opening import UnsafeChunkError

ChunkReader = Callable[[tuple[int, ...]], Array]
# From a chunk's stored bytes, its size in bytes and its type, to its values.
Unpacker = Callable[[bytes, int, np.dtype], Array]

_SHUFFLE, _DEFLATE = h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_DEFLATE
_BITSHUFFLE, _WITH_LZ4 = hdf5plugin.BSHUF_ID, 2
_WORTHWHILE_BYTES = 2**16  # smaller chunks cost more in calls than threads gain


def chunk_reader(dataset: h5py.Dataset) -> ChunkReader | None:
    """A function from a chunk's corner to its values; None if only HDF5 itself can unpack it.

    Small integers may come in a narrower type than the field's.
    """
    if dataset.chunks is None or dataset.is_virtual:
        return None
    dtype, chunks, shape = dataset.dtype, dataset.chunks, dataset.shape
    size, unpack = math.prod(chunks) * dtype.itemsize, _unpacker(dataset)
    if unpack is None or size < _WORTHWHILE_BYTES:
        return None

    def read(corner: tuple[int, ...]) -> Array:
        extent = [min(n, end - at) for n, end, at in zip(chunks, shape, corner, strict=True)]
        try:
            skipped_filters, packed = dataset.id.read_direct_chunk(corner)
            # A writer may leave the chunks at the edge unfiltered, and those bear no mark.
            is_raw = skipped_filters or len(packed) == size
            values = None if is_raw else unpack(packed, size, dtype).reshape(chunks)
        except UnsafeChunkError:
            raise
        except Exception:  # whatever went wrong, HDF5 is asked next
            values = None
        if values is None:
            # Never written, stored unfiltered, or damaged: HDF5 knows what to do with each.
            return dataset[tuple(slice(at, at + n) for at, n in zip(corner, extent, strict=True))]
        return values[tuple(map(slice, extent))]

    return read


def _unpacker(dataset: h5py.Dataset) -> Unpacker | None:
    # With padding bits or an unusual float, the stored bytes are not the values.
    if dataset.id.get_type() != h5py.h5t.py_create(dataset.dtype):
        return None
    properties, width = dataset.id.get_create_plist(), dataset.dtype.itemsize
    filters = [properties.get_filter(n) for n in range(properties.get_nfilters())]
    codes, options = tuple(code for code, *_ in filters), filters[0][2] if filters else ()
    if codes == (_BITSHUFFLE,) and options[2:5:2] == (width, _WITH_LZ4) and lz4_routine():
        return _from_bitshuffle
    if codes == (_SHUFFLE, _DEFLATE) and options == (width,):
        return _inflate_and_unshuffle
    return _inflate if codes == (_DEFLATE,) else None


def _inflate(packed: bytes, size: int, dtype: np.dtype) -> Array:
    return np.frombuffer(deflate.zlib_decompress(packed, size), dtype)


def _inflate_and_unshuffle(packed: bytes, size: int, dtype: np.dtype) -> Array:
    planes = _inflate(packed, size, np.dtype(np.uint8)).reshape(dtype.itemsize, -1)
    return _values(planes if planes[1:].max(initial=0) else planes[:1], dtype)


def _from_bitshuffle(packed: bytes, size: int, dtype: np.dtype) -> Array:
    return _values(byte_planes(packed, size, dtype.itemsize), dtype)


def _values(planes: Array, dtype: np.dtype) -> Array:
    """From their first bytes [place, value]. The others are zero."""
    if dtype.str[:2] in ("<u", "<i") and len(planes) < min(dtype.itemsize, 3):
        dtype = np.dtype(f"<u{len(planes)}")
    return (planes[0] if dtype.itemsize == 1 else _unshuffle(planes, dtype.itemsize)).view(dtype)


@kernel
def _unshuffle(planes: Array, width: int) -> Array:
    """Bytes stored as [place in the value, value], back in memory order. Missing places are 0."""
    places, count = planes.shape
    raw = np.empty(width * count, np.uint8)
    if width == places == 2:
        for n in range(count):
            raw[2 * n], raw[2 * n + 1] = planes[0, n], planes[1, n]
    else:
        for place in range(width):
            for n in range(count):
                raw[width * n + place] = planes[place, n] if place < places else 0
    return raw
