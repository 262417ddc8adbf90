"""ImageD11's list of inverse UB matrices, whose rows are a, b and c in Å."""

import numpy as np

from braggdip.results.exports.frames import TO_BEAM_X_UP_Z
from braggdip.results.model import Result
from braggdip.results.readings import chosen_readings


def grains_ubi(result: Result, reading: int | None) -> str:
    ubs = chosen_readings(result, list(result.grains), reading)
    matrices = (np.linalg.inv(TO_BEAM_X_UP_Z @ ub) for ub in ubs)
    return "".join(
        "".join(f"{x:.9f} {y:.9f} {z:.9f}\n" for x, y, z in ubi) + "\n" for ubi in matrices
    )
