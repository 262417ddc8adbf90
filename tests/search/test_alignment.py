"""Beamlines that are not as their files say."""

import re
import tomllib
from dataclasses import replace

import numpy as np
import pytest

import braggdip
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.pipeline import stages, start
from braggdip.pipeline.stages import read_scan, reduce_scan
from braggdip.propose.whitening import may_hold_sinusoids
from braggdip.search.apertures import propose_regions
from braggdip.select.ambiguity import best_readings
from braggdip.simulation.write import closest_found

from helpers import assert_found, cli, small

GRAINS = {"phases": ["Fe-alpha"], "grains": 4, "pixels": 20, "counts": 100, "seed": 3}
SHORTEST_FLIGHT_US = 1.4 * 40 * 252.78


def row(result, quantity):
    """Recorded, refined, its error, and used."""
    table = result.alignment
    (n,) = np.flatnonzero(table.quantity == quantity)
    return table.recorded[n], table.refined[n], table.refined_errors[n], table.used[n]


def assert_placed(result, truth, mm=0.15):
    """The origin along the axis is a convention, so only differences count there."""
    found = np.array([grain.position for grain in assert_found(result, truth, 0.05)])
    misses = found - [true.position for true in truth]
    misses[:, 1] -= misses[:, 1].mean()
    assert np.linalg.norm(misses, axis=1).max() < mm


def worst_pull(result, truth):
    matches = [closest_found(true, result.grains) for true in truth]
    return max(degrees / grain.orientation_errors for grain, degrees in matches)


def test_a_well_described_scan_gets_no_correction(polycrystal):
    result = polycrystal[0]
    table = result.alignment
    known = np.isfinite(table.recorded) & np.isfinite(table.used)
    assert known.sum() >= 10
    assert np.array_equal(table.recorded[known], table.used[known])
    assert not result.warnings + result.notes
    assert not any(grain.leaves_view for grain in result.grains)


@pytest.mark.slow
@pytest.mark.parametrize("error", [-9.0, -1.3, 0.05, 0.6])
def test_a_wrong_tilt_is_refined_and_both_are_recorded(analyse, error):
    result, truth = analyse(settings={"tilt_deg": 35.264 + error}, counts=1000)
    assert_found(result, truth, 0.01)
    assert result.quality.recorded_tilt == pytest.approx(35.264 + error)
    assert result.quality.used_tilt == pytest.approx(35.264, abs=0.01)
    said, unsaid = (result.warnings, result.notes)[:: 1 if abs(error) > 1 else -1]
    assert "tilt" in said[0]
    assert not unsaid


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_wrong_tilt_is_not_taken_for_loose_poses(analyse, seed):
    angles = list(range(0, 360, 8))
    result, truth = analyse(seed=seed, tilt_error_deg=-0.7, angles_deg=angles, counts=1500)
    assert_found(result, truth, 0.003)
    assert row(result, "pose_scatter")[3] == 0


def test_an_axis_recorded_as_upright_may_lean_either_way(analyse):
    result, truth = analyse(tilt_deg=0.4, settings={"tilt_deg": 0}, counts=1000)
    (grain,) = assert_found(result, truth)
    assert abs(result.quality.used_tilt) == pytest.approx(0.4, abs=0.02)
    assert grain.ambiguous


def test_a_tilt_that_is_not_recorded_is_found_but_not_its_sign(analyse):
    def forget_the_goniometer(entry):
        del entry["sample/depends_on"]

    result, truth = analyse(tilt_deg=-50, edit=forget_the_goniometer)
    (grain,) = assert_found(result, truth)
    recorded, _, _, used = row(result, "tilt_deg")
    assert np.isnan(recorded)
    assert abs(used) == pytest.approx(50, abs=0.02)
    assert grain.ambiguous


@pytest.mark.slow
@pytest.mark.parametrize(("sign", "tilt"), [(1, 35.264), (-1, 35.264), (1, 0)])
def test_a_grain_is_found_with_time_path_and_tilt_at_their_limits(analyse, sign, tilt):
    offset = sign * 0.03 * SHORTEST_FLIGHT_US
    result, truth = analyse(
        tilt_deg=tilt,
        time_offset_error_us=offset,
        flight_path_error=sign * 0.01,
        tilt_error_deg=sign * 10,
    )
    (grain,) = assert_found(result, truth)
    assert row(result, "time_offset_us")[3] == pytest.approx(offset, abs=15)
    assert np.nanmax(np.abs(grain.deviatoric_strain)) < 1e-4
    assert grain.hydrostatic_strain == pytest.approx(sign * 0.01, abs=5e-4)
    assert not grain.hydrostatic_calibrated


