"""Tell a crystal from a fibre texture, whose grains share one axis and take every spin about it.

The planes across that axis dip as sharply as a crystal's. Each other dip is smeared over a range
that grows with the angle between the axis and the beam.
"""

from dataclasses import dataclass, replace

import numpy as np

from braggdip._helpers.arrays import Array, unit
from braggdip.crystal.phase import Phase
from braggdip.crystal.reflections import Reflections
from braggdip.fitting.spectra.finalists import FIRST_ROUNDS
from braggdip.fitting.spectra.judging import Contest
from braggdip.fitting.spectra.profile_fit import fit_profile
from braggdip.instrument.goniometer import rotation_about
from braggdip.model.grain import Grain

_AXES = 16  # the clearest reflections, whose planes may be the ones that the grains share
_WORTH_FITTING = 0.6  # of the crystal's correlation, if that explains as much of the signal
_ON_AXIS_SPREADS = 1.5  # mosaic spreads, within which a spin splits no dip
_SPINS = 13  # a prime, so that a symmetry axis multiplies them


@dataclass(frozen=True, eq=False)
class Fibre:
    phase: Phase
    hkl: Array  # [3] of the planes across its axis
    angle_deg: float  # between that axis and the beam
    is_on_axis: bool  # so that all its grains have the same dips
    lead: float  # over the crystal, in the deviations of its `Contest`

    def __str__(self) -> str:
        planes = " ".join(map(str, self.hkl))
        return (
            f"a fibre texture of {self.phase.name}, with the beam {self.angle_deg:.1f}° from the "
            f"normal of ({planes})"
        )


def fibre_beside(contest: Contest) -> Fibre | None:
    """Fit the best fibre that the leading crystal could be a grain of, if any comes near."""
    crystal, contrast = contest.fits[0], contest.contrast
    model, phase = crystal.model, crystal.model.grain.phase
    hkl = model.grain.reflections.hkl[:_AXES]
    rows = np.unique(hkl // np.gcd.reduce(hkl, axis=1)[:, None], axis=0)
    starts = [
        model._replace(grain=_spun(model.grain, axis))
        for axis in unit(rows @ phase.reciprocal_basis.T)
    ]
    correlations = contrast.correlation(np.concatenate([one.drawn(contrast) for one in starts]))
    best = int(correlations.argmax())
    # A crystal that fits poorly is a poor start too.
    if contest.explained > _WORTH_FITTING > correlations[best] / max(crystal.correlation, 1e-9):
        return None
    fit = fit_profile(contrast, starts[best], FIRST_ROUNDS)
    cosine = abs(fit.model.beam @ unit(phase.reciprocal_basis @ rows[best]))
    angle = float(np.degrees(np.arccos(np.minimum(cosine, 1))))
    is_on_axis = angle < _ON_AXIS_SPREADS * contest.best.mosaic_deg
    return Fibre(phase, rows[best], angle, is_on_axis, contest.lead(fit, crystal))


def _spun(grain: Grain, axis: Array) -> Grain:
    """Share a grain's reflections among even spins about an axis."""
    listed, spins = grain.reflections, rotation_about(axis, np.arange(_SPINS) * 360 / _SPINS)
    copies = np.where(np.abs(unit(grain.g) @ axis) < 1 - 1e-9, _SPINS, 1)
    spin, row = np.nonzero(np.arange(_SPINS)[:, None] < copies)
    hkl = np.einsum("ni,nij->nj", grain.g[row], spins[spin]) @ np.linalg.inv(grain.ub).T
    spun = Reflections(grain.phase, hkl, (listed.power / copies)[row], listed.spacing[row])
    return replace(grain, reflections=spun)
