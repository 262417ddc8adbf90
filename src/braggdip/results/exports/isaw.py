"""ISAW's matrix file, as Mantid's LoadIsawUB reads it: UB transposed, without 2π."""

import numpy as np

from braggdip.crystal.orientation import cell_of
from braggdip.results.exports.frames import TO_BEAM_X_UP_Z
from braggdip.results.model import Result
from braggdip.results.numbering import row_of
from braggdip.results.readings import chosen_readings


def grain_mat(result: Result, number: int, reading: int | None) -> str:
    grain = result.grains[row_of(result, number)]
    (ub,) = chosen_readings(result, [grain], reading)
    volume = 1 / np.linalg.det(ub)
    # The edges share the error of the wavelength scale, so theirs add up.
    volume_error = volume * np.sum(grain.cell_lengths_errors / grain.cell_lengths)
    cell = [*cell_of(ub), volume]
    errors = [*grain.cell_lengths_errors, *grain.cell_angles_errors, volume_error]
    lines = [[f"{value:12.8f}" for value in line] for line in (TO_BEAM_X_UP_Z @ ub).T]
    lines += [[f"{value:12.5f}" for value in line] for line in (cell, errors)]
    note = "Rows a*, b*, c* in 1/Angstrom without 2 pi; x is along the beam and z is up."
    # Mantid loses a line whose last number touches its end.
    return "".join(" ".join(line) + " \n" for line in lines) + f"\n\n{note}\n"
