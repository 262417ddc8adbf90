"""The strain inside grains."""

import numpy as np
import pytest
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLImageDataReader

import braggdip
import braggdip.plots
from braggdip.crystal.orientation import orientation_of
from braggdip.results.report.markdown import Links, result_markdown
from braggdip.results.strain import deviator
from braggdip.schemas import Summary
from braggdip.simulation.specimen import make_specimen

from helpers import assert_found, cli, opened, small

NICKEL = {"phases": ["Ni"], "pixels": 20, "counts": 100, "mosaic_deg": 0.2}
BEAM = NICKEL | {"strain_field": 3e-3, "strain_profile": "beam"}


def filled(result):
    """The places [n, 3] of the map's filled voxels, and their indices."""
    grid = result.grain_map
    z, y, x = at = np.nonzero(grid.grain >= 0)
    return np.c_[grid.x[x], grid.y[y], grid.z[z]], at


def gradient_of(values, places):
    """[..., 3] of values [n, ...]."""
    slopes = np.linalg.lstsq(places - places.mean(axis=0), values.reshape(len(values), -1))[0]
    return slopes.T.reshape(*values.shape[1:], 3)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("beam")


def processed(folder, name, **changes):
    (true,) = braggdip.simulate(folder / f"{name}-scan.nxs", small(**changes))
    braggdip.process(folder / f"{name}-scan.nxs", "Ni", out=folder / f"{name}.nxs")
    return braggdip.load_result(folder / f"{name}.nxs"), true


@pytest.fixture(scope="module")
def beam(folder):
    return processed(folder, "loaded", **BEAM)


@pytest.fixture(scope="module")
def perfect(folder):
    return processed(folder, "unloaded", **NICKEL)


def test_an_elastic_beam_gives_its_strain_and_its_curvature(beam):
    result, true = beam
    (grain,) = assert_found(result, [true], 3 * result.grains[0].orientation_errors)
    grid, (places, at) = result.grain_map, filled(result)
    strain, turn = (gradient_of(one[at], places) for one in (grid.strain, grid.rotation))
    for found, real in ((strain, true.strain_gradient), (turn, true.rotation_gradient)):
        assert np.linalg.norm(found - real) < 0.1 * np.linalg.norm(real)
    # The beam's law, which the fit knows nothing of.
    assert np.radians(turn[2, 1]) == pytest.approx(strain[1, 1, 0], rel=0.1)
    assert grid.strain[at].mean(axis=0) == pytest.approx(np.zeros((3, 3)), abs=2e-6)
    assert np.isnan(grid.strain[grid.grain < 0]).all()
    assert grain.strain_spread == pytest.approx(
        np.sqrt((grid.strain[at] ** 2).sum(axis=(1, 2)).mean()), rel=0.01
    )
    assert grain.deviatoric_strain == pytest.approx(np.zeros((3, 3)), abs=5e-5)
    assert not grain.strain_field_open.any()
    assert not result.warnings + result.notes


def test_a_perfect_grain_has_no_strain_field(perfect):
    result = perfect[0]
    assert not result.grain_map.strain[filled(result)[1]].any()
    assert result.grains[0].strain_spread == 0


@pytest.mark.slow
@pytest.mark.parametrize("bend", [{"bend_deg": 1.5}, {"bend_deg": 0.6, "dendrites": 8}])
def test_a_bend_feigns_no_strain_field(analyse, bend):
    result, _ = analyse(**NICKEL | bend)
    assert result.grains[0].orientation_spread > 0.1
    assert not result.grain_map.strain[filled(result)[1]].any()


@pytest.mark.slow
@pytest.mark.parametrize("profile", ["linear", "core"])
def test_a_strain_feigns_no_bend_and_its_errors_hold(analyse, profile):
    changes = NICKEL | {"strain_field": 3e-3, "strain_profile": profile, "seed": 2}
    result, truth = analyse(**changes)
    (grain,) = assert_found(result, truth)
    assert grain.orientation_spread == 0
    grid, (places, at) = result.grain_map, filled(result)
    real = make_specimen(small(**changes), None).strains_at(places)
    miss = np.sqrt(np.nanmean((grid.strain[at] - real) ** 2))
    assert miss < 0.3 * np.sqrt(np.nanmean(real**2))
    assert 0.6 < miss / np.sqrt(np.mean(grid.strain_errors[at] ** 2)) < 1.6


def test_the_axis_across_the_beam_leaves_the_sign_of_two_shears_open(analyse):
    """A turn by 180° about that axis explains the dips as well, and changes their signs."""
    angles = list(range(0, 180, 12))
    result, (true,) = analyse(
        phases=["Ni"], strain=5e-4, tilt_deg=0, angles_deg=angles, time_offset_error_us=80, seed=1
    )
    (grain,), real = result.grains, true.strain - np.trace(true.strain) / 3 * np.eye(3)
    signs = np.outer([-1, 1, -1], [-1, 1, -1])
    misses = [np.abs(grain.deviatoric_strain - one) for one in (real, real * signs)]
    assert (np.maximum(*misses) < 4 * grain.deviatoric_strain_errors).all()
    assert (min(misses, key=np.sum) < 4 * grain.deviatoric_strain_precision).all()
    assert grain.deviatoric_strain_errors[signs > 0].max() < 1e-4 < np.max(misses)
    assert (grain.stress_errors >= np.abs(grain.stress) * (signs < 0)).all()


