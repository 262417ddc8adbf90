"""The conventional cell of a structure that a CIF gives in a primitive or a multiple one.

Databases list such cells in P1. Their axes are not those that elastic constants refer to, and a
multiple cell has settings that no dip tells apart.
"""

from collections import defaultdict
from dataclasses import replace

import gemmi
import numpy as np

from braggdip.crystal.orientation import cell_of
from braggdip.crystal.phase import Phase, Site

_SAME_PLACE = 1e-3  # Å: any more would round a real distortion away
_MOST_ATOMS = 2000  # beyond it the search for symmetry takes seconds
_LAST_MONOCLINIC = 15  # space group. Up to it, the choice of axes is a matter of taste


def in_conventional_cell(phase: Phase) -> Phase:
    """The phase itself, unless its atoms have a symmetry that its cell hides."""
    import spglib

    sharing: dict[tuple[float, ...], list[Site]] = defaultdict(list)
    for site in phase.sites:
        for place in phase.orbit(site).round(6) % 1:
            sharing[tuple(place.tolist())].append(site.at((0, 0, 0)))
    if not 0 < len(sharing) <= _MOST_ATOMS:
        return phase
    kinds = list(dict.fromkeys(map(tuple, sharing.values())))
    cell = phase.basis.T.tolist(), list(sharing), [kinds.index(tuple(s)) for s in sharing.values()]
    found = spglib.get_symmetry_dataset(cell, _SAME_PLACE)
    if found is None or len(found.rotations) <= len(phase.operations()):
        return phase
    own = tuple(cell_of(np.linalg.inv(found.std_lattice)).round(6).tolist())
    is_alike = found.number <= _LAST_MONOCLINIC or np.allclose(
        sorted(own), sorted(phase.cell), 1e-3
    )
    if is_alike and len(found.std_types) == len(sharing):
        return phase
    sites = [
        site.at(place)
        for place, kind in zip(found.std_positions.round(9).tolist(), found.std_types, strict=True)
        for site in kinds[kind]
    ]
    group = gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(found.hall)).xhm()
    whole = replace(phase, cell=own, space_group=group, sites=tuple(sites))
    edges = " ".join(f"{value:.5g}" for value in own)
    doubt = (
        f"{phase.name} was put in its conventional cell, {edges} in {group}, which all results use."
    )
    return replace(whole.without_repeats(always=True), doubts=(*phase.doubts, doubt))
