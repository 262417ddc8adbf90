"""The result file, and what is made from it."""

import csv
import dataclasses
import hashlib
import importlib
import re
import sys

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import braggdip
from braggdip import plots
from braggdip.crystal.orientation import misorientation
from braggdip.results.precision import to_bits, within_error
from braggdip.results.report.markdown import Links, result_markdown
from braggdip.schemas import Summary

import generate
from helpers import (
    HOSTILE,
    LAUE_CLASSES,
    ROOT,
    cli,
    laue_phase,
    opened,
    random_rotation,
    read_ang,
    run,
)


def assert_equal(one, other):
    if dataclasses.is_dataclass(one) and not isinstance(one, braggdip.Phase):
        for item in dataclasses.fields(one):
            if item.name != "provenance":
                assert_equal(getattr(one, item.name), getattr(other, item.name))
    elif isinstance(one, tuple):
        for ours, theirs in zip(one, other, strict=True):
            assert_equal(ours, theirs)
    else:
        np.testing.assert_array_equal(one, other)


@pytest.fixture(params=["polycrystal", "empty"])
def either(request):
    return request.getfixturevalue(request.param)[:2]


def test_a_result_reads_back_whole(either):
    result, path = either
    loaded = braggdip.load_result(path)
    assert_equal(result, loaded)
    assert loaded.provenance == result.provenance


@pytest.mark.slow
def test_the_validators_find_nothing(either):
    for flags in ([], ["-a", ROOT / "schemas/NXbraggdip.nxdl.xml"]):
        output = run("nxcheck", either[1], *flags)
        assert re.findall(r"Total number of \w+: (\d+)", output.stdout + output.stderr) == [
            "0",
            "0",
        ]
    checked = run("chexus", "--exit-on-fail", either[1])
    assert checked.returncode == 0, checked.stdout


def test_the_contracted_paths_shapes_and_units(either):
    result, path = either
    n = len(result.grains)
    contract = {
        "ub_matrix": ((n, 3, 3), "1/angstrom"), "euler_angles": ((n, 3), "deg"),
        "orientation_errors": ((n,), "deg"), "strain": ((n, 3, 3), "dimensionless"),
        "position": ((n, 3), "mm"), "ambiguous": ((n,), None),
        "alternative_ub_matrix": ((n, 3, 3), "1/angstrom"),
    }  # fmt: skip
    with h5py.File(path) as file:
        grains, entry = file["entry/grains"], file[file.attrs["default"]]
        assert {
            name: (grains[name].shape, grains[name].attrs.get("units")) for name in contract
        } == contract
        assert list(entry["grain_map"].attrs["axes"]) == ["z", "y", "x"]
        assert entry[entry.attrs["default"]].attrs["NX_class"] == "NXdata"


def test_provenance_names_the_input_and_every_stage(polycrystal):
    provenance = polycrystal[0].provenance
    (scan,) = provenance.inputs
    assert scan.sha256 == hashlib.sha256(scan.path.read_bytes()).hexdigest()
    assert [stage.name for stage in provenance.stages] == [
        "read-scan", "reduce", "find-regions", "align-instrument", "fit-sinusoids",
        "index-grains", "map-grains", "write-result",
    ]  # fmt: skip
    assert provenance.libraries["numpy"] == np.__version__


def test_a_result_of_format_version_1_opens_whole():
    result = braggdip.load_result(ROOT / "tests/data/result-v1.nxs")
    assert [grain.phase.name for grain in result.grains] == ["Fe-alpha"] * 2
    assert result.grains[0].cell_lengths == pytest.approx([2.8665] * 3, abs=2e-3)
    assert result.patterns.transmission.shape == (2, 8, 300)
    assert set(np.unique(result.grain_map.grain)) == {-1, 0, 1}
    assert result.provenance.settings == braggdip.Settings(phases=["Fe-alpha"], min_significance=6)
    assert result.rejected.ub_matrix.shape == (0, 3, 3)
    assert len(result.dips.wavelength) >= sum(grain.dip_count for grain in result.grains) > 0
    assert result.regions.rival_beam_direction.shape == (2, 3)
    assert np.isnan(result.regions.correlation).all()
    assert not len(result.profiles.region)
    assert not result.radiographs.transmission.size
    assert not len(result.alignment.quantity)
    for grain in result.grains:
        whole = grain.deviatoric_strain + grain.hydrostatic_strain * np.eye(3)
        assert whole == pytest.approx(grain.strain, nan_ok=True)
        assert not grain.hydrostatic_calibrated


