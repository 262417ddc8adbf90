"""One structure, however its CIF spells it."""

import contextlib

import gemmi
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from braggdip import InputError, load_phase
from braggdip.crystal.catalogue import BUILT_IN
from braggdip.crystal.cif import parse_cif
from braggdip.crystal.phase import CELL_TAGS, Phase, Site

SPINEL = Phase(
    "spinel", (8.08, 8.08, 8.08, 90, 90, 90), "F d -3 m:2",
    (Site("Mg", 0.125, 0.125, 0.125), Site("Al", 0.5, 0.5, 0.5), Site("O", 0.263, 0.263, 0.263)),
)  # fmt: skip
ZIRCONIA = Phase(
    "zirconia", (5.15, 5.21, 5.32, 90, 99.2, 90), "P 1 21/c 1",
    (Site("Zr", 0.275, 0.04, 0.208), Site("O", 0.07, 0.332, 0.345), Site("O", 0.45, 0.757, 0.479)),
)  # fmt: skip
SYMBOLS = {
    BUILT_IN["Si"]: ["F d -3 m S", "Fd-3m:1", "F 41/d -3 2/m :1", "Fd3m (origin choice 1)"],
    SPINEL: ["F d -3 m Z", "Fd-3m:2", "F d 3\N{COMBINING MACRON} m z", "227:2"],
    BUILT_IN["Mg"]: ["P6_3/mmc", "P 63/m 2/m 2/c", "P6(3)/mmc", "P63/MMC (194)"],
    BUILT_IN["quartz"]: ["P3221", "P 3_2 2 1", "154"],
    BUILT_IN["corundum"]: ["R -3 c H", "R-3c", "R -3 2/c", "H-3c"],
    ZIRCONIA: ["P 21/c", "P2_1/c", "P121/c1", "14"],
}
COUNTED = "label symmetry_multiplicity fract_x fract_y fract_z"
LISTED = "loop_\n_symmetry_equiv_pos_as_xyz\n"
HKL = np.indices((6, 6, 7)).reshape(3, -1).T - [2, 2, 0]


def cif_of(cell, symmetry, tags, rows, more=""):
    lines = ["data_sample", *(f"_cell_{t} {v}" for t, v in zip(CELL_TAGS, cell, strict=True))]
    atoms = ["loop_", *(f"_atom_site_{tag}" for tag in tags.split()), *rows] * bool(rows)
    return "\n".join([*lines, symmetry, more, *atoms]) + "\n"


def cubic(symbol, *rows, tags="label type_symbol fract_x fract_y fract_z", more="", edge=5.431):
    return cif_of([edge] * 3 + [90] * 3, f"_space_group_name_H-M_alt '{symbol}'", tags, rows, more)


def spelled(phase, pick):
    operations, shift = list(phase.operations()), np.zeros(3)
    kind = pick(["symbol", "hall", "listed", "shifted", "P1"])
    if kind == "symbol":
        tag = pick(["_symmetry_space_group_name_H-M", "_space_group.name_H-M_full"])
        symmetry = f"{tag} {pick(['{}', chr(39) + '{}' + chr(39)]).format(pick(SYMBOLS[phase]))}"
    elif kind == "hall":
        symmetry = f"_space_group_name_Hall '{gemmi.SpaceGroup(phase.space_group).hall}'"
    elif kind == "P1":
        symmetry = "_symmetry_Int_Tables_number 1"
    else:
        move = gemmi.Op("x+1/3,y+1/8,z+1/4" if kind == "shifted" else "x,y,z")
        shift = np.array(move.apply_to_xyz([0, 0, 0]))
        listed = [(move * op * move.inverse()).triplet() for op in operations]
        tag = pick(["_symmetry_equiv_pos_as_xyz", "_space_group_symop.operation_xyz"])
        style = pick([str, str.upper, lambda text: f"'{text.replace(',', ', ')}'"])
        wrong = f"_symmetry_space_group_name_H-M '{pick([phase.space_group, 'P 1', 'odd'])}'"
        symmetry = "\n".join([wrong, "loop_", tag, *map(style, listed)])

    frame, naming = pick(["fract", "Cartn"]), pick(["label", "type_symbol", "label type_symbol"])
    rows = []
    for n, site in enumerate(phase.sites):
        images = {tuple(np.round(op.apply_to_xyz(list(site.position)), 9) % 1) for op in operations}
        for place in sorted(images) if kind == "P1" or pick([False, True]) else [site.position]:
            place = np.add(place, shift) @ (phase.basis.T if frame == "Cartn" else np.eye(3))
            names = {"label": f"{site.element}{n}a", "type_symbol": site.element + pick(["", "2+"])}
            numbers = (f"{value:.7f}{pick(['', '(2)'])}" for value in place)
            rows.append(" ".join([*(names[tag] for tag in naming.split()), *numbers]))
    slips = pick(
        ["", "_pd_phase_name a rod", "_note 1\n_note 2", "_text\n;\nloop_ data_x\n;", "_bare"]
    )
    text = cif_of(phase.cell, symmetry, f"{naming} {frame}_x {frame}_y {frame}_z", rows, slips)
    return pick(["", "data_global\n_journal_year 1999\n"]) + text.replace(
        "data_sample\n", pick(["data_sample\n", "#\\#CIF_1.1\nDATA_1\n", ""])
    )


