"""Rotation angles from outside the scan's own files: from names, a table, or a text log."""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip._helpers.text import read_text
from braggdip.io.tables import Table, read_table

_AFTER_WORD = re.compile(r"(?:^|[_ -])ang(?:le)?_?(-?\d+)(?:([_.p])(\d+))?(?!\d)", re.IGNORECASE)
# Not a temperature, such as 600degC or 600deg_K.
_BEFORE_UNIT = re.compile(
    r"(?:^|[_ ])(-?\d+)(?:[.p](\d+))?_?deg(?:rees?|s)?(?![a-z]|[_ ]?(?:[cfk]|celsius)(?![a-z\d]))",
    re.IGNORECASE,
)
_NUMBER_BEFORE = re.compile(r"([a-z]*)(\d*)(?:^|[_ ])(-?\d+)$", re.IGNORECASE)
_COUNTING_WORDS = "run", "scan", "no", "nr", "id", "proj", "projection", "step"
_IN_LOG = re.compile(
    r"(?:projection\W+(\d+)\W+)?angle\s*[:=]\s*([+-]?\d+\.?\d*(?:e[+-]?\d+)?)", re.IGNORECASE
)
_ANGLE_HEADINGS = "angle", "angles", "rotation_angle", "rotation", "omega", "phi"
_NAME_HEADINGS = "name", "folder", "file", "run"
_SHIFT_HEADINGS = ("shift_x",), ("shift_y", "lift")
_INDEX_HEADINGS = "index", "projection"


def angle_in_name(name: str) -> float | None:
    """Degrees from a name such as `Run_7_Ang_132_052` or `scan_12.5deg`, if it has one reading."""
    if marked := list(_AFTER_WORD.finditer(name)):
        whole, mark, decimals = marked[0].groups()
        # Ang_30_1 may be 30.1°, or the first exposure at 30°.
        is_clear = len(marked) == 1 and (mark != "_" or len(decimals) == 3)
        return float(f"{whole}.{decimals or 0}") if is_clear else None
    matches = list(_BEFORE_UNIT.finditer(name))
    if len(matches) != 1:
        return None
    (whole, decimals), head = matches[0].groups(), name[: matches[0].start()]
    before = None if decimals or whole[0] == "-" else _NUMBER_BEFORE.search(head)
    if before and before[1].lower() + before[2] not in _COUNTING_WORDS and len(before[3]) <= 3:
        # 012_500deg is 12.5°, but 3_45deg may as well be the third exposure, at 45°.
        is_decimal = len(whole) == 3 and (bool(before[2]) or int(whole) > 360)
        return float(f"{before[3]}.{whole}") if is_decimal else None
    angle = float(f"{whole}.{decimals or 0}")
    return angle if abs(angle) <= 360 else None


def natural_order(path: Path) -> list[tuple[str, int]]:
    """A sort key under which run_9 comes before run_10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", path.name)]


def read_angles(
    path: Path, exposures: int, names: Sequence[str], more_to_come: bool = False
) -> tuple[Array, Array | None]:
    """Degrees for each exposure, and its shift [exposure, 3] in mm if the table has any.

    Rows meet exposures by name or by index if the table has those, and else in order.
    """
    shifts = None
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
        angles, shifts = table.measured(column or 0, "angle", "deg"), _shifts_in(table)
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
            return angles[rows], None if shifts is None else shifts[rows]
        index_column = table.find(*_INDEX_HEADINGS)
        indices = None if index_column is None else table.numbers(index_column)
    rows = np.arange(len(angles)) if indices is None else np.argsort(indices, kind="stable")
    rows = rows[: exposures if more_to_come else None]
    if len(rows) != exposures:
        raise InputError(
            path, f"it has {len(rows)} angles for {exposures} exposures", "Give one for each"
        )
    if indices is not None:
        rows = rows[_by_index(angles[rows], indices[rows], names, path)]
    return angles[rows], None if shifts is None else shifts[rows]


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
