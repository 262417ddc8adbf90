"""Fit the dip model of rotation scans to the whole profile of one spectrum."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.crystal.symmetry import symmetry_of
from braggdip.fitting.spectra.contrast import Contrast
from braggdip.instrument.pulse import Pulse
from braggdip.model.dips import FWHM_PER_SIGMA
from braggdip.model.grain import Grain
from braggdip.refine.fit import fit
from braggdip.refine.profiles import LOOSE, Descent, Free

_UNRESOLVED = 2.5  # mosaic spreads between a beam and its image, within which their dips merge
_BLOCK_WIDTHS = 5  # residuals this far apart are independent


class Sighting(NamedTuple):
    """An unrotated grain, and how one spectrum sees it."""

    grain: Grain
    beam: Array  # [3]
    pulse: Pulse

    def drawn(self, contrast: Contrast, beams: Array | None = None) -> Array:
        """Draw the grain's contrast [n, bin], along its own beam or along others [n, 3]."""
        return contrast.drawn(self.grain, self.beam[None] if beams is None else beams, self.pulse)


@dataclass(frozen=True, eq=False)
class ProfileFit:
    model: Sighting
    fitted: Array  # [bin] the model's contrast, at the amplitude that fits
    correlation: float
    direction_error: float  # root mean square, radians
    scale_error: float

    def count_dips(self, contrast: Contrast) -> int:
        """Count the fitted dips that stand clear of the noise, with a blend as one."""
        fitted, bins = self.fitted, 2 * contrast.width / contrast.shares.clip(1e-9)
        clear = (fitted > 0.03 * fitted.max()) & (fitted**2 * bins.clip(1) > 9 * contrast.noise)
        peaks = (fitted[1:-1] > fitted[:-2]) & (fitted[1:-1] >= fitted[2:])
        return int((peaks & (clear & (contrast.weight > 0))[1:-1]).sum())


def fit_profile(contrast: Contrast, start: Sighting, rounds: int) -> ProfileFit:
    free = Free.DIRECTION | Free.SHAPE | Free.PULSE | Free.DEBYE_WALLER
    best = fit(contrast.pattern(start.beam, start.pulse), start.grain, free, rounds)
    sampling, descent = best.pattern.sampling, best.descent
    assert descent
    model = Sighting(best.grain, sampling.beams[0], sampling.pulse)
    variances = _variances(contrast, descent)
    fitted = contrast.values - best.overlay.residual[0]
    # Once the beam is a few widths off, no dip is near its place, whatever the slopes say.
    rotation = np.minimum(
        descent.error_of("rotation_1", "rotation_2", variances=variances), LOOSE * descent.width
    )
    return ProfileFit(
        model,
        fitted,
        float(contrast.correlation(fitted[None])[0]),
        float(np.hypot(rotation, _off_symmetry(model))),
        float(descent.error_of("scale", variances=variances)),
    )


def _off_symmetry(model: Sighting) -> float:
    """Give the angle from an axis or mirror so close that the dips it splits could be wide ones."""
    rotations = symmetry_of(model.grain.phase).rotations
    images = np.r_[rotations, -rotations] @ model.beam
    near = images @ model.beam > np.cos(_UNRESOLVED * FWHM_PER_SIGMA * model.grain.shape.mosaic)
    return float(np.linalg.norm(images[near].mean(axis=0) - model.beam)) if near.any() else 0.0


def _variances(contrast: Contrast, descent: Descent) -> Array:
    """Estimate variances by the jackknife over stretches, since a dip's bins all miss together."""
    (jacobian,), (residual,) = descent.jacobian, descent.residual
    variance = residual @ residual / (contrast.weight > 0).sum() + 1e-30
    normal = jacobian @ jacobian.T + variance / LOOSE**2 * np.eye(len(jacobian))
    blocks = np.log(contrast.axis.centres) // (_BLOCK_WIDTHS * contrast.width)
    starts = np.unique(blocks, return_index=True)[1]
    gradients = np.add.reduceat((jacobian * residual).T, starts)
    own = np.add.reduceat(jacobian.T[:, :, None] * jacobian.T[:, None], starts)
    shifts = np.linalg.solve(normal - own, gradients[:, :, None])[:, :, 0]
    return np.maximum((shifts**2).sum(axis=0), variance * np.diag(np.linalg.inv(normal)))
