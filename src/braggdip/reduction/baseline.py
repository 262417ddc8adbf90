"""The smooth part of a spectrum: its means over blocks of bins, joined by straight lines."""

from dataclasses import dataclass

import numpy as np

from braggdip.arrays import Array, ratio
from braggdip.geometry.wavelengths import WavelengthAxis

# Far wider than any dip, yet narrow enough to follow absorption.
_BLOCK_SHARE_OF_WAVELENGTH = 0.1
_MIN_BLOCK_BINS = 24


@dataclass(frozen=True, eq=False)
class Baseline:
    starts: Array  # [block + 1] first bin of each block, then the number of bins
    left: Array  # [bin] the block whose centre starts this bin's line
    share: Array  # [bin] position along that line, beyond 0 to 1 only at the ends

    @classmethod
    def over(cls, axis: WavelengthAxis) -> "Baseline":
        starts = [0]
        while starts[-1] < len(axis):
            end = axis.edges[starts[-1]] * (1 + _BLOCK_SHARE_OF_WAVELENGTH)
            starts.append(max(int(np.searchsorted(axis.edges, end)), starts[-1] + _MIN_BLOCK_BINS))
        # The last block is cut short, so it joins the one before.
        bounds = np.array([*(starts[:-2] if len(starts) > 3 else [0, len(axis) // 2]), len(axis)])
        centres = (bounds[1:] + bounds[:-1] - 1) / 2
        bins = np.arange(len(axis))
        left = np.clip(np.searchsorted(centres, bins) - 1, 0, len(centres) - 2)
        share = (bins - centres[left]) / np.diff(centres)[left]
        return cls(bounds, left, share.astype(np.float32))

    def block_sums(self, values: Array, axis: int = -1) -> Array:
        return np.add.reduceat(values, self.starts[:-1], axis=axis)

    def join(self, levels: Array) -> Array:
        """Spectra [..., bin] through levels [..., block]."""
        return levels[..., self.left] * (1 - self.share) + levels[..., self.left + 1] * self.share

    def smooth(self, values: Array, weights: Array) -> Array:
        """The baseline of spectra [..., bin]."""
        return self.join(ratio(self.block_sums(values * weights), self.block_sums(weights)))