def test_a_result_of_format_version_2_opens_whole():
    result = braggdip.load_result(ROOT / "tests/data/result-v2.nxs")
    assert [grain.phase.name for grain in result.grains] == ["Fe-alpha"] * 2
    assert np.isfinite([grain.deviatoric_strain_errors for grain in result.grains]).all()
    used = dict(zip(result.alignment.quantity, result.alignment.used, strict=True))
    assert result.radiographs.unexplained.shape[0] == len(result.spectra.projection)
    assert used["time_offset_us"] == pytest.approx(100, abs=15)
    assert [len(grain.ub_matrices) for grain in result.grains] == [1, 1]
    assert np.isnan([grain.volume_errors for grain in result.grains]).all()
    assert not len(result.candidates.region)


def test_a_result_of_format_version_3_opens_whole():
    result = braggdip.load_result(ROOT / "tests/data/result-v3.nxs")
    assert [len(grain.ub_matrices) for grain in result.grains] == [4, 4]
    for grain in result.grains:
        assert np.trace(grain.orientation_covariance) == pytest.approx(grain.orientation_errors**2)
        assert 0 < grain.volume_errors < grain.volume
        assert (grain.position_errors > 0).all()
        assert (grain.deviatoric_strain_errors >= grain.deviatoric_strain_precision).all()
        deviatoric = grain.deviatoric_stress
        assert grain.von_mises_stress == pytest.approx(np.sqrt(1.5 * (deviatoric**2).sum()))
        assert grain.von_mises_stress_errors > 0
        assert grain.hydrostatic_strain_errors > 0.004 > 10 * grain.hydrostatic_strain_precision
    assert not result.grain_map.strain[result.grain_map.grain >= 0].any()
    with h5py.File(ROOT / "tests/data/result-v3.nxs") as file:
        for name in ("ub_matrix", "strain", "stress", "volume"):
            stored = file["entry/grains"][name]
            assert np.array_equal([getattr(grain, name) for grain in result.grains], stored)


def test_a_result_of_format_version_4_opens_whole():
    result = braggdip.load_result(ROOT / "tests/data/result-v4.nxs")
    assert result.quality.scale_error == 0.005
    assert result.slips.spectrum.tolist() == [5]
    assert np.linalg.norm(result.slips.rotation) == pytest.approx(0.5, abs=0.03)
    assert len(result.grains) == 2
    for grain in result.grains:
        assert grain.deviatoric_stress + np.trace(grain.stress) / 3 * np.eye(3) == pytest.approx(
            grain.stress, abs=0.1
        )
        assert (grain.stress_errors >= grain.stress_precision).all()


def test_a_result_bears_its_own_name(polycrystal):
    with h5py.File(polycrystal[1]) as file:
        assert file.attrs["file_name"] == "result.nxs"


def test_what_is_not_a_result_of_ours_is_refused(crystal_scan, empty, tmp_path):
    with pytest.raises(braggdip.InputError, match="not a braggdip result"):
        braggdip.load_result(crystal_scan[0])
    with pytest.raises(braggdip.InputError, match="a braggdip result, not a scan"):
        braggdip.process(empty[1])
    (newer := tmp_path / "newer.nxs").write_bytes(empty[1].read_bytes())
    with h5py.File(newer, "r+") as file:
        file["entry/summary/format_version"][()] = 99
    with pytest.raises(braggdip.InputError, match="Upgrade braggdip"):
        braggdip.load_result(newer)


def test_generated_files_are_up_to_date():
    for path, text in generate.generated().items():
        assert path.read_text("utf-8") == text, "run `make docs`"