@settings(max_examples=80)
@given(phase=st.sampled_from(list(SYMBOLS)), random=st.randoms(use_true_random=True))
def test_any_spelling_and_origin_gives_the_same_structure_factors(phase, random):
    read, expected = parse_cif(spelled(phase, random.choice), "x.cif"), phase.scattering_power(HKL)
    assert read.scattering_power(HKL) == pytest.approx(expected, abs=1e-4 * expected.max())
    assert read.contents == pytest.approx(phase.contents)
    assert not read.doubts


@settings(max_examples=300)
@given(phase=st.sampled_from(list(SYMBOLS)), random=st.randoms(use_true_random=True))
def test_a_mutated_cif_gives_a_phase_or_our_own_error(phase, random):
    words = spelled(phase, random.choice).replace("\n", " \n ").split(" ")
    odd = (
        "",
        "?",
        "loop_",
        "'",
        ";",
        "0",
        "-1",
        "1e999",
        "1/0",
        "x,x,x",
        "2x,y,z",
        "é",
        "999U",
        "\n;",
    )
    for _ in range(random.choice([1, 2, 6])):
        words[random.randrange(len(words))] = random.choice([*odd, random.choice(words)])
    with contextlib.suppress(InputError):
        assert np.isfinite(parse_cif(" ".join(words), "x.cif").scattering_power(HKL)).all()


@pytest.mark.parametrize(
    ("text", "silicon"),
    [
        (cubic("F d -3 m", "A Si 0 0 0", more="_space_group_IT_coordinate_system_code 1"), 8),
        (cubic("F d -3 m", "A Si 0 0 0", more="_space_group.IT_coordinate_system_code '2'"), 16),
        (cubic("Fd-3m", "A Si 0 0 0", more="_chemical_formula_sum Si\n_cell_formula_units_Z 8"), 8),
        (cubic("Fd-3m", "Si 8a 0 0 0", tags="label Wyckoff_symbol fract_x fract_y fract_z"), 8),
        (cubic("227", "Si 8 .125 .125 .125", tags=COUNTED), 8),
        (cubic("Fm-3m", "A Si 0 0 0", more=f"{LISTED}x,y,z"), 4),
        (cubic("Fm-3m", "A Si 0 0 0", more=f"{LISTED}x,y,z\n-x,-y,-z"), 1),
    ],
)  # fmt: skip
def test_what_settles_the_origin_and_the_group(text, silicon):
    assert parse_cif(text, "x.cif").contents == {"Si": silicon}


def test_an_origin_that_nothing_settles_is_asked_for():
    with pytest.raises(InputError, match=r"Si8 on the first and Si16 on the second. Add :1 or :2"):
        parse_cif(cubic("F d -3 m", "A Si 0 0 0"), "x.cif")
    assert parse_cif(cubic("F d -3 m"), "x.cif").space_group.startswith("F d -3 m")


def test_atoms_that_overlap_are_doubted_and_tell_against_a_group():
    atoms = "A Si 0 0 0", "B Si 0.5 0.5 0.02"
    assert "overlaps another atom" in parse_cif(cubic("Fm-3m", *atoms), "x.cif").doubts[0]
    assert parse_cif(cubic("Fm-3m", *atoms, more=f"{LISTED}x,y,z"), "x.cif").contents == {"Si": 2}


