"""Refine a UB matrix on the centres of all its dips."""

from dataclasses import replace

import numpy as np

from braggdip._helpers.algebra import product
from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel, part_of_kernel
from braggdip.fitting.dips.locate import LocatedDips
from braggdip.fitting.dips.robust import solve_robustly
from braggdip.instrument.sampling import Sampling
from braggdip.model.grain import Grain
from braggdip.model.lattice import (
    LATTICE_PRIOR,
    LatticeFit,
    wavelengths_and_jacobian,
)

_DILATION = np.outer(np.eye(3), np.eye(3))


@part_of_kernel
def _equations(
    ub: Array, hkl: Array, beams: Array, spectrum: Array, curve: Array, wavelengths: Array
) -> tuple[Array, Array]:
    """The Jacobian of the dips' wavelengths, and by how much the lattice misses each."""
    g, own_beams = np.empty((len(curve), 3)), np.empty((len(curve), 3))
    for n in range(len(curve)):
        row, sign = curve[n] // 2, curve[n] % 2 * 2 - 1
        for i in range(3):
            g[n, i] = sign * (
                ub[i, 0] * hkl[row, 0] + ub[i, 1] * hkl[row, 1] + ub[i, 2] * hkl[row, 2]
            )
            own_beams[n, i] = beams[spectrum[n], i]
    misses, jacobian = wavelengths_and_jacobian(g, own_beams)
    for n in range(len(curve)):
        misses[n] = wavelengths[n] - misses[n]
    return jacobian, misses


def fit_lattice(
    crystal: Grain, beams: Array, spectrum: Array, curve: Array, wavelengths: Array, errors: Array
) -> Grain:
    """Robust least squares on dips, each given as `LocatedDips` gives it."""
    ub, hkl, edges = map(
        np.ascontiguousarray, (crystal.ub, crystal.reflections.hkl, crystal.phase.basis.T)
    )
    dips = spectrum, curve, wavelengths, errors
    ub, covariance, residual = _fit_lattice(ub, hkl, edges, beams, *dips, LATTICE_PRIOR)
    return replace(crystal, ub=ub, fit=LatticeFit(covariance, residual, len(curve)))


@kernel
def _fit_lattice(
    ub: Array,
    hkl: Array,
    edges: Array,
    beams: Array,
    spectrum: Array,
    curve: Array,
    wavelengths: Array,
    errors: Array,
    prior: Array,
) -> tuple[Array, Array, float]:
    """UB, its covariance and the residual. The rows of `edges` are those of the phase's cell."""
    jacobian, misses = _equations(ub, hkl, beams, spectrum, curve, wavelengths)
    fit = solve_robustly(jacobian, misses, errors, curve, prior, _strain(product(ub, edges)))
    refined = ub.copy()
    for n in range(9):
        for j in range(3):
            refined[n // 3, j] += fit.change[n] * ub[n % 3, j]
    return refined, fit.covariance, fit.residual


@part_of_kernel
def _strain(turned: Array) -> Array:
    """[9] to second order, which a prior can bear.

    The reciprocal lattice shrinks as the crystal stretches, so E = strain undoes the strain.
    """
    shrunk, strain = np.zeros((3, 3)), np.empty(9)
    for i in range(3):
        for j in range(3):
            for k in range(3):
                shrunk[i, j] += turned[i, k] * turned[j, k]
        shrunk[i, i] -= 1
    squared = product(shrunk, shrunk)
    for n in range(9):
        strain[n] = 3 / 8 * squared[n // 3, n % 3] - shrunk[n // 3, n % 3] / 2
    return strain


def fit_to_dips(crystal: Grain, dips: LocatedDips, sampling: Sampling) -> Grain:
    fitted = fit_lattice(
        crystal, sampling.beams, dips.spectrum, dips.curve, dips.wavelength, dips.error
    )
    # The model also ignores that the mosaic spread shifts a dip in second order.
    variance = sampling.pulse.centroid_error**2 + crystal.shape.mosaic**4
    return fitted.less_sure_by(variance * _DILATION)