def exported(path, suffix, tmp_path, *flags):
    out = tmp_path / f"export{suffix}"
    code, output = cli("export", path, "--out", out, *flags)
    assert code == 0, output
    return out


def test_orix_reads_the_ang_slice(polycrystal, tmp_path):
    result, path, _ = polycrystal
    labels = result.grain_map.grain[len(result.grain_map.z) // 2]
    crystal_map = read_ang(exported(path, ".ang", tmp_path))
    assert crystal_map.shape == labels.shape
    assert np.array_equal(crystal_map.is_indexed, labels.ravel() >= 0)
    assert crystal_map.phases[1].point_group.name == "432"
    expected = np.array([grain.orientation.T for grain in result.grains])[labels[labels >= 0]]
    assert crystal_map["indexed"].rotations.to_matrix() == pytest.approx(expected, abs=1e-6)


def test_a_monoclinic_ang_has_the_code_whose_frame_all_readers_share(polycrystal, tmp_path):
    phase = laue_phase("2/m")
    grains = tuple(dataclasses.replace(grain, phase=phase) for grain in polycrystal[0].grains)
    braggdip.export(
        dataclasses.replace(polycrystal[0], phases=(phase,), grains=grains), tmp_path / "map.ang"
    )
    assert "# Symmetry  1\n" in (tmp_path / "map.ang").read_text()


def test_imaged11_reads_the_ubi(polycrystal, tmp_path):
    from ImageD11 import grain, indexing

    result, path, _ = polycrystal
    for ours, ubi in zip(
        result.grains, indexing.readubis(exported(path, ".ubi", tmp_path)), strict=True
    ):
        theirs = grain.grain(ubi)
        assert theirs.UB[[1, 2, 0]] == pytest.approx(ours.ub_matrix, abs=1e-8)
        assert theirs.unitcell[:3] == pytest.approx(ours.cell_lengths)


def test_vtk_reads_the_vti(polycrystal, tmp_path):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLImageDataReader

    result, path, _ = polycrystal
    reader, grid = vtkXMLImageDataReader(), result.grain_map
    reader.SetFileName(str(exported(path, ".vti", tmp_path)))
    reader.Update()
    image = reader.GetOutput()
    labels, angles = (
        vtk_to_numpy(image.GetCellData().GetArray(name)) for name in ("grain", "euler_angles")
    )
    assert np.array_equal(labels.reshape(grid.grain.shape), grid.grain)
    assert angles[labels == 1][0] == pytest.approx(result.grains[1].euler_angles)
    assert image.GetCenter() == pytest.approx(
        [axis.mean() for axis in (grid.x, grid.y, grid.z)], abs=1e-6
    )


def test_the_isaw_matrix_is_transposed_with_x_along_the_beam(polycrystal, tmp_path):
    grain = polycrystal[0].grains[2]
    lines = exported(polycrystal[1], ".mat", tmp_path, "--grain", 2).read_text().splitlines()
    assert all(line.endswith(" ") for line in lines[:5])  # or Mantid loses the next one
    beam, across, up = np.loadtxt(lines[:3]).T
    assert np.array([across, up, beam]) == pytest.approx(grain.ub_matrix, abs=1e-8)
    assert np.loadtxt(lines[3:4])[:3] == pytest.approx(grain.cell_lengths, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "cause"), [("a.ang", "no grain map"), ("a.mat", "0 grains"), ("a.xyz", "no format")]
)
def test_an_export_that_cannot_be_made_says_why(empty, tmp_path, name, cause):
    code, output = cli("export", empty[1], "--out", tmp_path / name)
    assert (code, cause in output, list(tmp_path.iterdir())) == (1, True, [])


@pytest.mark.slow
@pytest.mark.parametrize("laue", LAUE_CLASSES)
def test_orix_and_scipy_agree_with_us(polycrystal, laue):
    phase, turns = laue_phase(laue), [random_rotation(1), random_rotation(2)]
    one, other = (
        dataclasses.replace(
            polycrystal[0].grains[0], phase=phase, ub_matrix=turn @ phase.reciprocal_basis
        )
        for turn in turns
    )
    assert one.to_scipy().as_matrix() == pytest.approx(turns[0])
    assert one.to_orix().to_matrix()[0] == pytest.approx(turns[0].T)
    assert one.to_orix().angle_with(other.to_orix(), degrees=True)[0] == pytest.approx(
        misorientation(*turns, phase), abs=1e-3
    )


