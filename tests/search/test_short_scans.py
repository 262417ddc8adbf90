"""Two to five angles, and rocking curves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import braggdip
from braggdip.crystal.beams import orientations_along
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.crystal.symmetry import symmetry_of
from braggdip.instrument.goniometer import beams_in_sample, tilted_turntable
from braggdip.simulation.write import closest_found

from helpers import LAUE_CLASSES, assert_found, laue_phase, random_rotation

THREE, ROCKING = [0, 50, 110], list(np.linspace(-5, 5, 21))
GRAINS = {"phases": ["Fe-alpha"], "pixels": 20, "counts": 100, "shortest_wavelength": 1.2}
POINT = {"pixels": 1, "counts": 5000}


@pytest.mark.slow
@pytest.mark.parametrize("angles", [THREE, [0, 70, 155, 260], [0, 72, 144, 216, 288]], ids=len)
def test_a_few_angles_give_orientation_strain_place_and_volume(analyse, angles):
    result, truth = analyse(**GRAINS, grains=3, strain=5e-4, angles_deg=angles)
    for grain, true in zip(assert_found(result, truth), truth, strict=True):
        assert not grain.ambiguous
        assert grain.position == pytest.approx(true.position, abs=0.2)
        assert (np.abs(grain.strain - true.strain) < 4 * grain.strain_errors).all()
        assert abs(grain.volume - true.volume) < 3 * grain.volume_errors < true.volume
    assert not result.regions.disputed.any()


@pytest.mark.parametrize("phase", ["Mg", "quartz"])
def test_three_angles_orient_a_crystal_of_lower_symmetry(analyse, phase):
    band = {"shortest_wavelength": 1.8, "longest_wavelength": 6.0}
    (grain,) = assert_found(*analyse(**POINT, **band, phases=[phase], angles_deg=THREE))
    assert not grain.ambiguous


@pytest.mark.slow
@pytest.mark.parametrize(
    ("angles", "tilt", "count"),
    [([0, 70], 20, 2), ([0, 0, 70, 70], 0, 2), ([0, 90], 0, 4), ([0, 120, 240], 35.264, 4)],
)
def test_every_orientation_that_fits_is_given(analyse, tmp_path, angles, tilt, count):
    """Right angles between the beams, as in the last two, allow a half turn about each."""
    result, truth = analyse(**POINT, angles_deg=angles, tilt_deg=tilt, seed=1)
    (grain,) = assert_found(result, truth)
    assert grain.ambiguous
    assert len(grain.ub_matrices) == count
    assert any("up to 4 orientations" in text for text in result.warnings) == (count == 4)
    beams, rotations = result.spectra.beam, symmetry_of(grain.phase).rotations
    for other in orientation_of(grain.ub_matrices[1:], grain.phase):
        cosines = np.einsum("sij,aj,ai->as", rotations, beams @ other, beams @ grain.orientation)
        assert np.abs(cosines).max(axis=1) == pytest.approx(1, abs=1e-7)
        assert misorientation(other, grain.orientation, grain.phase) > 1

    braggdip.process(result.scan, "Cu", out=tmp_path / "result.nxs")
    (stored,) = braggdip.load_result(tmp_path / "result.nxs").grains
    assert np.array_equal(stored.ub_matrices, grain.ub_matrices)


@pytest.mark.parametrize("seed", range(3))
def test_a_reading_that_the_stage_s_error_would_explain_is_given_too(analyse, seed):
    """By chance, another equivalent of this crystal's second beam is as far from its first."""
    chance = Rotation.from_euler("ZXZ", [106.8225, 83.0952, 24.5604], degrees=True).as_matrix()
    loose = {"angles_deg": [0, 70], "pose_error_deg": 0.02, "counts": 1000, "seed": seed}
    (grain,) = assert_found(*analyse(phases=["Fe-alpha"], orientations=chance, **loose), 0.1)
    assert len(grain.ub_matrices) == 4


@pytest.mark.slow
@pytest.mark.parametrize("angles", [[0, 70], THREE, list(np.linspace(-1, 1, 60))], ids=len)
@pytest.mark.parametrize("phase", ["Mg", "Fe-alpha"])
def test_a_wrong_phase_gives_no_grain(analyse, angles, phase):
    result, _ = analyse(phase, **POINT, angles_deg=angles)
    assert not result.grains
    assert result.verdict.startswith("No grain")
    assert "phase" in result.verdict


