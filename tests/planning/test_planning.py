"""Judging a scan before it is made."""

import numpy as np
import pytest

import braggdip

from helpers import cli

COPPER = braggdip.load_phase("Cu")


def test_adaptive_angles_need_fewer_spectra_than_equal_steps():
    def error_of(angles):
        return braggdip.plan_scan(COPPER, (1.4, 4.3), angles).orientation_error_deg

    in_order = list(range(0, 120, 10))
    proposed = braggdip.plan_scan(COPPER, (1.4, 4.3), in_order[:2], next_angles=4).next_angles
    adaptive = in_order[:2] + [angle for angle, _ in proposed]
    assert proposed[-1][1] == pytest.approx(error_of(adaptive))
    assert error_of(adaptive) < error_of(in_order)


def test_no_proposed_angle_repeats_a_view():
    proposed = braggdip.plan_scan(COPPER, (1.4, 4.3), [0, 120], next_angles=22).next_angles
    angles = np.sort([0, 120, *(angle for angle, _ in proposed)])
    assert np.diff(angles, append=360).min() >= 6


def test_a_partial_scan_is_continued_where_it_has_not_looked(analyse):
    result, _ = analyse(
        settings={"fixed": ["time_offset", "tilt"]}, angles_deg=list(range(0, 70, 10))
    )
    plan = braggdip.continue_scan(result, 2)
    assert all(90 < angle < 330 for angle, _ in plan.next_angles)
    assert plan.next_angles[1][1] < plan.orientation_error_deg / 2
    assert 1 / 1.5 < plan.orientation_error_deg / result.grains[0].orientation_errors < 1.5


@pytest.mark.parametrize(("angles", "is_square"), [("0,120,240", True), ("0,50,110", False)])
def test_the_plan_warns_of_beams_at_right_angles(angles, is_square):
    _, output = cli("plan", "--phase", "Cu", "--tilt", 35.264, "--angles", angles)
    assert ("right angles" in " ".join(output.split())) == is_square


def test_the_plan_names_its_ambiguities_and_draws_the_pattern(tmp_path):
    code, output = cli(
        "plan", "--phase", "quartz", "--tilt", 0, "--band", 2, 6, "--plot", tmp_path / "plan.png"
    )
    assert code == 0
    assert "180°" in output
    assert "2 settings" in output
    assert (tmp_path / "plan.png").read_bytes().startswith(b"\x89PNG")
