"""Pixels that a file marks as bad."""

import math
import re

import h5py
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.io.facilities import PIXEL_MASKS
from braggdip.io.nexus import hdf5

_REJECTING_BITS = 0xFFFF  # the higher ones only describe a pixel, as virtual for one


def masked_pixels(
    entry: h5py.Group, detector: h5py.Group | None, stored_shape: tuple[int, ...]
) -> tuple[Array | None, list[str]]:
    """In the order in which the pixels are stored, or None without a mask; and warnings.

    A pixel that the mask of any frame marks is masked in all.
    """
    names = [name for name in detector or () if re.fullmatch(r"pixel_mask(_\d+)?", name)]
    items = [*(hdf5.field(detector, name) for name in names)]
    items += [hdf5.field(entry, path) for path in PIXEL_MASKS]
    shapes, masked, warnings = (stored_shape, (math.prod(stored_shape),)), None, []
    for item in (one for one in items if one is not None and one.size):
        if item.shape in shapes:
            planes = iter([hdf5.numbers(item)])
        elif item.shape[1:] in shapes and item.dtype.kind in "iub":
            planes = iter(item)
        else:
            warnings.append(f"{item.name} was not used, since its shape is not the detector's.")
            continue
        for plane in planes:
            bits = plane.astype(float).clip(-(2**62), 2**62).astype(np.int64) & _REJECTING_BITS
            masked = (bits.reshape(stored_shape) != 0) | (False if masked is None else masked)
    return masked, warnings