def test_a_rocking_curve_states_its_weak_turn(analyse):
    result, truth = analyse(angles_deg=ROCKING, tilt_deg=0, settings={"fixed": ["tilt"]})
    (grain,) = assert_found(result, truth, 0.05)
    variances, axes = np.linalg.eigh(grain.orientation_covariance)
    assert abs(axes[2, 2]) > 0.99  # the middle beam
    assert variances.sum() == pytest.approx(grain.orientation_errors**2)
    assert "That is the turn about [" in result.verdict


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "fault",
    [
        {"angles_deg": ROCKING, "tilt_error_deg": 0.3},
        {"angles_deg": THREE, "pose_error_deg": 0.02},
        {"angles_deg": [0, 70], "pose_error_deg": 0.02},
    ],
    ids=["tilt", "three poses", "two poses"],
)
def test_what_a_short_scan_cannot_check_is_in_its_errors(analyse, fault, seed):
    result, (true,) = analyse(**fault, tilt_deg=0, seed=seed)
    grain, degrees = closest_found(true, result.grains)
    assert degrees < 3.5 * grain.orientation_errors


@pytest.mark.slow
@pytest.mark.parametrize("angles", [THREE, ROCKING], ids=len)
def test_a_short_scan_s_errors_hold_both_ways_about_every_axis(analyse, angles):
    pulls, exact = [], {"fixed": ["tilt", "poses"]}
    for seed in range(12):
        result, (true,) = analyse(**POINT, settings=exact, angles_deg=angles, tilt_deg=0, seed=seed)
        (grain,), wanted = result.grains, orientation_of(true.ub_matrix, true.phase)
        options = orientation_of(grain.ub_matrices, grain.phase)
        reading = misorientation(options, wanted, grain.phase).argmin()
        turns = wanted @ symmetry_of(grain.phase).rotations @ options[reading].T
        turn = min(Rotation.from_matrix(turns).as_rotvec(degrees=True), key=np.linalg.norm)
        variances, axes = np.linalg.eigh(grain.orientation_covariance)
        # The covariance is that of the first reading. The second lies half a turn about y from it.
        pulls.append(turn * ([-1, 1, -1] if reading else 1) @ axes / np.sqrt(variances))
    assert np.sqrt(np.mean(np.square(pulls), axis=0)) == pytest.approx([1.2] * 3, abs=0.85)


@pytest.mark.parametrize("angles", [ROCKING, list(np.linspace(0, 40, 9))], ids=len)
def test_on_a_loose_stage_the_second_orientation_is_still_half_a_turn_about_the_axis(
    analyse, angles
):
    """The beams of a short arc, each a little off, lie on a cone about some quite other axis."""
    result, truth = analyse(**POINT, angles_deg=angles, tilt_deg=0, pose_error_deg=0.03)
    assert any("The poses scatter" in note for note in result.notes)
    (grain,) = assert_found(result, truth, 4 * result.grains[0].orientation_errors)
    first, second = orientation_of(grain.ub_matrices, grain.phase)
    assert misorientation(np.diag([-1.0, 1, -1]) @ first, second, grain.phase) < 1e-3


def test_a_loose_stage_lends_a_rocking_curve_no_false_knowledge_of_its_tilt(analyse):
    faults = {"tilt_error_deg": -3, "pose_error_deg": 0.03}
    result, _ = analyse(**POINT, **faults, angles_deg=ROCKING, tilt_deg=3)
    table = result.alignment
    row = table.quantity.tolist().index("tilt_deg")
    assert abs(table.refined[row] - 3) < 3 * table.refined_errors[row] < 5


@pytest.mark.parametrize("reach", [0.25, 1.0])
def test_steps_finer_than_the_dips_still_give_the_crystal(analyse, reach):
    result, truth = analyse(angles_deg=list(np.linspace(-reach, reach, 21)), tilt_deg=0)
    assert_found(result, truth, 4 * result.grains[0].orientation_errors)


@pytest.mark.slow
@pytest.mark.parametrize("angles", [THREE, ROCKING], ids=len)
def test_a_short_scan_corrects_its_tilt_and_time_offset(analyse, angles):
    faults = {"tilt_error_deg": 1.5, "time_offset_error_us": 250}
    result, truth = analyse(**POINT, **faults, angles_deg=angles)
    assert_found(result, truth, 0.05)
    assert result.quality.used_tilt == pytest.approx(35.264, abs=0.05)


@given(
    seed=st.integers(0, 10**6), laue=st.sampled_from(list(LAUE_CLASSES)), count=st.integers(2, 5)
)
def test_any_equivalents_of_the_beams_lead_back_to_the_orientation(seed, laue, count):
    phase, true, rng = laue_phase(laue), random_rotation(seed), np.random.default_rng(seed)
    beams = beams_in_sample(tilted_turntable(rng.permutation(12)[:count] * 29, rng.uniform(0, 50)))
    images = rng.choice(symmetry_of(phase).rotations, count) * rng.choice([-1, 1], (count, 1, 1))
    found, _ = orientations_along(np.einsum("nij,nj->ni", images, beams @ true), beams, phase, 1e-6)
    assert misorientation(found, true, phase).min() < 1e-4
