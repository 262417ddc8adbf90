"""A smooth field of rotation and strain, from each ray's gradient by their means along it.

One ray's dips measure the mean along it of all six strains and two rotations. So each is a scalar
tomography, and all nine are solved together as sums of polynomials. The images of those are nearly
polynomials too, so a view is reduced to its moments.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from braggdip._helpers.arrays import Array, ratio
from braggdip.deformation import tuning
from braggdip.deformation.polynomials import degrees_of, polynomials
from braggdip.model.field import LatticeField
from braggdip.model.lattice import STRAIN_PRIOR
from braggdip.model.rays import Rays

ROTATION, STRAIN = slice(0, 3), slice(3, 9)  # of a field's nine values
_KIND = np.repeat([0, 1], [3, 6])
_NODES_PER_POLYNOMIAL = 12  # with fewer, one could peak at a node that no ray tells from the next
FIRST_DEGREE = 4  # gives most fields, in a fiftieth of the time of the eighth
_ROUNDS, _FURTHER_ROUNDS = 4, 2  # of the noise and the priors, which then change by a few per cent
_NO_STRAIN, _ROUNDING = 1e-8, 1e-10  # which keep the equations positive definite
_FURTHER = 0.1  # of the strain, in the top two degrees: with less, the next add less than its error
# A component is open where this share of its prior's variance is left, and so many times that of
# the best measured one. Too few counts leave all of them alike.
_OPEN_SHARE, _OPEN_RATIO = 0.1, 25


class RayGradients(NamedTuple):
    """The gradients on the rays of some views, by the amounts of `DISTORTIONS`."""

    rays: Rays
    gradients: Array  # [ray, 9] how fast the misfit falls as a ray's mean changes
    curvatures: Array  # [view, 9, 9] of the misfit, if all its rays change alike
    sizes: Array  # [ray] their weights in that


class Basis:
    """The polynomials of a field's nodes, without the constant."""

    def __init__(self, field: LatticeField, degree: int) -> None:
        self.points, self.weights, filling = field.points, field.weights, field.filling
        while degree > 2 and len(degrees_of(3, degree)) * _NODES_PER_POLYNOMIAL > filling.sum():
            degree -= 2
        self.degree, self.degrees = degree, degrees_of(3, degree)[1:]
        self.values = np.ascontiguousarray(polynomials(self.points, self.weights, degree)[:, 1:])

    def nearest(self, values: Array) -> Array:
        """Give the coefficients [polynomial, c] that best give values [node, c]."""
        return self.values.T @ (self.weights[:, None] * values)


@dataclass(frozen=True, eq=False)
class SmoothField:
    degrees: Array  # [polynomial] of the first few of a `Basis`
    coefficients: Array  # [polynomial, 9]
    covariance: Array  # [polynomial, 9, polynomial, 9]
    prior: Array  # [polynomial, 9] variances
    noise: Array  # [degree] the variance of the views' moments, over that of their counts
    mean: Array  # [9] by which the grain's own lattice should change

    def size(self, kind: slice, lowest: int = 1) -> float:
        """Give the root mean square length of the rotation or the strain, from a degree on."""
        return float(np.linalg.norm(self.coefficients[self.degrees >= lowest, kind]))

    @property
    def goes_on(self) -> bool:
        """Whether its top two degrees are so strong that further ones may matter."""
        return self.size(STRAIN, self.degrees[-1] - 1) > _FURTHER * self.size(STRAIN)

    def is_significant(self, kind: slice) -> bool:
        """Judge by the slope and the curvature, which any field has and which are measured best."""
        low = slice(np.count_nonzero(self.degrees <= 2))
        values = self.coefficients[low, kind].ravel()
        covariance = self.covariance[low, kind, low, kind].reshape(len(values), -1)
        gain = values @ np.linalg.solve(covariance, values)
        return bool(gain > (np.sqrt(len(values)) + tuning.SIGNIFICANT) ** 2)

    def values(self, basis: Basis) -> Array:
        """Evaluate the field's values [node, 9]."""
        return basis.values[:, : len(self.degrees)] @ self.coefficients

    def variances(self, basis: Basis) -> Array:
        """Give the variances [node, 9], with the top two degrees standing for all left out."""
        its, top = basis.values[:, : len(self.degrees)], self.degrees >= self.degrees[-1] - 1
        own = [np.vecdot(its @ self.covariance[:, c, :, c], its) for c in range(9)]
        return np.transpose(own) + (self.coefficients[top] ** 2).sum(axis=0)

    @property
    def is_open(self) -> Array:
        """Whether some slope or curvature of each value [9] is hardly measured."""
        found = np.zeros(9, bool)
        for rows in (slice(3), slice(3, 9)):
            left = np.linalg.eigvalsh(np.einsum("kclc->ckl", self.covariance[rows, :, rows]))
            least = np.maximum(_OPEN_SHARE * self.prior[rows][0], _OPEN_RATIO * left[:, 0])
            found |= left[:, -1] > least
        return found


class _Moments(NamedTuple):
    """The moments of each view, whose mean is `design` @ coefficients @ `root`."""

    measured: Array  # [moment, 9] with a variance of one, if the weights are true
    design: Array  # [moment, polynomial]
    root: Array  # [9, 9] of the curvature
    counts: Array  # [moment] of the independent values in `measured`
    scatter: Array  # the χ² of what the moments leave of all rays' gradients, and its freedom


