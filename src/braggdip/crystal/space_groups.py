"""Space groups from their symbols and their operations, however those are spelled."""

import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import gemmi
import numpy as np

from braggdip._helpers.arrays import Array

_DEN = gemmi.Op.DEN
_MOST_OPERATIONS = 192 * 4  # the largest group, in a cell four times its own
_HALL_NUMBERS = range(1, 531)
_SUFFIX = re.compile(r"(?:\s*:\s*|\s+|(?<=[a-z]))(s|z|h|r|hr|rh|o1|o2)$|\s*:\s*(1|2)$")
_ORIGIN_IN_WORDS = re.compile(r"origin\D*([12])")
_ORIGINS = {"s": "1", "o1": "1", "1": "1", "z": "2", "o2": "2", "2": "2"}


@dataclass(frozen=True, eq=False)
class Setting:
    """Adding `shift` to a file's coordinates puts them on the origin of `group`."""

    group: gemmi.SpaceGroup
    shift: tuple[float, ...] = (0, 0, 0)
    # Where the tables have no such setting: the operations, which then fill a cell in P1.
    expansion: tuple[gemmi.Op, ...] = ()


def groups_named(symbol: str, cell: Sequence[float], origin: str = "") -> list[gemmi.SpaceGroup]:
    """One, or one for each origin if neither the symbol nor `origin` says which; or none."""
    exact = [group for group in gemmi.spacegroup_table() if group.xhm() == symbol]
    if exact and fits_cell(exact[0], cell):
        return exact[:1]
    text = unicodedata.normalize("NFKD", symbol).lower().replace("\N{MINUS SIGN}", "-")
    text = re.sub(r"(\d)[\u0304\u0305]|\\(?:bar|overline)\{?(\d)\}?", r"-\1\2", text)
    if in_words := _ORIGIN_IN_WORDS.search(text):
        origin, text = in_words[1], text[: in_words.start()]
    text = re.sub(r"\((\d)\)", r"\1", text)  # P2(1)/c
    text = re.sub(r"\(.*|#.*|[_{}$~'\"]", "", text).strip(" ,;")
    if suffix := _SUFFIX.search(text):
        origin, text = _ORIGINS.get(suffix[1] or suffix[2], origin), text[: suffix.start()]
    name = re.sub(r"\s", "", text)
    groups = _by_number(name) if name.isdigit() else _by_symbol().get(name, [])
    fitting = [group for group in groups if fits_cell(group, cell)] or groups[:1]
    if not fitting or fitting[0].ext not in "12":
        return fitting[:1]
    origins = [group for group in fitting if group.hm == fitting[0].hm]
    return [group for group in origins if group.ext == origin[:1]] or origins


def fits_cell(group: gemmi.SpaceGroup, cell: Sequence[float]) -> bool:
    tolerance = 1e-3 * max(cell[:3]) ** 2
    return gemmi.UnitCell(*cell).is_compatible_with_spacegroup(group, eps=tolerance)


def _by_number(number: str) -> list[gemmi.SpaceGroup]:
    return [group for group in gemmi.spacegroup_table_itb() if str(group.number) == number]


@cache
def _by_symbol() -> dict[str, list[gemmi.SpaceGroup]]:
    """By every symbol without its spaces: short, full, with an e glide, and without the bar."""
    import spglib

    groups: dict[str, list[gemmi.SpaceGroup]] = {}
    spellings = [(g, name) for g in gemmi.spacegroup_table() for name in (g.hm, g.short_name())]
    # Monoclinic symbols usually leave out their ones, and b is then the first to be tried.
    spellings += [(g, hm.replace(" 1", "")) for g, hm in spellings if 3 <= g.number <= 15]
    for number in _HALL_NUMBERS:
        if kind := spglib.get_spacegroup_type(number):
            group = gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(kind.hall_symbol))
            names = kind.international_full, kind.international_short, kind.schoenflies
            spellings += [(group, name) for name in names if group]
    spellings += [(g, name.replace("-3", "3")) for g, name in spellings if g.number >= 200]
    for group, name in spellings:
        known = groups.setdefault(re.sub(r"[\s_]", "", name).lower(), [])
        known += [group] * (group not in known)
    return groups


def closed(operations: Sequence[gemmi.Op]) -> list[gemmi.Op] | None:
    """The group that they generate, or None if that is no space group."""
    identity = gemmi.Op("x,y,z")
    found, fresh = {identity.triplet(): identity}, [identity]
    generators = list({op.wrap().triplet(): op for op in operations}.values())
    if any(abs(op.det_rot()) != _DEN**3 for op in generators):
        return None
    while fresh and len(found) <= _MOST_OPERATIONS:
        products = (one * other for one in fresh for other in generators)
        new = {name: op for op in products if (name := op.triplet()) not in found}
        if any(np.abs(op.rot).max() > 4 * _DEN for op in new.values()):
            return None
        found, fresh = found | new, list(new.values())
    return None if fresh else list(found.values())


def setting_of(operations: Sequence[gemmi.Op]) -> Setting:
    """The tabulated setting of a whole group, on whichever origin its operations lie."""
    if group := gemmi.find_spacegroup_by_ops(gemmi.GroupOps(list(operations))):
        return Setting(group)
    ours = _translations(operations)
    for group in gemmi.spacegroup_table():
        if len(group.operations()) == len(operations):
            theirs = _translations(list(group.operations()))
            if ours.keys() == theirs.keys() and len(shifts := _shifts(ours, theirs)):
                return Setting(group, tuple((shifts[0] / _DEN).tolist()))
    return Setting(gemmi.SpaceGroup("P 1"), expansion=tuple(operations))


def _translations(operations: Sequence[gemmi.Op]) -> dict[tuple[int, ...], list[list[int]]]:
    """By rotation, in units of 1/24."""
    by_rotation: dict[tuple[int, ...], list[list[int]]] = {}
    for op in operations:
        by_rotation.setdefault(tuple(itertools.chain(*op.rot)), []).append(op.tran)
    return by_rotation


def _shifts(
    ours: dict[tuple[int, ...], list[list[int]]], theirs: dict[tuple[int, ...], list[list[int]]]
) -> Array:
    """The moves of the origin [n, 3] that turn our translations into theirs."""
    shifts: Array = np.indices((_DEN,) * 3).reshape(3, -1).T
    for rotation, translations in ours.items():
        moved = shifts - shifts @ np.reshape(rotation, (3, 3)).T // _DEN
        for translation in translations:
            misses = (moved + translation)[:, None] - theirs[rotation]
            kept = (misses % _DEN == 0).all(axis=-1).any(axis=-1)
            shifts, moved = shifts[kept], moved[kept]
    return shifts
