"""Lists of dips, spectra in files, and orientations from them."""

import json

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal
from scipy.spatial.transform import Rotation

import braggdip
from braggdip import plots
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.crystal.reflections import list_reflections
from braggdip.crystal.symmetry import symmetry_of
from braggdip.fitting.spectra.picking import peaks_of
from braggdip.instrument.goniometer import beams_in_sample, tilted_turntable
from braggdip.model.lattice import invert
from braggdip.simulation.beamline import SimulatedBeamline

from helpers import cli, laue_phase, random_rotation, small
from layouts import field, group
from spectrum_samples import degrees_between, dips_along

COPPER = braggdip.load_phase("Cu")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shortest"), [("Cu", 1.3), ("Mg", 1.7), ("Sn-beta", 1.9)])
@given(seed=st.integers(0, 10**6))
def test_a_list_of_dips_gives_the_beam_direction(name, shortest, seed):
    phase, beam, rng = (
        braggdip.load_phase(name),
        random_rotation(seed)[0],
        np.random.default_rng(seed),
    )
    dips = np.r_[rng.normal(dips_along(beam, phase, shortest), 5e-4), rng.uniform(shortest, 4, 2)]
    found = braggdip.index_spectrum(dips, phase)
    indexed = found.hkl.any(axis=1)
    assert degrees_between(found.direction, beam, phase) < 0.05
    assert indexed.sum() >= 0.8 * len(dips) - 2
    calculated = invert(found.hkl[indexed] @ phase.reciprocal_basis.T) @ found.direction
    assert found.wavelengths[indexed] - found.residuals[indexed] == pytest.approx(
        calculated, rel=1e-3
    )


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), count=st.integers(4, 40))
def test_random_dips_give_no_crystal(seed, count):
    assert (
        braggdip.index_spectrum(1.1 + np.random.default_rng(seed).exponential(0.6, count), COPPER)
        is None
    )


@pytest.fixture(scope="module")
def spectrum():
    beamline = SimulatedBeamline(
        small(pixels=1, angles_deg=[0], bins=1500, counts=2e4, shortest_wavelength=1.1)
    )
    beam = (
        orientation_of(beamline.specimen.grains[0].ub_matrix, COPPER).T @ beamline.poses[0, 2, :3]
    )
    transmission = (beamline.counts(0) / beamline.open_beam()).ravel()
    return (beamline.edges[1:] + beamline.edges[:-1]) / 2, transmission, beam


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "bare", "times", "dips", "nexus", "nexus dips"])
def test_the_command_reads_spectra_and_dip_lists(spectrum, tmp_path, kind):
    (wavelengths, transmission, beam), path, flags = spectrum, tmp_path / "spectrum", []
    if kind == "csv":
        np.savetxt(
            path, np.c_[transmission, wavelengths], delimiter=",", header="Transmission,Wavelength"
        )
    elif kind == "bare":
        np.savetxt(path, np.c_[wavelengths, transmission])
    elif kind == "times":
        np.savetxt(path, np.c_[wavelengths * 2.527784, transmission], header="tof (ms) counts")
        flags = ["--flight-path", 10]
    elif kind == "dips":
        np.savetxt(path, dips_along(beam, COPPER, 1.2), "%.3f")
    else:
        with h5py.File(path, "w") as file:
            data = group(
                group(file, "entry", "NXentry"), "data", "NXdata", signal="t", axes="wavelength"
            )
            listed = kind == "nexus dips"
            field(
                data,
                "wavelength",
                (dips_along(beam, COPPER, 1.2) if listed else wavelengths) / 10,
                units="nm",
            )
            if not listed:
                data["t"] = transmission
    code, output = cli("spectrum", path, "--phase", "Cu", "--json", *flags)
    assert code == 0, output
    assert degrees_between(np.array(json.loads(output)["beam_direction"]), beam, COPPER) < 0.1
    assert "residual" in cli("spectrum", path, "--phase", "Cu", *flags)[1]


