"""For points of the sample, a low quantile over the angles of the images at their projections.

Points go a block at a time, view by view, so that all but the look-ups is done in vectors.
"""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel

# A point belongs to a body that is seen at all but this share of the angles. The mean would
# smear every body along its rays, and the minimum would follow the noise.
_QUANTILE = 0.2
_CLEAR_OF_EDGE = 1.5  # pixels
BLOCK = 256
# Rows of a block. From `_LOWEST` on they hold the lowest values so far, ascending.
_X, _Y, _Z, _INDEX, _UNSEEN, _LOWEST = range(6)
_GROUPS_PER_SIFTING = 3  # after which the points that have failed are dropped


@kernel
def low_quantiles(
    padded: Array,
    starts: Array,
    needed: int,
    matrices: Array,
    corners: Array,
    rows: int,
    columns: int,
    points: Array,
    floor: float,
    quantiles: Array,
) -> None:
    """Fill the `quantiles` that reach the `floor`.

    Args:
        padded, matrices, corners: Images with a border of one pixel, in the `views` of a `Sight`.
        starts, needed: That one's.
        rows, columns: Of the detector.
    """
    flat, (_, height, width), groups = padded.ravel(), padded.shape, len(starts) - 1
    allowed, one, wide = int(_QUANTILE * groups), np.uint32(1), np.uint32(width)
    block, spare = (
        np.empty((_LOWEST + allowed + 1, BLOCK), np.float32),
        np.empty((4, BLOCK), np.float32),
    )
    depth, down, right, value, cells = (
        spare[0],
        spare[1],
        spare[2],
        spare[3],
        np.empty(BLOCK, np.uint32),
    )
    for first in range(0, len(points), BLOCK):
        count = min(BLOCK, len(points) - first)
        for n in range(count):
            for i in range(3):
                block[i, n] = points[first + n, i]
            block[_INDEX, n], block[_UNSEEN, n] = n, 0
        for row in range(_LOWEST, len(block)):
            for n in range(count):
                block[row, n] = np.inf
        for group in range(groups):
            for n in range(count):
                depth[n], down[n], right[n], cells[n] = -1e-6, 0, 0, 0
            for view in range(starts[group], starts[group + 1]):
                _look(
                    block,
                    count,
                    matrices,
                    corners,
                    view,
                    rows,
                    columns,
                    height,
                    width,
                    spare,
                    cells,
                )
            for n in range(count):
                i, j = cells[n], cells[n] + wide
                upper = flat[i] + right[n] * (flat[i + one] - flat[i])
                value[n] = upper + down[n] * (
                    flat[j] + right[n] * (flat[j + one] - flat[j]) - upper
                )
            _rank(block, count, depth, value)
            if group >= allowed and not (group - allowed) % _GROUPS_PER_SIFTING:
                count = _sift(block, count, floor, groups - needed)
                if not count:
                    break
        for n in range(count):
            seen = groups - int(block[_UNSEEN, n])
            quantile = block[_LOWEST + int(_QUANTILE * seen), n]
            if seen >= needed and quantile >= floor:
                quantiles[first + int(block[_INDEX, n])] = quantile


@part_of_kernel
def _look(
    block: Array,
    count: int,
    matrices: Array,
    corners: Array,
    view: int,
    rows: int,
    columns: int,
    height: int,
    width: int,
    spare: Array,
    cells: Array,
) -> None:
    """Let a view stand in for those before it in its group, where they see only an edge."""
    m, zero, half = matrices[view], np.float32(0), np.float32(0.5)
    bottom, last = np.float32(rows - 1), np.float32(columns - 1)
    top, left = np.float32(corners[view, 0] - 1), np.float32(corners[view, 1] - 1)
    high, wide = np.float32(height - 1.001), np.float32(width - 1.001)
    a, b, c, d, e, f, g, h = m[0, 0], m[0, 1], m[0, 2], m[0, 3], m[1, 0], m[1, 1], m[1, 2], m[1, 3]
    x, y, z, depths, down, right = block[_X], block[_Y], block[_Z], spare[0], spare[1], spare[2]
    start, stride = np.int32(view * height * width), np.int32(width)
    for n in range(count):
        row, column = a * x[n] + b * y[n] + c * z[n] + d, e * x[n] + f * y[n] + g * z[n] + h
        depth = min(min(row, bottom - row), min(column, last - column)) + half
        is_better = (depth > depths[n]) & (depths[n] <= np.float32(_CLEAR_OF_EDGE))
        row = min(max(min(max(row, zero), bottom) - top, zero), high)
        column = min(max(min(max(column, zero), last) - left, zero), wide)
        i, j = np.int32(row), np.int32(column)
        depths[n] = depth if is_better else depths[n]
        down[n] = row - np.float32(i) if is_better else down[n]
        right[n] = column - np.float32(j) if is_better else right[n]
        cells[n] = np.uint32(start + i * stride + j) if is_better else cells[n]


@part_of_kernel
def _rank(block: Array, count: int, depth: Array, value: Array) -> None:
    """Sort one group's values in among the lowest."""
    unseen = block[_UNSEEN]
    for n in range(count):
        is_seen = depth[n] > np.float32(-1e-6)
        unseen[n] += np.float32(0) if is_seen else np.float32(1)
        value[n] = value[n] if is_seen else np.float32(np.inf)
    for row in range(_LOWEST, len(block)):
        lowest = block[row]
        for n in range(count):
            lowest[n], value[n] = min(lowest[n], value[n]), max(lowest[n], value[n])


@part_of_kernel
def _sift(block: Array, count: int, floor: float, most_unseen: int) -> int:
    """Keep the points that may yet pass, and say how many they are."""
    rows, kept = np.empty(count + 1, np.uint32), 0
    for n in range(count):
        rows[kept] = n
        kept += (block[-1, n] >= floor) & (block[_UNSEEN, n] <= most_unseen)
    for row in range(len(block) if kept < count else 0):
        values = block[row]
        for n in range(kept):
            values[n] = values[rows[n]]
    return kept
