"""One crystal, from counts to orientation."""

import numpy as np
import pytest

import braggdip
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.model.lattice import invert
from braggdip.pipeline import stages
from braggdip.pipeline.order import index_scan
from braggdip.pipeline.running import Runner
from braggdip.pipeline.writing import result_of
from braggdip.refine.centres import fit_to_dips

from helpers import LAUE_CLASSES, assert_found, laue_phase

COUNTS = "instrument/detector/data"


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("laue", LAUE_CLASSES)
def test_every_laue_class(analyse, tmp_path, laue, seed):
    (cif := tmp_path / "phase.cif").write_text(laue_phase(laue).as_cif())
    band = {"shortest_wavelength": 2.2, "longest_wavelength": 6.5, "bins": 900}
    result, truth = analyse(phases=[str(cif)], pixels=1, counts=5000, seed=seed, **band)
    (grain,) = assert_found(result, truth)
    assert not grain.ambiguous


def test_dips_are_located_to_a_small_part_of_a_bin_under_an_asymmetric_pulse(analyse):
    result, (true,) = analyse(tail=0.004, counts=3000)
    dips, curves = result.dips, result.sinusoids
    on_curve = dips.sinusoid >= 0
    found_g = curves.hkl[dips.sinusoid[on_curve]] @ result.grains[0].ub_matrix.T
    true_g = np.linalg.solve(true.ub_matrix, found_g.T).T.round() @ true.ub_matrix.T
    misses = dips.wavelength[on_curve] - np.vecdot(
        result.spectra.beam[dips.spectrum[on_curve]], invert(true_g)
    )
    bin_width = np.diff(result.patterns.wavelength_edges).mean()
    # The deepest point of such a dip lies over half a bin before its centroid.
    assert abs(np.median(misses)) < 0.05 * bin_width
    assert np.median(np.abs(misses)) < 0.08 * bin_width
    assert np.mean(np.abs(misses) < 3 * dips.wavelength_errors[on_curve]) > 0.95


def test_each_sinusoid_gives_its_own_g(analyse):
    result, _ = analyse()
    curves, long = result.sinusoids, result.sinusoids.dip_count >= 6
    expected = curves.hkl @ result.grains[0].ub_matrix.T
    assert long.sum() >= 8
    assert curves.g[long] == pytest.approx(expected[long], abs=1e-3)
    assert (np.linalg.eigvalsh(curves.d_covariance) > 0).all()


@pytest.mark.parametrize("angles", [[0, 41, 97, 170, 228, 301], [300, 20, 20, 150, 85, 231, -95]])
def test_few_uneven_unordered_or_repeated_angles(analyse, angles):
    assert_found(*analyse(angles_deg=angles))


@pytest.mark.parametrize("orientation", [None, np.eye(3)])
def test_an_upright_axis_gives_both_orientations(analyse, orientation):
    result, truth = analyse(
        tilt_deg=0, angles_deg=list(range(0, 180, 12)), orientations=orientation
    )
    (grain,) = assert_found(result, truth)
    half_turned = np.diag([-1, 1, -1]) @ grain.orientation
    other = orientation_of(grain.alternative_ub_matrix, grain.phase)
    assert grain.ambiguous
    assert misorientation(half_turned, other, grain.phase) < 1e-4
    assert np.isnan(result.sinusoids.g).all()
    assert any("180°" in warning for warning in result.warnings)


def test_a_slight_tilt_is_enough_to_decide(analyse):
    (grain,) = assert_found(*analyse(tilt_deg=1.5))
    assert not grain.ambiguous


def test_a_sample_without_dips_gives_no_grain(analyse):
    result, _ = analyse(grains=0)
    assert not result.grains
    assert result.quality.poor
    assert "powder" in result.verdict


