"""The maps of a result, from those of the stages."""

import numpy as np

from braggdip.model.dips import FWHM_PER_SIGMA
from braggdip.model.lattice import LARGEST_STRAIN_ERROR
from braggdip.pipeline.outputs import MappedGrains
from braggdip.results.model import BeamMap, GrainMap, Radiographs
from braggdip.results.precision import to_bits

# Kept of each value: the rest is noise.
_TRANSMISSION_BITS, _POWER_BITS, _STRAIN_BITS, _ERROR_BITS = 11, 5, 11, 5


def grain_map_of(findings: MappedGrains) -> GrainMap:
    shapes, fields = findings.shapes, findings.fields
    x, y, z = (
        start + shapes.voxel * np.arange(size)
        for start, size in zip(shapes.origin, shapes.labels.shape, strict=True)
    )
    angles = fields.rotations, fields.rotation_errors, fields.from_mean, fields.from_neighbours
    labels, rotations, rotation_errors, from_mean, from_neighbours, unclaimed = (
        np.ascontiguousarray(one.swapaxes(0, 2))
        for one in (shapes.labels, *angles, findings.unclaimed.mask)
    )
    # Without any field these are one view of a ninth of their size, which is packed once.
    strain = errors = fields.strains.swapaxes(0, 2)
    if fields.strain_spreads.any():
        errors = to_bits(fields.strain_errors.swapaxes(0, 2), _ERROR_BITS)
        strain = to_bits(strain, _STRAIN_BITS)
    return GrainMap(
        labels,
        x,
        y,
        z,
        rotations,
        rotation_errors,
        from_mean,
        from_neighbours,
        strain,
        errors,
        unclaimed,
    )


def beam_map_of(findings: MappedGrains) -> BeamMap:
    grid, crystals = findings.beams.grid, findings.beams.crystals
    cells = np.array([one.cell for one in crystals], int).reshape(-1, 2)
    # A square's crystals follow one another.
    _, first, square = np.unique(cells @ [grid.shape[1], 1], return_index=True, return_inverse=True)
    strains = np.reshape(np.array([one.strain for one in crystals]), (-1, 2, 11))
    strains = np.where(strains[:, 1:] < LARGEST_STRAIN_ERROR, strains, np.nan)
    return BeamMap(
        cell=cells,
        layer=np.arange(len(cells)) - first[square],
        position=(grid.origin + cells @ grid.steps.T) * (1 if grid.in_mm else np.nan),
        phase=np.array([findings.phases.index(one.phase) for one in crystals], int),
        beam_direction=np.reshape([one.direction for one in crystals], (-1, 3)),
        beam_direction_errors=np.degrees([one.error for one in crystals]),
        mosaic_spread=np.degrees([one.mosaic for one in crystals]) * FWHM_PER_SIGMA,
        wavelength_scale=np.array([one.scale for one in crystals]),
        wavelength_scale_errors=np.array([one.scale_error for one in crystals]),
        strain=strains[:, 0, :9].reshape(-1, 3, 3),
        strain_errors=strains[:, 1, :9].reshape(-1, 3, 3),
        strain_along_beam=strains[:, 0, 9],
        strain_along_beam_errors=strains[:, 1, 9],
        strain_across_beam=strains[:, 0, 10],
        strain_across_beam_errors=strains[:, 1, 10],
        strain_precision=strains[:, 1, :9].reshape(-1, 3, 3),
        strain_along_beam_precision=strains[:, 1, 9],
        strain_across_beam_precision=strains[:, 1, 10],
    )


def radiographs_of(findings: MappedGrains) -> Radiographs:
    reduction, whole, left = findings.reduction, findings.dip_power, findings.power_left
    through = np.where(reduction.incident_image > 0, 1 - reduction.attenuation(), np.nan)
    return Radiographs(
        to_bits(through, _TRANSMISSION_BITS),
        *(to_bits(power, _POWER_BITS) for power in (whole, left)),
    )
