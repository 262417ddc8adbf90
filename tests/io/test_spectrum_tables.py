"""Spectra as other programs export them."""

import json

import numpy as np
import pytest

from braggdip import InputError, Settings
from braggdip.configuration import configure
from braggdip.io.spectrum_files import read_spectra_or_dips

from helpers import cli
from layouts import counts

WAVELENGTHS = np.linspace(1, 4, 300)
PASSED = 0.5 + 0.02 * np.sin(40 * WAVELENGTHS)
TIMES, MEV = WAVELENGTHS * 2527.78413, 81.8042 / WAVELENGTHS**2
BEAM, ROWS = 1000 * WAVELENGTHS, np.arange(300)


def read(folder, header, *columns, **given):
    np.savetxt(folder / "s.csv", np.transpose(columns), "%.9g", ",", header=header)
    return read_spectra_or_dips(folder / "s.csv", configure(Settings(**given)))


@pytest.mark.parametrize(
    ("header", "columns", "told"),
    [
        ("energy (meV),transmission", (MEV, PASSED), ""),
        ("transmission,energy (meV)", (PASSED, MEV), ""),
        (",wavelength,transmission", (ROWS, WAVELENGTHS, PASSED), ""),
        ("E (eV),T", (MEV / 1e3, PASSED), ""),
        ("Energy,transmission", (MEV, PASSED), "taken in meV"),
        ("Energy,transmission", (MEV / 1e3, PASSED), "taken in eV"),
        ("ToF (us),Energy (meV),copper", (TIMES, MEV, PASSED), ""),
        ("d-spacing (nm),counts", (WAVELENGTHS / 20, PASSED), "d = λ / 2"),
        ("x,y", (WAVELENGTHS, PASSED), "x was taken as the wavelength"),
        ("wavelength,attenuation", (WAVELENGTHS, 1 - PASSED), ""),
        ("wl,d,absorption (%)", (WAVELENGTHS, ROWS, 100 - 100 * PASSED), ""),
        ("lambda,t_fit,t", (WAVELENGTHS, BEAM, PASSED), "not used: t_fit"),
        ("wavelength,absorbance", (WAVELENGTHS, -np.log(PASSED)), ""),
        ("wavelength,counts,open beam", (WAVELENGTHS, PASSED * BEAM, BEAM), ""),
        ("wavelength,flat_plate", (WAVELENGTHS, PASSED), ""),
        ("wavelength,transmission,weight", (WAVELENGTHS, PASSED, ROWS), "not used: weight"),
        (
            "Index,Wavelength,ToF,roi,roi_open,roi_norm",
            (ROWS, WAVELENGTHS, TIMES, PASSED * BEAM, BEAM, PASSED),
            "",
        ),
    ],
)
def test_each_heading_is_used_or_named(tmp_path, header, columns, told):
    spectra, warnings = read(tmp_path, header, *columns)
    (spectrum,) = spectra.values()
    assert spectrum.axis.centres == pytest.approx(WAVELENGTHS, rel=1e-6)
    assert spectrum.transmission == pytest.approx(PASSED)
    assert [told in warning for warning in warnings] == [True] * bool(told), warnings


@pytest.mark.parametrize(
    ("header", "times"), [("ToF,Energy,T\nMicroseconds,meV,-", TIMES), ("t (ms),e,T", TIMES / 1e3)]
)
def test_times_come_first_once_the_flight_path_is_given(tmp_path, header, times):
    spectra, _ = read(tmp_path, header, times, 0 * MEV, PASSED, flight_path_m=10)
    assert spectra["t 1" if "ms" in header else "t"].axis.centres == pytest.approx(WAVELENGTHS)


@pytest.mark.parametrize("name", ["attenuation", "cross section (barn)", "sigma"])
def test_what_rises_in_a_dip_is_turned_over(tmp_path, name):
    (spectrum,) = read(tmp_path, f"wavelength,{name}", WAVELENGTHS, -9 * np.log(PASSED))[0].values()
    assert np.corrcoef(np.log(spectrum.transmission), np.log(PASSED))[0, 1] == pytest.approx(1)