def test_one_angle_maps_the_strain_along_each_ray(analyse):
    changes = BEAM | {"angles_deg": [0], "tilt_deg": 0, "counts": 2e4, "pixels": 12, "bins": 1500}
    result, (true,) = analyse(**changes)
    beams = result.beam_map
    stretch = beams.position[:, 0] * true.strain_gradient[1, 1, 0]
    inner = (beams.layer == 0) & (np.abs(beams.position) < 2).all(axis=1)
    assert inner.sum() >= 25
    for name, share in (("strain_along_beam", 0), ("strain_across_beam", (1 - 3 / 7) / 2)):
        found, errors = (getattr(beams, name + end)[inner] for end in ("", "_errors"))
        assert np.polyfit(stretch[inner], found, 1)[0] == pytest.approx(share, abs=0.06)
        assert np.std((found - share * stretch[inner]) / errors) < 2
    # Its principal values do not depend on the frame, which one angle leaves open.
    largest = np.linalg.eigvalsh(beams.strain[inner & (stretch > 5e-4)])[:, -1]
    assert largest.mean() == pytest.approx(stretch[inner & (stretch > 5e-4)].mean(), rel=0.2)
    titles = [axes.get_title() for axes in braggdip.plots.strain_map(result).axes]
    assert all(any(word in title for title in titles) for word in ("along", "across"))


def test_the_vti_has_each_voxels_strain_and_stress(beam, folder):
    result, true = beam
    assert cli("export", folder / "loaded.nxs", "--out", folder / "map.vti")[0] == 0
    reader = vtkXMLImageDataReader()
    reader.SetFileName(str(folder / "map.vti"))
    reader.Update()
    cells, inside = reader.GetOutput().GetCellData(), result.grain_map.grain.ravel() >= 0
    whole, strain, stress, von_mises = (
        vtk_to_numpy(cells.GetArray(name))[inside]
        for name in ("strain", "strain_about_mean", "deviatoric_stress", "von_mises_stress")
    )
    tensors = result.grain_map.strain[filled(result)[1]]
    order = ..., [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]
    assert strain == pytest.approx(tensors[order])
    assert whole == pytest.approx((tensors + result.grains[0].strain)[order], abs=1e-8)
    # Hooke's law of a cubic crystal, written out in its own frame.
    turn, c = orientation_of(true.ub_matrix, true.phase), result.grains[0].stiffness
    own = turn.T @ (tensors + result.grains[0].deviatoric_strain) @ turn
    own -= np.linalg.trace(own)[:, None, None] / 3 * np.eye(3)
    wanted = turn @ (1e3 * own * np.where(np.eye(3), c[0, 0] - c[0, 1], 2 * c[3, 3])) @ turn.T
    assert stress == pytest.approx(wanted[order], abs=0.5)
    assert von_mises == pytest.approx(np.sqrt(1.5 * (wanted**2).sum(axis=(1, 2))), abs=0.5)


def test_compare_shows_what_a_load_did_inside(beam, perfect, folder):
    compared = braggdip.compare([perfect[0], beam[0]])
    assert compared.changes[0].strain_spread == pytest.approx(
        beam[0].grains[0].strain_spread, rel=0.1
    )
    files = folder / "unloaded.nxs", folder / "loaded.nxs"
    code, _ = cli("compare", *files, "--strain-map", folder / "map.png", "--component", "yy")
    assert (code, (folder / "map.png").read_bytes()[1:4]) == (0, b"PNG")
    code, said = cli("compare", *files, "--strain-map", folder / "no.png", "--component", "up")
    assert code
    assert "hydrostatic" in said
    assert not (folder / "no.png").exists()


@pytest.mark.slow
def test_the_plot_has_the_chosen_component_on_a_scale_about_zero(beam):
    for component, largest in (("yy", 1500), ("xx", 640)):
        figure = braggdip.plots.strain_map(beam[0], component, (1, 0, 0))
        low, high = figure.axes[0].images[-1].get_clim()
        assert -low == high == pytest.approx(largest, rel=0.25)
        assert "10⁻⁶" in figure.axes[-1].get_ylabel()
    summary = Summary(scan=beam[0].scan, status="done", verdict="")
    assert "![Strain inside the grains](data:" in result_markdown(beam[0], summary, Links())


@pytest.mark.slow
def test_the_page_draws_each_component(beam, folder, browser):
    assert cli("report", folder / "loaded.nxs", "--out", folder / "page.html")[0] == 0
    page, trouble = opened(browser, folder / "page.html")
    pictures = set()
    for component in ("xx", "yy"):
        page.select_option("#colouring", f"strain inside, {component}")
        pictures.add(page.locator("canvas").first.screenshot())
    assert len(pictures) == 2
    assert "10⁻⁶" in page.inner_text("#key")
    assert page.inner_text("#stress").count("±") == 9
    assert page.inner_text("#deviatoric-stress").count("±") == 9
    assert "include 0.5%" in page.inner_text("#scale-error")
    assert not trouble


@pytest.mark.slow
def test_a_given_region_gets_its_field_and_an_error_that_holds_its_lopsided_dips(analyse, tmp_path):
    (regions := tmp_path / "regions.csv").write_text("x,y,z,radius\n0,0,0,3.6\n")
    result, (true,) = analyse(
        settings={"regions": regions}, pixels=20, strain_field=3e-3, strain_profile="core"
    )
    (grain,) = result.grains
    assert grain.strain_spread > 5e-4
    miss = grain.deviatoric_strain - deviator(true.strain)
    assert (np.abs(miss) < 3 * grain.deviatoric_strain_errors).all()