@pytest.mark.slow
def test_loose_poses_are_refined_and_do_not_stand_in_for_a_wrong_tilt(analyse):
    result, truth = analyse(**GRAINS, pose_error_deg=0.05, tilt_error_deg=5.8)
    assert_found(result, truth, 0.08)
    assert row(result, "pose_scatter")[3] == pytest.approx(0.05, rel=0.35)
    assert result.quality.used_tilt == pytest.approx(35.264, abs=0.05)
    assert worst_pull(result, truth) < 2.5


@pytest.mark.slow
def test_the_axis_is_found_on_the_detector(analyse):
    result, truth = analyse(**GRAINS, axis_shift_mm=0.9, roll_deg=3)
    assert_placed(result, truth)
    assert abs(row(result, "roll_deg")[3]) == pytest.approx(3, abs=1)
    assert "recorded place on the detector" in result.notes[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fault", "setting"), [("mirrored", "flip_x"), ("transposed", "transpose")]
)
def test_a_mirrored_image_is_read_as_one_with_a_warning_until_it_is_set(analyse, fault, setting):
    result, truth = analyse(**GRAINS, **{fault: True})
    assert_placed(result, truth)
    (warning,) = result.warnings
    assert "reversed motor" in warning
    assert f"{setting} = true" in warning

    settings = braggdip.Settings(**{setting: True})
    result = braggdip.process(result.scan, "Fe-alpha", settings=settings)
    assert_placed(result, truth)
    assert not result.warnings + result.notes


@pytest.mark.slow
def test_each_grain_gets_its_own_rays_from_a_pinhole(analyse):
    result, truth = analyse(**GRAINS | {"counts": 1000}, pinhole_m=4)
    assert row(result, "pinhole_m")[3] == pytest.approx(4)
    assert worst_pull(result, truth) < 3
    parallel = braggdip.process(result.scan, "Fe-alpha", settings=braggdip.Settings(pinhole_m=0))
    errors = [[closest_found(one, got.grains)[1] for one in truth] for got in (result, parallel)]
    assert np.mean(errors[1]) > 4 * np.mean(errors[0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_fan_puts_the_true_reading_first_about_an_upright_axis(analyse, seed):
    changes = {"seed": seed, "tilt_deg": 0, "pinhole_m": 6, "pose_error_deg": 0.03}
    result, truth = analyse(**GRAINS | changes)
    for grain, true in zip(assert_found(result, truth, 0.05), truth, strict=True):
        assert grain.ambiguous
        wanted = orientation_of(true.ub_matrix, true.phase)
        assert misorientation(grain.orientation, wanted, true.phase) < 0.05


@pytest.mark.parametrize("growth", [1.003, 1.005])
def test_a_cell_that_is_not_yet_refined_does_not_lose_to_its_other_reading(tmp_path, growth):
    braggdip.simulate(tmp_path / "scan.nxs", small(tilt_deg=0.02, counts=3000))
    reduced = stages.reduce_scan(stages.read_scan(tmp_path / "scan.nxs"))
    (region,) = stages.find_regions(reduced, small().phases).regions
    grain = region.grain
    best = best_readings(region.pattern.flattened(), replace(grain, ub=grain.ub / growth))[0]
    assert misorientation(best.orientation, grain.orientation, grain.phase) < 0.1


def test_a_pulse_s_delay_is_settled_within_one_search(analyse, monkeypatch):
    searches = []
    monkeypatch.setattr(
        start, "propose_regions", lambda *a: searches.append(a) or propose_regions(*a)
    )
    scan = {"grains": 4, "pixels": 16, "counts": 500, "stored": 0.3, "time_offset_error_us": 40.0}
    result, truth = analyse(**scan)
    assert_found(result, truth)
    assert len(searches) == 1
    assert result.quality.explained > 0.97
    assert any("time zero is off" in note for note in result.notes)
    assert not result.warnings


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "kind"), [(60, "Note"), (400, "Warning")])
def test_time_zero_is_a_note_unless_it_is_further_off_than_a_pulse_is_late(tmp_path, offset, kind):
    scan, out = tmp_path / "scan.nxs", tmp_path / "result.nxs"
    braggdip.simulate(scan, small(time_offset_error_us=offset))
    _, said = cli("process", scan, "--phase", "Cu", "--out", out, "--direct")
    assert re.findall(r"^(Note|Warning): (.*) is off", said, re.M) == [
        (kind, "The dips show that time zero")
    ]
    result = braggdip.load_result(out)
    assert (len(result.notes), len(result.warnings)) == (kind == "Note", kind == "Warning")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_no_instrument_is_tried_on_noise_but_a_faint_crystal_gets_its_trial(tmp_path, seed):
    def may_hold(**scan):
        braggdip.simulate(tmp_path / "scan.nxs", small(seed=seed, counts=1, **scan))
        return may_hold_sinusoids(reduce_scan(read_scan(tmp_path / "scan.nxs")).overview.pattern)

    assert may_hold(grains=1, tilt_error_deg=5.0)
    assert not may_hold(grains=0)


