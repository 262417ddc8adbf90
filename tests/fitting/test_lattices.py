"""Unknown lattices, and the calibration of a beamline."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import braggdip
from braggdip.crystal.reflections import list_reflections

from helpers import random_rotation

BRAVAIS = {
    "triclinic P": "3.4 4.1 4.7 81 103 96 P-1",
    "monoclinic P": "3.6 4.2 4.9 90 104 90 P2/m",
    "monoclinic C": "6.3 4.2 4.9 90 101 90 C2/m",
    "orthorhombic P": "3.7 4.3 5.1 90 90 90 Pmmm",
    "orthorhombic C": "3.9 5.7 4.6 90 90 90 Cmmm",
    "orthorhombic I": "3.7 4.6 5.4 90 90 90 Immm",
    "orthorhombic F": "4.5 5.6 6.9 90 90 90 Fmmm",
    "tetragonal P": "4.4 4.4 3.3 90 90 90 P4/mmm",
    "tetragonal I": "5.8 5.8 3.2 90 90 90 I4/mmm",
    "rhombohedral R": "4.8 4.8 13.0 90 90 120 R-3m",
    "hexagonal P": "3.2 3.2 5.2 90 90 120 P6/mmm",
    "cubic P": "4.1 4.1 4.1 90 90 90 Pm-3m",
    "cubic I": "2.9 2.9 2.9 90 90 90 Im-3m",
    "cubic F": "4.05 4.05 4.05 90 90 90 Fm-3m",
}
MANY_ANGLES = list(range(0, 360, 9))


@pytest.mark.slow
@pytest.mark.parametrize("name", BRAVAIS)
@settings(max_examples=6)
@given(seed=st.integers(0, 10**6))
def test_every_bravais_lattice_from_noisy_vectors_with_a_fifth_of_outliers(name, seed):
    phase, rng = braggdip.load_phase(BRAVAIS[name]), np.random.default_rng(seed)
    hkl = rng.permutation(list_reflections(phase, 0.8, 30.0).hkl[:45])[:28]
    g = hkl @ (random_rotation(seed) @ phase.reciprocal_basis).T
    lengths = np.linalg.norm(g, axis=1, keepdims=True)
    outliers = np.array([random_rotation(seed + n + 1)[0] for n in range(7)]) * rng.choice(
        lengths, 7
    )
    best = braggdip.find_lattices(
        rng.permutation(np.r_[g + rng.normal(0, 1e-3, g.shape) * lengths, outliers])
    )[0]
    assert best.bravais == name
    assert np.linalg.det(best.as_phase().basis) == pytest.approx(
        np.linalg.det(phase.basis), rel=3e-3
    )
    if "clinic" not in name:
        misses = np.sort(best.cell[:3]) - np.sort(phase.cell[:3])
        assert np.abs(misses).max() < 5 * best.cell_errors[:3].max() < 0.03


@given(seed=st.integers(0, 10**6))
def test_random_vectors_have_no_lattice(seed):
    assert braggdip.find_lattices(np.random.default_rng(seed).normal(0, 0.5, (30, 3))) == []


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "bravais"), [("Cu", "cubic F"), ("Mg", "hexagonal P"), ("Si", "cubic F")]
)
def test_a_scan_without_a_phase(analyse, name, bravais):
    result, (true,) = analyse(phase=[], phases=[name], angles_deg=MANY_ANGLES, counts=2000)
    (grain,) = result.grains
    change = np.linalg.solve(true.ub_matrix, grain.ub_matrix)
    assert change == pytest.approx(change.round(), abs=3e-4)
    assert np.linalg.det(change) == pytest.approx(1, abs=1e-3)
    assert result.lattices.bravais[0] == bravais
    assert result.verdict.startswith(f"Found 1 grain of {bravais},")
    assert name in result.lattices.matches[0].split()
    assert np.isnan(grain.strain).all()


@pytest.mark.slow
def test_the_clearest_grains_lattice_finds_the_others(analyse):
    result, _ = analyse(phase=[], phases=["Fe-alpha"], grains=3, pixels=16, angles_deg=MANY_ANGLES)
    assert np.array([grain.cell_lengths for grain in result.grains]) == pytest.approx(
        np.full((3, 3), 2.8665), abs=5e-4
    )


def test_an_upright_axis_explains_why_it_finds_no_lattice(analyse):
    result, _ = analyse(phase=[], tilt_deg=0)
    assert not result.grains
    assert "along the axis" in result.verdict
