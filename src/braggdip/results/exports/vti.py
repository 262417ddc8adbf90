"""VTK image data for ParaView: one cell for each voxel of the grain map, in mm."""

import base64
import math
import zlib

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip.results.exports.frames import required_map, voxel_euler_angles
from braggdip.results.model import MAP_FIELDS, Result
from braggdip.results.numbering import in_numbers
from braggdip.results.strain import component_of, von_mises_stress, voxel_stress

_TENSOR_ORDER = "xx", "yy", "zz", "xy", "yz", "xz"  # VTK's own


def map_vti(result: Result) -> str:
    grid = required_map(result)
    step = grid.x[1] - grid.x[0]
    extent = " ".join(f"0 {len(axis)}" for axis in (grid.x, grid.y, grid.z))
    origin = " ".join(f"{axis[0] - step / 2:.9g}" for axis in (grid.x, grid.y, grid.z))
    spacing = " ".join([f"{step:.9g}"] * 3)
    # Label −1 picks the last row.
    phase = np.array([*(result.phases.index(grain.phase) for grain in result.grains), -1], "<i4")
    stress = voxel_stress(result)
    is_whole = all(grain.hydrostatic_calibrated for grain in result.grains)
    arrays = [
        _array("grain", "Int32", 1, in_numbers(result, grid.grain).astype("<i4")),
        _array("phase", "Int32", 1, phase[grid.grain]),
        _array(
            "euler_angles",
            "Float32",
            3,
            voxel_euler_angles(result, grid.grain, grid.rotation).astype("<f4"),
        ),
        *(_field(name, getattr(grid, name)) for name in MAP_FIELDS),
        _field("stress" if is_whole else "deviatoric_stress", stress),
        _field("von_mises_stress", von_mises_stress(stress)),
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
