"""Samples that are shifted, turned without a stop, or seen from one side only."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import braggdip
from braggdip.alignment.mounting import fit_mounting
from braggdip.instrument.detector import Mounting, PixelGrid, project
from braggdip.instrument.goniometer import tilted_turntable
from braggdip.instrument.instrument import Instrument
from braggdip.instrument.wavelengths import WavelengthAxis
from braggdip.model.sight import Sight, voxels_in_ball
from braggdip.results.report.curves import pattern_image
from braggdip.simulation.specimen import make_specimen
from braggdip.simulation.write import closest_found

from helpers import assert_found, cli, opened, small

ROTATION = np.arange(0.0, 360, 24).tolist()
ROD = {
    "phases": ["Fe-alpha"], "grains": 6, "diameter_mm": 4, "height_mm": 14, "field_mm": 7,
    "pixels": 20, "tilt_deg": 20, "counts": 80,
}  # fmt: skip
LIFTED = ROD | {
    "angles_deg": 3 * ROTATION,
    "shifts_mm": [(0, y) for y in (-5, 0, 5) for _ in ROTATION],
}
WINDING = np.arange(0.0, 1200, 26)
PLATE = {
    "phases": ["Fe-alpha"], "grains": 10, "diameter_mm": 12, "height_mm": 12, "thickness_mm": 1.5,
    "tilt_deg": 0, "angles_deg": list(range(-50, 51, 10)), "pixels": 34, "counts": 100,
}  # fmt: skip
TIME = np.linspace(0, 1, 61)
MOVING = {"pixels": 1, "bins": 400, "mosaic_deg": 0.5, "counts": 400, "step_seconds": 20}


def share_wrong(result, rows, changes):
    """Of the volume that is in the sample or in the map. `rows` holds each true grain's."""
    specimen, grid = make_specimen(small(**changes), None), result.grain_map
    points = np.stack(np.meshgrid(grid.z, grid.y, grid.x, indexing="ij")[::-1], -1).reshape(-1, 3)
    pieces, mapped = specimen._labels_at(points), grid.grain.ravel()
    true = np.r_[-1, np.take(rows, specimen.owners)][pieces]
    beyond = np.count_nonzero(specimen.labels) * (specimen.voxel / (grid.x[1] - grid.x[0])) ** 3
    beyond = max(beyond - np.count_nonzero(pieces), 0)
    return ((true != mapped).sum() + beyond) / (((true >= 0) | (mapped >= 0)).sum() + beyond)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        LIFTED,
        LIFTED | {"grains": 1},
        LIFTED | {"tilt_deg": 0},
        LIFTED | {"axis_shift_mm": 0.7, "tilt_error_deg": 2},
        ROD | {"angles_deg": WINDING.tolist(), "shifts_mm": [(0, a / 80 - 7.5) for a in WINDING]},
        ROD | {"diameter_mm": 9, "height_mm": 4, "angles_deg": 2 * ROTATION}
        | {"shifts_mm": [(x, 0) for x in (-3, 3) for _ in ROTATION]},
    ],
    ids=["lift", "one long crystal", "upright", "misaligned", "helix", "two tiles"],
)  # fmt: skip
def test_a_sample_that_is_larger_than_the_field_gets_one_map(analyse, changes):
    result, truth = analyse(**changes)
    found = assert_found(result, truth)
    for grain, true in zip(found, truth, strict=True):
        assert np.linalg.norm(grain.position - true.position) < 0.25
        assert not grain.leaves_view
    assert share_wrong(result, [result.grains.index(one) for one in found], changes) < 0.2


@pytest.mark.slow
def test_a_grain_is_judged_on_the_exposures_that_see_it(analyse):
    result, truth = analyse(**LIFTED)
    top = max(assert_found(result, truth), key=lambda grain: grain.position[1])
    seen = np.isfinite(result.patterns.transmission[top.region]).any(axis=1)
    assert seen[:15].all()
    assert not seen[30:].any()
    assert set(result.dips.spectrum[result.dips.region == top.region]) == set(np.flatnonzero(seen))
    assert top.completeness > 0.9
    assert braggdip.continue_scan(result).orientation_error_deg < 0.01


@pytest.mark.slow
def test_each_grain_is_drawn_from_the_heights_that_see_it(analyse, browser, tmp_path):
    result, _ = analyse(**LIFTED)
    braggdip.write_report(result, tmp_path / "report.html")
    page, trouble = opened(browser, tmp_path / "report.html")
    assert page.evaluate("data.spectra.angles") == ROTATION
    for row, grain in enumerate(result.grains):
        deepest = page.evaluate(f"""async () => {{
          const {{ measured }} = await openSpectra({row});
          const depths = (a) => data.spectra.edges.slice(1).map((_, b) => 1 - measured(a, b) || 0);
          return data.spectra.angles.map((_, a) => Math.max(...depths(a)));
        }}""")
        assert min(deepest) > 0.1
        assert pattern_image(result, grain.region, 600)[2].max(axis=1).min() > 0.1
    assert not trouble


