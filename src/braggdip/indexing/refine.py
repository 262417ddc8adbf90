"""Refine a UB matrix on the centres of all its dips."""

from dataclasses import dataclass, replace

import numpy as np

from braggdip.arrays import Array
from braggdip.crystal.orientation import strain_of
from braggdip.crystal.phase import Phase
from braggdip.dips.comparison import Comparison, Detail, compare, fit_shape
from braggdip.dips.locate import Dips, Located, locate
from braggdip.indexing.crystal import Crystal

# Only what the geometry leaves undetermined feels these priors.
STRAIN_PRIOR, _ROTATION_PRIOR = 0.005, 0.05
_OUTLIER_SIGMAS = 2.5
_TRANSPOSE = np.eye(9)[np.arange(9).reshape(3, 3).T.ravel()]
SYMMETRIC_PART, ANTISYMMETRIC_PART = (np.eye(9) + _TRANSPOSE) / 2, (np.eye(9) - _TRANSPOSE) / 2


@dataclass(frozen=True, eq=False)
class LatticeFit:
    ub: Array
    covariance: Array  # [9, 9] of the flattened E, where the truth is (1 + E) @ ub
    residual: float  # weighted root mean square, Å

    @property
    def orientation_error(self) -> float:
        """The root mean square misorientation from the truth, in degrees."""
        return float(np.degrees(np.sqrt(np.trace(ANTISYMMETRIC_PART @ self.covariance) / 2)))

    @property
    def strain_errors(self) -> Array:
        variances = np.diag(SYMMETRIC_PART @ self.covariance @ SYMMETRIC_PART)
        return np.sqrt(variances).reshape(3, 3)


def wavelengths_and_jacobian(g: Array, beams: Array) -> tuple[Array, Array]:
    """λ [n] of signed g [n, 3], and its change [n, 9] with the flattened E of (1 + E) @ g."""
    g_squared = np.vecdot(g, g)[:, None]
    wavelengths = -2 * np.vecdot(beams, g)[:, None] / g_squared
    gradient = -2 * (beams + wavelengths * g) / g_squared
    return wavelengths[:, 0], (gradient[:, :, None] * g[:, None, :]).reshape(-1, 9)


def fit_lattice(
    ub: Array, phase: Phase, hkl: Array, beams: Array, wavelengths: Array, errors: Array
) -> LatticeFit:
    """Robust least squares on dips, each with its signed hkl [n, 3] and its beam [n, 3]."""
    prior = SYMMETRIC_PART / STRAIN_PRIOR**2 + ANTISYMMETRIC_PART / _ROTATION_PRIOR**2
    predicted, jacobian = wavelengths_and_jacobian(hkl @ ub.T, beams)
    jacobian, start = jacobian / errors[:, None], (wavelengths - predicted) / errors
    # The reciprocal lattice shrinks as the crystal stretches, so E = strain undoes the strain.
    pull = prior @ strain_of(ub, phase).ravel()
    change, misses = np.zeros(9), start
    for _ in range(4):
        scatter = max(1.483 * float(np.median(np.abs(misses))), 0.5) if len(misses) else 1.0
        closeness = 1 / (1 + (misses / (_OUTLIER_SIGMAS * scatter)) ** 2)
        weighted = jacobian.T * (closeness / scatter**2)
        inverse = np.linalg.inv(weighted @ jacobian + prior)
        change = inverse @ (weighted @ start + pull)
        misses = start - jacobian @ change

    # Errors that a reflection repeats from angle to angle do not average out, so the
    # covariance is also estimated from whole reflections, and the larger estimate stands.
    _, reflection = np.unique(hkl @ [10**6, 10**3, 1], return_inverse=True)
    pulls = np.zeros((reflection.max(initial=0) + 1, 9))
    np.add.at(pulls, reflection, weighted.T * misses[:, None])
    # A robust loss responds less to its data than its weights say.
    response = (weighted * (2 * closeness - 1).clip(0)) @ jacobian + prior
    spread = np.linalg.inv(response)
    clustered = spread @ (pulls.T @ pulls) @ spread
    excess = np.trace(clustered @ np.linalg.inv(inverse)) / 9
    weight = closeness / errors**2
    residual = np.sqrt(weight @ (misses * errors) ** 2 / weight.sum()) if len(misses) else np.nan
    refined = (np.eye(3) + change.reshape(3, 3)) @ ub
    return LatticeFit(refined, inverse * max(excess, 1), float(residual))


def fit_to_dips(crystal: Crystal, dips: Dips, beams: Array) -> LatticeFit:
    hkl = crystal.reflections.hkl[dips.reflection] * dips.sign[:, None]
    return fit_lattice(
        crystal.ub, crystal.phase, hkl, beams[dips.spectrum], dips.wavelength, dips.error
    )


@dataclass(frozen=True, eq=False)
class Refinement:
    crystal: Crystal
    comparison: Comparison  # made before the last, small, change of the lattice
    located: Located


def refine(detail: Detail, crystal: Crystal, rounds: int = 1) -> Refinement:
    """Locate the dips and fit the lattice to them, in turn."""
    for _ in range(rounds):
        comparison = compare(detail, crystal.model)
        located = locate(comparison)
        crystal = replace(crystal, ub=fit_to_dips(crystal, located.dips, detail.sampling.beams).ub)
    return Refinement(crystal, comparison, located)


def refine_with_shape(detail: Detail, crystal: Crystal, pulse_too: bool) -> Refinement:
    first = refine(detail, crystal)
    shape = fit_shape(detail, first.crystal.model, first.comparison.weight, pulse_too)
    return refine(detail, replace(first.crystal, shape=shape))
