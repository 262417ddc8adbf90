"""Whole scans: which candidates are kept, and what the result says of the others."""

from dataclasses import replace

import numpy as np
import pytest

import braggdip
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.instrument.goniometer import rotation_about
from braggdip.select import rules
from braggdip.simulation.specimen import make_specimen

from helpers import assert_found, cli, opened, random_rotation, right_and_false

IRON = {"phases": ["Fe-alpha"], "pixels": 20, "counts": 100}
BLADE = {
    "phases": ["Ni"], "grains": 6, "thickness_mm": 2, "diameter_mm": 8, "height_mm": 8,
    "pixels": 36, "counts": 1000,
}  # fmt: skip


def test_a_grain_under_min_significance_is_in_the_file_the_page_and_the_command(
    polycrystal, browser, tmp_path
):
    whole, out = polycrystal[0], tmp_path / "result.nxs"
    faintest, *others = sorted(whole.grains, key=lambda grain: grain.significance)
    least = round((faintest.significance + others[0].significance) / 2)
    braggdip.process(
        whole.scan, "Fe-alpha", out=out, settings=braggdip.Settings(min_significance=least)
    )
    result = braggdip.load_result(out)
    table, phase = result.rejected, faintest.phase
    assert len(result.grains) < len(whole.grains)
    assert all(grain.significance >= least for grain in result.grains)
    apart = misorientation(faintest.orientation, orientation_of(table.ub_matrix, phase), phase)
    (row,) = np.flatnonzero(apart < 0.1)
    assert table.position[row] == pytest.approx(faintest.position, abs=0.5)
    assert 10 < table.significance[row] < least
    assert table.reason[row].endswith(f"falls short of {least:.1f}σ.")

    code, output = cli("inspect", out)
    assert (code, table.reason[row] in output, result.verdict in output) == (0, True, True)
    braggdip.write_report(result, tmp_path / "page.html")
    page, trouble = opened(browser, tmp_path / "page.html")
    assert page.locator("#rejected td:last-child").all_inner_texts() == table.reason.tolist()
    assert not trouble


@pytest.mark.slow
def test_two_angles_pair_no_grain_s_spectrum_with_another_s(analyse, monkeypatch):
    sample = IRON | {"pixels": 28, "shortest_wavelength": 1.2}
    result, truth = analyse(**sample, grains=12, angles_deg=[0, 70], seed=2)
    right, false = right_and_false(result, truth)
    assert (right >= 9, false) == (True, 0)
    assert any("may be of two grains" in reason for reason in result.rejected.reason)
    assert any("A third angle" in warning for warning in result.warnings)
    for module in ("examining", "peeling"):
        monkeypatch.setattr(f"braggdip.search.{module}.pairing_odds", lambda *_, **__: 1e6)
    assert right_and_false(braggdip.process(result.scan, "Fe-alpha"), truth)[1]


@pytest.mark.slow
def test_three_angles_make_no_grain_of_a_crowd_s_spectra(tmp_path):
    crowd = braggdip.Simulation(grains=100, pixels=96, angles_deg=[0, 105, 210], seed=205)
    truth = braggdip.simulate(tmp_path / "scan.nxs", crowd)
    result = braggdip.process(tmp_path / "scan.nxs", "Fe-alpha")
    right, false = right_and_false(result, truth)
    assert (right > 90, false) == (True, 0)
    assert rules.BORROWED in result.rejected.reason
    assert any("Add a fourth angle" in warning for warning in result.warnings)


def with_strays(simulation, orientations):
    """All but the first grain are balls within it, from one pixel across to three."""
    specimen = make_specimen(simulation, orientations)
    labels, rng = np.minimum(specimen.labels, 1), np.random.default_rng(simulation.seed)
    places = specimen.corner + specimen.voxel * np.moveaxis(np.indices(labels.shape), 0, -1)
    for n, radius in enumerate(np.linspace(0.17, 0.5, simulation.grains - 1)):
        centre = rng.uniform([-3, -3, -0.5], [3, 3, 0.5])
        labels[np.linalg.norm(places - centre, axis=-1) < radius] = n + 2
    return replace(specimen, labels=labels)


@pytest.mark.slow
def test_a_crystal_that_shows_in_a_second_place_is_one_grain(analyse, monkeypatch):
    monkeypatch.setattr("braggdip.simulation.beamline.make_specimen", with_strays)
    turns = [random_rotation(n) for n in (0, 1, 4, 3, 2, 4)]
    result, _ = analyse(**BLADE, orientations=turns)
    assert len(result.grains) == 5
    assert rules.REPEATED in result.rejected.reason


def mounted_at(degrees, axis):
    def edit(entry):
        sample = entry["sample"]
        mount = sample["transformations"].create_dataset("mount", data=float(degrees))
        innermost = sample["depends_on"][()].decode().split("/")[-1]
        mount.attrs.update(
            transformation_type="rotation", vector=axis, units="deg", depends_on=innermost
        )
        sample["depends_on"][()] = "transformations/mount"

    return edit


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 2])
def test_a_mount_that_is_turned_in_the_chain_alone_gives_the_same_grains(
    analyse, monkeypatch, seed
):
    monkeypatch.setattr("braggdip.simulation.beamline.make_specimen", with_strays)
    axis, significances = np.array([0.6, 0, 0.8]), []
    for degrees in (0, 5, 20):
        edit = mounted_at(degrees, axis)
        result, truth = analyse(**BLADE, seed=seed, edit=edit)
        back = rotation_about(axis, -degrees)
        turned = [replace(one, ub_matrix=back @ one.ub_matrix) for one in truth]
        significances.append([one.significance for one in assert_found(result, turned, 0.1)])
    clear = np.delete(significances, 1, axis=1)  # the smallest has no body at some mounts
    assert (clear.min(axis=0) > 0.75 * clear.max(axis=0)).all()
