"""The exposure at which a linear model gains a step, by least squares at every exposure at once."""

from typing import NamedTuple

import numpy as np
from scipy import special

from braggdip._helpers.arrays import Array

FEWEST_EXPOSURES = 2  # on either side: one alone leaves the rotation about its beam open
_FALSE_ALARMS = 1e-5  # for each scan
_EXPLAINED = 0.6  # of the misfit: a step explains less of a wobble, or of the model's own flaws


class ChangePoint(NamedTuple):
    first: int  # the first exposure after it
    size: Array  # [3]


def likeliest_step(
    exposure: Array, values: Array, by_step: Array, by_others: Array, known: Array
) -> ChangePoint | None:
    """Give the step that explains most of the `values` [n], if it passes an F-test.

    Args:
        exposure: [n] of each value. All rows are already divided by their errors.
        by_step: [n, 3] how the values change with the step's size.
        by_others: [n, m] and with all else that is free.
        known: The exposures at which there are steps already.
    """
    basis, sizes, _ = np.linalg.svd(by_others, full_matrices=False)
    basis = basis[:, sizes > 1e-9 * sizes[0]]
    left, count = values - basis @ (values @ basis), exposure.max() + 1
    bounds = np.r_[0, known, count]
    firsts = np.flatnonzero(np.abs(np.arange(count) - bounds[:, None]).min(0) >= FEWEST_EXPOSURES)
    if (freedom := len(values) - basis.shape[1] - 3) < 3 or not len(firsts):
        return None
    columns = np.c_[left, by_step, basis]
    sums = np.array([by_step[exposure == n].T @ columns[exposure == n] for n in range(count)])
    gradient, normal, shared = np.split(np.cumsum(sums[::-1], axis=0)[::-1][firsts], [1, 4], axis=2)
    steps = np.linalg.pinv(normal - shared @ shared.mT, 1e-6, hermitian=True) @ gradient
    gains = (steps * gradient).sum(axis=(1, 2))
    best, total = int(gains.argmax()), left @ left
    needed = 3 * special.fdtri(3, freedom, 1 - _FALSE_ALARMS / len(firsts)) / freedom
    if gains[best] > max(_EXPLAINED * total, needed * (total - gains[best])):
        return ChangePoint(int(firsts[best]), steps[best, :, 0])
    return None
