"""Trace a pattern's sinusoids when no crystal predicts them."""

from dataclasses import replace

import numpy as np

from braggdip.dips.comparison import Detail, compare, first_guess_of_shape, fit_shape
from braggdip.dips.locate import locate
from braggdip.dips.profile import DipModel, invert
from braggdip.sinusoids.detect import detect_freely
from braggdip.sinusoids.evidence import weigh_evidence
from braggdip.sinusoids.fit import fit_all

_MOST = 60
_MIN_SCORE = 6.0  # of some 10⁵ trials on noise, the best reaches about 5
_TYPICAL_POWER = 3e-11  # 1/Å⁴


def unguided_model(detail: Detail) -> DipModel | None:
    """A model with one reflection for each sinusoid that stands above chance."""
    sampling = detail.sampling
    if sampling.rank < 2 or len(sampling.beams) <= sampling.rank:
        return None
    d = detect_freely(weigh_evidence(detail), _MOST, _MIN_SCORE)
    if not len(d):
        return None
    model = DipModel(invert(d), np.full(len(d), _TYPICAL_POWER), first_guess_of_shape(detail))
    shape, dilation = fit_shape(detail, model, compare(detail, model).weight, pulse_too=True)
    d *= dilation
    model = replace(model, g=invert(d), shape=shape)
    dips = locate(compare(detail, model)).dips
    # Both arcs of a Friedel pair lie on one sinusoid, which they fix far better together.
    joined = replace(dips, wavelength=dips.wavelength * dips.sign, sign=np.ones_like(dips.sign))
    curves = fit_all(joined, sampling.beams)
    d[curves.reflection] = curves.d
    return replace(model, g=invert(d))
