"""Divide out the dips and edges of whatever stands still in the beam, such as a furnace window.

The open beam is seldom taken through it, so they show in every pixel at every angle.
"""

import numpy as np

from braggdip._helpers.arrays import Array, ratio
from braggdip.reduction.imprints import SIGNAL_STEP

_FEWEST_ANGLES, _FEWEST_PIXELS = 5, 16  # to outvote the dips; to have some beside them
_CLEAR_SHARE, _MOST_PIXELS = 0.1, 400  # of the pixels, those that the sample covers least
_DOMINANT = 3.0  # what stands still there, over what moves and over the noise
_DEEPEST = 0.9  # dividing by less would only magnify the noise


def standing_dips(signal: Array, levels: Array, image: Array, spectrum: Array) -> Array | None:
    """The depth [bin] that all angles show beside the sample, if there is any to speak of.

    Args:
        signal, levels: Those of a `Reduction`.
        image: [row, column] the incident counts on the same pixels.
        spectrum: [bin] the incident counts, whose own noise stands still too.
    """
    if len(signal) < _FEWEST_ANGLES or image.size < _FEWEST_PIXELS:
        return None
    passed = ratio(levels.mean(axis=(0, 3)), image).ravel()
    clearest = np.argsort(-passed)[: min(max(int(_CLEAR_SHARE * image.size), 2), _MOST_PIXELS)]
    rows, columns = np.unravel_index(clearest, image.shape)
    beside = signal[:, rows, columns].mean(axis=1) * SIGNAL_STEP
    standing = np.median(beside, axis=0)
    moving, weight = beside - standing, spectrum / spectrum.sum()
    # Neighbouring bins share dips but not their noise.
    power, moving_power = (
        np.mean(one[..., 1:] * one[..., :-1] @ weight[1:]) for one in (standing, moving)
    )
    noise = np.mean(moving**2 @ weight) / len(signal) + np.count_nonzero(spectrum) / spectrum.sum()
    return np.minimum(standing, _DEEPEST) if power > _DOMINANT * max(moving_power, noise) else None


def divide_out(signal: Array, standing: Array) -> None:
    """Take a depth [bin] out of `signal` [spectrum, row, column, bin], in place."""
    gain = (1 / (1 - standing)).astype(np.float32)
    offset = (standing / SIGNAL_STEP).astype(np.float32)
    for row in signal.reshape(-1, *signal.shape[2:]):  # which bounds the memory
        row[:] = np.maximum((row - offset) * gain, -30000)
