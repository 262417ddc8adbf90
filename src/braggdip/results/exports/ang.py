"""EDAX TSL's text map, for MTEX and orix: Bunge angles in radians, positions in µm.

orix can write this too, but takes seconds to import, rounds cells to 0.001 Å, and names a phase's
symmetry by its point group alone, which is wrong for a setting whose axes are not TSL's.
"""

import re

import numpy as np

from braggdip._helpers.errors import InputError
from braggdip.crystal.phase import Phase
from braggdip.crystal.symmetry import symmetry_of
from braggdip.instrument.goniometer import X, Y, Z, rotation_about
from braggdip.results.exports.frames import required_map, voxel_euler_angles
from braggdip.results.model import Result
from braggdip.results.numbering import numbers_of
from braggdip.results.readings import chosen_readings, is_mirror_open

# TSL's symmetry codes, the highest first, with the axes and orders that generate each. The
# monoclinic ones are left out: MTEX reads them in another crystal frame than orix does.
_GENERATORS = {
    "43": [(Z, 4), (X + Y + Z, 3)], "23": [(Z, 2), (X + Y + Z, 3)], "62": [(Z, 6), (X, 2)],
    "42": [(Z, 4), (X, 2)], "6": [(Z, 6)], "32": [(Z, 3), (X, 2)], "4": [(Z, 4)],
    "22": [(Z, 2), (X, 2)], "3": [(Z, 3)], "1": [],
}  # fmt: skip
# TSL marks such a point with angles of 4π and a confidence of −1.
_NOT_INDEXED = "12.56637 " * 3 + "{} 0 -1 0 0 180"


def slice_ang(result: Result, index: int | None, reading: int | None) -> str:
    """A slice across z, so that the map's x and y are the x and y of the Euler angles."""
    grid = required_map(result)
    index = len(grid.z) // 2 if index is None else index
    if not 0 <= index < len(grid.z):
        raise InputError(
            result.scan, f"its map has no slice {index}", f"Give 0 to {len(grid.z) - 1}"
        )
    ubs = chosen_readings(result, list(result.grains), reading)
    if reading and is_mirror_open(result):
        cure = "Process the scan again with reverse_rotation, or with the tilt's sign changed"
        raise InputError(result.scan, "in that reading its map is mirrored too", cure)
    step = round(1e3 * float(grid.x[1] - grid.x[0]), 3)
    header = [line for n, phase in enumerate(result.phases, 1) for line in _phase_header(n, phase)]
    header += [
        "GRID: SqrGrid", f"XSTEP: {step:.3f}", f"YSTEP: {step:.3f}", f"NCOLS_ODD: {len(grid.x)}",
        f"NCOLS_EVEN: {len(grid.x)}", f"NROWS: {len(grid.y)}", "",
        f"First point in the sample, mm: {grid.x[0]:.4f} {grid.y[0]:.4f} {grid.z[index]:.4f}",
        "The image quality column holds the grain number plus one.",
    ]  # fmt: skip
    labels, numbers, points = grid.grain[index], numbers_of(result), []
    angles = np.radians(voxel_euler_angles(result, ubs, labels, grid.rotation[index]))
    for at, label in np.ndenumerate(labels):
        place = f"{at[1] * step:.3f} {at[0] * step:.3f}"
        if np.isnan(angles[at]).any():
            points.append(_NOT_INDEXED.format(place))
            continue
        grain = result.grains[label]
        error = np.hypot(grain.orientation_errors, np.nan_to_num(grid.rotation_errors[index][at]))
        points.append(
            f"{' '.join(f'{angle:.7f}' for angle in angles[at])} {place}"
            f" {numbers[label] + 1} {grain.completeness:.3f}"
            f" {result.phases.index(grain.phase) + 1} 0 {error:.5f}"
        )
    return "\n".join([*(f"# {line}".rstrip() for line in header), *points, ""])


def _phase_header(number: int, phase: Phase) -> list[str]:
    name = re.sub(r"[^A-Za-z0-9]+", "_", phase.name)
    cell = " ".join(f"{value:.5f}" for value in phase.cell)
    return [
        f"Phase {number}", f"MaterialName  {name}", f"Formula  {name}", "Info",
        f"Symmetry  {_symmetry_code(phase)}", f"LatticeConstants  {cell}", "NumberFamilies  0", "",
    ]  # fmt: skip


def _symmetry_code(phase: Phase) -> str:
    """The highest that holds in our crystal frame: an unusual setting gets a subgroup."""
    rotations = symmetry_of(phase).rotations

    def holds(axis: np.ndarray, order: int) -> bool:
        return np.abs(rotations - rotation_about(axis, 360 / order)).max(axis=(1, 2)).min() < 1e-2

    return next(code for code, axes in _GENERATORS.items() if all(holds(*axis) for axis in axes))