def test_a_slow_pulse_timed_at_its_rise_leaves_the_deviatoric_strain_right(analyse):
    pulse = {"tail": 2e-3, "tail_exponent": -0.4, "stored": 0.5, "time_zero": "rise"}
    result, truth = analyse(**pulse, counts=3000)
    (grain,) = assert_found(result, truth, 0.005)
    assert row(result, "pulse.stored")[3] == pytest.approx(0.5, abs=0.15)
    assert np.abs(grain.deviatoric_strain).max() < 5e-5
    assert grain.hydrostatic_strain > 5e-4
    assert not grain.hydrostatic_calibrated


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_grains_are_found_whose_dips_peak_far_before_their_centroids(analyse, seed):
    sample = {"phases": ["Al"], "grains": 3, "diameter_mm": 20, "height_mm": 20, "mosaic_deg": 0.3}
    scan = {"pixels": 10, "bins": 800, "tilt_deg": 0, "angles_deg": [7.5 * n for n in range(24)]}
    assert_found(*analyse(**sample, **scan, tail=0.016, seed=seed), 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("held", "quantity", "fault"),
    [
        ("tilt", "tilt_deg", {"tilt_error_deg": 0.1}),
        ("time_offset", "time_offset_us", {"time_offset_error_us": 25}),
        ("poses", "pose_scatter", {"pose_error_deg": 0.05}),
        ("axis_place", "centre_column", GRAINS | {"axis_shift_mm": 0.4}),
        ("axis_direction", "roll_deg", GRAINS | {"roll_deg": 6}),
        ("mirroring", "flip_x", GRAINS | {"mirrored": True}),
    ],
)
def test_a_fixed_quantity_stays_as_recorded(analyse, held, quantity, fault):
    free, _ = analyse(**fault)
    recorded, _, _, used = row(free, quantity)
    assert used != recorded
    settings = braggdip.Settings(fixed=[held])
    fixed = braggdip.process(free.scan, free.phases[0].name, settings=settings)
    assert fixed.grains
    assert row(fixed, quantity)[3] == recorded


def test_a_grain_that_leaves_the_view_is_flagged(analyse):
    result, _ = analyse(**GRAINS, field_mm=5.0)
    assert any(grain.leaves_view for grain in result.grains)
    assert any("left the field of view" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"tilt_error_deg": 22}, "the tilt: a crystal appears at 35."),
        ({"time_offset_error_us": 1500}, "the time offset: a crystal appears at 1"),
        (
            {"flight_path_error": 0.08},
            "a cell 8.0% larger. Either the phase is another, or the flight",
        ),
        ({"phase": "Mg"}, "the phase"),
    ],
)
@pytest.mark.slow
def test_what_is_too_far_off_gives_no_grain_and_is_named(analyse, fault, cause):
    result, _ = analyse(**fault)
    assert not result.grains
    assert cause in result.verdict.partition("likeliest cause")[2]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_freedom_breeds_no_grain_of_a_wrong_phase(analyse, seed):
    faults = {"time_offset_error_us": 200, "tilt_error_deg": 4}
    result, _ = analyse(phase=["Ni", "Ti-alpha", "W"][seed], seed=seed, **faults)
    assert not result.grains


@pytest.mark.slow
def test_calibration_gives_settings_that_remove_the_errors(tmp_path):
    scan, out = tmp_path / "scan.nxs", tmp_path / "beamline.toml"
    faults = {"flight_path_error": 0.004, "time_offset_error_us": 90, "tilt_error_deg": -4}
    truth = braggdip.simulate(scan, small(**GRAINS, **faults, axis_shift_mm=0.7, transposed=True))
    assert cli("calibrate", scan, "--phase", "Fe-alpha", "--direct", "--out", out)[0] == 0
    values = tomllib.loads(out.read_text())
    assert values["flight_path_m"] == pytest.approx(40, abs=0.01)
    assert values["time_offset_us"] == pytest.approx(90, abs=5)
    assert values["tilt_deg"] == pytest.approx(35.264, abs=0.01)

    assert "transpose" not in values  # since the motor may be at fault instead
    result = braggdip.process(
        scan, "Fe-alpha", settings=braggdip.Settings(**values, transpose=True)
    )
    assert_placed(result, truth)
    assert not result.warnings + result.notes
    assert all(grain.hydrostatic_calibrated for grain in result.grains)
    assert max(np.abs(grain.strain).max() for grain in result.grains) < 1.5e-4
