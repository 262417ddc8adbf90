"""The grains' places, shapes and neighbours."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import braggdip
from braggdip.mapping.neighbours import contacts
from braggdip.pipeline import stages
from braggdip.refine.rebuilding import with_occupancy
from braggdip.simulation import beamline
from braggdip.simulation.specimen import make_specimen

from helpers import assert_found, random_rotation, small

IRON = {"phases": ["Fe-alpha"], "pixels": 20, "counts": 100}
ROCKING = {"angles_deg": list(np.linspace(-5, 5, 11)), "tilt_deg": 0}


def test_each_grain_has_its_place_volume_and_strain(polycrystal):
    result, _, truth = polycrystal
    for grain, true in zip(assert_found(result, truth, 0.01), truth, strict=True):
        assert grain.position == pytest.approx(true.position, abs=0.12)
        assert grain.volume == pytest.approx(true.volume, rel=0.2)
        assert grain.strain == pytest.approx(true.strain, abs=2e-4)
        assert grain.mosaic_spread == pytest.approx(0.15, rel=0.3)
        assert grain.completeness > 0.9
    assert result.quality.explained > 0.95
    assert result.quality.unclaimed < 0.01
    assert not result.warnings + result.notes


def test_the_map_holds_each_grain_at_its_centre(polycrystal):
    result = polycrystal[0]
    grid = result.grain_map
    for n, grain in enumerate(result.grains):
        x, y, z = (
            np.abs(axis - at).argmin()
            for axis, at in zip((grid.x, grid.y, grid.z), grain.position, strict=True)
        )
        assert grid.grain[z, y, x] == n
    assert len(result.neighbours.grains) >= 3
    assert not result.neighbours.sigma3.any()


@pytest.mark.slow
@pytest.mark.parametrize(
    "sample",
    [
        {"offset_mm": (3, 1, -2), "diameter_mm": 3, "height_mm": 3},
        {"diameter_mm": 1.5, "height_mm": 12},
    ],
)
def test_a_sample_off_the_axis_or_long_and_thin(analyse, sample):
    result, truth = analyse(**IRON | {"pixels": 36}, grains=3, **sample)
    for grain, true in zip(assert_found(result, truth), truth, strict=True):
        assert grain.position == pytest.approx(true.position, abs=0.2)


@pytest.mark.slow
def test_noisy_shadows_leave_no_holes(analyse):
    result, truth = analyse(
        phases=["Fe-alpha"], grains=3, diameter_mm=3, height_mm=3, pixels=48, counts=3
    )
    assert sum(grain.volume for grain in result.grains) == pytest.approx(
        sum(grain.volume for grain in truth), rel=0.12
    )


@pytest.mark.slow
@pytest.mark.parametrize(("phase", "tilt"), [("Cu", 0), ("Cu", 35), ("Fe-alpha", 35), ("Al", 0)])
def test_on_a_coarse_detector_a_volume_keeps_within_its_error(analyse, phase, tilt):
    """Tilted, the shadow reaches into the last row of pixels, but no further."""
    result, (true,) = analyse(phases=[phase], pixels=6, counts=100, tilt_deg=tilt)
    (grain,) = result.grains
    assert abs(grain.volume - true.volume) < 2 * grain.volume_errors < 0.4 * true.volume
    assert not grain.leaves_view


@pytest.mark.slow
def test_a_rocking_curve_places_grains_along_the_beam_too(analyse):
    result, truth = analyse(**IRON, **ROCKING, grains=4)
    for grain, true in zip(assert_found(result, truth, 0.05), truth, strict=True):
        assert (np.abs(grain.position - true.position) < 3 * grain.position_errors).all()
        assert grain.position_errors[:2].max() < grain.position_errors[2] < 1
        assert abs(grain.volume - true.volume) < 2 * grain.volume_errors


@pytest.mark.slow
def test_a_small_grain_at_the_front_of_a_rocked_sample_keeps_its_place(analyse):
    result, truth = analyse(**IRON, **ROCKING, grains=4, seed=1)
    for grain, true in zip(assert_found(result, truth, 0.05), truth, strict=True):
        assert (np.abs(grain.position - true.position) < 3 * grain.position_errors).all()
        assert abs(grain.volume - true.volume) < 3 * grain.volume_errors


def places_of(grid, mask):
    z, y, x = np.nonzero(mask)
    return np.c_[grid.x[x], grid.y[y], grid.z[z]]


@pytest.mark.slow
def test_a_grain_that_is_missed_leaves_its_place_unclaimed(analyse):
    result, truth = analyse(
        "Fe-alpha", **IRON | {"phases": ["Fe-alpha"] * 3 + ["Ni"], "pixels": 32}, grains=4
    )
    assert_found(result, truth[:3])
    share = truth[3].volume / sum(one.volume for one in truth)
    assert 0.6 * share < result.quality.unclaimed < 1.1 * share
    grid = result.grain_map
    assert (grid.grain[grid.unclaimed] < 0).all()
    assert places_of(grid, grid.unclaimed).mean(axis=0) == pytest.approx(truth[3].position, abs=0.3)
    assert any("No grain claims" in warning for warning in result.warnings)


def test_noise_gives_no_grain_a_negative_mass(crystal_scan):
    opened = stages.read_scan(crystal_scan[0], braggdip.Settings(phases=["Cu"]))
    found = stages.find_regions(stages.reduce_scan(opened))
    grain = found.regions[0].grain
    shadow = grain.body.projection
    noisy = replace(shadow, skew=-9 * shadow.amount, likeness=0 * shadow.likeness)
    grain = replace(grain, body=replace(grain.body, projection=noisy, occupancy=None))
    assert with_occupancy(grain, found.instrument).body.occupancy.mass > 0


@pytest.mark.parametrize(("left", "is_hollow"), [(0.4, False), (0, True)])
def test_a_middle_that_saturation_only_thins_is_no_hollow(tmp_path, left, is_hollow):
    braggdip.simulate(tmp_path / "scan.nxs", small(pixels=24))
    scan = stages.read_scan(tmp_path / "scan.nxs", braggdip.Settings(phases=["Cu"]))
    found = stages.index_grains(stages.fit_sinusoids(stages.find_regions(stages.reduce_scan(scan))))
    values = found.grains[0].body.occupancy.values
    values[tuple(slice(size // 2 - 3, size // 2 + 3) for size in values.shape)] = left
    assert (stages.map_grains(found).unclaimed.share > 0.01) == is_hollow


def relabelled(monkeypatch, simulation, orientations, owner_at):
    """Have the simulator give each place [n, 3] to another grain."""
    whole = make_specimen(simulation, orientations)
    labels, inside = whole.labels.copy(), whole.labels > 0
    labels[inside] = 1 + owner_at(whole.corner + (np.argwhere(inside) + 0.5) * whole.voxel)
    monkeypatch.setattr(beamline, "make_specimen", lambda *_: replace(whole, labels=labels))


def test_sheets_of_twins_that_no_beam_runs_along_are_parted(analyse, monkeypatch):
    def owner_at(places):
        return (places @ [0.3, 0.954, 0] // 0.9 % 2).astype(int)

    twin = Rotation.from_rotvec(np.full(3, np.pi / 3**1.5)).as_matrix()
    turns, sample = random_rotation(0) @ [np.eye(3), twin], {"grains": 2, "pixels": 24}
    relabelled(monkeypatch, small(**sample), turns, owner_at)
    result, truth = analyse(orientations=turns, **sample)
    rows = np.array([result.grains.index(one) for one in assert_found(result, truth)])
    grid, filled = result.grain_map, result.grain_map.grain >= 0
    assert (grid.grain[filled] == rows[owner_at(places_of(grid, filled))]).mean() > 0.8


@pytest.mark.slow
def test_small_grains_within_a_large_one_are_found(analyse, monkeypatch):
    centres = 1.1 * np.r_[np.eye(3), -np.eye(3)] @ random_rotation(1)
    sample = IRON | {"grains": 7, "pixels": 32}

    def owner_at(places):
        distances = np.linalg.norm(places[:, None] - centres, axis=-1)
        return (1 + distances.argmin(axis=1)) * (distances.min(axis=1) < 0.33)

    relabelled(monkeypatch, small(**sample), None, owner_at)
    result, truth = analyse(**sample)
    places = [grain.position for grain in assert_found(result, truth, 0.1)[1:]]
    assert np.array(places) == pytest.approx(centres, abs=0.2)


@given(st.integers(0, 10**6).map(lambda seed: random_rotation(seed)[0]) | st.just([1, 0, 0]))
def test_a_boundary_has_the_area_of_its_plane_at_any_tilt(normal):
    places = np.moveaxis(np.indices((50, 50, 50)), 0, -1) - 24.5
    labels = np.where(np.linalg.norm(places, axis=-1) < 24, (places @ normal > 0).astype(int), -1)
    pairs, areas = contacts(labels)
    assert pairs.tolist() == [[0, 1]]
    assert areas[0] == pytest.approx(np.pi * 24**2, rel=0.075)  # with its ragged rim


@pytest.mark.slow
@pytest.mark.parametrize(("phase", "counts", "pixels"), [("Al", 5, 24), ("Ti-alpha", 30, 40)])
def test_the_error_of_a_volume_holds_where_noise_blurs_the_surface(analyse, phase, counts, pixels):
    result, (true,) = analyse(phases=[phase], counts=counts, pixels=pixels)
    (grain,) = result.grains
    assert abs(grain.volume - true.volume) < 2.5 * grain.volume_errors < 0.5 * true.volume