def test_operations_of_a_setting_that_the_tables_lack_fill_the_cell():
    reverse = "loop_\n_symmetry_equiv_pos_as_xyz\nx,y,z\n-y,x-y,z\nx+1/3,y+2/3,z+1/3\n-x,-y,-z"
    text = cif_of((4, 4, 9, 90, 90, 120), reverse, "label fract_x fract_y fract_z", ["Bi 0 0 .23"])
    powers = parse_cif(text, "x.cif").scattering_power(np.array([[0, 1, 1], [1, 0, 1]]))
    assert powers[1] < 1e-9 * powers[0]


@pytest.mark.parametrize(
    ("label", "more", "element"),
    [
        ("Wat2", "", "O"), ("OH1", "", "O"), ("Ow", "", "O"), ("W1", "", "W"), ("Hw3", "", "H"),
        ("CO1", "", "Co"), ("CO1", "_chemical_formula_sum C", "C"), ("D(2)", "", "D"),
    ],
)  # fmt: skip
def test_labels_without_elements(label, more, element):
    text = cubic("Pm-3m", f"{label} 0 0 0", tags="label fract_x fract_y fract_z", more=more)
    assert parse_cif(text, "x.cif").contents == {element: 1}


STATED = "loop_\n_atom_type_symbol\n_atom_type_scat_length_neutron\n"


@pytest.mark.parametrize(
    ("symbol", "more", "femtometres"),
    [
        ("2H", "", 6.67), ("7Li", "", -2.22), ("Li7", "", -2.22), ("62Ni2+", "", -8.7),
        ("Ni2", "", 10.3), ("Ni", f"{STATED}Ni 14.4", 14.4), ("Ni", f"{STATED}Ni 1.03", 10.3),
        ("242Pu", "", 8.1),
    ],
)  # fmt: skip
def test_isotopes_and_stated_lengths_survive_a_result(symbol, more, femtometres):
    """The lengths are those of Sears, Neutron News 3(3), 26, 1992."""
    phase = parse_cif(cubic("Pm-3m", f"A {symbol} 0 0 0", more=more), "x.cif")
    assert phase.sites[0].scattering_length == pytest.approx(femtometres, rel=0.03)
    assert parse_cif(phase.as_cif(), "x.cif") == phase


@pytest.mark.parametrize(("symbol", "cause"), [("Pu", "natural Pu"), ("99Ni", "isotope 99Ni")])
def test_a_nucleus_without_a_length_is_named(tmp_path, symbol, cause):
    (tmp_path / "x.cif").write_text(cubic("Fm-3m", f"A {symbol} 0 0 0"))
    with pytest.raises(InputError, match=f"no scattering length .* {cause}"):
        load_phase(tmp_path / "x.cif")


def test_atoms_that_contradict_the_formula_get_a_warning(analyse, tmp_path):
    text = cubic("Fm-3m", "A Cu 0 0 0", more="_chemical_formula_sum 'Cu2 O'", edge=3.6149)
    (tmp_path / "x.cif").write_text(text)
    result, _ = analyse(phase=tmp_path / "x.cif")
    assert "its atoms make Cu4 in the cell, which is not its formula Cu2 O" in result.warnings[0]
    assert result.provenance.values["structure"].value == "Cu4 in F m -3 m"


@pytest.mark.parametrize(("kind", "scale", "shift"), [("fract", 1 / 8, -0.25), ("Cartn", 8, 2)])
def test_cartesian_atoms_follow_the_files_own_axes(kind, scale, shift):
    tag, swapped = f"_atom_sites_{kind}_tran", ("12", "21", "33")
    stated = [f"{tag}_matrix_{at} {scale}" for at in swapped] + [f"{tag}_vector_3 {shift}"]
    tags = "label Cartn_x Cartn_y Cartn_z"
    (site,) = parse_cif(
        cubic("P1", "Si 1 2 5", tags=tags, more="\n".join(stated), edge=8), "x"
    ).sites
    assert site.position == pytest.approx([2 / 8, 1 / 8, 3 / 8])


def test_a_label_may_start_with_its_mass_and_dummy_atoms_are_left_out():
    tags, rows = "label fract_x fract_y fract_z calc_flag", ("58Ni 0 0 0 d", "Q1 .5 0 0 dum")
    (site,) = parse_cif(cubic("Fm-3m", *rows, tags=tags), "x.cif").sites
    assert (site.element, site.length) == ("Ni", pytest.approx(14.4))


def test_the_origin_may_be_given_in_words():
    for choice, silicon in ((1, 8), (2, 16)):
        text = cubic(f"Fd-3m (origin choice {choice})", "A Si 0 0 0")
        assert parse_cif(text, "x.cif").contents == {"Si": silicon}
