"""ISAW's matrix file, as Mantid's LoadIsawUB reads it: UB transposed, without 2π."""

import numpy as np

from braggdip.results.exports.frames import TO_BEAM_X_UP_Z
from braggdip.results.model import Result
from braggdip.results.numbering import row_of


def grain_mat(result: Result, number: int) -> str:
    grain = result.grains[row_of(result, number)]
    volume = 1 / np.linalg.det(grain.ub_matrix)
    volume_error = volume * np.linalg.norm(grain.cell_lengths_errors / grain.cell_lengths)
    cell = [*grain.cell_lengths, *grain.cell_angles, volume]
    errors = [*grain.cell_lengths_errors, *grain.cell_angles_errors, volume_error]
    lines = [[f"{value:12.8f}" for value in line] for line in (TO_BEAM_X_UP_Z @ grain.ub_matrix).T]
    lines += [[f"{value:12.5f}" for value in line] for line in (cell, errors)]
    note = "Rows a*, b*, c* in 1/Angstrom without 2 pi; x is along the beam and z is up."
    # Mantid loses a line whose last number touches its end.
    return "".join(" ".join(line) + " \n" for line in lines) + f"\n\n{note}\n"