@pytest.mark.slow
def test_a_rod_that_reaches_beyond_the_last_lift_is_said_to(analyse):
    result, _ = analyse(**LIFTED | {"height_mm": 24})
    by_height = sorted(result.grains, key=lambda grain: grain.position[1])
    assert (by_height[0].leaves_view, by_height[-1].leaves_view) == (True, True)


@pytest.mark.slow
def test_a_bent_crystal_gets_one_field_over_all_its_heights(analyse):
    result, (true,) = analyse(**LIFTED | {"grains": 1, "bend_deg": 2, "counts": 200})
    (grain,) = assert_found(result, [true], degrees=0.05)
    assert grain.volume == pytest.approx(true.volume, rel=0.15)
    assert grain.orientation_spread == pytest.approx(0.35, abs=0.1)


def test_tiles_at_one_angle_give_one_map_of_the_beam(analyse):
    sheet = {"grains": 1, "diameter_mm": 12, "height_mm": 4, "thickness_mm": 2, "tilt_deg": 0}
    tiles = {"field_mm": 7, "pixels": 4, "angles_deg": [0, 0], "shifts_mm": [(-3.5, 0), (3.5, 0)]}
    result, _ = analyse(counts=3000, **sheet, **tiles)
    assert "one angle" in result.verdict
    assert np.ptp(result.beam_map.position[:, 0]) > 10


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [PLATE, PLATE | {"field_mm": 9, "pixels": 20}],
    ids=["outlined", "wider than the field"],
)
def test_a_plate_keeps_its_thickness_through_a_short_arc(analyse, changes):
    result, truth = analyse(**changes)
    grid = result.grain_map
    columns = (grid.grain >= 0)[:, np.abs(grid.y) < 3][:, :, np.abs(grid.x) < 3].sum(axis=0)
    assert columns.mean() * (grid.z[1] - grid.z[0]) == pytest.approx(1.5, rel=0.2)
    assert not any("No grain claims" in warning for warning in result.warnings)
    if "field_mm" not in changes:
        rows = [result.grains.index(one) for one in assert_found(result, truth)]
        assert share_wrong(result, rows, changes) < 0.25


def wrapped(entry):
    values = entry["sample/transformations/rotation_angle/value"]
    values[...] = values[()] % 360


@pytest.mark.slow
@pytest.mark.parametrize(
    ("angles", "edit"),
    [(120 * TIME + 12 * np.sin(2 * np.pi * TIME), None), (300 + 120 * TIME, wrapped)],
    ids=["faster and slower", "wrapping"],
)
def test_a_motor_that_never_stops_gives_the_true_orientation(analyse, angles, edit):
    result, truth = analyse(angles_deg=angles.tolist(), edit=edit, **MOVING)
    ((grain, degrees),) = [closest_found(true, result.grains) for true in truth]
    assert degrees < min(0.02, 4 * grain.orientation_errors)
    assert grain.mosaic_spread == pytest.approx(0.5, rel=0.3)
    assert result.spectra.sweep.sum() == pytest.approx(120, abs=2)
    assert not any("log" in warning for warning in result.warnings)


def test_the_sweep_is_not_taken_for_mosaic(analyse):
    result, truth = analyse(angles_deg=(120 * TIME).tolist(), settings={"sweep_deg": 4}, **MOVING)
    (grain,) = assert_found(result, truth, degrees=0.04)
    assert grain.mosaic_spread == pytest.approx(0.5, rel=0.4)


@pytest.mark.slow
def test_the_curve_of_a_wide_sweep_feigns_no_strain(analyse):
    settings = {"sweep_deg": 8, "scale_error": 0, "fixed": ["time_offset"]}
    turning = MOVING | {"angles_deg": (360 * TIME).tolist(), "counts": 2000}
    (grain,) = analyse(settings=settings, **turning)[0].grains
    assert abs(grain.hydrostatic_strain) < 2e-4  # where the mean wavelength is 5e-4 short
    assert (np.abs(grain.strain) < 4 * grain.strain_errors).all()


