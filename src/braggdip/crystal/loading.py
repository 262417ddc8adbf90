"""Turn what a user calls a phase into a `Phase`: a CIF file, a name, or a cell."""

import re
from collections.abc import Sequence
from pathlib import Path

from braggdip._helpers.errors import InputError
from braggdip._helpers.text import closest, read_text
from braggdip.crystal.catalogue import BUILT_IN
from braggdip.crystal.cif import parse_cif
from braggdip.crystal.conventional import in_conventional_cell
from braggdip.crystal.phase import Phase, check_cell, checked_phase
from braggdip.crystal.space_groups import groups_named

_CELL_AND_GROUP = re.compile(r"\s*((?:[\d.]+[\s,;]+){6})(\S.*)")
_CELL_EXAMPLE = "'3.615 3.615 3.615 90 90 90 Fm-3m'"


def load_phase(given: str | Path) -> Phase:
    """Read a phase.

    Args:
        given: A CIF file, a built-in name, or `a b c α β γ space-group` in Å and degrees.

    Example:
        >>> braggdip.load_phase("Cu").formula
        'Cu4'
        >>> braggdip.load_phase("3.2 3.2 5.2 90 90 120 P63/mmc").space_group
        'P 63/m m c'
    """
    text = str(given)
    for name, phase in BUILT_IN.items():
        if name.lower() == text.strip().lower():
            return phase
    if match := _CELL_AND_GROUP.fullmatch(text):
        try:
            cell = [float(number) for number in re.findall(r"[\d.]+", match[1])]
        except ValueError as error:
            raise InputError(text, "not a cell", f"Write it like {_CELL_EXAMPLE}") from error
        return phase_from_cell(cell, match[2], source=text)
    if text.lower().endswith(".cif") or Path(text).is_file():
        return _from_file(Path(text))
    guess = closest(text, BUILT_IN)
    raise InputError(
        text,
        "no such CIF file or built-in phase",
        (f"Did you mean {guess}? " if guess else "")
        + f"Give a CIF file, a cell such as {_CELL_EXAMPLE}, or one of {', '.join(BUILT_IN)}",
    )


def phase_from_cell(cell: Sequence[float], space_group: str, source: Path | str) -> Phase:
    check_cell(cell, source)
    if not (groups := groups_named(space_group, cell)):
        raise InputError(
            source, f"unknown space group '{space_group}'", "Give its symbol or its number"
        )
    return checked_phase(groups[0].xhm(), cell, groups[0], (), source)


def _from_file(path: Path) -> Phase:
    phase = parse_cif(read_text(path), path)
    if silent := [site.element for site in phase.sites if not site.scattering_length]:
        raise InputError(
            path,
            f"no scattering length is known for natural {silent[0]}",
            "Name the isotope, as in 242Pu, or state it in fm as _atom_type_scat_length_neutron",
        )
    return in_conventional_cell(phase)
