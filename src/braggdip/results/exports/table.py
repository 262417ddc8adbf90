"""The grains of a result, as CSV for spreadsheets."""

from braggdip._helpers.text import csv_text
from braggdip.results.model import Result
from braggdip.results.numbering import numbers_of
from braggdip.results.strain import STRAIN_COMPONENTS

_GRAIN_HEADINGS = [
    "grain", "sample", "phase", "phi1_deg", "Phi_deg", "phi2_deg", "orientation_error_deg",
    "ambiguous", "x_mm", "y_mm", "z_mm", "volume_mm3", "a_angstrom", "b_angstrom", "c_angstrom",
    "alpha_deg", "beta_deg", "gamma_deg", "mosaic_deg", "completeness", "residual_angstrom",
    "significance", *(f"strain_{name}" for name in STRAIN_COMPONENTS),
    *(f"strain_error_{name}" for name in STRAIN_COMPONENTS),
    *(f"ub_{i}{j}" for i in "123" for j in "123"),
    *(f"deviatoric_{name}" for name in STRAIN_COMPONENTS),
    *(f"deviatoric_error_{name}" for name in STRAIN_COMPONENTS),
    "hydrostatic", "hydrostatic_error", "hydrostatic_calibrated", "leaves_view",
    "orientation_spread_deg", "rotation_incomplete", "orientations", "x_error_mm", "y_error_mm",
    "z_error_mm", "volume_error_mm3", "strain_spread",
    *(f"stress_{kind}{name}_mpa" for kind in ("", "error_") for name in STRAIN_COMPONENTS),
    "von_mises_mpa",
]  # fmt: skip


def grains_csv(result: Result) -> str:
    rows = [
        [
            n, result.sample, grain.phase.name, *grain.euler_angles, grain.orientation_errors,
            grain.ambiguous, *grain.position, grain.volume, *grain.cell_lengths, *grain.cell_angles,
            grain.mosaic_spread, grain.completeness, grain.residual, grain.significance,
            *(grain.strain[at] for at in STRAIN_COMPONENTS.values()),
            *(grain.strain_errors[at] for at in STRAIN_COMPONENTS.values()),
            *grain.ub_matrix.ravel(),
            *(grain.deviatoric_strain[at] for at in STRAIN_COMPONENTS.values()),
            *(grain.deviatoric_strain_errors[at] for at in STRAIN_COMPONENTS.values()),
            grain.hydrostatic_strain, grain.hydrostatic_strain_errors,
            grain.hydrostatic_calibrated, grain.leaves_view, grain.orientation_spread,
            grain.rotation_incomplete, len(grain.ub_matrices), *grain.position_errors,
            grain.volume_errors, grain.strain_spread,
            *(grain.stress[at] for at in STRAIN_COMPONENTS.values()),
            *(grain.stress_errors[at] for at in STRAIN_COMPONENTS.values()),
            grain.von_mises_stress,
        ]
        for n, grain in zip(numbers_of(result).tolist(), result.grains, strict=True)
    ]  # fmt: skip
    return csv_text(_GRAIN_HEADINGS, rows)
