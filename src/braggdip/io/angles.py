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
from braggdip.io.names import angles_in_names
from braggdip.io.tables import Table, read_table

_IN_LOG = re.compile(
    r"(?:projection\W+(\d+)\W+|\b(first|last|start|end|stop|step|tilt|min|max)\w*\W*)?"
    r"angle\s*(?:[(\[]\w+[)\]])?\s*[:=]\s*([+-]?\d+\.?\d*(?:e[+-]?\d+)?)",
    re.IGNORECASE,
)
_UNIT = re.compile(r"(?<![a-z])(?:m?rad(?:ian)?s?|deg(?:ree)?s?)(?![a-z])|°(?![cf])", re.IGNORECASE)
_SAME_ANGLE = 0.51  # degrees, since a name may have no decimals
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
    """Rows meet exposures by name, by the angles in their names, by index, or else in order."""
    shifts, warnings, text = None, [], read_text(path)
    if logged := _logged(text):  # as IMAT writes them
        # A projection that was taken again has two lines.
        by_index = {
            int(index) if index else -n: angle for n, (index, angle) in enumerate(logged, 1)
        }
        angles = _in_degrees(np.array(list(by_index.values()), float), text, path)
        indices = np.array(list(by_index)) if all(index for index, _ in logged) else None
    else:
        table = read_table(path, _ANGLE_HEADINGS)
        if len(table.rows) == 1 and not table.names:
            table = table.transposed()
        column, name_column = table.find(*_ANGLE_HEADINGS), table.find(*_NAME_HEADINGS)
        if column is None and table.width > 1:
            raise InputError(path, "no column is named as the angle", "Head it 'angle (deg)'")
        heading = table.names[column or 0] if table.names else ""
        if conversion(heading, "angle") or (table.units and table.units[column or 0]):
            angles = table.measured(column or 0, "angle", heading)
        else:
            above = "\n".join(text.split("\n")[: table.rows[0][0] - 1])
            angles = _in_degrees(table.numbers(column or 0), above, path)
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
    if (named := angles_in_names(names)) is not None and len(named) == exposures > 1:
        by_name = _by_angle(angles[rows], named, more_to_come, path)
        rows, indices = (rows, indices) if by_name is None else (rows[by_name], None)
    rows = rows[: exposures if more_to_come else None]
    if len(rows) != exposures:
        raise InputError(
            path, f"it has {len(rows)} angles for {exposures} exposures", "Give one for each"
        )
    if indices is not None:
        rows = rows[_by_index(angles[rows], indices[rows], names, path)]
    return GivenAngles(angles[rows], None if shifts is None else shifts[rows], warnings)


def _logged(text: str) -> list[tuple[str, str]]:
    """Each projection's index, or "", and its angle. Other lines may name an angle too."""
    lines = [line for line in text.split("\n") if not line.lstrip().startswith("#")]
    found = [(n, angle) for line in lines for n, about, angle in _IN_LOG.findall(line) if not about]
    rows = sum(bool(re.match(r"\s*[+-]?\d", line)) and not _IN_LOG.search(line) for line in lines)
    return [one for one in found if one[0]] or found * (len(found) > rows)


def _in_degrees(values: Array, text: str, path: Path) -> Array:
    """By the unit that stands anywhere in the text."""
    factors = {conversion(word, "angle") for word in _UNIT.findall(text)}
    if len(factors) > 1:
        raise InputError(path, "it names several units of angle", "Head the column 'angle (deg)'")
    # A rocking curve in degrees is typed with round or even steps.
    is_even = (
        np.allclose(values, values.round(3), 0, 1e-9)
        and np.ptp(np.diff(values) if len(values) > 1 else 0) < 1e-9
    )
    is_round = is_even or np.allclose(20 * values, np.rint(20 * values))
    if not factors and not is_round and np.ptp(values) > 1 and np.abs(values).max() < 2.01 * np.pi:
        cause = "its angles have no unit, and look like radians"
        raise InputError(path, cause, "Head the column 'angle (rad)' or 'angle (deg)'")
    return values * (next(iter(factors), None) or 1)


def _by_angle(angles: Array, named: Array, more_to_come: bool, path: Path) -> Array | None:
    """Each exposure's row, by the angle in its name. None if the table's order must do."""
    if len(angles) < len(named) or (len(angles) > len(named) and not more_to_come):
        return None
    from scipy.optimize import linear_sum_assignment

    apart = angles - named[:, None]
    # Among equal angles, as at several heights, the order decides.
    order = 1e-9 * (np.arange(len(angles)) - np.arange(len(named))[:, None]) ** 2
    for misses in (apart, angles + named[:, None], (apart + 180) % 360 - 180):
        exposures, rows = linear_sum_assignment(misses**2 + order)
        if np.abs(misses[exposures, rows]).max() < _SAME_ANGLE:
            return np.asarray(rows)
    if not more_to_come and np.any(np.diff(angles) * np.diff(named) < 0):
        cause = "the exposures' names hold other angles, in another order"
        raise InputError(path, cause, "Give a table with the columns name and angle")
    return None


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
