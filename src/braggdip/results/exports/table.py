"""The grains of a result, as CSV for spreadsheets."""

from collections.abc import Iterable

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.text import csv_text
from braggdip.crystal.orientation import euler_angles_of
from braggdip.results.model import Result
from braggdip.results.numbering import numbers_of
from braggdip.results.readings import reading_prefixes
from braggdip.results.strain import STRAIN_COMPONENTS

_EULER_ANGLES = "phi1_deg", "Phi_deg", "phi2_deg"
_UB = [f"ub_{i}{j}" for i in "123" for j in "123"]


def _tensor(pattern: str) -> list[str]:
    return [pattern.format(name) for name in STRAIN_COMPONENTS]


# By a grain's attribute, the headings of its values. New ones go last, so that none moves.
_HEADINGS = {
    "euler_angles": _EULER_ANGLES,
    "orientation_errors": ["orientation_error_deg"],
    "ambiguous": ["ambiguous"],
    "position": ["x_mm", "y_mm", "z_mm"],
    "volume": ["volume_mm3"],
    "cell_lengths": ["a_angstrom", "b_angstrom", "c_angstrom"],
    "cell_angles": ["alpha_deg", "beta_deg", "gamma_deg"],
    "mosaic_spread": ["mosaic_deg"],
    "completeness": ["completeness"],
    "residual": ["residual_angstrom"],
    "significance": ["significance"],
    "strain": _tensor("strain_{}"),
    "strain_errors": _tensor("strain_error_{}"),
    "ub_matrix": _UB,
    "deviatoric_strain": _tensor("deviatoric_{}"),
    "deviatoric_strain_errors": _tensor("deviatoric_error_{}"),
    "hydrostatic_strain": ["hydrostatic"],
    "hydrostatic_strain_errors": ["hydrostatic_error"],
    "hydrostatic_calibrated": ["hydrostatic_calibrated"],
    "leaves_view": ["leaves_view"],
    "orientation_spread": ["orientation_spread_deg"],
    "rotation_incomplete": ["rotation_incomplete"],
    "ub_matrices": ["orientations"],
    "position_errors": ["x_error_mm", "y_error_mm", "z_error_mm"],
    "volume_errors": ["volume_error_mm3"],
    "strain_spread": ["strain_spread"],
    "stress": _tensor("stress_{}_mpa"),
    "stress_errors": _tensor("stress_error_{}_mpa"),
    "von_mises_stress": ["von_mises_mpa"],
    "von_mises_stress_errors": ["von_mises_error_mpa"],
    "deviatoric_stress": _tensor("deviatoric_stress_{}_mpa"),
    "deviatoric_stress_errors": _tensor("deviatoric_stress_error_{}_mpa"),
    "hydrostatic_strain_precision": ["hydrostatic_precision"],
    "stress_precision": _tensor("stress_precision_{}_mpa"),
    "cell_lengths_errors": [f"{edge}_error_angstrom" for edge in "abc"],
    "cell_angles_errors": [f"{angle}_error_deg" for angle in ("alpha", "beta", "gamma")],
}


def grains_csv(result: Result) -> str:
    """One row for each grain, which ends with its other orientations."""
    others = [
        prefix + name for prefix in reading_prefixes(result)[1:] for name in (*_EULER_ANGLES, *_UB)
    ]
    headings = ["grain", "sample", "phase", *(n for names in _HEADINGS.values() for n in names)]
    rows = []
    for number, grain in zip(numbers_of(result).tolist(), result.grains, strict=True):
        row = [number, result.sample, grain.phase.name]
        for attribute, names in _HEADINGS.items():
            row += _cells(getattr(grain, attribute), len(names))
        for ub in grain.ub_matrices[1:]:
            row += [*euler_angles_of(ub, grain.phase), *ub.ravel()]
        rows.append(row + [None] * (len(headings) + len(others) - len(row)))
    return csv_text(headings + others, rows)


def _cells(value: Array, count: int) -> Iterable[object]:
    """A symmetric tensor has six, and a list of matrices one for its length."""
    if count == len(STRAIN_COMPONENTS):
        return [value[at] for at in STRAIN_COMPONENTS.values()]
    return [len(value)] if np.ndim(value) == 3 else np.ravel(value).tolist()
