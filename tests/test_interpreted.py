"""The kernels as plain Python, which checks their indices and shows them to coverage."""

import pytest

import braggdip

from helpers import ROOT, assert_found, run, small

pytestmark = pytest.mark.slow
INTERPRETED = {"NUMBA_DISABLE_JIT": "1"}
TINY = {
    "pixels": 8, "bins": 200, "counts": 3000, "shortest_wavelength": 1.9, "mosaic_deg": 0.3,
    "angles_deg": [0, 50, 95, 140, 185, 230, 275, 320],
}  # fmt: skip
OF_OTHER_KERNELS = (
    "io/test_chunks.py::test_small_counts_are_not_widened",
    "reduction/test_fast_kernels.py::test_an_imprint_that_only_counts_as_restored_reads_as_one_that_is",
    "io/test_events.py::test_a_flat_list_of_pixels_gets_its_rows_from_their_offsets",
    "fitting/test_spectra.py::test_our_peaks_are_scipy_s",
    "fitting/test_spectra.py::test_the_command_reads_spectra_and_dip_lists[dips]",
    "search/test_quantiles.py",
)


def test_a_bent_and_strained_crystal_comes_out_as_it_does_compiled(tmp_path):
    scan, out = tmp_path / "scan.nxs", tmp_path / "result.nxs"
    braggdip.simulate(scan, small(**TINY, bend_deg=1.5, strain_field=0.01))
    done = run("braggdip", "process", scan, "--phase=Cu", "--direct", "--out", out, env=INTERPRETED)
    assert done.returncode == 0, done.stderr
    (compiled,) = braggdip.process(scan, "Cu", settings=braggdip.Settings(cache_gb=0)).grains
    (grain,) = assert_found(braggdip.load_result(out), [compiled], degrees=0.005)
    assert 0 < grain.orientation_spread == pytest.approx(compiled.orientation_spread, rel=0.05)
    assert 0 < grain.strain_spread == pytest.approx(compiled.strain_spread, rel=0.05)


def test_the_quick_tests_of_the_other_kernels_pass():
    done = run("pytest", *OF_OTHER_KERNELS, cwd=ROOT / "tests", env=INTERPRETED)
    assert done.returncode == 0, done.stdout