def test_bragg_edges_are_no_dips(analyse):
    def add_edges(entry):
        steps = np.where(np.arange(600) // 70 % 2, 0.7, 1.0)[:, None, None]
        entry[COUNTS][1:] = np.random.default_rng(0).binomial(entry[COUNTS][1:], steps)

    assert not analyse(grains=0, edit=add_edges)[0].grains
    assert_found(*analyse(edit=add_edges))


@pytest.mark.parametrize("wrong", ["Mg", "Ni", "Fe-alpha", "7.23 7.23 7.23 90 90 90 Pm-3m"])
@pytest.mark.slow
def test_a_wrong_phase_gives_no_grain_but_the_right_lattice(analyse, wrong):
    result, _ = analyse(phase=wrong, angles_deg=list(range(0, 360, 12)))
    assert not result.grains
    assert "cubic F" in result.verdict
    assert result.lattices.matches[0].startswith("Cu")
    assert len(result.sinusoids.d) >= 5


def test_a_cell_that_is_a_little_off_shows_as_strain(analyse):
    result, _ = analyse(settings={"flight_path_m": 40 * 1.006})
    assert np.diag(result.grains[0].strain) == pytest.approx([1 / 1.006 - 1] * 3, abs=1e-4)
    assert any("flight path" in warning for warning in result.warnings)


@pytest.mark.parametrize("name", ["Si", "corundum"])
def test_a_cell_without_atoms_is_enough(analyse, name):
    phase = braggdip.load_phase(name)
    cell = f"{' '.join(map(str, phase.cell))} {phase.space_group}"
    result, (true,) = analyse(phase=cell, phases=[name], counts=3000, shortest_wavelength=1.8)
    (grain,) = result.grains
    assert misorientation(grain.orientation, orientation_of(true.ub_matrix, phase), phase) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2])
@pytest.mark.parametrize("name", ["quartz", "pyrite"])
def test_depths_choose_the_setting(analyse, name, seed):
    band = {"shortest_wavelength": 2.2, "longest_wavelength": 6.0}
    (grain,) = assert_found(*analyse(phases=[name], seed=seed, counts=1000, **band))
    assert not grain.ambiguous


def test_without_atoms_the_setting_stays_open(analyse):
    cell = "4.9134 4.9134 5.4052 90 90 120 P3221"
    result, _ = analyse(phase=cell, phases=["quartz"], counts=3000, shortest_wavelength=2.2)
    (grain,) = result.grains
    assert grain.ambiguous
    assert any("cannot decide" in warning for warning in result.warnings)


def test_the_samples_cell_in_the_scan_is_the_phase(analyse):
    def add_cell(entry):
        entry["sample/unit_cell"], entry["sample/space_group"] = [3.6149] * 3 + [90] * 3, "F m -3 m"

    result, _ = analyse(phase=[], edit=add_cell)
    assert np.abs(result.grains[0].strain).max() < 2e-4
    assert result.provenance.values["phases"].source.endswith("/entry/sample")


def test_a_strain_that_the_angles_cannot_fix_is_not_given(crystal_scan):
    indexed = index_scan(
        stages.read_scan(crystal_scan[0], braggdip.Settings(phases=["Cu"])), Runner()
    )
    (region,) = indexed.regions
    few = region.located.dips.select(np.flatnonzero(region.located.dips.spectrum == 0)[:4])
    indexed.grains = [fit_to_dips(region.grain, few, indexed.instrument.sampling)]
    result = result_of(stages.map_grains(indexed))
    assert np.isnan(result.grains[0].strain).any()
    assert (np.isnan(result.grains[0].strain) == np.isnan(result.grains[0].strain_errors)).all()
    assert any("do not fix" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("is_known", [True, False])
def test_stated_uncertainties_match_the_scatter_of_100_draws(analyse, is_known):
    """They include what the instrument leaves open, so it is either held or really a little off."""
    settings = {"cache_gb": 0, "scale_error": 0, "fixed": ["time_offset", "tilt"] * is_known}
    orientation, strain = [], []
    for seed in range(100):
        offset, tilt = np.random.default_rng(seed).normal(0, [10, 0.02]) * (not is_known)
        faults = {"time_offset_error_us": offset, "tilt_error_deg": tilt}
        result, (true,) = analyse(
            pixels=1, counts=500, strain=5e-4, seed=seed, settings=settings, **faults
        )
        (grain,) = result.grains
        off = misorientation(
            grain.orientation, orientation_of(true.ub_matrix, true.phase), true.phase
        )
        orientation.append(off / grain.orientation_errors)
        strain.append((grain.strain - true.strain) / grain.strain_errors)
    assert 1 / 1.5 < np.sqrt(np.mean(np.square(orientation))) < 1.5
    per_component = np.sqrt(np.mean(np.square(strain), axis=0))
    assert per_component.min() > 1 / 1.5
    assert per_component.max() < 1.5


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_narrow_band_with_short_arcs(analyse, seed):
    band = {"shortest_wavelength": 2.8, "longest_wavelength": 4.5, "bins": 300}
    assert_found(*analyse(seed=seed, angles_deg=list(range(0, 360, 12)), **band))