@pytest.fixture(scope="module")
def hostile(polycrystal):
    result = polycrystal[0]
    phase = dataclasses.replace(result.phases[0], name=HOSTILE)
    grains = tuple(dataclasses.replace(grain, phase=phase) for grain in result.grains)
    return dataclasses.replace(result, sample=HOSTILE, phases=(phase,), grains=grains)


def test_names_stay_text_in_the_csv(hostile, tmp_path):
    braggdip.export(hostile, tmp_path / "grains.csv")
    with (tmp_path / "grains.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert {(row["sample"], row["phase"]) for row in rows} == {("'" + HOSTILE,) * 2}
    assert [float(row["x_mm"]) for row in rows] == pytest.approx(
        [g.position[0] for g in hostile.grains]
    )


def test_names_stay_text_in_the_artifact(hostile):
    from markdown_it import MarkdownIt

    markdown = result_markdown(
        hostile, Summary(scan=hostile.scan, status="done", verdict=""), Links()
    )
    tokens = MarkdownIt("commonmark").enable("table").parse(markdown)
    spans = [span for token in tokens for span in token.children or ()]
    assert sum(HOSTILE in span.content for span in spans if span.type == "text") == 1 + len(
        hostile.grains
    )
    assert not {"html_inline", "link_open", "code_inline"} & {span.type for span in spans}
    assert len(markdown) < 10**6


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({*plots.__all__} - {"changes", "expected_pattern"}))
def test_every_figure_draws(either, name, tmp_path):
    figure = getattr(plots, name)(either[0])
    figure.savefig(tmp_path / "figure.png")
    assert isinstance(figure, Figure)


def test_the_report_of_a_wrong_phase_points_to_the_lattice(browser, empty, tmp_path):
    assert cli("report", empty[1], "--out", tmp_path / "report.html")[0] == 0
    page, trouble = opened(browser, tmp_path / "report.html")
    assert "Dips move with the angle" in page.inner_text("#evidence")
    assert "cubic F" in page.inner_text("#evidence")
    assert "Compare that lattice" in page.inner_text("#next-step")
    assert not trouble


def test_the_ufuncs_of_orix_stay_out_of_a_cache_that_two_processes_could_spoil():
    importlib.import_module("braggdip.crystal.orix_bridge")
    ufuncs = [
        value
        for value in vars(sys.modules["orix.quaternion.quaternion"]).values()
        if hasattr(value, "gufunc_builder")
    ]
    assert ufuncs
    assert not any(ufunc.gufunc_builder.cache for ufunc in ufuncs)


def test_patterns_are_stored_in_a_byte_a_value_with_filters_that_hdf5_always_has(polycrystal):
    result, path, _ = polycrystal
    with h5py.File(path) as file:
        for name, values in ("", result.patterns.transmission), ("_errors", result.patterns.errors):
            stored = file[f"entry/patterns/transmission{name}"]
            assert (stored.compression, stored.shuffle, stored.dtype) == ("gzip", True, "f4")
            assert stored.id.get_storage_size() < 1.1 * stored.size
            assert np.array_equal(stored, values, equal_nan=True)
            assert set(stored.attrs) == {"units"}


@given(st.floats(1e-6, 10), st.sampled_from(["f4", "f8"]))
def test_rounding_adds_at_most_a_hundredth_to_the_noise(error, dtype):
    values = np.random.default_rng(0).normal(1, error, 4000).astype(dtype)
    errors = np.full_like(values, error)
    lost = within_error(values, errors, 1 / 2) - values
    assert np.hypot(lost.std(), error) < 1.012 * error
    assert abs(lost.mean()) < 0.02 * error
    assert to_bits(errors, 5) == pytest.approx(errors, rel=2**-5)
