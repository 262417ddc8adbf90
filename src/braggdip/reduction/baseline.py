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
    lines, runs = np.empty_like(values), _runs(baseline)
    for a in range(len(values)):
        _draw(
            _levels(values[a], weights[a % len(weights)], baseline.starts),
            baseline,
            runs,
            np.inf,
            lines[a],
        )
    return lines


@kernel
def divide_by_baseline(signal: Array, weights: Array, baseline: Baseline, gain: Array) -> None:
    """`Baseline.divided` in place. `gain` is multiplied by how that magnifies a dip."""
    line, runs, one = np.empty(signal.shape[1], np.float32), _runs(baseline), np.float32(1)
    for a in range(len(signal)):
        dips, weight, factor = signal[a], weights[a % len(weights)], gain[a % len(gain)]
        # A line may run down to nothing beyond the last block's centre.
        _draw(_levels(dips, weight, baseline.starts), baseline, runs, 0.5, line)
        for b in range(len(line)):
            over = one / max(one - line[b], np.float32(_DARKEST))
            dips[b] = (dips[b] - line[b]) * over if weight[b] > 0 else 0
            factor[b] *= over


@part_of_kernel
def _runs(baseline: Baseline) -> Array:
    """The first bin of each straight line, then the number of bins."""
    left, right, count = baseline.left, baseline.right, 1
    runs = np.zeros(len(left) + 1, np.uint64)
    for b in range(1, len(left)):
        runs[count] = b
        count += left[b] != left[b - 1] or right[b] != right[b - 1]
    runs[count] = len(left)
    return runs[: count + 1]


@part_of_kernel
def _draw(levels: Array, baseline: Baseline, runs: Array, reach: float, line: Array) -> None:
    """No line rises further than `reach` of the way from its higher level to 1."""
    _, left, right, share = baseline
    for n in range(len(runs) - 1):
        first, count = runs[n], runs[n + 1] - runs[n]
        lower, upper = levels[left[first]], levels[right[first]]
        most = np.float32(reach + (1 - reach) * max(lower, upper) if reach < 1 else np.inf)
        for b in range(count):
            line[first + b] = min(lower + share[first + b] * (upper - lower), most)


@part_of_kernel
def _levels(values: Array, weight: Array, starts: Array) -> Array:
    """A block without weight takes the level of the one before."""
    levels = np.zeros(len(starts) - 1, np.float32)
    for block in range(len(levels)):
        first, total, norm = np.uint64(starts[block]), np.float32(0), np.float32(0)
        for b in range(np.uint64(starts[block + 1]) - first):
            total, norm = total + values[first + b] * weight[first + b], norm + weight[first + b]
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
