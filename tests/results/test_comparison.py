"""Following grains from one result to the next."""

import csv
import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import braggdip
from braggdip.crystal.symmetry import symmetry_of
from braggdip.simulation.specimen import make_specimen

from helpers import ROOT, assert_found, cli, small

STEP = np.array([[9e-4, 3e-4, 0], [3e-4, -2e-4, -4e-4], [0, -4e-4, 5e-4]])
MEAN = np.trace(STEP) / 3


def deformed(grain, turn_deg, strain):
    turn = Rotation.from_rotvec(turn_deg, degrees=True).as_matrix()
    ub = np.linalg.inv((np.eye(3) + strain) @ turn).T @ grain.ub_matrix
    return dataclasses.replace(grain, ub_matrix=ub)


@pytest.mark.slow
def test_a_step_is_recovered_with_a_grain_missing_and_the_flight_path_wrong(tmp_path, monkeypatch):
    simulation = small(phases=["Fe-alpha"], grains=4, pixels=20, seed=3, flight_path_error=0.003)
    turns = np.random.default_rng(0).normal(0, 0.6, (4, 3))

    def loaded(simulation, orientations):
        specimen = make_specimen(simulation, orientations)
        specimen.labels[specimen.labels == 3] = 1
        grains = (deformed(*pair, STEP) for pair in zip(specimen.grains, turns, strict=True))
        return dataclasses.replace(specimen, grains=tuple(grains))

    truth = braggdip.simulate(tmp_path / "free.nxs", simulation)
    monkeypatch.setattr("braggdip.simulation.beamline.make_specimen", loaded)
    braggdip.simulate(tmp_path / "=loaded.nxs", simulation)
    files = tmp_path / "a.nxs", tmp_path / "b.nxs"
    free, _ = (
        braggdip.process(tmp_path / name, "Fe-alpha", out=out)
        for name, out in zip(("free.nxs", "=loaded.nxs"), files, strict=True)
    )
    assert abs(free.grains[0].hydrostatic_strain) > 2e-3

    comparison = braggdip.compare(files)
    rows = [free.grains.index(grain) for grain in assert_found(free, truth)]
    for true, row in enumerate(rows):
        change = comparison.changes[row]
        assert (change.match < 0) == (true == 2)
        if true != 2:
            assert np.linalg.norm(change.rotation - turns[true]) < 4 * change.rotation_errors < 0.02
            assert change.hydrostatic_strain == pytest.approx(MEAN, abs=5e-5)
            assert change.deviatoric_strain == pytest.approx(STEP - MEAN * np.eye(3), abs=6e-5)
    assert len(comparison.warnings) == 1

    code, said = cli("compare", *files, "--out", tmp_path / "c.csv", "--plot", tmp_path / "c.png")
    assert (code, "missing" in said, "lacks 1 grain" in said) == (0, True, True)
    with (tmp_path / "c.csv").open(newline="") as file:
        table = list(csv.DictReader(file))
    assert (table[rows[2]]["match"], table[rows[2]]["hydrostatic"]) == ("", "")
    assert float(table[rows[0]]["rotation_y_deg"]) == pytest.approx(turns[0, 1], abs=0.02)
    assert table[0]["scan"] == "'=loaded.nxs"
    assert (tmp_path / "c.png").stat().st_size > 10_000


@given(st.integers(0, 10**6))
def test_neither_order_nor_setting_nor_a_move_of_the_sample_matters(polycrystal, seed):
    first, rng = polycrystal[0], np.random.default_rng(seed)
    laue, order = symmetry_of(first.phases[0]).laue, rng.permutation(4)
    axis, shift = Rotation.random(rng=rng).apply([1, 0, 0]), rng.normal(0, 3, 3)

    def turned(degrees):
        grains = [deformed(first.grains[n], degrees * axis, STEP) for n in order]
        moved = (
            dataclasses.replace(
                one, ub_matrix=one.ub_matrix @ rng.choice(laue), position=one.position + shift
            )
            for one in grains
        )
        return dataclasses.replace(first, grains=tuple(moved))

    # The second step is too far from the first result, but not from the step before.
    for change in braggdip.compare([first, turned(4), turned(8)]).changes:
        assert order[change.match] == change.grain
        assert change.rotation == pytest.approx(4 * change.step * axis, abs=1e-6)
        assert change.hydrostatic_strain == pytest.approx(MEAN, abs=1e-9)


def test_a_like_orientation_in_another_place_is_another_grain(polycrystal):
    first = polycrystal[0]
    stranger = dataclasses.replace(first.grains[0], position=first.grains[0].position + 5)
    later = dataclasses.replace(first, grains=(stranger, *first.grains[1:]))
    assert [one.match for one in braggdip.compare([first, later]).changes] == [-1, 1, 2, 3]


def test_a_change_is_free_of_the_calibration_only_if_both_scans_share_it(crystal_scan):
    first, same, other = (
        braggdip.process(crystal_scan[0], "Cu", settings=braggdip.Settings(flight_path_m=path))
        for path in (40, 40, 40.08)
    )
    assert braggdip.compare([first, same]).changes[0].hydrostatic_strain_errors < 1e-4
    compared = braggdip.compare([first, other])
    (change,) = compared.changes
    assert 1e-3 < abs(change.hydrostatic_strain) < change.hydrostatic_strain_errors
    assert "another flight_path_m" in compared.warnings[0]


def test_another_sample_is_warned_of(polycrystal):
    old, new = (ROOT / f"tests/data/result-v{n}.nxs" for n in (1, 2))
    assert all(np.isfinite(one.hydrostatic_strain) for one in braggdip.compare([old, old]).changes)
    warnings = " ".join(braggdip.compare([polycrystal[0], new]).warnings)
    assert "mounted anew" in warnings


def test_what_cannot_be_compared_is_refused(polycrystal, tmp_path):
    result, path, _ = polycrystal
    for arguments, cause in {
        (path,): "nothing to compare",
        (path, result.scan): "not a braggdip result",
        (path, path, "--within", 0): "positive angle",
        (path, path, "--out", tmp_path / "c.xlsx"): "ends in .csv",
    }.items():
        code, said = cli("compare", *arguments)
        assert (code, cause in said) == (1, True)
    with pytest.raises(braggdip.InputError, match="no grain to follow"):
        braggdip.compare([dataclasses.replace(result, grains=()), result])
