"""Trace a pattern's sinusoids when no crystal predicts them."""

from dataclasses import replace

import numpy as np

from braggdip.fitting.sinusoids.fit import fit_all
from braggdip.model.grain import NO_GRAIN, Grain
from braggdip.model.lattice import invert
from braggdip.propose.curves import score_curves
from braggdip.propose.sinusoids import detect_freely
from braggdip.propose.whitening import whiten
from braggdip.reduction.pattern import FlattenedPattern
from braggdip.refine.comparison import with_real_weight
from braggdip.refine.fit import Fit, first_guesses, fit
from braggdip.refine.profiles import Free

_MOST = 60  # several grains' worth, and far more than a lattice needs
# The best curve through simulated noise scores 5 to 6.7, whatever the number of angles.
_MIN_SCORE, _MIN_BEST_SCORE = 6.0, 7.0
_TYPICAL_POWER = 3e-11  # 1/Å⁴


def trace_unguided(flattened: FlattenedPattern) -> tuple[Grain, FlattenedPattern]:
    """Make a reflection of each sinusoid that stands above chance, and fit the pulse to them."""
    sampling = flattened.sampling
    if not 2 <= sampling.rank < len(sampling.beams):
        return NO_GRAIN, flattened
    d = detect_freely(whitened := whiten(flattened), _MOST, _MIN_SCORE)
    if not (score_curves(whitened, d) > _MIN_BEST_SCORE).any():
        return NO_GRAIN, flattened
    power = np.full(len(d), _TYPICAL_POWER)
    model = Grain.of_vectors(invert(d), power, first_guesses(flattened)[0])
    fitted = fit(with_real_weight(flattened, model), model, Free.SHAPE | Free.PULSE)
    model, flattened = fitted.grain, flattened.with_pulse(fitted.pattern.sampling.pulse)
    dips, d = Fit(flattened, model).located.dips, invert(model.g)
    # Both arcs of a Friedel pair lie on one sinusoid, which they fix far better together.
    joined = replace(dips, wavelength=dips.wavelength * dips.sign, sign=np.ones_like(dips.sign))
    curves = fit_all(joined, sampling.beams)
    d[curves.reflection] = curves.d
    return Grain.of_vectors(invert(d), power, model.shape), flattened
