"""At two angles, whether a crystal's two spectra are those of one grain.

In a polycrystal, one grain's first spectrum and another's second fit a slightly strained crystal
about one time in five. The exact angle between the beams, and the projections, tell it from a
grain. Each gives a likelihood ratio, of one grain against two that were paired by chance.
"""

import math

import numpy as np

from braggdip._helpers.arrays import Array, unit
from braggdip.crystal.symmetry import symmetry_of
from braggdip.instrument.goniometer import STEP_ERROR_DEG
from braggdip.model import voxels
from braggdip.model.body import Body
from braggdip.model.lattice import (
    DEVIATORIC_PART,
    LATTICE_PRIOR,
    USUAL_STRAIN,
    invert,
    wavelengths_and_jacobian,
)
from braggdip.model.projector import local_matrices
from braggdip.reduction.reduced import Reduction
from braggdip.refine.bodies import rough_paths
from braggdip.refine.fit import Fit
from braggdip.refine.robust import solve_robustly

LIKELY, SURE = 10, 100  # ratios at which a crystal is taken out, and is reported
_ALONE = 0.8  # of its pattern's signal: a crystal that explains so much has no partner to mistake
_LOOSE = 0.1  # radians and Å: the angle and the time offset are the dips' to tell
# Mean differences between two projections, of one simulated grain and of two: in the share of the
# volume that lies in other slices, and in the logarithm of the whole.
_ONE_GRAIN, _TWO_GRAINS = np.array([0.05, 0.18]), np.array([0.5, 0.7])


def pairing_odds(fitted: Fit, body: Body, reduction: Reduction, is_first: bool) -> float:
    """Give the odds that a crystal's two spectra are one grain's; with more spectra, infinity."""
    if len(fitted.pattern.sampling.spaced) > 2 or (is_first and _explained(fitted) > _ALONE):
        return math.inf
    odds = _angle_odds(fitted)
    if reduction.instrument.is_image:
        differences = _projection_differences(body, reduction)
        rates = 1 / _TWO_GRAINS - 1 / _ONE_GRAIN
        odds *= float(np.prod(_TWO_GRAINS / _ONE_GRAIN * np.exp(differences * rates)))
    return odds


def _explained(fitted: Fit) -> float:
    """Give the share of the signal that is explained. Neighbouring bins share no noise."""
    weight = fitted.pattern.weight[:, 1:]
    left, whole = (
        np.vdot(weight, one[:, 1:] * one[:, :-1])
        for one in (fitted.overlay.residual, fitted.pattern.signal)
    )
    return float(1 - left / whole) if whole > 0 else 0.0


def _angle_odds(fitted: Fit) -> float:
    """Give the odds from how nearly the dips put the beams as far apart as the goniometer does."""
    crystal, dips, sampling = fitted.grain, fitted.located.dips, fitted.pattern.sampling
    first, second = sampling.beams[sampling.spaced]
    g = crystal.g_of(dips.reflection, dips.sign)
    predicted, by_lattice = wavelengths_and_jacobian(g, sampling.beams[dips.spectrum])
    toward_first = unit(first - second * (first @ second))
    by_angle = invert(g) @ toward_first * sampling.nearest_spaced[dips.spectrum]
    prior, unstrained = np.eye(11) / _LOOSE**2, np.r_[crystal.unstraining, 0, 0]
    prior[:9, :9] = LATTICE_PRIOR + DEVIATORIC_PART / USUAL_STRAIN**2
    jacobian, misses = np.c_[by_lattice, np.ones(len(g)), by_angle], dips.wavelength - predicted
    found = solve_robustly(jacobian, misses, dips.error, dips.curve, prior, unstrained)
    variance = found.covariance[-1, -1] + np.radians(STEP_ERROR_DEG) ** 2
    density = math.exp(-(found.change[-1] ** 2) / variance / 2) / math.sqrt(2 * math.pi * variance)
    # Each equivalent of another grain's direction lies anywhere on the sphere.
    by_chance = len(symmetry_of(crystal.phase).rotations) * np.linalg.norm(np.cross(first, second))
    return float(density / by_chance)


def _projection_differences(body: Body, reduction: Reduction) -> Array:
    """Compare a body's volume in each slice that holds both beams, as seen along either."""
    instrument, sampling = reduction.instrument, reduction.instrument.sampling
    window = voxels.aperture(instrument, body.centre, body.radius)
    projection = body.templates.measure(reduction, window)
    paths = rough_paths(projection.amount)

    normal = unit(np.cross(*sampling.beams[sampling.spaced]))
    matrices = local_matrices(instrument, projection.corners)
    middles = matrices[:, :, :3] @ body.centre + matrices[:, :, 3]
    cells = np.moveaxis(np.indices(paths.shape[1:]), 0, -1) - middles[:, None, None]
    heights = np.einsum("ayxc,ac->ayx", cells, unit(matrices[:, :, :3] @ normal))
    levels = np.arange(np.floor(heights.min()), heights.max() + 1)
    # Blurred, so that rows which cross the slices at a slant leave no ripple.
    slices = np.einsum("ayx,ayxs->as", paths, np.exp(-((heights[..., None] - levels) ** 2)))
    one, other = (slices[sampling.nearest_spaced == n].mean(axis=0) + 1e-9 for n in (0, 1))
    elsewhere = np.abs(one / one.sum() - other / other.sum()).sum() / 2
    return np.array([elsewhere, abs(np.log(one.sum() / other.sum()))])
