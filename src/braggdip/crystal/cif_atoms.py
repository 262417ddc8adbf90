"""The atoms that a CIF lists."""

import itertools
import re
from collections.abc import Mapping, Sequence

import gemmi
import numpy as np

from braggdip._helpers.arrays import Array
from braggdip._helpers.errors import InputError
from braggdip.crystal import elements
from braggdip.crystal.cif_syntax import DataBlock, Row, as_number
from braggdip.crystal.phase import OWN_TYPE, TYPICAL_DISPLACEMENT, Site

POSITION_TAGS = "atom_site_fract_x", "atom_site_cartn_x"
_MULTIPLICITY_TAGS = "symmetry_multiplicity", "site_symmetry_multiplicity"
_LENGTH = "atom_type_scat_length_neutron"
_SAME_LENGTH = 0.06  # relative, as tables of different years differ
_U_PER_B = 1 / (8 * np.pi**2)
_MOST_ATOMS = 20_000  # no phase with Bragg dips has so many


def read_atoms(block: DataBlock, cell: Sequence[float]) -> list[tuple[Site, float]]:
    """Each with its stated multiplicity, or NaN."""
    rows = block.rows(*POSITION_TAGS, "atom_site_label", "atom_site_type_symbol")
    if len(rows) > _MOST_ATOMS:
        raise InputError(block.path, f"it lists {len(rows):,} atoms", "Give the crystal's own cell")
    types = {row.get("atom_type_symbol", ""): row for row in block.rows("atom_type_symbol")}
    formula = elements.parse_formula(block.text("chemical_formula_sum")) or ()
    expected = {*formula, *(found[0] for found in map(elements.nucleus_of_type, types) if found)}
    ellipsoids = {
        row.get("atom_site_aniso_label"): row for row in block.rows("atom_site_aniso_label")
    }
    atoms, unit = [], _length_unit(types)
    for whole in rows:
        named = whole | ellipsoids.get(whole.get("atom_site_label", ""), {})
        row = {tag[10:]: value for tag, value in named.items() if tag.startswith("atom_site_")}
        occupancy = as_number(row.get("occupancy", "1"))
        if not row or occupancy == 0 or row.get("calc_flag", "").lower() == "dum":
            continue
        name, position = row.get("label", row.get("type_symbol", "?")), _position(row, block, cell)
        nucleus = (
            elements.nucleus_of_type(row["type_symbol"])
            if "type_symbol" in row
            else elements.nucleus_of_label(name, expected)
        )
        if nucleus is None or not np.abs([*position, occupancy]).max() < 1e3:
            cause = f"atom '{name}' has no known element or position"
            raise InputError(block.path, cause, "Correct or remove it")
        kind = types.get(row.get("type_symbol", nucleus[0])) or types.get(nucleus[0], {})
        element, length = _scatterer(*nucleus, unit * as_number(kind.get(_LENGTH, "")), block)
        x, y, z = position.tolist()
        atoms.append((Site(element, x, y, z, occupancy, _displacement(row), length), _stated(row)))
    return atoms


def _position(row: Row, block: DataBlock, cell: Sequence[float]) -> Array:
    fractional, cartesian = (
        np.array([as_number(row.get(f"{kind}_{axis}", "")) for axis in "xyz"])
        for kind in ("fract", "cartn")
    )
    if "fract_x" in row:
        return fractional
    for kind, spelling in itertools.product(("fract", "cartn"), ("tran", "transf")):
        tag = f"atom_sites_{kind}_{spelling}"
        matrix = [[block.number(f"{tag}_matrix_{i}{j}") or 0 for j in "123"] for i in "123"]
        vector = np.array([block.number(f"{tag}_vector_{i}") or 0 for i in "123"])
        if np.isfinite(matrix).all() and np.linalg.det(matrix):
            if kind == "fract":
                return np.asarray(matrix @ cartesian + vector)
            return np.linalg.solve(matrix, cartesian - vector)
    return np.asarray(gemmi.UnitCell(*cell).frac.mat.tolist() @ cartesian)


def _length_unit(types: Mapping[str, Row]) -> float:
    """In fm. GSAS and others write all of a file's lengths in units of 10 fm."""
    votes = 0
    for symbol, row in types.items():
        stated, nucleus = as_number(row.get(_LENGTH, "")), elements.nucleus_of_type(symbol)
        if nucleus and abs(stated) > 0 and OWN_TYPE not in symbol:
            natural, *isotopes = elements.known_lengths(nucleus[0])
            for known, weight in (([natural], 2), (isotopes, 1)):
                in_fm, in_tens = (
                    np.isclose(n * stated, known, _SAME_LENGTH).any() for n in (1, 10)
                )
                votes += weight * (int(in_tens) - int(in_fm))
    return 10 if votes > 0 else 1


def _scatterer(
    element: str, mass: int, stated: float, block: DataBlock
) -> tuple[str, float | None]:
    """The element as `Site` names it, and its length where that is not the natural one."""
    if (element, mass) == ("H", 2):
        element, mass = "D", 0
    natural = gemmi.Element(element).neutron92.get_coefs()[0]
    if 0 < abs(stated) < 1e3 and abs(stated - natural) >= 0.02 * abs(natural):
        return element, stated
    length = elements.isotope_length(element, mass) if mass else None
    if mass and length is None:
        cause = f"no scattering length is known for the isotope {mass}{element}"
        raise InputError(block.path, cause, "State it in fm as _atom_type_scat_length_neutron")
    return element, length


def _displacement(row: Row) -> float:
    def mean_of(*tags: str) -> float:
        return sum(as_number(row.get(tag, "")) for tag in tags) / len(tags)

    options = (
        mean_of("u_iso_or_equiv"),
        mean_of("b_iso_or_equiv") * _U_PER_B,
        mean_of("aniso_u_11", "aniso_u_22", "aniso_u_33"),
        mean_of("aniso_b_11", "aniso_b_22", "aniso_b_33") * _U_PER_B,
    )
    return next((one for one in options if 0 < one < 10), TYPICAL_DISPLACEMENT)


def _stated(row: Row) -> float:
    given = next(filter(None, map(row.get, _MULTIPLICITY_TAGS)), "")
    wyckoff = re.match(r"\d*", row.get("wyckoff_symbol", row.get("wyckoff_label", "")))
    return as_number(given or (wyckoff[0] if wyckoff else ""))
