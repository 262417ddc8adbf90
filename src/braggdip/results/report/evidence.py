"""For a scan without a grain: what its data do show, and the one thing to try next."""

import numpy as np

from braggdip._helpers.arrays import Array, median
from braggdip._helpers.text import count_of
from braggdip.results.model import Result

_CLEAR_SIGMAS = 6  # which noise never reaches


def what_the_data_show(result: Result) -> tuple[list[str], str]:
    through, errors = result.patterns.transmission[0], result.patterns.errors[0]
    signal = np.nan_to_num((1 - through) / errors)
    standing = signal.mean(axis=0) * (len(signal) > 1)
    moves, stands = _stands_out(signal - standing), _stands_out(standing)
    noise, curves = median(errors[np.isfinite(errors)]), int((result.sinusoids.region == 0).sum())
    facts = [f"Counting leaves {noise:.1%} of noise in a bin of the pattern below."]
    if len(signal) > 1:
        facts.append(
            "Dips move with the angle, as those of crystals do."
            if moves
            else "Nothing above that noise moves with the angle."
        )
        if stands:
            facts.append("Some structure stands still at every angle, as Bragg edges do.")
    if curves:
        facts.append(f"{count_of(curves, 'sinusoid')} could be traced.")
    if len(result.lattices.bravais):
        facts.append(f"They fit a {result.lattices.bravais[0]} lattice, which is listed below.")
        step = "Compare that lattice with the phase, and its size with the flight path."
    elif moves or curves:
        step = "Check the phase, the angles, the tilt and the flight path with braggdip inspect."
    elif stands:
        step = "If the sample is a powder or finely grained, fit its Bragg edges instead."
    else:
        step = "Check that the sample is in the beam, then expose for longer or use a thicker one."
    return facts, step


def _stands_out(signal: Array) -> bool:
    """Neighbouring bins share dips but not their noise."""
    products = signal[..., 1:] * signal[..., :-1]
    return bool(products.sum() > _CLEAR_SIGMAS * np.mean(signal**2) * np.sqrt(products.size))
