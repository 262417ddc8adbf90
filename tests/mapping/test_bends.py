"""The orientation inside grains."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import braggdip
import braggdip.plots
from braggdip._helpers.arrays import spread_indices
from braggdip.crystal.orientation import misorientation, orientation_of, rotations_of
from braggdip.crystal.symmetry import symmetry_of
from braggdip.deformation import detection
from braggdip.deformation.straightening import straightened
from braggdip.pipeline import stages
from braggdip.results.report.markdown import Links, result_markdown
from braggdip.schemas import Summary
from braggdip.search import examining
from braggdip.search.peeling import Peeler
from braggdip.simulation.specimen import make_specimen

from helpers import assert_found, opened, random_rotation, read_ang, small

NICKEL = {"phases": ["Ni"], "pixels": 20, "counts": 100, "mosaic_deg": 0.2}


def voxels_of(result):
    """Places [n, 3] and rotation vectors [n, 3] of the map's filled voxels."""
    grid = result.grain_map
    z, y, x = at = np.nonzero(grid.grain >= 0)
    return np.c_[grid.x[x], grid.y[y], grid.z[z]], grid.rotation[at]


def degrees_from_beam(directions, true):
    beam = orientation_of(true.ub_matrix, true.phase)[2]
    cosines = np.abs(directions @ (symmetry_of(true.phase).rotations @ beam).T).max(axis=1)
    return np.degrees(np.arccos(cosines.clip(max=1)))


@pytest.fixture(scope="module")
def twisted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("twisted")
    truth = braggdip.simulate(folder / "scan.nxs", small(**NICKEL, bend_deg=1.5))
    braggdip.process(folder / "scan.nxs", "Ni", out=folder / "result.nxs")
    return braggdip.load_result(folder / "result.nxs"), truth


@given(st.lists(st.floats(-2, 2), min_size=3, max_size=3))
def test_rotation_vectors_are_scipys(vector):
    assert rotations_of(np.array(vector)) == pytest.approx(Rotation.from_rotvec(vector).as_matrix())


def test_a_twist_is_one_grain_with_its_axis_and_its_rate(twisted):
    result, (true,) = twisted
    (grain,) = assert_found(result, [true], 3 * result.grains[0].orientation_errors)
    assert grain.orientation_errors < 0.03
    places, turns = voxels_of(result)
    assert turns.mean(axis=0) == pytest.approx(0, abs=1e-4)
    gradient = np.linalg.lstsq(np.c_[places, np.ones(len(places))], turns)[0][:3].T
    (axes, rates, _), (true_axes, true_rates, _) = map(
        np.linalg.svd, (gradient, true.rotation_gradient)
    )
    assert abs(axes[:, 0] @ true_axes[:, 0]) > np.cos(0.1)
    assert rates[0] == pytest.approx(true_rates[0], rel=0.1)
    assert np.linalg.norm(gradient - true.rotation_gradient) < 0.1 * true_rates[0]
    assert not result.warnings + result.notes
    assert result.quality.explained > 0.95


def test_the_spread_is_told_from_the_mosaic_and_the_errors_hold(twisted):
    result, (true,) = twisted
    grid, (grain,) = result.grain_map, result.grains
    places, turns = voxels_of(result)
    real = (places - true.position) @ true.rotation_gradient.T
    assert grain.mosaic_spread == pytest.approx(0.2, abs=0.04)
    assert grain.orientation_spread == pytest.approx(np.linalg.norm(real, axis=1).mean(), rel=0.1)
    stated = np.sqrt(np.nanmean(grid.rotation_errors**2))
    assert 0.4 < np.sqrt(((turns - real) ** 2).sum(axis=1).mean()) / stated < 2
    assert np.nanmean(grid.misorientation) == pytest.approx(grain.orientation_spread, rel=1e-3)
    per_voxel = np.linalg.norm(true.rotation_gradient, axis=0).mean() * (grid.x[1] - grid.x[0])
    assert np.nanmedian(grid.kernel_misorientation) == pytest.approx(per_voxel, rel=0.4)


def test_straightening_sharpens_the_measured_dips_and_draws_none(twisted):
    reduced = stages.reduce_scan(stages.read_scan(twisted[0].scan))
    (region,) = stages.find_regions(reduced, "Ni").regions
    reduction, grain, moved = reduced.reduction, region.grain, region.pattern.signal
    as_it_lies = reduction.pattern(grain.body.footprint).signal
    assert moved.std() > 1.1 * as_it_lies.std()
    assert twisted[0].patterns.transmission[0] == pytest.approx(1 - moved, abs=0.01)
    empty = replace(reduction, signal=np.zeros_like(reduction.signal))
    assert not straightened(grain, empty)[0].signal.any()
    unbent = replace(grain, field=replace(grain.field, rotations=0 * grain.field.rotations))
    assert straightened(unbent, reduction)[0].signal == pytest.approx(as_it_lies, abs=0.01)


