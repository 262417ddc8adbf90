"""The share of the beam that a grain's dips take from each ray, and how that changes as they move.

There is one law for dips that overlap. Where one reflection dips in several parts of a grain, their
optical thicknesses x add, and 1 / (1 + x) passes. What different reflections let pass multiplies,
since each sends its neutrons another way.
"""

from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.compiled import kernel
from braggdip.instrument.sampling import Sampling
from braggdip.model.crystal import Crystal
from braggdip.model.dips import Optics, Scatterers, optics_of, outlines_of, profiles_of
from braggdip.model.lattice import DISTORTIONS, invert, wavelengths_and_jacobian
from braggdip.model.mixing import Parts, dip_gradients, mixed, padded, part_gradients


class Rendering(NamedTuple):
    """One row for each dip, by spectrum. Dip n covers `profile[offsets[n]:offsets[n + 1]]`."""

    spectrum: Array
    reflection: Array
    sign: Array  # +1 where g dips, −1 where −g does
    centre: Array  # Å, the centroid
    width: Array  # Å, the standard deviation
    first: Array  # the bin at which its profile starts
    offsets: Array
    profile: Array
    slope: Array  # change of the profile per Å that the centre moves
    depth: Array  # [spectrum or ray, bin] of all dips together


def render(crystal: Crystal, sampling: Sampling) -> Rendering:
    """Draw a crystal's dips. With `sampling.crossings`, draw them on rays through its field."""
    dips = _render(crystal.scatterers(sampling), optics_of(sampling))
    if not sampling.crossings:
        return dips
    return dips._replace(depth=mixed(dips, _parts(crystal, sampling, dips)))


def d_of(crystal: Crystal, dips: Rendering) -> Array:
    """Give the derivatives [dip, 3] of the dips' centres by the beam's direction, in Å."""
    return invert(crystal.g_of(dips.reflection, dips.sign))


def jacobian_of(crystal: Crystal, sampling: Sampling, dips: Rendering) -> Array:
    """Give the derivatives [dip, 9] of the dips' centres by each of `DISTORTIONS`, in Å."""
    g, beams = crystal.g_of(dips.reflection, dips.sign), sampling.beams.take(dips.spectrum, 0)
    return wavelengths_and_jacobian(g, beams)[1] @ DISTORTIONS.T


def shifts_of(crystal: Crystal, sampling: Sampling, dips: Rendering) -> Array:
    """Give the derivatives [dip, 3 or 9] of the centres by the field's `changes_in`, in Å."""
    if not (crystal.field and crystal.field.strain):
        return d_of(crystal, dips)
    return np.c_[d_of(crystal, dips), jacobian_of(crystal, sampling, dips)[:, 3:]]


@kernel
def change_of(dips: Rendering, moves: Array) -> Array:
    """Give the depth's derivatives [n, spectrum, bin] by values that move the dips [n, dip] Å."""
    changes, one = np.zeros((len(moves), *dips.depth.shape), np.float32), np.float32(1)
    for n in range(len(moves)):
        for dip, a in enumerate(dips.spectrum):
            change, depth = changes[n, a, dips.first[dip] :], dips.depth[a, dips.first[dip] :]
            move, at = np.float32(moves[n, dip]), np.uint64(dips.offsets[dip])
            for b in range(np.uint64(dips.offsets[dip + 1]) - at if move else np.uint64(0)):
                change[b] += (
                    move * dips.slope[at + b] * (one - depth[b]) / (one - dips.profile[at + b])
                )
    return changes


def rotation_gradients(
    crystal: Crystal, sampling: Sampling, dips: Rendering, wanted: Array, stiffness: Array
) -> Array:
    """Give a misfit's gradient by a field's rotations, summed over the bins, which are so many.

    Args:
        crystal, sampling, dips: A rendering with crossings, and what gave it.
        wanted: [ray, bin] how fast a misfit falls as the depth grows.
        stiffness: [ray, bin] the misfit's curvature by the depth.

    Returns:
        [part, 4, 3] a curvature so large that all parts may follow their gradients at once, and
        below it the gradient by the part's rotation.
    """
    parts = _parts(crystal, sampling, dips)
    jacobian = padded(jacobian_of(crystal, sampling, dips)[:, :3].T)
    return part_gradients(dips, parts, jacobian, wanted, stiffness) * parts.shares[:, None, None]


def shift_gradients(
    crystal: Crystal, sampling: Sampling, dips: Rendering, wanted: Array, stiffness: Array
) -> Array:
    """Give a misfit's gradient and curvature [2, ray, dip] by each dip's shift on a ray, in Å.

    The arguments are those of `rotation_gradients`.
    """
    return dip_gradients(dips, _parts(crystal, sampling, dips), wanted, stiffness)


def _parts(crystal: Crystal, sampling: Sampling, dips: Rendering) -> Parts:
    crossings, axis = sampling.crossings, sampling.axis
    assert crossings
    assert crystal.field
    changes = crystal.field.changes_in(crossings, sampling.beams)
    shifts = shifts_of(crystal, sampling, dips).T / axis.widths[axis.bin_of(dips.centre)]
    bounds = np.searchsorted(dips.spectrum, crossings.spectrum[:, None] + [0, 1])
    return Parts(bounds, crossings.starts, crossings.shares.astype("f4"), changes, padded(shifts))


@kernel
def _render(scatterers: Scatterers, optics: Optics) -> Rendering:
    dips = outlines_of(scatterers, optics)
    first, offsets, profile, slope = profiles_of(dips, optics)
    depth = np.zeros((len(optics.beams), len(optics.edges) - 1), np.float32)
    spectrum, reflection, sign, centre, width, _, _ = dips
    for n in range(len(spectrum)):
        a, b = np.uint64(spectrum[n]), np.uint64(first[n])
        for at in range(np.uint64(offsets[n]), np.uint64(offsets[n + 1])):
            depth[a, b] += profile[at] * (np.float32(1) - depth[a, b])
            b += np.uint64(1)
    return Rendering(
        spectrum, reflection, sign, centre, width, first, offsets, profile, slope, depth
    )
