"""The smooth part of a spectrum: its means over blocks of bins, joined by straight lines.

Every fit divides counts and drawn dips by it alike, so that crowded dips pull both down by as much.
"""

import itertools
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.instrument.wavelengths import WavelengthAxis

# Blocks for one pixel's counts: far wider than any dip, yet narrow enough to follow absorption.
_COARSE_SHARE, _COARSE_BINS = 0.1, 24
# Blocks under a region's dips: narrower ones would follow those, and wider ones miss Bragg edges.
FINE_WIDTHS, _FINE_BINS = 12, 18
_DARKEST = 0.02  # a baseline below this would only magnify the noise


class Baseline(NamedTuple):
    starts: Array  # [block + 1] first bin of each block, then the number of bins
    left: Array  # [bin] the block whose centre starts this bin's line
    right: Array  # [bin] the block whose centre ends it
    share: Array  # [bin] position along that line, beyond 0 to 1 only at the ends

    @classmethod
    def over(
        cls, axis: WavelengthAxis, gaps: Array, share: float, bins: int, steps: bool = False
    ) -> "Baseline":
        """In blocks that span that `share` of their wavelength, and at least so many `bins`.

        With `steps`, no line crosses a gap, because the counts step between shutter windows.
        """
        lit, windows = np.flatnonzero(~gaps | gaps.all()), [0]
        for reopening in (np.flatnonzero(np.diff(lit) > 1) + 1).tolist() if steps else ():
            if min(reopening - windows[-1], len(lit) - reopening) >= bins:
                windows.append(reopening)
        # By wavelength, since a line by bin would bend wherever the bins change their width.
        widths, moments = axis.widths[lit], (axis.widths * axis.centres)[lit]
        firsts, starts = np.r_[0, lit[1:], len(axis)], list[int]()
        left, right, along = np.zeros((3, len(axis)))
        for first, end in itertools.pairwise([*windows, len(lit)]):
            bounds = first + _block_starts(axis.edges[lit[first:end]], share, bins)
            centres = np.add.reduceat(moments[:end], bounds) / np.add.reduceat(widths[:end], bounds)
            ours = slice(firsts[first], firsts[end])
            before = np.searchsorted(centres[1:-1], axis.centres[ours])
            after = np.minimum(before + 1, len(centres) - 1)
            left[ours], right[ours] = before + len(starts), after + len(starts)
            along[ours] = ratio(
                axis.centres[ours] - centres[before], centres[after] - centres[before]
            )
            starts += firsts[bounds].tolist()
        return cls(
            np.array([*starts, len(axis)]), left.astype(int), right.astype(int), along.astype("f4")
        )

    @classmethod
    def of_counts(cls, axis: WavelengthAxis, gaps: Array) -> "Baseline":
        return cls.over(axis, gaps, _COARSE_SHARE, _COARSE_BINS, steps=True)

    def smooth(self, values: Array, weights: Array) -> Array:
        """The baseline of spectra [..., bin], with weights [bin] or of the same shape."""
        return baselines_of(self._rows(values), self._rows(weights), self).reshape(values.shape)

    def divided(self, signal: Array, weights: Array) -> Array:
        """A dip signal [..., bin] whose transmission is divided by its baseline; 0 where masked."""
        rows = self._rows(signal).copy()
        divide_by_baseline(rows, self._rows(weights), self, np.zeros_like(rows[:1]))
        return rows.reshape(signal.shape)

    def _rows(self, values: Array) -> Array:
        return np.require(values, np.float32, ["C", "W"]).reshape(-1, len(self.share))


class Baselines(NamedTuple):
    """Each pixel is divided by the coarse one. Their mean has counts enough for the fine one."""

    coarse: Baseline
    fine: Baseline
    dip_width: float  # of a typical dip, in bins

    @classmethod
    def of(cls, axis: WavelengthAxis, gaps: Array, dip_width: float) -> "Baselines":
        fine = Baseline.over(axis, gaps, 0, int(max(_FINE_BINS, FINE_WIDTHS * dip_width)))
        return cls(Baseline.of_counts(axis, gaps), fine, float(dip_width))


@kernel
def baselines_of(values: Array, weights: Array, baseline: Baseline) -> Array:
    """`Baseline.smooth` for kernels: of float32 [spectrum, bin], with one row of weights or all."""
    (starts, left, right, share), lines = baseline, np.empty_like(values)
    for a in range(len(values)):
        levels = _levels(values[a], weights[a % len(weights)], starts)
        for b in range(len(share)):
            lower, upper = levels[np.uint64(left[b])], levels[np.uint64(right[b])]
            lines[a, b] = lower + share[b] * (upper - lower)
    return lines


@kernel
def divide_by_baseline(signal: Array, weights: Array, baseline: Baseline, gain: Array) -> None:
    """`Baseline.divided` in place. `gain` is multiplied by how that magnifies a dip."""
    (starts, left, right, share), one, half = baseline, np.float32(1), np.float32(0.5)
    line = np.empty(len(share), np.float32)
    for a in range(len(signal)):
        dips, weight, factor = signal[a], weights[a % len(weights)], gain[a % len(gain)]
        levels = _levels(dips, weight, starts)
        for b in range(len(share)):
            lower, upper = levels[np.uint64(left[b])], levels[np.uint64(right[b])]
            # A line may run down to nothing beyond the last block's centre.
            line[b] = min(lower + share[b] * (upper - lower), half + half * max(lower, upper))
        for b in range(len(share)):
            over = one / max(one - line[b], np.float32(_DARKEST))
            dips[b] = (dips[b] - line[b]) * over if weight[b] > 0 else 0
            factor[b] *= over


@part_of_kernel
def _levels(values: Array, weight: Array, starts: Array) -> Array:
    """A block without weight takes the level of the one before."""
    levels = np.zeros(len(starts) - 1, np.float32)
    for block in range(len(levels)):
        part, its = values[starts[block] : starts[block + 1]], weight[starts[block] :]
        total, norm = np.float32(0), np.float32(0)
        for b in range(len(part)):
            total, norm = total + part[b] * its[b], norm + its[b]
        levels[block] = total / norm if norm > 0 else levels[max(block - 1, 0)]
    return levels


def _block_starts(edges: Array, share: float, bins: int) -> Array:
    """Rows of the bins' lower `edges`."""
    bounds = [0]
    while bounds[-1] < len(edges):
        reached = int(np.searchsorted(edges, edges[bounds[-1]] * (1 + share)))
        bounds.append(max(reached, bounds[-1] + bins))
    # Shrunk to fit, so that the last block is no scrap.
    return np.unique(np.array(bounds[:-1]) * len(edges) // bounds[-1])