def test_a_powder_spectrum_gives_null(spectrum, tmp_path):
    wavelengths = spectrum[0]
    listed = list_reflections(COPPER, 1.0, 5.0)
    below_edge = wavelengths[:, None] < 2 * listed.spacing
    transmission = np.exp(-3e8 * wavelengths**2 * (below_edge @ (listed.power * listed.spacing)))
    np.savetxt(
        tmp_path / "powder.txt",
        np.c_[wavelengths, np.random.default_rng(0).normal(transmission, 0.003)],
    )
    code, output = cli("spectrum", tmp_path / "powder.txt", "--phase", "Cu", "--json")
    assert (code, json.loads(output)["beam_direction"]) == (0, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "scan", [{"angles_deg": [0]}, {"tilt_deg": 90, "angles_deg": [0, 70, 140, 250]}]
)
def test_one_beam_direction_gives_a_map_of_it(analyse, scan):
    thin = {
        "height_mm": 2,
        "diameter_mm": 8,
        "tilt_deg": 90,
        "shortest_wavelength": 1.1,
        "bins": 1200,
    }
    result, truth = analyse(grains=2, pixels=10, counts=3000, **thin | scan)
    assert not result.grains
    assert "only a beam direction" in result.verdict
    for true in truth:
        tile = np.linalg.norm((result.regions.position - true.position)[:, ::2], axis=1).argmin()
        beam = orientation_of(true.ub_matrix, COPPER).T @ result.spectra.beam[0]
        assert degrees_between(result.regions.beam_direction[tile], beam, COPPER) < 0.1
    (drawn,) = plots.grain_map(result).axes[0].collections
    assert len(drawn.get_offsets()) == np.isfinite(result.regions.beam_direction[:, 0]).sum()
    assert "The measured and the fitted profile" in result._repr_html_()


@pytest.mark.parametrize("laue", ["-1", "mmm", "-3m", "m-3m"])
@pytest.mark.parametrize(("tilt", "solutions"), [(35, 1), (0, 2)])
@given(seed=st.integers(0, 10**6))
def test_beam_directions_give_the_orientation_or_both(laue, tilt, solutions, seed):
    phase, turn, rng = laue_phase(laue), random_rotation(seed), np.random.default_rng(seed)
    beams = beams_in_sample(tilted_turntable([0, 50, 115, 200], tilt))
    images = rng.choice(symmetry_of(phase).rotations, 4) * rng.choice([-1, 1], (4, 1, 1))
    in_crystal = np.einsum("nij,nj->ni", images, beams @ turn) + rng.normal(0, 2e-4, (4, 3))
    found = braggdip.orient_from_beams(in_crystal, beams, phase)
    assert len(found) == solutions
    assert min(misorientation(one, turn, phase) for one in found) < 0.1


@pytest.mark.parametrize(("tilt", "solutions"), [(35, 1), (0, 2)])
def test_the_command_orients_a_crystal_from_three_spectra(tmp_path, tilt, solutions):
    turn, files = random_rotation(4), [tmp_path / f"{n}.txt" for n in range(3)]
    for file, beam in zip(
        files, beams_in_sample(tilted_turntable([0, 50, 130], tilt)), strict=True
    ):
        np.savetxt(file, dips_along(beam @ turn, COPPER, 1.2), "%.4f")
    flags = "--phase", "Cu", "--angles", "0,50,130", "--tilt", tilt, "--json"
    code, output = cli("orient", *files, *flags)
    assert code == 0, output
    found = Rotation.from_euler("ZXZ", json.loads(output)["euler_angles"], degrees=True).as_matrix()
    assert len(found) == solutions
    assert misorientation(found, turn, COPPER).min() < 0.02


@given(seed=st.integers(0, 10**6), window=st.integers(31, 200), digits=st.sampled_from([0, 1, 9]))
def test_our_peaks_are_scipy_s(seed, window, digits):
    values = np.random.default_rng(seed).normal(size=300).cumsum().round(digits)
    wanted, shape = signal.find_peaks(values, prominence=0, width=0, wlen=window)
    peaks, prominences, middles = peaks_of(values, window)
    assert peaks.tolist() == wanted.tolist()
    assert prominences == pytest.approx(shape["prominences"])
    assert middles == pytest.approx((shape["left_ips"] + shape["right_ips"]) / 2)
