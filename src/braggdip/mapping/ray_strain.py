"""The strain that one beam direction fixes: the mean along each ray, in the crystal frame.

The crystal's rotation about the beam is unknown. So in the laboratory only the strain along the
beam is fixed, and the mean of those across it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.model.lattice import DISTORTIONS, STRAIN_PRIOR, STRAINS, tensors_of
from braggdip.model.render import change_of, jacobian_of
from braggdip.refine.fit import Fit

_SHIFT_PRIOR = 0.01  # Å, as far as an uncalibrated time offset may be off
_DEVIATORIC = np.linalg.svd(STRAINS @ np.eye(3).reshape(9, 1))[0][:, 1:].T  # [5, 6]


class RayEquations(NamedTuple):
    """Normal equations of one ray, by `DISTORTIONS` and last by a shift of all wavelengths."""

    matrix: Array  # [10, 10]
    gradient: Array  # [10]


class RayStrain(NamedTuple):
    """Changes from the crystal that was fitted to a ray without any strain."""

    values: Array  # [ray, 9] amounts of `DISTORTIONS`
    covariance: Array  # [ray, 9, 9]

    @property
    def outweighs_noise(self) -> bool:
        """Whether it would bias the beam's direction by more than freeing it adds to the noise."""
        values = self.values[:, 3:] @ _DEVIATORIC.T
        covariance = _DEVIATORIC @ self.covariance[:, 3:, 3:] @ _DEVIATORIC.T
        gains = np.vecdot(values, np.linalg.solve(covariance, values[..., None])[..., 0])
        return bool(gains.mean() > 2 * len(_DEVIATORIC))

    def components(self, beams: Array, frames: Array, scales: Array) -> Array:
        """[ray, 2, 11] values and errors: the tensor, then along the beam, then across it.

        Args:
            beams: [ray, 3] in the crystal frame.
            frames: [ray, 3, 3] rotations to the crystal frame in which the tensor is wanted.
            scales: [ray] the size of each fitted cell over the phase's.
        """
        units = tensors_of(np.eye(6))
        along = np.einsum("ni,cij,nj->nc", beams, units, beams)
        turned = (frames[:, None] @ units @ frames[:, None].mT).reshape(-1, 6, 9)
        taps = np.dstack([turned, along, (np.linalg.trace(units) - along) / 2])
        whole = self.values[:, 3:] + np.outer(scales - 1, np.linalg.trace(units))
        errors = np.sqrt(np.einsum("nck,ncd,ndk->nk", taps, self.covariance[:, 3:, 3:], taps))
        return np.stack([np.einsum("nc,nck->nk", whole, taps), errors], axis=1)


def ray_equations(fitted: Fit) -> list[RayEquations]:
    """For each spectrum of a fit to places that lie apart."""
    (dips, coverage, _), pattern = fitted.overlay, fitted.pattern
    jacobian = np.c_[jacobian_of(fitted.grain, pattern.sampling, dips), np.ones(len(dips.centre))]
    slopes = (change_of(dips, np.ascontiguousarray(jacobian.T)) * coverage.scale).swapaxes(0, 1)
    squares = np.vecdot(pattern.weight, coverage.residual**2)
    scatter = np.maximum(squares / np.count_nonzero(pattern.weight, axis=1).clip(1), 1)
    taps = slopes * (pattern.weight / scatter[:, None])[:, None]
    return list(map(RayEquations, taps @ slopes.mT, np.vecdot(taps, coverage.residual[:, None])))


def solve_rays(rays: Sequence[RayEquations]) -> RayStrain:
    """All share the shift, which would otherwise feign a strain along the beam."""
    matrices, gradients = (np.array(parts, float) for parts in zip(*rays, strict=True))
    covariance = np.linalg.inv(matrices[:, :9, :9] + np.eye(len(DISTORTIONS)) / STRAIN_PRIOR**2)
    values, by_shift = (
        np.vecdot(covariance, one[:, None]) for one in (gradients[:, :9], matrices[:, 9, :9])
    )
    curvature = matrices[:, 9, 9].sum() - np.vdot(matrices[:, 9, :9], by_shift) + _SHIFT_PRIOR**-2
    shift = (gradients[:, 9].sum() - np.vdot(matrices[:, 9, :9], values)) / curvature
    shared = by_shift[:, :, None] * by_shift[:, None] / curvature
    return RayStrain(values - shift * by_shift, covariance + shared)
