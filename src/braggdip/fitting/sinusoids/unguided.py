"""Trace a pattern's sinusoids when no crystal predicts them."""

from dataclasses import replace

import numpy as np

from braggdip.fitting.dips.comparison import compare
from braggdip.fitting.dips.locate import locate
from braggdip.fitting.dips.shape import first_guess_of_shape, fit_shape
from braggdip.fitting.sinusoids.detect import detect_freely
from braggdip.fitting.sinusoids.fit import fit_all
from braggdip.fitting.sinusoids.whitening import whiten
from braggdip.model.dips import DipModel, invert
from braggdip.reduction.pattern import FlattenedPattern

_MOST = 60
_MIN_SCORE = 6.0  # of some 10⁵ trials on noise, the best reaches about 5
_TYPICAL_POWER = 3e-11  # 1/Å⁴


def trace_unguided(flattened: FlattenedPattern) -> tuple[DipModel, FlattenedPattern]:
    """A reflection for each sinusoid that stands above chance, and the pulse that fits them."""
    sampling = flattened.sampling
    traceable = 2 <= sampling.rank < len(sampling.beams)
    if not traceable or not len(d := detect_freely(whiten(flattened), _MOST, _MIN_SCORE)):
        return DipModel.empty(), flattened
    model = DipModel(invert(d), np.full(len(d), _TYPICAL_POWER), first_guess_of_shape(flattened))
    fit = fit_shape(flattened, model, compare(flattened, model).weight, pulse_too=True)
    d *= fit.dilation
    model, flattened = replace(model, g=invert(d), shape=fit.shape), flattened.with_pulse(fit.pulse)
    dips = locate(compare(flattened, model)).dips
    # Both arcs of a Friedel pair lie on one sinusoid, which they fix far better together.
    joined = replace(dips, wavelength=dips.wavelength * dips.sign, sign=np.ones_like(dips.sign))
    curves = fit_all(joined, sampling.beams)
    d[curves.reflection] = curves.d
    return replace(model, g=invert(d)), flattened
