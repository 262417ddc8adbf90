"""VTK image data for ParaView: one cell for each voxel of the grain map, in mm."""

import base64
import math
import zlib

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.results.exports.frames import required_map, voxel_euler_angles
from braggdip.results.model import MAP_FIELDS, Result
from braggdip.results.numbering import in_numbers
from braggdip.results.readings import reading_prefixes
from braggdip.results.strain import (
    component_of,
    deviator,
    of_voxels,
    stress_about_mean,
    von_mises_stress,
)

_TENSOR_ORDER = "xx", "yy", "zz", "xy", "yz", "xz"  # VTK's own


def map_vti(result: Result) -> str:
    grid = required_map(result)
    step = grid.x[1] - grid.x[0]
    extent = " ".join(f"0 {len(axis)}" for axis in (grid.x, grid.y, grid.z))
    origin = " ".join(f"{axis[0] - step / 2:.9g}" for axis in (grid.x, grid.y, grid.z))
    spacing = " ".join([f"{step:.9g}"] * 3)
    # Label −1 picks the last row.
    phase = np.array([*(result.phases.index(grain.phase) for grain in result.grains), -1], "<i4")
    own_stress = stress_about_mean(result)
    deviatoric_stress = of_voxels(result, "deviatoric_stress") + deviator(own_stress)
    fields = {name: getattr(grid, name) for name in MAP_FIELDS} | {
        "strain": of_voxels(result, "strain") + grid.strain,
        "strain_errors": np.hypot(
            of_voxels(result, "strain_errors"), np.nan_to_num(grid.strain_errors)
        ),
        "strain_about_mean": grid.strain,
        "strain_about_mean_errors": grid.strain_errors,
        "deviatoric_strain": of_voxels(result, "deviatoric_strain") + deviator(grid.strain),
        "stress": of_voxels(result, "stress") + own_stress,
        "grain_stress_errors": of_voxels(result, "stress_errors"),
        "deviatoric_stress": deviatoric_stress,
        "von_mises_stress": von_mises_stress(deviatoric_stress),
    }
    unknown = np.full((3, 3), np.nan)
    for n, prefix in enumerate(reading_prefixes(result)):
        ubs = [next(iter(grain.ub_matrices[n:]), unknown) for grain in result.grains]
        fields[f"{prefix}euler_angles"] = voxel_euler_angles(result, ubs, grid.grain, grid.rotation)
    arrays = [
        _array("grain", "Int32", 1, in_numbers(result, grid.grain).astype("<i4")),
        _array("phase", "Int32", 1, phase[grid.grain]),
        *(_field(name, values) for name, values in fields.items()),
    ]
    return "\n".join([
        '<?xml version="1.0"?>',
        '<VTKFile type="ImageData" version="1.0" byte_order="LittleEndian" header_type="UInt64"'
        ' compressor="vtkZLibDataCompressor">',
        f'<ImageData WholeExtent="{extent}" Origin="{origin}" Spacing="{spacing}">',
        f'<Piece Extent="{extent}"><CellData Scalars="grain">',
        *arrays,
        "</CellData></Piece></ImageData></VTKFile>\n",
    ])  # fmt: skip


def _field(name: str, values: Array) -> str:
    """Of values [z, y, x], or vectors or symmetric tensors at those."""
    if values.dtype == bool:
        return _array(name, "UInt8", 1, values.astype("u1"))
    if values.ndim == 5:
        values = np.stack([component_of(values, one) for one in _TENSOR_ORDER], axis=-1)
    return _array(name, "Float32", math.prod(values.shape[3:]), values.astype("<f4"))


def _array(name: str, kind: str, components: int, values: Array) -> str:
    packed = zlib.compress(values.tobytes(), 1)
    # Blocks, their size, the size of the last, and each one's packed size.
    header = np.array([1, values.nbytes, values.nbytes, len(packed)], "<u8").tobytes()
    text = (base64.b64encode(header) + base64.b64encode(packed)).decode()
    attributes = f'type="{kind}" Name="{name}" NumberOfComponents="{components}" format="binary"'
    if components == len(_TENSOR_ORDER):
        attributes += "".join(f' ComponentName{n}="{one}"' for n, one in enumerate(_TENSOR_ORDER))
    return f"<DataArray {attributes}>{text}</DataArray>"
