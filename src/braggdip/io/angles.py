"""Rotation angles from outside the scan's own files: a table, or a text log."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip._helpers.text import listed, read_text
from braggdip._helpers.units import conversion
from braggdip.io.tables import Table, read_table

_IN_LOG = re.compile(
    r"(?:projection\W+(\d+)\W+)?angle\s*[:=]\s*([+-]?\d+\.?\d*(?:e[+-]?\d+)?)", re.IGNORECASE
)
_ANGLE_HEADINGS = "angle", "angles", "rotation_angle", "rotation", "omega", "phi"
_NAME_HEADINGS = "name", "folder", "file", "run"
_SHIFT_HEADINGS = ("shift_x",), ("shift_y", "lift")
_INDEX_HEADINGS = "index", "projection"


class GivenAngles(NamedTuple):
    degrees: Array  # [exposure]
    shifts_mm: Array | None  # [exposure, 3]
    warnings: list[str]


def read_angles(
    path: Path, exposures: int, names: Sequence[str], more_to_come: bool = False
) -> GivenAngles:
    """Rows meet exposures by name or by index if the table has those, and else in order."""
    shifts, warnings = None, []
    if logged := _IN_LOG.findall(read_text(path)):  # as IMAT writes them
        # A projection that was taken again has two lines.
        by_index = {
            int(index) if index else -n: angle for n, (index, angle) in enumerate(logged, 1)
        }
        angles = np.array(list(by_index.values()), float)
        indices = np.array(list(by_index)) if all(index for index, _ in logged) else None
    else:
        table = read_table(path, _ANGLE_HEADINGS)
        if len(table.rows) == 1 and not table.names:
            table = table.transposed()
        column, name_column = table.find(*_ANGLE_HEADINGS), table.find(*_NAME_HEADINGS)
        if column is None and table.width > 1:
            raise InputError(path, "no column is named as the angle", "Head it 'angle (deg)'")
        heading = table.names[column or 0] if table.names else ""
        angles = table.measured(
            column or 0, "angle", heading if conversion(heading, "angle") else "deg"
        )
        shifts, index_column = _shifts_in(table), table.find(*_INDEX_HEADINGS)
        used = (
            column or 0,
            name_column,
            index_column,
            *(table.find(*one) for one in _SHIFT_HEADINGS),
        )
        warnings = table.warnings_of_unused(used)
        if name_column is not None and names and any(table.texts(name_column)):
            poses = np.c_[angles, angles if shifts is None else shifts].tolist()
            distinct = {
                (name, *pose): (name, row)
                for row, (name, pose) in enumerate(
                    zip(table.texts(name_column), poses, strict=True)
                )
                if name
            }
            rows = np.array([_look_up(name, distinct.values(), path) for name in names])
            if not more_to_come and (
                spare := [n for n, row in distinct.values() if row not in rows]
            ):
                warnings.append(f"{path.name} lists {listed(spare)}, which the scan lacks.")
            return GivenAngles(angles[rows], None if shifts is None else shifts[rows], warnings)
        indices = None if index_column is None else table.numbers(index_column)
    rows = np.arange(len(angles)) if indices is None else np.argsort(indices, kind="stable")
    rows = rows[: exposures if more_to_come else None]
    if len(rows) != exposures:
        raise InputError(
            path, f"it has {len(rows)} angles for {exposures} exposures", "Give one for each"
        )
    if indices is not None:
        rows = rows[_by_index(angles[rows], indices[rows], names, path)]
    return GivenAngles(angles[rows], None if shifts is None else shifts[rows], warnings)


def _shifts_in(table: Table) -> Array | None:
    columns = [table.find(*headings) for headings in _SHIFT_HEADINGS]
    if all(column is None for column in columns):
        return None
    none = np.zeros(len(table.rows))
    x, y = (none if n is None else table.measured(n, "length", "mm") for n in columns)
    return np.stack([x, y, none], axis=1)


def _by_index(angles: Array, indices: Array, names: Sequence[str], path: Path) -> Array:
    """Each exposure's row, of rows by rising index. Names need not sort as they were taken."""
    numbers = [re.findall(r"\d+(?:\.\d+)?", name)[::-1] for name in names]
    columns = np.array(list(zip(*numbers, strict=False)), float)
    for column in columns if len(set(names)) > 1 else ():
        # The names may count from another start, as run numbers do.
        if np.array_equal(np.diff(np.sort(column)), np.diff(indices)):
            return np.argsort(np.argsort(column))
    for column in columns:
        if np.allclose(np.sort(column), np.sort(np.abs(angles)), atol=0.51):
            by_size = np.argsort(np.abs(angles), kind="stable")
            return by_size[np.argsort(np.argsort(column, kind="stable"))]
    if len(set(names)) > 1 and not any((np.diff(column) > 0).all() for column in columns):
        cause = "the names of the exposures do not show the order in which they were taken"
        raise InputError(path, cause, "Give a table with the columns name and angle")
    return np.arange(len(angles))


def _look_up(name: str, rows: Collection[tuple[str, int]], path: Path) -> int:
    """A row may give the whole name, or a part of it such as the run number."""
    fitting = [row for key, row in rows if key == name] or [
        row for key, row in rows if re.search(rf"(?<!\d){re.escape(key)}(?!\d)", name, re.I)
    ]
    if len(fitting) != 1:
        raise InputError(path, f"{len(fitting)} rows fit '{name}'", "Give each exposure one row")
    return fitting[0]
