"""How the grains of a result differ from those of an earlier one."""

from pathlib import Path

import numpy as np

from braggdip._helpers.errors import InputError
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.results.load import read_result
from braggdip.results.model import Result

_SAME_GRAIN_DEG = 2.0  # far more than a drift, and seldom met by chance


def describe_movement(earlier_file: Path, result: Result) -> str:
    try:
        earlier = read_result(earlier_file, with_patterns=False).grains
    except InputError:
        return ""
    if not earlier and not result.grains:
        return ""
    angles = np.full((len(result.grains), len(earlier)), np.inf)
    before = np.reshape([grain.orientation for grain in earlier], (-1, 3, 3))
    for row, grain in zip(angles, result.grains, strict=True):
        for ub in grain.ub_matrices:
            turned = misorientation(orientation_of(ub, grain.phase), before, grain.phase)
            np.minimum(row, turned, out=row)
    moves = angles.min(axis=1, initial=np.inf)
    moves = moves[moves < _SAME_GRAIN_DEG]
    lost = int((angles.min(axis=0, initial=np.inf) >= _SAME_GRAIN_DEG).sum())
    parts = [f"{len(result.grains) - len(moves)} new", f"{lost} lost"]
    if len(moves):
        moved = f"{len(moves)} moved by {np.median(moves):.4f}° (at most {moves.max():.4f}°)"
        pairs = zip(result.grains, angles, strict=True)
        cells = [
            np.abs(np.sort(grain.cell_lengths) / np.sort(earlier[row.argmin()].cell_lengths) - 1)
            for grain, row in pairs
            if row.min() < _SAME_GRAIN_DEG
        ]
        parts[:0] = moved, f"their cells changed by at most {np.max(cells):.1e}"
    return f"Against {earlier_file.name}: {', '.join(parts)}."
