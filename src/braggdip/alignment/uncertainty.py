"""What the dips leave open of the instrument, where a scan is too short to check its record.

A stage may be far better or far worse than the usual one, and so may a recorded tilt. So the size
of each error has a wide prior, and is marginalised over, given what the dips show of it.
"""

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.alignment.equations import TILT, NormalEquations
from braggdip.instrument.goniometer import STEP_ERROR_DEG

_DEVIATIONS = np.linspace(-2.5, 5.5, 17)  # of the logarithm, at which the poses' prior is sampled
_POSE_ERRORS, _LOG_PRIOR = np.radians(STEP_ERROR_DEG / 3) * 2**_DEVIATIONS, -(_DEVIATIONS**2) / 2
_TILT_ERRORS_DEG = np.geomspace(0.005, 10, 16)  # from a surveyed cradle to a guess, all as likely


def mean_square_error(
    equations: NormalEquations, record: Array, spread: Array, used: Array, open_beam_tilts: slice
) -> Array:
    """Give the mean square error [unknown, unknown] of the change that is `used`.

    Args:
        record: The change that leads back to the recorded instrument.
        spread: Of each unknown about the record. That of the tilt is 0 or wide.
        open_leans: The unknowns whose spread is not known, if any.
    """
    is_open, logs, squares = spread[open_beam_tilts].size > 0, [], []
    for pose_error, log in zip(_POSE_ERRORS, _LOG_PRIOR, strict=True) if is_open else [(0, 0)]:
        spread = spread.copy()
        spread[open_beam_tilts] = pose_error
        best, covariance = equations.solve(record, spread)
        # The record enters as one more measurement of the tilt, with each of those errors.
        off, gain = best[TILT] - record[TILT], covariance[TILT]
        variances = covariance[TILT, TILT] + _TILT_ERRORS_DEG**2
        own = -(off**2 / variances + np.log(variances)) / 2
        shares = np.exp(own - np.logaddexp.reduce(own))
        misses = best - used - np.outer(off / variances, gain)
        narrowed = covariance - np.outer(gain, gain) * (shares @ (1 / variances))
        squares.append(narrowed + misses.T * shares @ misses)
        evidence = equations.log_evidence(record, spread) if is_open else 0
        logs.append(log + evidence + np.logaddexp.reduce(own))
    return np.tensordot(np.exp(logs - np.logaddexp.reduce(logs)), squares, 1)
