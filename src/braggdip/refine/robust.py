"""Linear least squares on dip centres, with outliers played down and honest errors."""

import math
from typing import NamedTuple

import numpy as np

from braggdip._helpers.algebra import inverse, median_in_place
from braggdip._helpers.arrays import SIGMAS_PER_MEDIAN, Array
from braggdip._helpers.compiled import kernel, part_of_kernel

OUTLIER_SIGMAS = 2.5  # a miss that halves the weight, which costs normal errors 5% in efficiency
FOREIGN_SHARE = 0.3  # of the dips or sinusoids that vote: other grains', and noise
_LEAST_SCATTER = 0.5  # of the stated errors: a few dips may agree by luck


class Solution(NamedTuple):
    change: Array  # [parameter]
    covariance: Array
    residual: float  # weighted root mean square
    weight: Array  # [dip] 1 / variance, as the covariance has it


@kernel
def solve_robustly(
    jacobian: Array, misses: Array, errors: Array, curve: Array, prior: Array, prior_mean: Array
) -> Solution:
    """Give the change that best removes the `misses` [dip], with `prior` an inverse covariance.

    Dips of one reflection have the same small number in `curve`.
    """
    count, size = jacobian.shape
    if not count:
        return Solution(np.zeros(size), inverse(prior), np.nan, np.zeros(0))
    # The last row holds the misses, so that one set of products gives the gradient too.
    rows, left, curves = np.empty((size + 1, count)), np.empty(count), 0
    for n in range(count):
        for i in range(size):
            rows[i, n] = jacobian[n, i] / errors[n]
        rows[size, n] = left[n] = misses[n] / errors[n]
        curves = max(curves, curve[n] + 1)
    closeness, weight, change = np.empty(count), np.empty(count), np.empty(size)
    for _ in range(4):
        for n in range(count):
            weight[n] = abs(left[n])
        scatter = max(SIGMAS_PER_MEDIAN * median_in_place(weight), _LEAST_SCATTER)
        for n in range(count):
            closeness[n] = 1 / (1 + (left[n] / (OUTLIER_SIGMAS * scatter)) ** 2)
            weight[n], left[n] = closeness[n] / scatter**2, rows[size, n]
        normal = _products(rows, weight, prior)
        covariance = inverse(normal)
        for i in range(size):
            for j in range(size):
                normal[size, i] += prior[i, j] * prior_mean[j]
        for i in range(size):
            step = 0.0
            for j in range(size):
                step += covariance[i, j] * normal[size, j]
            change[i] = step
            for n in range(count):
                left[n] -= rows[i, n] * step

    # An error that a reflection repeats from angle to angle does not average out. So the
    # covariance is also estimated from whole reflections, and the larger estimate stands.
    gradients, answering, squares, total = np.zeros((curves, size)), np.empty(count), 0.0, 0.0
    for n in range(count):
        for i in range(size):
            gradients[curve[n], i] += rows[i, n] * weight[n] * left[n]
        # A robust loss answers less to its data than its weights say.
        answering[n] = weight[n] * max(2 * closeness[n] - 1, 0.0)
        squares += closeness[n] * left[n] ** 2
        total += closeness[n] / errors[n] ** 2
    excess = max(
        _mean_square_move(gradients, inverse(_products(rows, answering, prior)), normal), 1.0
    )
    # A fit to few dips follows their errors, so that what it leaves understates them.
    excess /= max(1 - size / count, 0.5) ** 2
    for n in range(count):
        weight[n] /= errors[n] ** 2 * excess
    for i in range(size):
        for j in range(size):
            covariance[i, j] *= excess
    return Solution(change, covariance, math.sqrt(squares / total), weight)


@part_of_kernel
def _products(rows: Array, weight: Array, prior: Array) -> Array:
    """Give the weighted sums of products [row, parameter], with the prior added."""
    size = len(prior)
    sums = np.empty((size + 1, size))
    for i in range(size + 1):
        for j in range(min(i + 1, size)):
            total = 0.0
            for n in range(len(weight)):
                total += rows[i, n] * rows[j, n] * weight[n]
            sums[i, j] = total
            if i < size:
                sums[i, j] = sums[j, i] = total + prior[i, j]
    return sums


@part_of_kernel
def _mean_square_move(gradients: Array, response: Array, normal: Array) -> float:
    """Give how far gradients [n, parameter] move the solution, in variances per parameter."""
    size, total = len(response), 0.0
    move = np.empty(size)
    for gradient in gradients:
        for i in range(size):
            move[i] = 0
            for j in range(size):
                move[i] += response[i, j] * gradient[j]
        for i in range(size):
            for j in range(size):
                total += move[i] * normal[i, j] * move[j]
    return total / size