def test_regions_one_below_the_other(tmp_path):
    columns = np.repeat([7, 8], 300), np.tile(WAVELENGTHS, 2), np.r_[PASSED, PASSED / 2]
    spectra, warnings = read(tmp_path, "roi,wavelength,value", *columns)
    assert (list(spectra), warnings) == (["7", "8"], [])
    assert spectra["8"].transmission == pytest.approx(PASSED / 2)
    with pytest.raises(InputError, match="several spectra, one below the other"):
        read(tmp_path, "wavelength,value", *columns[1:])


def test_each_region_has_its_own_errors(tmp_path):
    noisy = np.random.default_rng(0).normal(0.5, [[0.01], [0.03]], (2, 300))
    columns = noisy[0], 0.01 + 0 * ROWS, noisy[1], 0.03**2 + 0 * ROWS
    spectra, warnings = read(tmp_path, "lambda,a,err,b,b_variance", WAVELENGTHS, *columns)
    errors = {name: np.median(one.variance) ** 0.5 for name, one in spectra.items()}
    assert (errors, warnings) == (pytest.approx({"a": 0.01, "b": 0.03}), [])


@pytest.mark.parametrize(
    ("header", "rows", "cause"),
    [("Q,counts", 300, "gives no wavelength"), ("d,depth", 20, "spacings of dips")],
)
def test_what_gives_no_wavelength_is_refused(tmp_path, header, rows, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, header, WAVELENGTHS[:rows], PASSED[:rows])


def test_regions_under_one_heading_are_each_indexed(tmp_path):
    data = counts(bins=1200, level=3000)
    beam, centres = data.flat.sum(axis=(1, 2)), np.convolve(data.wavelengths, [0.5, 0.5], "valid")
    empty = np.random.default_rng(0).poisson(beam)
    regions = np.array([empty, *data.stack[:2].sum(axis=(2, 3))]) / beam
    read(tmp_path, "lambda (Angstroms), ROIs", centres, *regions)
    answer = json.loads(cli("spectrum", tmp_path / "s.csv", "--phase", "Cu", "--json")[1])
    nothing, first, second = (one["beam_direction"] for one in answer["regions"])
    assert (nothing, answer["region"], answer["beam_direction"]) == (None, "rois 2", first)
    assert second not in (None, first)
    assert "rois 3: One crystal" in cli("spectrum", tmp_path / "s.csv", "--phase", "Cu")[1]


def test_an_open_beam_in_a_table_of_its_own_divides_the_counts(tmp_path):
    np.savetxt(flat := tmp_path / "flat.txt", np.c_[WAVELENGTHS, BEAM], header="wavelength counts")
    spectra, _ = read(tmp_path, "wavelength,counts", WAVELENGTHS, PASSED * BEAM, open_beam=flat)
    assert spectra["counts"].transmission == pytest.approx(PASSED)
    with pytest.raises(InputError, match=r"flat\.txt: it is on other bins"):
        read(tmp_path, "wavelength,counts", WAVELENGTHS + 1, PASSED * BEAM, open_beam=flat)


def test_numbered_bins_need_their_width_and_the_flight_path(tmp_path):
    table, given = ("channel,transmission", ROWS + 100, PASSED), {}
    for cure, more in (
        ("--time-bin", {"time_bin_us": 25.2778}),
        ("--flight", {"flight_path_m": 10}),
    ):
        with pytest.raises(InputError, match=f"Give {cure}"):
            read(tmp_path, *table, **given)
        given |= more
    (spectrum,) = read(tmp_path, *table, **given)[0].values()
    assert spectrum.axis.centres == pytest.approx(1 + ROWS / 100, rel=1e-5)
