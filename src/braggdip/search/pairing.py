"""At two angles, whether a crystal's two spectra are those of one grain.

In a polycrystal, one grain's first spectrum and another's second fit a slightly strained crystal
about one time in five. The exact angle between the beams, and the shadows, tell it from a grain.
"""

import numpy as np

from braggdip._helpers.arrays import unit
from braggdip.fitting.dips.robust import solve_robustly
from braggdip.fitting.fit import Fit
from braggdip.instrument.goniometer import STEP_ERROR_DEG
from braggdip.model.body import Body
from braggdip.model.lattice import LATTICE_PRIOR, invert, wavelengths_and_jacobian
from braggdip.reduction.reduced import Reduction
from braggdip.search import tuning, voxels
from braggdip.search.bodies import rough_paths

_ALONE = 0.8  # of its pattern's signal: a crystal that explains so much has no partner to mistake
_LOOSE = 0.1  # radians and Å: the angle and the time offset are the dips' to tell
# Nine in ten simulated grains keep within these, and one in ten false pairs.
_SLICE_PIXELS, _SLICE_SHARE, _VOLUME_RATIO = 0.6, 0.04, 1.6
_ENDS_AND_MIDDLE = 0.03, 0.5, 0.97  # quantiles, since the very ends are noise


def is_one_grain(fitted: Fit, body: Body, reduction: Reduction, is_first: bool) -> bool:
    """Always true with more than two directions, which the judge can tell by itself."""
    if len(fitted.pattern.sampling.spaced) > 2 or (is_first and _explained(fitted) > _ALONE):
        return True
    if not _keeps_the_angle(fitted):
        return False
    return not reduction.instrument.is_image or _shadows_agree(body, reduction)


def _explained(fitted: Fit) -> float:
    """Neighbouring bins share dips but not their noise."""
    weight = fitted.pattern.weight[:, 1:]
    left, whole = (
        np.vdot(weight, one[:, 1:] * one[:, :-1])
        for one in (fitted.overlay.residual, fitted.pattern.signal)
    )
    return float(1 - left / whole) if whole > 0 else 0.0


def _keeps_the_angle(fitted: Fit) -> bool:
    """Whether the dips put the two beams as far apart as the goniometer does."""
    crystal, dips, sampling = fitted.grain, fitted.located.dips, fitted.pattern.sampling
    first, second = sampling.beams[sampling.spaced]
    g = crystal.g_of(dips.reflection, dips.sign)
    predicted, by_lattice = wavelengths_and_jacobian(g, sampling.beams[dips.spectrum])
    toward_first = unit(first - second * (first @ second))
    by_angle = invert(g) @ toward_first * sampling.nearest_spaced[dips.spectrum]
    prior = np.eye(11) / _LOOSE**2
    prior[:9, :9] = LATTICE_PRIOR
    jacobian, misses = np.c_[by_lattice, np.ones(len(g)), by_angle], dips.wavelength - predicted
    found = solve_robustly(jacobian, misses, dips.error, dips.curve, prior, np.zeros(11))
    allowed = tuning.BORNE_OUT * np.sqrt(found.covariance[-1, -1]) + np.radians(STEP_ERROR_DEG)
    return bool(abs(found.change[-1]) < allowed)


def _shadows_agree(body: Body, reduction: Reduction) -> bool:
    """A body has the same volume in each slice that holds both beams, seen along either."""
    instrument, sampling = reduction.instrument, reduction.instrument.sampling
    window = voxels.aperture(instrument, body.centre, body.radius)
    shadow = body.templates.measure(reduction, window)
    paths = rough_paths(shadow.amount)

    normal = unit(np.cross(*sampling.beams[sampling.spaced]))
    matrices = voxels.local_projections(instrument, shadow.corners)
    middles = matrices[:, :, :3] @ body.centre + matrices[:, :, 3]
    cells = np.moveaxis(np.indices(paths.shape[1:]), 0, -1) - middles[:, None, None]
    heights = np.einsum("ayxc,ac->ayx", cells, unit(matrices[:, :, :3] @ normal))
    levels = np.arange(np.floor(heights.min()), heights.max() + 1)
    # Blurred, so that rows which cross the slices at a slant leave no ripple.
    slices = np.einsum("ayx,ayxs->as", paths, np.exp(-((heights[..., None] - levels) ** 2)))
    sums = [np.cumsum(slices[sampling.nearest_spaced == n].mean(axis=0) + 1e-9) for n in (0, 1)]
    one, other = (np.interp(_ENDS_AND_MIDDLE, below / below[-1], levels) for below in sums)
    aligned = np.abs(one - other).max() < np.hypot(_SLICE_PIXELS, _SLICE_SHARE * np.ptp(one))
    return bool(aligned and 1 / _VOLUME_RATIO < sums[0][-1] / sums[1][-1] < _VOLUME_RATIO)
