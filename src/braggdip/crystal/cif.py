"""A phase from a CIF: which block, which symmetry, and whether its atoms bear that out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import gemmi
import numpy as np

from braggdip._helpers.errors import InputError
from braggdip.crystal import space_groups
from braggdip.crystal.cif_atoms import POSITION_TAGS, read_atoms
from braggdip.crystal.cif_syntax import DataBlock, read_blocks
from braggdip.crystal.elements import parse_formula
from braggdip.crystal.phase import CELL_TAGS, Phase, Site, check_cell, checked_phase
from braggdip.crystal.space_groups import Setting

_OPERATION_TAGS = "space_group_symop_operation_xyz", "symmetry_equiv_pos_as_xyz"
_HALL_TAGS = "space_group_name_hall", "symmetry_space_group_name_hall"
_SYMBOL_TAGS = (
    "space_group_name_h-m_alt", "symmetry_space_group_name_h-m", "space_group_name_h-m_full",
    "space_group_name_h-m_ref", "space_group_name_h-m", "symmetry_space_group_name_h-m_alt",
    "space_group_it_number", "symmetry_int_tables_number", "space_group_name_schoenflies",
)  # fmt: skip
_SHORTEST_BOND, _MOST_COMPARED = 0.6, 500  # Å, and sites
_SAME_AMOUNT = 0.06  # formulas are rounded, and so are occupancies


def parse_cif(text: str, path: Path) -> Phase:
    blocks = [block for block in read_blocks(text, path) if block.text("cell_length_a")]
    if not blocks:
        raise InputError(path, "not a valid CIF, or one without a unit cell", "Export it again")
    # A powder pattern's block may repeat the cell, and a paper's the whole structure.
    blocks = [block for block in blocks if block.rows(*POSITION_TAGS)] or blocks
    first, *others = (_phase_of(block) for block in blocks)
    if any(replace(other, name=first.name) != first for other in others):
        cause = f"{len(blocks)} data blocks have a unit cell"
        raise InputError(path, cause, "Give a CIF with one structure")
    return first


def _phase_of(block: DataBlock) -> Phase:
    # The CIF dictionary takes an angle that is left out as 90°.
    cell = [
        block.number(f"cell_{tag}") or (90 if tag.startswith("angle") else math.nan)
        for tag in CELL_TAGS
    ]
    check_cell(cell, block.path)
    atoms, formula = read_atoms(block, cell), block.text("chemical_formula_sum")
    sites, stated = [site for site, _ in atoms], [multiplicity for _, multiplicity in atoms]
    # Databases name their blocks "global", or by a number.
    name = formula.replace(" ", "") or block.name or Path(block.path).stem
    settings = _settings(block, cell)
    settings = [one for one in settings if space_groups.fits_cell(one.group, cell)] or settings
    listed = [_placed(name, cell, one, sites, block.path) for one in settings]
    options = [phase.without_repeats() for phase in listed]
    doubts = [
        (_unlike_multiplicities(whole, stated), _unlike_formula(phase, block), _overlapping(phase))
        for whole, phase in zip(listed, options, strict=True)
    ]
    counts = [sum(map(bool, pair)) for pair in doubts]
    best, *tied = (n for n, count in enumerate(counts) if count == min(counts))
    phase = options[best]
    origins = (n for n in tied if settings[n].group.hm == settings[best].group.hm)
    for other in (options[n] for n in origins):
        if not phase.scatters_like(other):
            raise InputError(
                block.path,
                f"{settings[best].group.hm} has two origins, and the file does not say which: "
                f"the cell holds {phase.formula} on the first and {other.formula} on the second",
                "Add :1 or :2 to the space group's symbol",
            )
    return replace(phase, doubts=tuple(f"{block.path}: {one}." for one in doubts[best] if one))


def _settings(block: DataBlock, cell: Sequence[float]) -> list[Setting]:
    """Those that the file may mean, the likeliest first."""
    origin = block.text("space_group_it_coordinate_system_code")
    named = (space_groups.groups_named(block.text(tag), cell, origin) for tag in _SYMBOL_TAGS)
    by_name = [Setting(group) for group in next(filter(None, named), [])]
    listed, by_hall = _listed_operations(block), _hall_operations(block)
    by_name = [space_groups.setting_of(by_hall)] if by_hall else by_name
    if not listed:
        if not by_name:
            symbol = block.text(*_SYMBOL_TAGS)
            cause = f"'{symbol}' is no known space group" if symbol else "no known space group"
            raise InputError(block.path, cause, "Add or correct _space_group_name_H-M_alt")
        return by_name
    own, triplets = space_groups.setting_of(listed), {op.triplet() for op in listed}
    # Some programs list only the identity, or leave out the centring.
    fuller = [
        one
        for one in by_name
        if triplets < {op.triplet() for op in one.group.operations()}
        and len(listed) in (1, len(one.group.operations().sym_ops))
    ]
    if own.expansion and not block.rows(*POSITION_TAGS):
        cause = "its operations are in a setting that the tables lack, and it has no atoms"
        raise InputError(block.path, cause, "Add the atoms, or use a standard setting")
    return [*fuller, own]


def _listed_operations(block: DataBlock) -> list[gemmi.Op]:
    texts = [
        row[tag] for row in block.rows(*_OPERATION_TAGS) for tag in _OPERATION_TAGS if tag in row
    ]
    if any(text.count(",") != 2 for text in texts):  # with spaces, but without quotes
        texts = "".join(f"{text}{'' if text.endswith(',') else ';'}" for text in texts).split(";")
    try:
        operations = space_groups.closed([gemmi.Op(text.lower()) for text in texts if text])
    except (RuntimeError, ValueError, TypeError):
        operations = None
    if operations is None:
        cause = "its symmetry operations make no space group"
        raise InputError(block.path, cause, "Correct them, or leave only the group's symbol")
    return operations if texts else []


def _hall_operations(block: DataBlock) -> list[gemmi.Op]:
    try:
        symbol = block.text(*_HALL_TAGS).replace("_", " ")
        return space_groups.closed(list(gemmi.symops_from_hall(symbol))) or [] if symbol else []
    except (RuntimeError, ValueError, TypeError, IndexError):
        return []


def _placed(
    name: str, cell: Sequence[float], setting: Setting, sites: Sequence[Site], path: Path
) -> Phase:
    if setting.expansion:
        sites = [
            site.at(op.apply_to_xyz(list(site.position)))
            for site in sites
            for op in setting.expansion
        ]
        filled = checked_phase(name, cell, setting.group, tuple(sites), path)
        return filled.without_repeats(always=True)
    moved = (site.at(np.add(site.position, setting.shift).tolist()) for site in sites)
    return checked_phase(name, cell, setting.group, tuple(moved), path).snapped()


def _unlike_multiplicities(phase: Phase, stated: Sequence[float]) -> str:
    if len(stated) != len(phase.sites):  # they were expanded into P1
        return ""
    for site, count in zip(phase.sites, stated, strict=True):
        found = phase.multiplicity(site) if count > 0 else 0
        # SHELX wrote the order of the site's symmetry under the same tag.
        if found and count not in (found, len(phase.operations()) / found):
            return f"{phase.space_group} repeats its {site.element} {found} times, not {count:g}"
    return ""


def _overlapping(phase: Phase) -> str:
    """Sites that are over half occupied cannot stand in for one another."""
    full = [site for site in phase.sites if site.occupancy > 0.5][:_MOST_COMPARED]
    places = np.concatenate([np.zeros((0, 3)), *map(phase.orbit, full)])
    for site in full:
        if (phase.distances(site, places) < _SHORTEST_BOND).sum() > 1:
            return f"in {phase.space_group} its {site.element} overlaps another atom"
    return ""


def _unlike_formula(phase: Phase, block: DataBlock) -> str:
    formula, units = block.text("chemical_formula_sum"), block.number("cell_formula_units_z")
    stated, held = parse_formula(formula), phase.contents
    if not stated or not held:
        return ""
    # Hydrogen is often not located.
    names = [name for name in {*stated, *held} if name not in ("H", "D")] or list(stated)
    wanted, found = (
        np.array([counts.get(name, 0) for name in names], float) for counts in (stated, held)
    )
    # pymatgen gives the formula of the whole cell, with the Z of the reduced one.
    factors = (units, 1) if units and 0 < units < 1e6 else (found.sum() / (wanted.sum() + 1e-9),)
    if any(np.abs(found - n * wanted).max() <= _SAME_AMOUNT * n * wanted.max() for n in factors):
        return ""
    times = f" × {units:g}" if units else ""
    return f"its atoms make {phase.formula} in the cell, which is not its formula {formula}{times}"
