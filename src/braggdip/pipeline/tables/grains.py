"""The rows of the grains: orientation, cell, strain and stress, with their errors."""

import math
from dataclasses import replace

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.alignment.mounting import mirror_planes
from braggdip.crystal.orientation import (
    cell_of,
    euler_angles_of,
    orientation_of,
    standard_setting,
    strain_of,
)
from braggdip.crystal.stiffness import Stiffness, stiffness_of, stress_per_strain
from braggdip.instrument.sampling import NEARLY_FLAT
from braggdip.model.dips import FWHM_PER_SIGMA
from braggdip.model.grain import Grain
from braggdip.model.lattice import DEVIATORIC_PART, LARGEST_STRAIN_ERROR, tensors_of
from braggdip.pipeline.outputs import MappedGrains
from braggdip.results import model
from braggdip.results.strain import deviator, von_mises_error, von_mises_stress
from braggdip.schemas import Settings
from braggdip.select.ambiguity import rivals_of


def grains_of(findings: MappedGrains, settings: Settings) -> tuple[model.ReportedGrain, ...]:
    """Their errors still lack that of the wavelength scale."""
    stiffnesses = {phase: stiffness_of(phase, settings.stiffness) for phase in findings.phases}
    survey, mirrors = findings.survey, np.zeros((0, 3, 3))
    if survey.is_mirror_open(findings.instrument):
        normals = mirror_planes(survey.recorded.mounting, findings.instrument)
        mirrors = np.eye(3) - 2 * normals[:, :, None] * normals[:, None]
    return tuple(
        _with_stress(_grain(findings, n, one, mirrors), one, stiffnesses[one.phase])
        for n, one in enumerate(findings.grains)
    )


def _grain(findings: MappedGrains, row: int, indexed: Grain, mirrors: Array) -> model.ReportedGrain:
    phase, fit, inside = indexed.phase, indexed.fit, indexed.field and indexed.field.strain
    spread, shapes = float(findings.fields.rotation_spreads[row]), findings.shapes
    others, places = indexed.alternatives, [shapes.positions[row]]
    if len(mirrors):
        # A lattice has a centre of symmetry, so to it a mirror is a half turn.
        turned = [-mirror @ ub for mirror in mirrors for ub in (indexed.ub, *others)]
        others = rivals_of(indexed, [*others, *turned], findings.instrument.sampling)
        others, places = others or (turned[0],), [places[0], *(mirrors @ places[0])]
    volume, position_errors = float(shapes.volumes[row]), shapes.position_errors[row]
    if shapes.leaves_view[row]:  # then only a part of it was seen
        volume, position_errors = np.nan, np.full(3, np.cbrt(volume))
    if (origin_errors := findings.instrument.origin_errors) is not None:
        position_errors = np.hypot(position_errors, origin_errors)
    alternatives = np.reshape([standard_setting(other, phase) for other in others], (-1, 3, 3))
    ub = standard_setting(indexed.ub, phase)
    cell = cell_of(ub)
    deviations = np.linalg.cholesky(fit.covariance).T.reshape(9, 3, 3)
    cell_errors = np.linalg.norm(cell_of(ub + deviations @ ub) - cell, axis=0)
    # A lattice that was found from these very grains is no reference for their strain.
    has_reference, whole = bool(findings.scan.phases), strain_of(ub, phase)
    strain, strain_errors = _if_fixed(whole, fit.strain_errors, has_reference)
    mean = np.trace(whole) / 3
    deviatoric = _if_fixed(deviator(whole), fit.deviatoric_errors, has_reference)
    hydrostatic = _if_fixed(mean, np.array(fit.hydrostatic_error), has_reference)
    doubt = _doubt(np.array([strain_of(one, phase) for one in (ub, *alternatives)]))
    return model.ReportedGrain(
        phase=phase,
        number=row,
        ub_matrix=ub,
        euler_angles=euler_angles_of(ub, phase),
        orientation_errors=fit.orientation_error,
        cell_lengths=cell[:3],
        cell_lengths_errors=cell_errors[:3],
        cell_angles=cell[3:],
        cell_angles_errors=cell_errors[3:],
        strain=strain,
        strain_errors=np.hypot(strain_errors, doubt),
        position=places[0],
        volume=volume,
        mosaic_spread=float(np.degrees(indexed.shape.mosaic) * FWHM_PER_SIGMA),
        completeness=indexed.verdict.completeness,
        residual=fit.residual,
        significance=indexed.verdict.significance,
        dip_count=fit.dip_count,
        ambiguous=bool(others),
        alternative_ub_matrix=alternatives[0] if others else ub * np.nan,
        region=int(findings.region_of_grain[row]),
        deviatoric_strain=deviatoric[0],
        deviatoric_strain_errors=np.hypot(deviatoric[1], doubt),
        deviatoric_strain_precision=deviatoric[1],
        hydrostatic_strain=float(hydrostatic[0]),
        hydrostatic_strain_errors=float(hydrostatic[1]),
        hydrostatic_calibrated=findings.is_calibrated,
        leaves_view=bool(shapes.leaves_view[row]),
        orientation_spread=spread,
        rotation_incomplete=bool(spread and findings.instrument.sampling.flatness < NEARLY_FLAT),
        position_errors=np.hypot(position_errors, _doubt(np.array(places))),
        volume_errors=float(shapes.volume_errors[row]),
        further_ub_matrices=alternatives[1:],
        orientation_covariance=fit.orientation_covariance,
        strain_spread=float(findings.fields.strain_spreads[row]),
        strain_field_open=tensors_of(inside.is_open if inside else np.zeros(6)) > 0,
    )


