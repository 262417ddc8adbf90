"""Refine a UB matrix on the centres of all its dips."""

from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.instrument.sampling import Sampling
from braggdip.model.grain import Grain
from braggdip.model.lattice import (
    LATTICE_PRIOR,
    LatticeFit,
    wavelengths_and_jacobian,
)
from braggdip.refine.locate import LocatedDips
from braggdip.refine.robust import solve_robustly

_DILATION = np.outer(np.eye(3), np.eye(3))


def fit_lattice(
    crystal: Grain, beams: Array, spectrum: Array, curve: Array, wavelengths: Array, errors: Array
) -> Grain:
    """Fit UB by robust least squares to dips, each given as `LocatedDips` gives it."""
    g, ub = crystal.g_of(curve // 2, curve % 2 * 2 - 1), crystal.ub
    predicted, jacobian = wavelengths_and_jacobian(g, beams.take(spectrum, 0))
    fit = solve_robustly(
        jacobian, wavelengths - predicted, errors, curve, LATTICE_PRIOR, crystal.unstraining
    )
    ub = ub + fit.change.reshape(3, 3) @ ub
    return replace(crystal, ub=ub, fit=LatticeFit(fit.covariance, fit.residual, len(curve)))


def fit_to_dips(crystal: Grain, dips: LocatedDips, sampling: Sampling) -> Grain:
    fitted = fit_lattice(
        crystal, sampling.beams, dips.spectrum, dips.curve, dips.wavelength, dips.error
    )
    # The model also ignores that the mosaic spread shifts a dip in second order.
    variance = sampling.pulse.centroid_error**2 + crystal.shape.mosaic**4
    return fitted.less_sure_by(variance * _DILATION)
