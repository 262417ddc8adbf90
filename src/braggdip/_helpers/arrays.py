"""The array type that the package shares. Docstrings give shapes, units and frames."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
SIGMAS_PER_MEDIAN = 1.483  # a normal noise's standard deviation over the median of its size


def unit(vectors: Array) -> Array:
    """Vectors [..., 3] scaled to length one."""
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def ratio(numerator: Array, denominator: Array) -> Array:
    """The quotient, or zero where the denominator is not positive, as under a mask."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(denominator > 0, numerator / denominator, 0)


def mask_of(cells: Array, margin: int = 1) -> tuple[Array, Array]:
    """Indices [n, 3] as a mask with empty cells around it, and the indices of its first cell."""
    corner = cells.min(axis=0) - margin
    mask = np.zeros(cells.max(axis=0) + margin + 1 - corner, bool)
    mask[tuple((cells - corner).T)] = True
    return mask, corner


@lru_cache(maxsize=64)
def spread_indices(count: int, most: int) -> Array:
    """At most `most` of the indices below `count`, evenly spread. Not to be changed."""
    taken = min(count, most)
    return np.rint(np.arange(taken) * ((count - 1) / max(taken - 1, 1))).astype(int)


@lru_cache(maxsize=64)
def scattered_order(count: int) -> Array:
    """The indices below `count`, so that any first few are well spread. Not to be changed."""
    golden_ratio = (5**0.5 - 1) / 2
    return np.argsort(np.arange(count) * golden_ratio % 1)


def spread_points(points: Array, least: float, most: int) -> list[int]:
    """Rows, each as far as can be from those before it, while that is so far."""
    rows, nearest = list[int](), np.full(len(points), np.inf)
    while nearest.max() > least and len(rows) < most:
        rows.append(int(nearest.argmax()))
        nearest = np.minimum(nearest, np.linalg.norm(points - points[rows[-1]], axis=1))
    return rows


def median(values: Array) -> float:
    """Of finite values, at a tenth of the cost of `np.median` on a short array."""
    ranked = np.sort(values, axis=None)
    middle = len(ranked) // 2
    return float(ranked[middle] + ranked[~middle]) / 2 if len(ranked) else math.nan


def long_runs(values: Array) -> Array:
    """[run, 2] the ends of each stretch that does not fall; none if those are mostly short."""
    starts = np.r_[0, np.flatnonzero(np.diff(values) < 0) + 1]
    if len(values) < 5 * len(starts):
        return np.zeros((0, 2))
    return np.c_[values[starts], values[np.r_[starts[1:], len(values)] - 1]]
