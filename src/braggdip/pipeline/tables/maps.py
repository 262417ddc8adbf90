"""The maps of a result, from those of the stages."""

import numpy as np

from braggdip.model.dips import FWHM_PER_SIGMA
from braggdip.pipeline.outputs import MappedGrains
from braggdip.results.model import BeamMap, GrainMap, Radiographs
from braggdip.results.precision import to_bits

_TRANSMISSION_BITS, _POWER_BITS = 11, 5  # kept of each value: the rest is noise


def grain_map_of(findings: MappedGrains) -> GrainMap:
    shapes, rotations = findings.shapes, findings.rotations
    x, y, z = (
        start + shapes.voxel * np.arange(size)
        for start, size in zip(shapes.origin, shapes.labels.shape, strict=True)
    )
    fields = rotations.vectors, rotations.errors, rotations.from_mean, rotations.from_neighbours
    labels, *others = (np.ascontiguousarray(one.swapaxes(0, 2)) for one in (shapes.labels, *fields))
    return GrainMap(labels, x, y, z, *others)


def beam_map_of(findings: MappedGrains) -> BeamMap:
    grid, crystals = findings.beams.grid, findings.beams.crystals
    cells = np.array([one.cell for one in crystals], int).reshape(-1, 2)
    # A square's crystals follow one another.
    _, first, square = np.unique(cells @ [grid.shape[1], 1], return_index=True, return_inverse=True)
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
    )


def radiographs_of(findings: MappedGrains) -> Radiographs:
    reduction, whole, left = findings.reduction, findings.dip_power, findings.power_left
    through = np.where(reduction.incident_image > 0, 1 - reduction.shade(), np.nan)
    return Radiographs(
        to_bits(through, _TRANSMISSION_BITS),
        *(to_bits(power, _POWER_BITS) for power in (whole, left)),
    )
