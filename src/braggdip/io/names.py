"""Rotation angles in the names of files and folders."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from braggdip._helpers.arrays import Array

_AFTER_WORD = re.compile(r"(?:^|[_ -])ang(?:le)?_?(-?\d+)(?:([_.p])(\d+))?(?!\d)", re.IGNORECASE)
# Not a temperature, such as 600degC or 600deg_K.
_BEFORE_UNIT = re.compile(
    r"(?:^|[_ ])(-?\d+)(?:[.p](\d+))?_?deg(?:rees?|s)?(?![a-z]|[_ ]?(?:[cfk]|celsius)(?![a-z\d]))",
    re.IGNORECASE,
)
_NUMBER_BEFORE = re.compile(r"([a-z]*)(\d*)(?:^|[_ ])(-?\d+)$", re.IGNORECASE)
_COUNTING_WORDS = "run", "scan", "no", "nr", "id", "proj", "projection", "step"
_ROOM_TEMPERATURE = 15  # below which no heating series starts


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


def angles_in_names(names: Sequence[str]) -> Array | None:
    """Of a scan's exposures. What one name leaves open, all of them together may settle."""
    alone = [angle_in_name(name) for name in names]
    if names and None not in alone:
        return np.array(alone)
    if marked := _the_one_that_changes([_AFTER_WORD.findall(name) for name in names]):
        steps = np.diff(np.sort([float(whole) for whole, _, _ in marked]))
        angles = np.array([float(f"{whole}.{decimals or 0}") for whole, _, decimals in marked])
        # What follows the whole degrees is decimals if it evens out their steps.
        evens_out = np.ptp(np.diff(np.sort(angles))) < 1e-6 < np.ptp(steps)
        return angles if evens_out or not (angles % 1).any() else None
    if not (found := _the_one_that_changes([_BEFORE_UNIT.findall(name) for name in names])):
        return None
    wholes = [whole for whole, decimals in found if not decimals and whole[0] != "-"]
    # Decimals are all of one length, or else do not end in 0.
    are_whole = len(set(map(len, wholes))) > 1 and any(re.search(r"\d0$", one) for one in wholes)
    may_be_decimals = any(re.search(r"(?<![a-z\d.])\d{1,3}_\d+_?deg", name, re.I) for name in names)
    angles = np.array([float(f"{whole}.{decimals or 0}") for whole, decimals in found])
    may_be_heat = np.abs(angles).max() > 360 and np.abs(angles).min() > _ROOM_TEMPERATURE
    return None if may_be_heat or (may_be_decimals and not are_whole) else angles


def _the_one_that_changes(matches: list[list[tuple[str, ...]]]) -> tuple[tuple[str, ...], ...]:
    """Of the numbers that every name has. Empty unless there is just one."""
    if len(set(map(len, matches))) != 1:
        return ()
    changing = [column for column in zip(*matches, strict=True) if len(set(column)) > 1]
    return changing[0] if len(changing) == 1 else ()


def natural_order(path: Path) -> list[tuple[str, int]]:
    """A sort key under which run_9 comes before run_10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", path.name)]
