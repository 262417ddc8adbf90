"""Samples that slip on their mounts, and motors that lose steps."""

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import braggdip
from braggdip.alignment.change_point import likeliest_step

from helpers import assert_found, random_rotation, small

COUNTS, ANGLES = "instrument/detector/data", "sample/transformations/rotation_angle"
GRAINS = {"phases": ["Fe-alpha"], "grains": 4, "pixels": 20, "counts": 100, "seed": 3}
AXIS = np.array([0.6, 0.48, -0.64])


def rows_from(entry, exposure):
    return slice(np.flatnonzero(entry["instrument/detector/image_key"][()] == 0)[exposure], None)


def slipping(tmp_path, first, **changes):
    """An edit that takes the later exposures from a scan of the sample in its other place."""
    orientations = changes.pop("orientations", None)
    braggdip.simulate(tmp_path / "after.nxs", small(**changes), orientations)

    def edit(entry):
        with h5py.File(tmp_path / "after.nxs") as after:
            entry[COUNTS][rows_from(entry, first)] = after["entry"][COUNTS][rows_from(entry, first)]

    return edit


@pytest.mark.parametrize(("degrees", "first"), [(0.15, 6), (1, 11), (8, 7), (3, 3)])
def test_a_crystal_that_slips_is_one_grain_as_it_was_at_the_start(
    analyse, tmp_path, degrees, first
):
    before = random_rotation(first)
    after = Rotation.from_rotvec(degrees * AXIS, degrees=True).as_matrix() @ before
    result, truth = analyse(orientations=before, edit=slipping(tmp_path, first, orientations=after))
    (grain,) = assert_found(result, truth, 0.02)
    assert np.abs(grain.deviatoric_strain).max() < 1.5e-4
    assert result.slips.spectrum.tolist() == [first]
    miss = np.linalg.norm(result.slips.rotation[0] - degrees * AXIS)
    assert miss < 3 * result.slips.rotation_errors[0] < 0.1
    (warning,) = result.warnings
    assert "slipped" in warning
    assert f"{24 * first}°" in warning


@pytest.mark.slow
@pytest.mark.parametrize("degrees", [0.3, 4])
def test_a_motor_that_loses_steps_leaves_the_grains_and_their_map(analyse, degrees):
    def overstate(entry):
        entry[ANGLES][rows_from(entry, 8)] += degrees

    result, truth = analyse(**GRAINS, edit=overstate)
    for grain, true in zip(assert_found(result, truth, 0.02), truth, strict=True):
        assert grain.position == pytest.approx(true.position, abs=0.15)
    assert result.slips.spectrum.tolist() == [8]
    assert np.linalg.norm(result.slips.rotation[0]) == pytest.approx(degrees, abs=0.02)
    (warning,) = result.warnings
    assert "lost steps" in warning


@pytest.mark.slow
def test_a_shift_without_a_turn_is_a_slip_too(analyse, tmp_path):
    sample, shift = GRAINS | {"field_mm": 10, "pixels": 26}, (0.7, 0, -0.5)
    result, truth = analyse(**sample, edit=slipping(tmp_path, 8, **sample, offset_mm=shift))
    for grain, true in zip(assert_found(result, truth, 0.02), truth, strict=True):
        assert grain.position == pytest.approx(true.position, abs=0.2)
    assert result.slips.spectrum.tolist() == [8]
    assert result.slips.shift[0] == pytest.approx(shift, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_a_stage_that_only_wobbles_has_no_slip(analyse, seed):
    result, truth = analyse(pose_error_deg=0.05, seed=seed)
    assert_found(result, truth, 0.1)
    assert not len(result.slips.spectrum)


@given(seed=st.integers(0, 10**6), first=st.integers(3, 27), size=st.sampled_from([0, 30]))
def test_a_step_is_found_where_it_is_and_not_in_noise(seed, first, size):
    rng, views = np.random.default_rng(seed), np.arange(30).repeat(2)
    by_step = rng.normal(size=(60, 3))
    by_step /= np.linalg.norm(by_step, axis=1, keepdims=True)
    by_step[1::2] = np.cross(by_step[::2], AXIS)
    by_step[::2] = AXIS
    values = rng.normal(size=60) + by_step @ (size * AXIS) * (views >= first)
    found = likeliest_step(views, values, by_step, by_step, np.zeros(0, int))
    assert (found and found.first) == (first if size else None)
