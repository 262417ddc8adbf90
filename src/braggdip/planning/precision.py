"""How precisely a set of angles fixes an orientation, and which angles would help most."""

from collections.abc import Sequence

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import list_reflections
from braggdip.model.lattice import (
    ANTISYMMETRIC_PART,
    LATTICE_PRIOR,
    SYMMETRIC_PART,
    invert,
    wavelengths_and_jacobian,
)

CLEAR_PAIRS = 40  # the reflections that are counted on
_TYPICAL_GRAINS = 12  # orientations, over which the errors hardly differ
_LEAST_STEP = 0.4  # of an even one


def typical_grains(phase: Phase) -> list[tuple[Phase, Array]]:
    """A fixed set of random orientations, as UB matrices."""
    from scipy.spatial.transform import Rotation

    turns = Rotation.random(_TYPICAL_GRAINS, rng=np.random.default_rng(0)).as_matrix()
    return [(phase, turn @ phase.reciprocal_basis) for turn in turns]


def information(
    grains: Sequence[tuple[Phase, Array]], beams: Array, band: tuple[float, float], dip_error: float
) -> Array:
    """What each beam adds to each grain's inverse covariance: [beam, grain, 9, 9]."""
    gained = np.zeros((len(beams), len(grains), 9, 9))
    for n, (phase, ub) in enumerate(grains):
        g = list_reflections(phase, *band).hkl[:CLEAR_PAIRS] @ ub.T
        signed = beams @ invert(g).T
        facing = (np.sign(signed)[..., None] * g).reshape(-1, 3)
        seen = (np.abs(signed) > band[0]) & (np.abs(signed) < band[1])
        with np.errstate(invalid="ignore"):  # a plane along the beam faces neither way
            _, jacobian = wavelengths_and_jacobian(facing, beams.repeat(len(g), axis=0))
        rows = np.where(seen[..., None], jacobian.reshape(*seen.shape, 9), 0) / dip_error
        gained[:, n] = rows.mT @ rows
    return gained


def orientation_error(known: Array) -> Array:
    """Root mean square over the grains of information [..., grain, 9, 9], in degrees."""
    variance = np.trace(
        ANTISYMMETRIC_PART @ np.linalg.inv(known + LATTICE_PRIOR), axis1=-2, axis2=-1
    )
    return np.degrees(np.sqrt(variance.mean(axis=-1) / 2))


def strain_error(known: Array) -> float:
    """The largest standard deviation of a strain component, as the median over the grains."""
    covariance = SYMMETRIC_PART @ np.linalg.inv(known + LATTICE_PRIOR) @ SYMMETRIC_PART
    return float(np.median(np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1).max(axis=-1))))


def best_additions(
    known: Array, options: Array, angles: Array, taken: Array, count: int
) -> list[tuple[float, float]]:
    """One by one, the angle that most reduces the orientation error, and the error it leaves.

    It keeps its distance from the others. The same view again would repeat its blends of dips,
    which no counts average out, and add nothing to the grains' shapes.

    Args:
        known: [grain, 9, 9] the information so far, from the angles `taken`.
        options: [n, grain, 9, 9] what each of `angles` [n] would add.
    """
    chosen: list[tuple[float, float]] = []
    for _ in range(min(count, len(options))):
        apart = np.abs((angles[:, None] - taken + 180) % 360 - 180).min(axis=1)
        is_free = apart >= min(_LEAST_STEP * 360 / (len(taken) + 1), apart.max())
        errors = np.where(is_free, orientation_error(known + options), np.inf)
        best = int(errors.argmin())
        chosen.append((float(angles[best]), float(errors[best])))
        known, taken = known + options[best], np.r_[taken, angles[best]]
    return chosen
