"""Store large fields with HDF5's own shuffle and gzip filters, compressing in threads."""

import math

import h5py
import numpy as np
from isal import isal_zlib

from braggdip._helpers.arrays import Array
from braggdip._helpers.spilling import release
from braggdip._helpers.threads import map_in_threads

WORTH_PACKING_BYTES = 2**15  # less gains nothing over a chunk index's own size
_CHUNK_BYTES, _CHUNKS_AT_ONCE = 2**18, 64  # a chunk fits in a reader's cache of 1 MB


class PackedField:
    """Its chunks are whole rows of the first dimension, such as one region's pattern."""

    def __init__(self, values: Array, threads: int | None) -> None:
        self._values, self._chunks = values, list[bytes]()
        row_bytes = values.itemsize * math.prod(values.shape[1:])
        self._rows = min(max(_CHUNK_BYTES // row_bytes, 1), len(values))
        self._starts = range(0, len(values), self._rows)
        for first in range(0, len(self._starts), _CHUNKS_AT_ONCE):
            some = self._starts[first : first + _CHUNKS_AT_ONCE]
            self._chunks += map_in_threads(self._packed, some, threads)
            release(values)

    @property
    def size(self) -> int:
        return sum(map(len, self._chunks))

    def write(self, group: h5py.Group, name: str) -> h5py.Dataset:
        shape, dtype = self._values.shape, self._values.dtype
        dataset = group.create_dataset(
            name, shape, dtype, chunks=(self._rows, *shape[1:]), shuffle=True, compression="gzip"
        )
        for start, chunk in zip(self._starts, self._chunks, strict=True):
            dataset.id.write_direct_chunk((start, *[0] * (len(shape) - 1)), chunk)
        return dataset

    def _packed(self, start: int) -> bytes:
        chunk = np.zeros((self._rows, *self._values.shape[1:]), self._values.dtype)
        part = self._values[start : start + self._rows]
        chunk[: len(part)] = part
        planes = np.ascontiguousarray(chunk.view(np.uint8).reshape(-1, chunk.itemsize).T)
        return isal_zlib.compress(planes.data, 1)
