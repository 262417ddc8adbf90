"""The error of the wavelength scale, which no scan can measure and all its cells share.

A wrong flight path, or a pulse whose delay grows with the wavelength, looks like a dilation.
"""

import math
from dataclasses import replace

import numpy as np

from braggdip.crystal.stiffness import stress_per_strain
from braggdip.model.lattice import MAX_STRAIN
from braggdip.results.model import ReportedGrain, Result
from braggdip.results.strain import deviator, von_mises_error
from braggdip.schemas import Settings

_UNCALIBRATED = MAX_STRAIN / 3  # so that any scale at which grains are found lies within 3σ
_CALIBRATED = 3e-4  # where the calibration does not state its own error


def scale_error_of(settings: Settings, calibration_holds: bool) -> float:
    if settings.calibrated and not calibration_holds:
        return _UNCALIBRATED
    usual = _CALIBRATED if settings.calibrated else _UNCALIBRATED
    return usual if settings.scale_error is None else settings.scale_error


def with_scale_error(result: Result, error: float) -> Result:
    """Widen the errors of a result that lack that one, and keep them as its precisions."""
    lattices, beams = result.lattices, result.beam_map
    lengths_errors = np.hypot(lattices.cell_lengths_errors, error * lattices.cell_lengths)
    return replace(
        result,
        grains=tuple(_widened(grain, error) for grain in result.grains),
        lattices=replace(lattices, cell_lengths_errors=lengths_errors),
        beam_map=replace(
            beams,
            strain_errors=np.hypot(beams.strain_errors, error * np.eye(3)),
            strain_along_beam_errors=np.hypot(beams.strain_along_beam_errors, error),
            strain_across_beam_errors=np.hypot(beams.strain_across_beam_errors, error),
            strain_precision=beams.strain_errors,
            strain_along_beam_precision=beams.strain_along_beam_errors,
            strain_across_beam_precision=beams.strain_across_beam_errors,
        ),
        quality=replace(result.quality, scale_error=error),
    )


def _widened(grain: ReportedGrain, error: float) -> ReportedGrain:
    dilation = error * np.eye(3)
    stress = stress_per_strain(grain.stiffness, grain.orientation) @ dilation.ravel()
    stress = stress.reshape(3, 3)
    # Only in a cubic crystal does a dilation give nothing but a pressure.
    feigned = deviator(stress)
    return replace(
        grain,
        cell_lengths_errors=np.hypot(grain.cell_lengths_errors, error * grain.cell_lengths),
        strain_errors=np.hypot(grain.strain_errors, dilation),
        hydrostatic_strain_errors=float(np.hypot(grain.hydrostatic_strain_errors, error)),
        hydrostatic_strain_precision=grain.hydrostatic_strain_errors,
        stress_errors=np.hypot(grain.stress_errors, stress),
        stress_precision=grain.stress_errors,
        deviatoric_stress_errors=np.hypot(grain.deviatoric_stress_errors, feigned),
        von_mises_stress_errors=math.hypot(grain.von_mises_stress_errors, von_mises_error(feigned)),
    )
