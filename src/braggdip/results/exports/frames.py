"""What several formats share."""

from collections.abc import Sequence

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.crystal.orientation import euler_angles_of
from braggdip.results.model import GrainMap, Result
from braggdip.results.readings import turn_to_reading

# From NeXus's axes (z along the beam, y up) to those of ImageD11 and ISAW (x along the beam, z up).
TO_BEAM_X_UP_Z = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])


def required_map(result: Result) -> GrainMap:
    if not result.grain_map.grain.size:
        raise InputError(result.scan, "its result has no grain map", "Export it as .csv or .ubi")
    return result.grain_map


def voxel_euler_angles(
    result: Result, ubs: Sequence[Array], labels: Array, rotations: Array
) -> Array:
    """Bunge angles [..., 3] in degrees, for a part of the map's `grain` and `rotation`.

    Each grain is in the reading of its row in `ubs`, which may be NaN.
    """
    from scipy.spatial.transform import Rotation

    # Label −1 picks the last row.
    means, turns = np.full((len(ubs) + 1, 3), np.nan), np.full((len(ubs) + 1, 3, 3), np.nan)
    for row, (grain, ub) in enumerate(zip(result.grains, ubs, strict=True)):
        if np.isfinite(ub).all():
            means[row] = euler_angles_of(ub, grain.phase)
            turns[row] = turn_to_reading(result, row, ub)
    angles, bent = means[labels], np.nan_to_num(rotations).any(axis=-1)
    angles[bent] = np.nan
    if (bent := bent & np.isfinite(turns[:, 0, 0])[labels]).any():
        mean = Rotation.from_euler("ZXZ", means[labels[bent]], degrees=True)
        vectors = np.einsum("nij,nj->ni", turns[labels[bent]], rotations[bent])
        turned = Rotation.from_rotvec(vectors, degrees=True) * mean
        angles[bent] = turned.as_euler("ZXZ", degrees=True) % 360
    return np.asarray(angles)