@pytest.mark.slow
def test_a_log_that_is_too_sparse_gets_a_warning_and_a_wider_error(analyse):
    angles = 120 * TIME + 3 * np.sin(np.pi * TIME) ** 6
    result, truth = analyse(angles_deg=angles.tolist(), log_seconds=300, **MOVING)
    ((grain, degrees),) = [closest_found(true, result.grains) for true in truth]
    assert any("too sparse" in warning for warning in result.warnings)
    assert 0.1 < grain.orientation_errors < 2
    assert degrees < 2 * grain.orientation_errors
    assert np.diag(grain.orientation_covariance).argmax() == 1


def test_a_lag_that_nobody_stated_is_in_the_error(analyse):
    def delay(entry):
        entry["sample/transformations/rotation_angle/time"][...] += 0.1

    fast = MOVING | {"angles_deg": list(200 * TIME), "step_seconds": 2, "log_seconds": 0.1}
    result, (true,) = analyse(**fast, edit=delay)
    grain, degrees = closest_found(true, result.grains)
    assert 0.1 < degrees < 2 * grain.orientation_errors


def test_the_commands_know_these_scans(tmp_path):
    motion = "--angles", "0:24:4", "--helix", 30, "--field", 6
    flags = "--continuous", 2, "--plate", 1, "--pixels", 4, "--grains", 0
    assert cli("simulate", "--out", tmp_path / "scan.nxs", *motion, *flags)[0] == 0
    with h5py.File(tmp_path / "scan.nxs") as file:
        assert np.ptp(file["entry/sample/transformations/shift_y/value"]) == pytest.approx(30 / 18)
    assert cli("plan", "--phase", "Cu", "--lifts", "a,b")[0] == 1

    def plan(*more):
        return " ".join(cli("plan", "--phase", "Cu", *more)[1].split())

    assert "without stopping" in plan(*motion, "--continuous")
    assert "unseen" in plan("--lifts", "-9,0,9", "--field", 8)
    assert "unseen" not in plan("--lifts", "-7,0,7", "--field", 8)
    assert "one side" in plan("--angles", "-50:51:10", "--tilt", 0)


@pytest.mark.parametrize("second_motor_deg", [0, 15, 20])
def test_a_second_axis_does_not_hide_that_the_first_is_off_centre(second_motor_deg):
    rng, axis = np.random.default_rng(0), WavelengthAxis(np.linspace(1, 4, 20))
    angles = list(range(0, 180, 12))
    poses = np.concatenate([tilted_turntable(angles, tilt) for tilt in (0, second_motor_deg)])
    grid = PixelGrid((40, 40), np.full(2, -19.5), np.eye(2)[::-1], in_mm=True)
    recorded = Instrument(np.array(2 * angles), poses, grid, Mounting(*grid.centre), axis, None)
    true = replace(recorded, mounting=Mounting(19.5, 22.0))
    tracks = project(true.projection_matrices, rng.uniform(-10, 10, (6, 3))).swapaxes(0, 1)
    fit = fit_mounting(recorded, recorded.mounting, rng.normal(tracks, 0.5), ())
    assert (fit.used.centre_row, fit.used.centre_column) == pytest.approx((19.5, 22), abs=0.3)


@settings(max_examples=15)
@given(
    tilt=st.floats(0, 45), rows=st.integers(8, 200), lifts=st.integers(1, 6),
    overlap=st.floats(0.1, 0.6),
)  # fmt: skip
def test_sight_holds_the_whole_axis_and_little_else(tilt, rows, lifts, overlap):
    shape, heights = (rows, 10), (1 - overlap) * rows * (np.arange(lifts) - (lifts - 1) / 2)
    poses = tilted_turntable(ROTATION * lifts, tilt)
    poses[:, 1, 3] = heights.repeat(len(ROTATION))
    grid = PixelGrid(shape, -np.array([9, rows - 1]) / 2, np.eye(2)[::-1], in_mm=True)
    axis = WavelengthAxis(np.linspace(1, 4, 20))
    instrument = Instrument(
        np.array(ROTATION * lifts), poses, grid, Mounting(*grid.centre), axis, None
    )
    sight = Sight(instrument)
    cells = np.concatenate(list(sight.voxels(*sight.ball, 1.0)))
    reach = (heights[-1] + 0.35 * rows) / np.cos(np.radians(tilt))
    on_axis = np.outer(np.arange(-int(reach), int(reach) + 1), [0, 1, 0])
    assert sight.holds(on_axis * 1.0)
    assert {*map(tuple, on_axis.tolist())} <= {
        *map(tuple, cells[~cells[:, ::2].any(axis=1)].tolist())
    }
    assert len(cells) < max(len(voxels_in_ball(np.zeros(3), 41, 1)), 3000 * sight.radius)
    assert np.abs(project(instrument.projection_matrices, sight.centre)[:, 1] - 4.5).max() < 0.1
    assert (np.array(sight.box) * [[-1], [1]] >= [5, reach, 5]).all()
