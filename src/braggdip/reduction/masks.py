"""Find the pixels, time bins and angles that carry no measurement."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from braggdip._helpers.arrays import Array
from braggdip.io.limits import BLOCK_VALUES

_OUTLIER_SIGMAS = 6.0  # which no pixel or bin of a million reaches by chance
# A pixel of unusual gain is harmless, since each is divided by its own baseline.
_DEAD_SHARE, _HOT_FACTOR = 0.1, 3.0
_GAP_SHARE, _GAP_REACH = 0.2, 100  # of the median over so many bins, far more than a gap has
_BEAM_OFF_SHARE = 0.05  # of a usual exposure: with less it adds only noise


def bad_pixels(image: Array) -> tuple[Array, Array]:
    """Dead and hot pixels: those far from their neighbours in a summed image."""
    dead, hot = np.zeros((2, *image.shape), bool)
    step = max(BLOCK_VALUES // image.shape[1], 1)  # in bands of rows, which bounds the memory
    for first in range(0, len(image), step):
        above = min(first, 1)
        found = _bad_in(image[first - above : first + step + 1])
        dead[first : first + step], hot[first : first + step] = (
            one[above:][:step] for one in found
        )
    return dead, hot


def _bad_in(image: Array) -> tuple[Array, Array]:
    invalid = ~(np.isfinite(image) & (image >= 0))
    counts = np.where(invalid, 0, image)
    if counts.size < 9:
        return invalid, np.zeros_like(invalid)
    usual = ndimage.median_filter(counts, size=3, mode="mirror")
    noise = _OUTLIER_SIGMAS * np.sqrt(usual + 1)
    dead = counts < np.minimum(_DEAD_SHARE * usual, usual - noise)
    hot = counts > np.maximum(_HOT_FACTOR * usual, usual + 2 * noise)
    return dead | invalid, hot


def readout_gaps(spectrum: Array, widths: Array) -> Array:
    """Bins in which the detector was blind, from a spectrum with no deep dips in it."""
    # Narrow bins hold fewer counts, but no less transmission, and either may be given.
    usual = np.minimum(_running_median(spectrum), _running_median(spectrum / widths) * widths)
    blind = spectrum < np.minimum(_GAP_SHARE * usual, usual - _OUTLIER_SIGMAS * np.sqrt(usual))
    return blind | (spectrum <= 0)


def _running_median(spectrum: Array) -> Array:
    windows = sliding_window_view(np.pad(spectrum, _GAP_REACH, "reflect"), 2 * _GAP_REACH + 1)
    return np.median(windows[:: _GAP_REACH // 10], axis=1).repeat(_GAP_REACH // 10)[: len(spectrum)]


def lost_bins(spectrum: Array, expected: Array) -> Array:
    """Bins that are empty in one exposure although even the deepest dip would leave counts."""
    return (spectrum == 0) & (expected > 200)


def beam_off(totals: Array, monitor: Array | None) -> Array:
    """Exposures with next to no beam, by the detector's counts or the monitor's."""
    off = totals <= _BEAM_OFF_SHARE * np.quantile(totals, 0.75)
    # A monitor that never counted was not connected, and says nothing.
    if monitor is not None and monitor.max() > 0:
        off |= monitor <= _BEAM_OFF_SHARE * np.quantile(monitor, 0.75)
    return off
