"""Grains that several orientations fit: all are given, or the user chooses."""

import csv
import tomllib

import h5py
import numpy as np
import pytest

import braggdip
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.results.readings import all_euler_angles
from braggdip.results.report.markdown import Links, result_markdown
from braggdip.schemas import Summary

from helpers import assert_found, cli, opened, random_rotation, small

GRAINS = {"phases": ["Fe-alpha"], "grains": 4, "pixels": 20, "counts": 100, "seed": 3}


@pytest.fixture(scope="module")
def upright(tmp_path_factory):
    """A twin about an upright axis, which leaves two orientations of each grain."""
    folder, parent = tmp_path_factory.mktemp("upright"), random_rotation(4)
    half_turn_about_111 = np.full((3, 3), 2 / 3) - np.eye(3)
    simulation = small(grains=2, pixels=14, tilt_deg=0)
    braggdip.simulate(folder / "scan.nxs", simulation, [parent, parent @ half_turn_about_111])
    return braggdip.process(folder / "scan.nxs", "Cu", out=folder / "r.nxs"), folder / "r.nxs"


@pytest.fixture(scope="module")
def reversed_scan(tmp_path_factory):
    path = tmp_path_factory.mktemp("reversed") / "scan.nxs"
    truth = braggdip.simulate(path, small(**GRAINS))
    with h5py.File(path, "r+") as file:
        file["entry/sample/transformations/rotation_angle"][...] *= -1
    return path, truth


def test_a_twin_is_flagged_whichever_reading_comes_first(upright):
    assert [grain.ambiguous for grain in upright[0].grains] == [True, True]
    assert upright[0].neighbours.sigma3.tolist() == [True]


def test_what_both_readings_share_keeps_its_precision(analyse):
    (grain,) = analyse(tilt_deg=0, strain=1e-3)[0].grains
    assert grain.deviatoric_stress_errors[0, 1] > abs(grain.deviatoric_stress[0, 1])
    assert grain.von_mises_stress_errors < 0.1 * grain.von_mises_stress


def test_the_table_has_every_orientation(upright, tmp_path):
    braggdip.export(upright[0], tmp_path / "g.csv")
    rows = csv.DictReader((tmp_path / "g.csv").read_text("utf-8-sig").splitlines())
    for row, grain in zip(rows, upright[0].grains, strict=True):
        other = [float(value) for name, value in row.items() if name.startswith("alternative_ub")]
        assert other == pytest.approx(grain.ub_matrices[1].ravel(), abs=1e-6)


def test_the_report_and_the_artifact_have_every_orientation(upright, tmp_path, browser):
    braggdip.write_report(upright[0], tmp_path / "r.html")
    page, trouble = opened(browser, tmp_path / "r.html")
    summary = Summary(scan=upright[0].scan, status="done", verdict="")
    for text in (page.inner_text("body"), result_markdown(upright[0], summary, Links())):
        for grain in upright[0].grains:
            assert all(
                f"{angle:.3f}" in text.replace("\\", "")
                for angle in all_euler_angles(grain).ravel()
            )
    assert not trouble


@pytest.mark.parametrize("suffix", ["ubi", "mat", pytest.param("ang", marks=pytest.mark.slow)])
def test_a_format_with_room_for_one_makes_the_user_choose(upright, tmp_path, suffix):
    arguments = "export", upright[1], "--out", (out := tmp_path / f"grains.{suffix}")
    code, said = cli(*arguments)
    assert (code, "--orientation" in said, out.exists()) == (1, True, False)
    written = {cli(*arguments, "--orientation", n)[0] or out.read_text() for n in (0, 1)}
    assert [isinstance(text, str) for text in written] == [True, True]
    assert cli(*arguments, "--orientation", 2)[0] == 1


@pytest.mark.slow
def test_a_reversed_motor_leaves_both_readings_until_a_setting_decides(reversed_scan):
    path, truth = reversed_scan
    result = braggdip.process(path, "Fe-alpha")
    for grain, true in zip(assert_found(result, truth, 0.02), truth, strict=True):
        assert grain.ambiguous
        readings = orientation_of(np.array(grain.ub_matrices), true.phase)
        apart = misorientation(readings, orientation_of(true.ub_matrix, true.phase), true.phase)
        assert (apart < 0.02).sum() == 1
        assert (np.abs(grain.position - true.position) < 3 * grain.position_errors + 0.1).all()
    assert "reverse_rotation" in " ".join(result.warnings)

    decided = braggdip.process(path, "Fe-alpha", settings=braggdip.Settings(reverse_rotation=True))
    for grain, true in zip(assert_found(decided, truth, 0.02), truth, strict=True):
        assert not grain.ambiguous
        assert grain.position == pytest.approx(true.position, abs=0.15)
    assert not decided.warnings


@pytest.mark.slow
def test_a_calibration_does_not_decide_between_the_motor_and_the_mirror(reversed_scan, tmp_path):
    out = tmp_path / "beamline.toml"
    assert (
        cli("calibrate", reversed_scan[0], "--phase", "Fe-alpha", "--direct", "--out", out)[0] == 0
    )
    assert not {"flip_x", "flip_y", "reverse_rotation"} & set(tomllib.loads(out.read_text()))
    result = braggdip.process(reversed_scan[0], "Fe-alpha", settings=out)
    assert [grain.ambiguous for grain in result.grains] == [True] * 4
