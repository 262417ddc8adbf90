"""Polynomials that are orthonormal over weighted points, in the order of their degrees."""

import itertools
import math
from functools import cache
from typing import Any

import numpy as np

from braggdip._helpers.arrays import Array

_RIDGE = 1e-8  # a polynomial that vanishes on the points, as across a thin plate, stays nothing


@cache
def _powers(dimensions: int, degree: int) -> Array:
    every = itertools.product(range(degree + 1), repeat=dimensions)
    return np.array(sorted((one for one in every if sum(one) <= degree), key=sum))


def degrees_of(dimensions: int, degree: int) -> Array:
    """List the degrees [polynomial] of all polynomials up to that one."""
    return _powers(dimensions, degree).sum(axis=1)


def polynomials(points: Array, weights: Array, degree: int) -> Array:
    """Evaluate [..., point, polynomial] at points [..., point, dimension] whose weights sum to 1.

    The first is 1.
    """
    weights = weights[..., None, :]
    offsets = points - weights @ points
    variances, axes = np.linalg.eigh(offsets.mT * weights @ offsets)
    sizes = np.sqrt(variances + _RIDGE * variances[..., -1:] + 1e-30)
    scaled = np.moveaxis(offsets @ (axes / sizes[..., None, :]), -1, 0)
    raised = np.polynomial.hermite_e.hermevander(scaled, degree)
    powers = _powers(points.shape[-1], degree).T
    plain: Any = math.prod(along[..., its] for along, its in zip(raised, powers, strict=True))
    products = plain.mT * weights @ plain
    ridge = _RIDGE * (products + 1) * np.eye(powers.shape[1])
    return plain @ np.linalg.inv(np.linalg.cholesky(products + ridge)).mT
