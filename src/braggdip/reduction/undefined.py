"""Counts that a file marks as undefined, which reach us as NaN."""

import numpy as np
from scipy import ndimage

from braggdip._helpers.arrays import Array, ratio

_LEVEL_BINS = 101  # many times a dip
_PIXELS_AT_ONCE = 4096


def fill_undefined(counts: Array, incident: Array) -> int:
    """Give each its pixel's smooth level, which is neither a dip nor a peak. Returns how many.

    Args:
        counts: [bin, row, column], changed in place.
        incident: [bin] the beam's spectrum.
    """
    rows, columns = np.nonzero(np.isnan(counts).any(axis=0))
    filled, beam = 0, incident[:, None]
    for at in range(0, len(rows), _PIXELS_AT_ONCE):
        pixels = slice(None), rows[at : at + _PIXELS_AT_ONCE], columns[at : at + _PIXELS_AT_ONCE]
        known = ~np.isnan(spectra := counts[pixels])
        # The whole spectrum has a small say, for a stretch that is undefined throughout.
        found, offered = (
            ndimage.uniform_filter1d(one, _LEVEL_BINS, axis=0) + 1e-3 * one.mean(axis=0)
            for one in (np.where(known, spectra, 0.0).astype(float), known * beam)
        )
        counts[pixels] = np.where(known, spectra, ratio(found, offered).clip(0) * beam)
        filled += int((~known).sum())
    return filled