def solve_smooth(basis: Basis, views: Sequence[RayGradients], present: Array) -> SmoothField:
    """Solve for as many degrees as the data earn, from the `present` coefficients."""
    moments = _moments(basis, views)
    moments.measured[...] += moments.design @ present @ moments.root
    field = _solved(moments, min(basis.degree, FIRST_DEGREE), None)
    while (degree := field.degrees[-1]) < basis.degree and field.goes_on:
        field = _solved(moments, degree + 2, field)
    return field


def _moments(basis: Basis, parts: Sequence[RayGradients]) -> _Moments:
    """Take the moments of all views at once, padding those that have fewer rays."""
    views = np.concatenate([one.rays.views for one in parts])
    lengths = np.concatenate(
        [np.bincount(one.rays.crossings.spectrum, minlength=len(one.rays.views)) for one in parts]
    )
    is_ray = np.arange(lengths.max()) < lengths[lengths > 0, None]

    def by_view(values: Iterable[Array]) -> Array:
        joined = np.concatenate(list(values))
        padded = np.zeros((*is_ray.shape, joined.shape[1]))
        padded[is_ray] = joined
        return padded

    gradients, sizes = (
        by_view(one.gradients for one in parts),
        by_view(one.sizes[:, None] for one in parts),
    )
    places, means = (
        by_view(one.rays.means(of) for one in parts) for of in (basis.points, basis.values)
    )
    shares = ratio(sizes, sizes.sum(axis=1, keepdims=True))[..., 0]
    variances, axes = np.linalg.eigh(np.concatenate([one.curvatures for one in parts])[lengths > 0])
    # No dip feels a rotation about its beam.
    roots = np.sqrt(variances * (variances > 1e-9 * variances[:, -1:]))[:, None]
    whitened, ranks = ratio(gradients @ axes, roots), np.count_nonzero(roots, axis=2)
    across = parts[0].rays.reduction.instrument.poses[views[lengths > 0], :2, :3]
    images = polynomials(places @ across.mT, shares, basis.degree)
    measured, weighted = images.mT @ whitened, images * shares[..., None]
    # Each ray counts by its share, since one that only grazes the grain is poorly modelled.
    freedom = ranks[:, 0] @ (1 - (weighted**2).sum(axis=(1, 2)))
    scatter = np.array([((whitened - weighted @ measured) ** 2).sum(), freedom])
    counts = ranks * np.vecdot(weighted.mT, images.mT)
    return _Moments(measured, weighted.mT @ means, axes * roots, counts, scatter)


def _solved(moments: _Moments, degree: int, lower: SmoothField | None) -> SmoothField:
    """Solve with each degree's noise from how the views disagree, and its prior from its power.

    Both start from those of a `lower` solution. No view's mean is used, so that neither a loose
    pose nor the mean lattice bears on the field.
    """
    degrees, of_moment = degrees_of(3, degree)[1:], degrees_of(2, degree)
    count, root, kept = len(degrees), moments.root, slice(len(of_moment))
    design, measured = moments.design[:, kept, :count], moments.measured[:, kept]
    curvatures, gradients = root @ root.mT, measured @ root.mT
    freedom = np.bincount(of_moment, moments.counts.sum(axis=0)[kept])
    least = max(float(ratio(*moments.scatter)), 1e-6)
    noise, prior = np.full(degree + 1, least), np.full((count, 9), STRAIN_PRIOR**2)
    if lower:
        noise = np.pad(lower.noise, (0, 2), "edge")
        prior = np.pad(lower.prior, ((0, count - len(lower.prior)), (0, 0)), "edge")
    group = (2 * degrees[:, None] + _KIND).ravel()
    for _ in range(_FURTHER_ROUNDS if lower else _ROUNDS):
        weighted = (design * ((of_moment > 0) / noise[of_moment])[:, None]).mT
        normal = np.tensordot(weighted @ design, curvatures, (0, 0)).transpose(0, 2, 1, 3)
        covariance = _inverse(normal.reshape(9 * count, -1), 1 / prior.ravel())
        values = (covariance @ (weighted @ gradients).sum(axis=0).ravel()).reshape(count, 9)
        misses, used = measured - design @ values @ root, prior
        fixed = np.bincount(group, 1 - np.diag(covariance) / prior.ravel())
        spare = (freedom - fixed.reshape(-1, 2).sum(axis=1)).clip(1)
        noise = (np.bincount(of_moment, (misses**2).sum(axis=(0, 2))) / spare).clip(least)
        power = ratio(np.bincount(group, values.ravel() ** 2), fixed)
        prior = power[group].reshape(count, 9).clip(_NO_STRAIN**2, STRAIN_PRIOR**2)
    mean = np.linalg.solve(
        curvatures.sum(axis=0) / noise[0] + np.eye(9) / STRAIN_PRIOR**2,
        (misses[:, :1] @ root.mT).sum(axis=(0, 1)) / noise[0],
    )
    return SmoothField(degrees, values, covariance.reshape(count, 9, count, 9), used, noise, mean)


def _inverse(normal: Array, prior: Array) -> Array:
    """Invert normal equations in place, with the diagonal of a prior's precision."""
    normal[np.diag_indices_from(normal)] += prior + _ROUNDING * np.diag(normal)
    upper = lapack.dpotri(lapack.dpotrf(normal.T, overwrite_a=True)[0], overwrite_c=True)[0]
    return np.asarray(upper + upper.T - np.diag(np.diag(upper)))
