"""Cells as databases list them: primitive, multiple, or with rounded positions."""

from itertools import product

import numpy as np
import pytest

from braggdip import load_phase
from braggdip.crystal.catalogue import BUILT_IN
from braggdip.crystal.phase import CELL_TAGS
from braggdip.crystal.stiffness import stiffness_of
from braggdip.crystal.symmetry import symmetry_of

FACES = [(0, 0, 0), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)]
COPPER, IRON = BUILT_IN["Cu"].cell[0], BUILT_IN["Fe-alpha"].cell[0]


def loaded(tmp_path, element, cell, places, group="P 1"):
    lines = [
        "data_sample",
        *(f"_cell_{tag} {value:.5f}" for tag, value in zip(CELL_TAGS, cell, strict=True)),
        f"_space_group_name_H-M_alt '{group}'",
        "loop_",
        *(f"_atom_site_{tag}" for tag in ("label", "fract_x", "fract_y", "fract_z")),
        *(f"{element}{n} {x} {y} {z}" for n, (x, y, z) in enumerate(places, 1)),
    ]
    (tmp_path / "phase.cif").write_text("\n".join(lines))
    return load_phase(tmp_path / "phase.cif")


@pytest.mark.parametrize(
    ("name", "cell", "places"),
    [
        ("Cu", [COPPER / 2**0.5] * 3 + [60] * 3, [(0, 0, 0)]),
        ("Fe-alpha", [IRON * 3**0.5 / 2] * 3 + [109.47122] * 3, [(0, 0, 0)]),
        (
            "Cu",
            [2 * COPPER, COPPER, COPPER, 90, 90, 90],
            [((x + n) / 2, y, z) for (x, y, z), n in product(FACES, (0, 1))],
        ),
    ],
    ids=["primitive fcc", "primitive bcc", "doubled"],
)
def test_any_cell_of_a_metal_becomes_the_one_that_its_constants_refer_to(
    tmp_path, name, cell, places
):
    phase = loaded(tmp_path, name[:2], cell, places)
    assert phase.cell == pytest.approx(BUILT_IN[name].cell, abs=1e-3)
    assert len(symmetry_of(phase).laue) == 24
    assert np.array_equal(stiffness_of(phase, {}).matrix, stiffness_of(BUILT_IN[name], {}).matrix)


@pytest.mark.parametrize(
    "place", [(0.33, 0.67, 0.25), (0.333, 0.666, 0.25), (0.3333, 0.6667, 0.25)]
)
@pytest.mark.parametrize("edge", [3.2, 9.4, 25])
def test_a_rounded_special_position_is_one_atom_and_not_several(tmp_path, place, edge):
    phase = loaded(tmp_path, "Mg", [edge, edge, 6.9, 90, 90, 120], [place], "P 63/m m c")
    (site,) = phase.sites
    assert len(phase.orbit(site)) == 2
    assert np.linalg.norm(phase.basis @ np.subtract(site.position, (1 / 3, 2 / 3, 1 / 4))) < 0.04
