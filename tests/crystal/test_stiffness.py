"""Stiffnesses, and the stress of a grain."""

import numpy as np
import pytest

import braggdip
from braggdip.crystal.catalogue import BUILT_IN
from braggdip.crystal.stiffness import stiffness_of, stress_per_strain

COPPER = {"c11": 170.0, "c12": 120.0, "c44": 75.0}


def youngs_modulus(name, direction):
    """In GPa, for a pull along the sample's z."""
    along = np.array(direction) / np.linalg.norm(direction)
    frame = np.linalg.svd(along[None])[2][::-1]
    matrix = stress_per_strain(stiffness_of(BUILT_IN[name], {}).matrix, frame)
    return 1e-3 / np.linalg.pinv(matrix)[8, 8]


@pytest.mark.parametrize(
    ("name", "direction", "textbook"),
    [
        ("Cu", (1, 0, 0), 67), ("Cu", (1, 1, 1), 191), ("Fe-alpha", (1, 1, 1), 273),
        ("Al", (1, 0, 0), 64), ("W", (1, 1, 0), 410), ("Si", (1, 0, 0), 130),
        ("Si", (1, 1, 0), 169), ("Ti-alpha", (0, 0, 1), 143), ("Ti-alpha", (1, 0, 0), 104),
        ("Zn", (0, 0, 1), 35), ("Mg", (0, 0, 1), 51), ("quartz", (0, 0, 1), 103),
    ],
)  # fmt: skip
def test_youngs_moduli_are_the_textbooks(name, direction, textbook):
    assert youngs_modulus(name, direction) == pytest.approx(textbook, rel=0.04)


def test_every_built_in_phase_is_stable_and_names_its_source():
    for name, phase in BUILT_IN.items():
        matrix, source = stiffness_of(phase, {})
        assert np.linalg.eigvalsh(matrix)[0] > 0
        assert source.startswith(f"{name}: ")


def test_quartz_yields_most_across_the_rhombohedron_that_reflects_x_rays_most():
    """That ties the sign of c14 to the atoms, whatever the axes are called."""
    quartz, planes = BUILT_IN["quartz"], np.array([[1, 0, 1], [0, 1, 1]])
    amplitudes = sum(
        {"Si": 14, "O": 8}[site.element] * np.exp(2j * np.pi * quartz.orbit(site) @ planes.T).sum(0)
        for site in quartz.sites
    )
    normals = planes[np.argsort(np.abs(amplitudes))] @ np.linalg.inv(quartz.basis)
    minor, major = (youngs_modulus("quartz", normal) for normal in normals)
    assert minor > 1.4 * major


@pytest.mark.parametrize(
    ("constants", "words"),
    [
        ({"c11": 170, "c12": 120}, "Give c44 too"),
        (COPPER | {"c33": 200}, "lack the phase's symmetry"),
        (COPPER | {"c12": 190}, "no stable crystal"),
        ({name: value * 1e9 for name, value in COPPER.items()}, "GPa"),
        ({name: value / 100 for name, value in COPPER.items()}, "GPa"),
    ],
)
def test_impossible_constants_get_one_clear_error(crystal_scan, constants, words):
    with pytest.raises(braggdip.InputError, match=words):
        braggdip.process(crystal_scan[0], "Cu", settings=braggdip.Settings(stiffness=constants))


@pytest.mark.parametrize("path_error", [0, 2e-3])
def test_a_grains_stress_is_hookes_within_errors_that_hold_the_flight_path(analyse, path_error):
    settings = {"stiffness": {"cu": {"C11": 170, "c_21": 120, "c44": 75}}}
    result, (true,) = analyse(
        settings=settings | {"calibrated": not path_error},
        strain=1e-3,
        orientations=np.eye(3),
        flight_path_error=path_error,
    )
    (grain,), dilation = result.grains, np.trace(true.strain) * np.eye(3)
    wanted = 1e3 * (true.strain * np.where(np.eye(3), 170 - 120, 2 * 75) + 120 * dilation)
    deviatoric = wanted - np.trace(wanted) / 3 * np.eye(3)
    assert (np.abs(grain.stress - wanted) < 4 * grain.stress_errors).all()
    assert grain.stress_errors[0, 0] == pytest.approx(410e3 * result.quality.scale_error, rel=0.1)
    assert (np.abs(grain.deviatoric_stress - deviatoric) < 4 * grain.deviatoric_stress_errors).all()
    assert grain.deviatoric_stress_errors.max() < 0.2 * grain.von_mises_stress
    von_mises = np.sqrt(1.5 * (deviatoric**2).sum())
    assert grain.von_mises_stress == pytest.approx(von_mises, abs=4 * grain.von_mises_stress_errors)
    assert grain.stiffness_source == "the settings"


def test_a_stiffness_for_no_phase_of_the_scan_is_not_dropped_in_silence(analyse):
    result, _ = analyse(settings={"stiffness": {"brass": COPPER}})
    assert any("brass was not used" in warning for warning in result.warnings)
    assert "Epstein" in result.grains[0].stiffness_source
