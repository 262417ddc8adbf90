"""Single-crystal stiffnesses, and the stress that they give for a strain.

A stiffness is Voigt's matrix [6, 6] in GPa, in the crystal frame: x along a, and z along c*.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.crystal.catalogue import BUILT_IN
from braggdip.crystal.phase import Phase
from braggdip.crystal.symmetry import symmetry_of
from braggdip.schemas.settings import EVERY_PHASE

_HANDBOOK = "CRC Handbook of Chemistry and Physics, Elastic Constants of Single Crystals"
_OTHER_SOURCES = {
    # The Handbook cites these two, but has 122.1 for copper's c12 and 160.8 for tungsten's c44.
    "Cu": "Epstein and Carlson (1965)",
    "W": "Lowrie and Gonas (1967)",
    "Fe-gamma": "Ledbetter, Physica Status Solidi (a) 85 (1984) 89, for a stainless steel",
    "corundum": "Wachtman et al., with the sign of c14 by Gladden et al. (2004)",
}
_ORDER = {
    3: "c11 c12 c44", 5: "c11 c12 c13 c33 c44", 6: "c11 c12 c13 c33 c44 c66",
    7: "c11 c12 c13 c33 c44 c66 c14",
}  # fmt: skip
# At room temperature, in that order.
_CONSTANTS = {
    "Ag": (124.0, 93.7, 46.1), "Al": (106.8, 60.4, 28.3), "Au": (192.4, 163.0, 42.0),
    "Cr": (339.8, 58.6, 99.0), "Cu": (168.3, 121.2, 75.7), "Fe-alpha": (226.0, 140.0, 116.0),
    "Fe-gamma": (204.6, 137.7, 126.2), "Ge": (128.4, 48.2, 66.7), "Mo": (463.7, 157.8, 109.2),
    "NaCl": (49.5, 12.9, 12.9), "Nb": (246.5, 134.5, 28.7), "Ni": (248.1, 154.9, 124.2),
    "Pb": (49.7, 42.3, 15.0), "pyrite": (381.8, 31.0, 109.4), "Si": (165.8, 63.9, 79.6),
    "W": (522.4, 204.4, 160.6),
    "Be": (292.3, 26.7, 14.0, 336.4, 162.5), "Mg": (59.5, 26.1, 21.8, 61.6, 16.4),
    "Ti-alpha": (162.4, 92.0, 69.0, 180.7, 46.7), "Zn": (163.7, 36.4, 53.0, 63.5, 38.8),
    "Zr-alpha": (143.4, 72.8, 65.3, 164.8, 32.0),
    "Sn-beta": (75.3, 61.6, 44.0, 95.5, 21.9, 23.4),
    "corundum": (496.8, 163.6, 110.9, 498.1, 147.4, 166.6, 23.5),
    # Tables have c14 < 0, for axes that are turned by 180° about c from those of our atoms.
    "quartz": (86.7, 7.0, 11.9, 105.8, 58.2, 39.8, 18.0),
}  # fmt: skip
_SAME_CELL = 0.02  # as far as heat or a little solute changes it
_ROUNDING = 0.01  # of the largest constant, within which given ones agree with the symmetry
_ANY_CRYSTAL_GPA = 3, 1500  # from below potassium's c11 to above diamond's
_FAR_OFF = 5  # times a built-in phase's constants: more than heat gives, and less than another unit
_VOIGT = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])
_ROWS, _COLUMNS = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]
_MPA_PER_GPA = 1e3


class Stiffness(NamedTuple):
    matrix: Array
    source: str


UNKNOWN_STIFFNESS = Stiffness(np.full((6, 6), np.nan), "")


def stiffness_of(phase: Phase, given: Mapping[str, Mapping[str, float]]) -> Stiffness:
    """By the settings, or else that of the built-in phase with its elements and its cell."""
    by_name = {name.lower(): constants for name, constants in given.items()}
    known = _built_in(phase)
    if (own := by_name.get(phase.name.lower(), by_name.get(EVERY_PHASE))) is None:
        return known
    matrix, usual = _completed(own, phase), known.matrix.max()
    least, most = (usual / _FAR_OFF, usual * _FAR_OFF) if known.source else _ANY_CRYSTAL_GPA
    if not least < matrix.max() < most:
        cause = f"its largest constant, {matrix.max():g}, is not from {least:.0f} to {most:.0f} GPa"
        raise InputError(f"stiffness of {phase.name}", cause, "Give the constants in GPa")
    return Stiffness(matrix, "the settings")


def _built_in(phase: Phase) -> Stiffness:
    for name, other in BUILT_IN.items():
        constants = dict(zip(_ORDER[len(values := _CONSTANTS[name])].split(), values, strict=True))
        # The sign of c14 goes with the setting of the axes, which another file may not share.
        if other == phase or ("c14" not in constants and _are_alike(phase, other)):
            source = f"{name}: {_OTHER_SOURCES.get(name, _HANDBOOK)}"
            return Stiffness(_completed(constants, other), source)
    return UNKNOWN_STIFFNESS


def stress_per_strain(stiffness: Array, orientation: Array) -> Array:
    """[9, 9] in MPa, between flattened tensors in the sample frame."""
    return _MPA_PER_GPA * _turned(stiffness, orientation).reshape(9, 9)


def _are_alike(one: Phase, other: Phase) -> bool:
    same_cell = np.allclose(one.cell, other.cell, _SAME_CELL)
    return same_cell and one.contents.keys() == other.contents.keys()


def _turned(matrix: Array, rotation: Array) -> Array:
    """The tensor [3, 3, 3, 3] of a stiffness, after a rotation."""
    both = np.kron(rotation, rotation)
    return (both @ matrix[np.ix_(_VOIGT.ravel(), _VOIGT.ravel())] @ both.T).reshape(3, 3, 3, 3)


def _completed(constants: Mapping[str, float], phase: Phase) -> Array:
    """The stiffness that has the phase's symmetry and those constants."""
    rows, columns = np.triu_indices(6)
    names = [f"c{row + 1}{column + 1}" for row, column in zip(rows, columns, strict=True)]
    units = np.eye(6)[rows, :, None] * np.eye(6)[columns, None]
    units, rotations = np.maximum(units, units.mT), symmetry_of(phase).rotations
    means = np.array([np.mean([_turned(one, turn) for turn in rotations], axis=0) for one in units])
    _, sizes, axes = np.linalg.svd(
        means[:, _ROWS, _COLUMNS][..., _ROWS, _COLUMNS][:, rows, columns]
    )
    allowed = axes[sizes > _ROUNDING].T  # [constant, independent one]

    stated, values = [names.index(name) for name in constants], np.array([*constants.values()])
    source, missing = f"stiffness of {phase.name}", list[int]()
    for n in range(len(names)):
        known = allowed[stated + missing]
        rank = np.linalg.matrix_rank(known, _ROUNDING) if len(known) else 0
        missing += [n] * bool(np.linalg.matrix_rank(np.r_[known, allowed[[n]]], _ROUNDING) > rank)
    if missing:
        lacking = ", ".join(names[n] for n in missing)
        raise InputError(source, "its symmetry needs more constants", f"Give {lacking} too, in GPa")
    every = allowed @ np.linalg.lstsq(allowed[stated], values)[0]
    if np.abs(every[stated] - values).max() > _ROUNDING * np.abs(values).max():
        cure = "Give only the independent ones, with x along a and z along c*"
        raise InputError(source, "the constants lack the phase's symmetry", cure)
    matrix = np.tensordot(every, units, 1).round(9) + 0.0
    if not np.linalg.eigvalsh(matrix)[0] > 0:
        raise InputError(source, "no stable crystal has these constants", "Check them")
    return matrix