def test_perfect_grains_get_no_field(polycrystal):
    result = braggdip.load_result(polycrystal[1])
    grid = result.grain_map
    assert not grid.rotation[grid.grain >= 0].any()
    assert np.isnan(grid.rotation[grid.grain < 0]).all()
    assert [grain.orientation_spread for grain in result.grains] == [0] * 4


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes", [{"counts": 1e4}, {"counts": 5}, {"pinhole_m": 2.1}, {"mosaic_deg": 1.0}]
)
def test_neither_noise_nor_a_fan_nor_a_wide_mosaic_is_drawn_as_a_bend(analyse, changes):
    result, _ = analyse(**NICKEL | changes)
    assert [grain.orientation_spread for grain in result.grains] == [0]


@pytest.mark.slow
def test_a_bend_that_only_the_first_few_views_show_is_none(tmp_path):
    scan = NICKEL | {"angles_deg": list(np.arange(0, 360, 7.5))}
    reduced = []
    for name, bend in (("perfect", 0), ("bent", 0.8)):
        braggdip.simulate(tmp_path / name, small(**scan, bend_deg=bend), [random_rotation(1)])
        reduced.append(stages.reduce_scan(stages.read_scan(tmp_path / name)))
    grain = stages.find_regions(reduced[0], "Ni").regions[0].grain
    perfect, bent = (one.reduction for one in reduced)
    fluke, few = replace(perfect, signal=perfect.signal.copy()), spread_indices(48, 12)
    fluke.signal[few] = bent.signal[few]
    verdicts = [detection.tested_for_bend(grain, one).body.looks_bent for one in (bent, fluke)]
    assert verdicts == [True, False]


def test_dendrites_show_in_the_field_of_one_grain(analyse):
    changes = NICKEL | {"bend_deg": 0.5, "dendrites": 7}
    result, _ = analyse(**changes)
    assert len(result.grains) == 1
    places, turns = voxels_of(result)
    true = make_specimen(small(**changes), None).rotations_at(places)
    assert np.nanmedian(np.linalg.norm(turns - true, axis=1)) < 0.1
    assert not result.warnings + result.notes


@pytest.mark.slow
@pytest.mark.parametrize("seed", [4, 11])
def test_the_dendrite_that_is_turned_farthest_is_no_grain_of_its_own(analyse, seed):
    result, _ = analyse(**NICKEL, bend_deg=0.6, dendrites=40, seed=seed)
    assert len(result.grains) == 1


@pytest.mark.slow
def test_a_part_that_is_found_apart_joins_its_bent_grain(analyse, monkeypatch):
    """The test for a bend misses the first part, as it may among other grains' dips."""
    tests, joins, join = [lambda grain, _: grain], [], Peeler._join
    monkeypatch.setattr(
        examining,
        "tested_for_bend",
        lambda *a: (tests.pop() if tests else detection.tested_for_bend)(*a),
    )
    monkeypatch.setattr(Peeler, "_join", lambda *a: joins.append(join(*a)))
    scan = {"phases": ["Fe-alpha"], "grains": 2, "pixels": 16, "bend_deg": 4.0, "mosaic_deg": 0.3}
    result, truth = analyse(seed=2, **scan)
    volumes = [grain.volume for grain in assert_found(result, truth, 0.2)]
    assert (len(joins), len(result.regions.name)) == (1, 2)
    assert volumes == pytest.approx([true.volume for true in truth], rel=0.1)


def test_a_part_in_a_hole_may_join_a_bent_grain_that_was_already_refined(analyse, monkeypatch):
    def finding_a_part(peeler):
        before = peeler.peeled[0]
        peeler._join(0, before)
        assert peeler.peeled[0] is not before

    monkeypatch.setattr("braggdip.search.apertures._search_holes", finding_a_part)
    result, truth = analyse(phases=["Fe-alpha"], pixels=12, bend_deg=1.0, seed=11)
    assert_found(result, truth, 0.05)


@pytest.mark.slow
def test_a_subgrain_beside_a_bent_grain_stays_its_own(analyse):
    first = random_rotation(0)
    pair = [first, rotations_of(np.radians([0, 0, 1.5])) @ first]
    result, truth = analyse(**NICKEL, grains=2, orientations=pair, bend_deg=1.0)
    assert_found(result, truth, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"pixels": 48, "counts": 10, "bins": 400},
        {"field_mm": 7.0, "diameter_mm": 3, "height_mm": 3, "offset_mm": (3.2, 0, 0)},
        {"phase": "3.524 3.524 3.524 90 90 90 Fm-3m"},
        {"time_offset_error_us": 150, "tilt_error_deg": 3, "pinhole_m": 10},
    ],
    ids=["nodes of several pixels", "leaving the view", "no atoms", "misaligned"],
)
def test_a_bent_grain_stays_one(analyse, changes):
    result, (true,) = analyse(**NICKEL | changes, bend_deg=1.0)
    (grain,) = result.grains
    assert (
        misorientation(grain.orientation, orientation_of(true.ub_matrix, true.phase), true.phase)
        < 0.06
    )
    assert grain.orientation_spread == pytest.approx(0.17, abs=0.05)