def _with_stress(
    grain: model.ReportedGrain, indexed: Grain, stiffness: Stiffness
) -> model.ReportedGrain:
    rotations = [orientation_of(ub, grain.phase) for ub in grain.ub_matrices]
    matrices = np.array([stress_per_strain(stiffness.matrix, one) for one in rotations])
    strains = np.array([strain_of(ub, grain.phase) for ub in grain.ub_matrices])

    def stresses_by(matrices: Array, stated: Array) -> tuple[Array, Array]:
        """Those of all readings, and the errors of the first if it is the true one."""
        stresses = (matrices @ strains.reshape(-1, 9, 1)).reshape(-1, 3, 3)
        stresses += 0 * stated.sum()  # each component of a stress rests on all of the strain's
        variances = np.diag(matrices[0] @ indexed.fit.covariance @ matrices[0].T).reshape(3, 3)
        return stresses, np.sqrt(variances.clip(0))

    wholes, errors = stresses_by(matrices, grain.strain)
    deviators, deviator_errors = stresses_by(DEVIATORIC_PART @ matrices, grain.deviatoric_strain)
    equivalents = von_mises_stress(deviators)
    return replace(
        grain,
        stress=wholes[0],
        stress_errors=np.hypot(errors, _doubt(wholes)),
        deviatoric_stress=deviators[0],
        deviatoric_stress_errors=np.hypot(deviator_errors, _doubt(deviators)),
        von_mises_stress=float(equivalents[0]),
        von_mises_stress_errors=math.hypot(von_mises_error(deviator_errors), _doubt(equivalents)),
        stiffness=stiffness.matrix,
        stiffness_source=stiffness.source,
    )


def _if_fixed(strain: Array, errors: Array, has_reference: bool) -> Array:
    """The strain and its errors, or NaN."""
    return np.where((errors < LARGEST_STRAIN_ERROR) & has_reference, [strain, errors], np.nan)


def _doubt(readings: Array) -> Array:
    """How far the first of some [reading, ...] is off, if each is as likely to be true."""
    return np.sqrt(((readings - readings[0]) ** 2).mean(axis=0))
