"""Arrays that go to a temporary file when there is no memory to spare for them."""

import contextlib
import math
import mmap
import os
import tempfile

import numpy as np

from braggdip._helpers.arrays import Array

_NEVER_SPILLED_BYTES = 2**24  # less is not worth a file


def room_for(shape: tuple[int, ...], spare_bytes: float) -> Array:
    """An empty float32 array. Call `release` after each use of a part of it."""
    size = 4 * math.prod(shape)
    if size > max(spare_bytes, _NEVER_SPILLED_BYTES) and hasattr(os, "posix_fallocate"):
        with contextlib.suppress(OSError), tempfile.TemporaryFile() as file:
            # Claimed now, since a disk that fills up under a mapping kills the process.
            os.posix_fallocate(file.fileno(), 0, size)
            spill = _Spill(file.fileno(), size)
            spill.madvise(mmap.MADV_RANDOM)  # or else a touch brings in megabytes around it
            return np.ndarray(shape, np.float32, spill)
    return np.empty(shape, np.float32)


def release(part: Array) -> None:
    """Give back the memory of the spilled array that this is a part of. It keeps its values."""
    owner: object = part
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, _Spill):
        owner.madvise(mmap.MADV_DONTNEED)


class _Spill(mmap.mmap):
    """Shared with its file, unlike another's mapping, which might lose what it releases."""