@pytest.mark.slow
def test_a_bend_seen_about_an_upright_axis_is_flagged(analyse):
    result, truth = analyse(**NICKEL, bend_deg=1.0, tilt_deg=0)
    (grain,) = assert_found(result, truth, 0.05)
    assert grain.rotation_incomplete
    assert any("part of the bend" in warning for warning in result.warnings)


@pytest.mark.slow
def test_exports_carry_the_local_orientation(twisted, tmp_path):
    result, _ = twisted
    grid, (grain,) = result.grain_map, result.grains
    inside = grid.grain >= 0
    wanted = Rotation.from_rotvec(grid.rotation[inside], degrees=True) * grain.to_scipy()

    braggdip.export(result, tmp_path / "map.vti")
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(tmp_path / "map.vti"))
    reader.Update()
    cells = reader.GetOutput().GetCellData()
    euler = vtk_to_numpy(cells.GetArray("euler_angles"))[inside.ravel()]
    assert (Rotation.from_euler("ZXZ", euler, True) * wanted.inv()).magnitude().max() < 1e-5
    kam = vtk_to_numpy(cells.GetArray("kernel_misorientation"))
    assert np.array_equal(kam, grid.kernel_misorientation.ravel(), equal_nan=True)

    braggdip.export(result, tmp_path / "map.ang")
    middle = len(grid.z) // 2
    euler = read_ang(tmp_path / "map.ang").rotations.to_euler()[inside[middle].ravel()]
    in_slice = wanted[np.nonzero(inside)[0] == middle]
    assert (Rotation.from_euler("ZXZ", euler) * in_slice.inv()).magnitude().max() < 1e-5


@pytest.mark.slow
def test_the_report_and_the_artifact_show_the_bend(twisted, browser, tmp_path):
    result, _ = twisted
    braggdip.write_report(result, tmp_path / "report.html")
    page, trouble = opened(browser, tmp_path / "report.html")
    assert page.get_by_alt_text("Inside the grains").evaluate("image => image.naturalWidth") > 500
    page.select_option("#colouring", "local misorientation")
    page.wait_for_function("state.colouring.levels")
    assert page.evaluate("new Set(state.colouring.levels).size") > 20
    assert not trouble
    markdown = result_markdown(
        result, Summary(scan=result.scan, status="done", verdict=""), Links()
    )
    assert "![Inside the grains]" in markdown
    assert len(markdown) < 1e6


def test_a_one_angle_scan_maps_a_bend_over_the_detector(analyse):
    changes = NICKEL | {"bend_deg": 1.5, "pixels": 24, "angles_deg": [0], "tilt_deg": 0}
    result, (true,) = analyse(**changes)
    beams, specimen = result.beam_map, make_specimen(small(**changes), None)
    turns = specimen.rotations_at(np.c_[beams.position, np.zeros(len(beams.cell))])
    inside = np.isfinite(turns[:, 0])
    assert inside.sum() > 200
    assert not beams.layer.any()
    along = Rotation.from_rotvec(turns[inside], degrees=True).as_matrix()[:, 2]
    images = beams.beam_direction[inside] @ symmetry_of(true.phase).rotations
    cosines = np.abs(np.vecdot(images, along @ orientation_of(true.ub_matrix, true.phase)))
    assert np.median(np.degrees(np.arccos(cosines.max(axis=0).clip(max=1)))) < 0.05
    assert np.median(degrees_from_beam(beams.beam_direction, true)) > 0.1
    assert np.median(beams.wavelength_scale) == pytest.approx(1, abs=3e-4)
    assert len(braggdip.plots.local_orientation(result).axes) == 7


@pytest.mark.slow
def test_a_one_angle_scan_shows_the_crystals_behind_one_another(analyse):
    changes = NICKEL | {"grains": 3, "counts": 300, "angles_deg": [0], "tilt_deg": 0, "seed": 1}
    result, truth = analyse(**changes)
    beams = result.beam_map
    misses = np.array([degrees_from_beam(beams.beam_direction, true) for true in truth])
    assert misses.min(axis=0).max() < 0.3
    assert np.median(misses.min(axis=0)) < 0.03
    assert np.median(beams.mosaic_spread) == pytest.approx(0.2, abs=0.05)

    paths = make_specimen(small(**changes), None).path_lengths(np.eye(4), *beams.position.T)
    first = np.flatnonzero(beams.layer == 0)
    seen = np.zeros((len(first), len(truth)), bool)
    seen[np.cumsum(beams.layer == 0) - 1, misses.argmin(axis=0)] = True
    thick = paths[first] > 1
    assert (thick.sum(axis=1) > 1).sum() > 20
    assert seen[thick].mean() > 0.9
