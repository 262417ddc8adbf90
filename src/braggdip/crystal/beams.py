"""An orientation from the beam directions of several indexed spectra."""

import numpy as np
from numpy.typing import ArrayLike

from braggdip._helpers.arrays import Array, unit
from braggdip.crystal.orientation import misorientation, nearest_rotation
from braggdip.crystal.phase import Phase
from braggdip.crystal.symmetry import symmetry_of


def orient_from_beams(
    in_crystal: ArrayLike, in_sample: ArrayLike, phase: Phase, tolerance_deg: float = 0.5
) -> list[Array]:
    """Find the orientations that agree with three or more indexed spectra.

    Args:
        in_crystal: [n, 3] each spectrum's beam direction in the crystal frame, as any equivalent.
        in_sample: [n, 3] the same beams in the sample frame.
        phase: The crystal's phase.
        tolerance_deg: By how many degrees a direction may be off, as a root mean square.

    Returns:
        Rotations [3, 3] from the crystal frame to the sample frame, the best first: one as a
        rule, two when the beams lie in one plane, and none if the directions disagree.

    Example:
        >>> grain, beams = result.grains[0], result.spectra.beam[[0, 5, 11]]
        >>> len(braggdip.orient_from_beams(beams @ grain.orientation, beams, grain.phase))
        1
    """
    found, beams = unit(np.asarray(in_crystal, float)), unit(np.asarray(in_sample, float))
    if found.shape != beams.shape or len(beams) < 3:
        raise ValueError("give three or more directions, as many in the crystal as in the sample")
    if _sines(beams).max() < np.radians(4 * tolerance_deg):
        raise ValueError("the beams are parallel in the sample, so they fix no orientation")
    rotations, misfits = orientations_along(found, beams, phase, np.radians(tolerance_deg))
    fits = sorted(zip(np.degrees(misfits), rotations, strict=True), key=lambda fit: fit[0])
    distinct: list[Array] = []
    for misfit, rotation in fits:
        as_good = misfit < 3 * fits[0][0] + 0.02 * tolerance_deg
        if as_good and all(misorientation(rotation, r, phase) > tolerance_deg for r in distinct):
            distinct.append(rotation)
    return distinct


def orientations_along(
    in_crystal: Array, beams: Array, phase: Phase, tolerance: float
) -> tuple[Array, Array]:
    """Rotations [m, 3, 3] that lay an equivalent of each direction [n, 3] along its beam [n, 3].

    Also their root mean square misses [m], all within `tolerance`, in radians. Some may be alike.
    """
    first, second = pair = list(np.unravel_index(_sines(beams).argmax(), (len(beams),) * 2))
    rotations = symmetry_of(phase).rotations
    equivalents = (np.r_[rotations, -rotations] @ in_crystal.T).transpose(2, 0, 1)
    pairs = np.stack(np.broadcast_arrays(in_crystal[first], equivalents[second]), axis=1)
    turns = nearest_rotation(beams[pair].T @ np.r_[pairs, -pairs])
    closest = np.einsum("nsi,mni->mns", equivalents, beams @ turns).argmax(axis=-1)
    matched = equivalents[np.arange(len(beams)), closest]
    turns = nearest_rotation(beams.T @ matched)
    misses = np.linalg.norm(beams - matched @ turns.mT, axis=(1, 2)) / np.sqrt(len(beams))
    return turns[misses < tolerance], misses[misses < tolerance]


def _sines(beams: Array) -> Array:
    return np.linalg.norm(np.cross(beams[:, None], beams), axis=-1)
