"""Single spectra, indexed by their whole profile."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import braggdip
from braggdip import plots
from braggdip.model.lattice import invert
from braggdip.results.report.curves import hkl_label
from braggdip.results.report.markdown import Links, result_markdown
from braggdip.schemas import Summary

import spectrum_samples as samples
from helpers import LAUE_CLASSES, cli, opened, random_rotation
from layouts import transmission_file
from spectrum_samples import degrees_between

COPPER, LEAD = braggdip.load_phase("Cu"), braggdip.load_phase("Pb")


def indexed(sample):
    return braggdip.index_profile(
        sample.wavelengths, sample.transmission, sample.phase, sample.errors
    )


@pytest.fixture(scope="module")
def lead():
    sample = samples.crystal(3, LEAD, mosaic_deg=0.5)
    assert sample.errors is not None
    return sample


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(len(LAUE_CLASSES)), ids=list(LAUE_CLASSES))
def test_a_crystal_of_each_laue_class_gives_its_direction_spread_and_scale(seed):
    sample = samples.crystal(seed)
    found = indexed(sample)
    assert degrees_between(found.direction, sample.beam, sample.phase) < 4 * found.error_deg < 0.2
    assert found.mosaic_deg == pytest.approx(sample.mosaic_deg, rel=0.2)
    assert abs(found.scale - sample.scale) < min(4 * found.scale_error, 5e-4)
    assert found.correlation > max(0.9, found.rival_correlation)
    assert not found.ambiguous
    calculated = invert(found.hkl @ sample.phase.reciprocal_basis.T) @ found.direction
    assert found.wavelengths - found.residuals == pytest.approx(calculated * found.scale)


@pytest.mark.slow
@pytest.mark.parametrize("make", [samples.powder, samples.textured, samples.wrong_phase])
@pytest.mark.parametrize("seed", range(5))
def test_what_is_not_this_crystal_gets_no_direction(make, seed):
    assert indexed(make(seed)) is None


@pytest.mark.slow
@given(seed=st.integers(0, 10**6), bins=st.integers(16, 1500), noise=st.sampled_from([0, 0.01, 1]))
def test_noise_gets_no_direction(seed, bins, noise):
    rng = np.random.default_rng(seed)
    wavelengths = np.sort(rng.uniform(0.3, 5, bins))
    assert braggdip.index_profile(wavelengths, rng.normal(0.5, noise, bins), COPPER) is None


def test_a_few_dips_fit_anything_and_prove_nothing():
    wavelengths = np.linspace(3, 5, 800)
    dips = sum(0.4 * np.exp(-0.5 * ((wavelengths - at) / 0.01) ** 2) for at in (3.3, 3.9))
    transmission = np.random.default_rng(0).normal(1 - dips, 0.002)
    assert braggdip.index_profile(wavelengths, transmission, COPPER) is None


@pytest.mark.parametrize("beam", [(0, 0, 1), (1, 1, 0), (1, 1, 1), (0.004, 0, 1)])
def test_on_a_symmetry_axis_the_error_allows_for_dips_that_coincide(beam):
    sample = samples.crystal(2, COPPER, mosaic_deg=0.5, beam=beam)
    found = indexed(sample)
    assert degrees_between(found.direction, sample.beam, COPPER) < 1.5 * found.error_deg < 1.5


@pytest.mark.slow
def test_settings_that_only_atoms_tell_apart_are_both_given():
    sample = samples.crystal(1, quartz := braggdip.load_phase("quartz"))
    assert not indexed(sample).ambiguous
    found = indexed(replace(sample, phase=replace(quartz, sites=())))
    assert found.ambiguous
    both = found.direction, found.rival_direction
    assert min(degrees_between(one, sample.beam, quartz) for one in both) < 0.1


@pytest.mark.slow
def test_without_atoms_the_places_of_the_dips_can_prove_a_poor_profile():
    sample = samples.crystal(5, corundum := braggdip.load_phase("corundum"))
    found = indexed(replace(sample, phase=replace(corundum, sites=())))
    assert found.significance < 5
    assert degrees_between(found.direction, sample.beam, corundum) < 0.1


def test_the_error_column_disarms_bad_bins(lead, tmp_path):
    rng = np.random.default_rng(0)
    bad = rng.random(len(lead.errors)) < 0.01
    spoilt = np.where(bad, rng.normal(0, 0.5, len(bad)), 0) + lead.transmission
    columns = np.c_[np.where(bad, 0.5, lead.errors), lead.wavelengths, spoilt][::-1]

    def correlation(columns, header):
        np.savetxt(tmp_path / "s.csv", columns, delimiter=",", header=header)
        output = cli("spectrum", tmp_path / "s.csv", "--phase", "Pb", "--json")[1]
        return json.loads(output).get("correlation", 0)

    assert correlation(columns, "transmission_error,wavelength,transmission") > 0.95
    assert correlation(columns[:, 1:], "wavelength,transmission") < 0.9


def test_the_fitted_spectrum_is_on_the_bins_as_given(lead):
    found = braggdip.index_profile(lead.wavelengths[::-1], lead.transmission[::-1], LEAD)
    misses = found.fitted[::-1] - lead.transmission
    assert np.isfinite(misses).mean() > 0.7
    assert np.nanstd(misses) < 0.2 * lead.transmission.std()


@pytest.mark.slow
@given(seed=st.integers(0, 10**6))
def test_the_vote_tolerates_blends_and_a_scale_error(seed):
    beam, rng = random_rotation(seed)[0], np.random.default_rng(seed)
    single = np.sort(samples.dips_along(beam, LEAD, 1.3)) * rng.uniform(0.996, 1.004)
    runs = np.split(single, np.flatnonzero(np.diff(single) > 0.008 * single[1:]) + 1)
    blends = [np.average(run, weights=rng.uniform(0.5, 1, len(run))) for run in runs]
    found = braggdip.index_spectrum(rng.normal(blends, 1e-3), LEAD)
    assert degrees_between(found.direction, beam, LEAD) < 0.2


@pytest.mark.slow
def test_the_command_gives_the_figures_and_draws_the_profile(lead, tmp_path):
    np.savetxt(tmp_path / "s.txt", np.c_[lead.wavelengths, lead.transmission, lead.errors])
    arguments = "spectrum", tmp_path / "s.txt", "--plot", tmp_path / "s.svg"
    code, output = cli(*arguments, "--phase", "Cu", "--phase", "Pb")
    assert code == 0
    assert all(words in output for words in ("crystal of Pb", "mosaic spread", "next best"))
    picture = (tmp_path / "s.svg").read_text()
    assert "<!-- fitted -->" in picture
    assert sum(f"<!-- {hkl_label(hkl)} -->" in picture for hkl in indexed(lead).hkl) > 10
    code, output = cli(*arguments, "--phase", "Cu")
    assert (code, "as they may by chance" in output) == (0, True)
    assert "no crystal" in (tmp_path / "s.svg").read_text()


@pytest.mark.parametrize(
    ("text", "cause"),
    [("2.1\n2.5\n", "no profile to draw"), ("wavelength,counts\n1,5\n2,6\n", "16 or more")],
)
def test_what_has_no_profile_is_refused_with_the_cause(tmp_path, text, cause):
    (tmp_path / "s.csv").write_text(text)
    code, output = cli(
        "spectrum", tmp_path / "s.csv", "--phase", "Cu", "--plot", tmp_path / "s.png"
    )
    assert (code, cause in output) == (1, True)


@pytest.mark.slow
@pytest.mark.parametrize("with_errors", [True, False])
def test_a_one_angle_scan_stores_and_shows_its_profile(lead, with_errors, browser, tmp_path):
    errors = lead.errors if with_errors else None
    transmission_file(tmp_path / "s.nxs", lead.wavelengths, lead.transmission.clip(0), errors)
    braggdip.process(tmp_path / "s.nxs", "Pb", out=tmp_path / "result.nxs")
    result = braggdip.load_result(tmp_path / "result.nxs")
    assert degrees_between(result.regions.beam_direction[0], lead.beam, LEAD) < 0.03
    assert result.regions.mosaic_spread[0] == pytest.approx(0.5, rel=0.2)
    assert not result.quality.poor
    assert len(result.warnings) == 0 if with_errors else "no open beam" in result.warnings[0]
    misses = result.profiles.transmission[0] - result.patterns.transmission[0, 0]
    assert np.nanmedian(np.abs(misses)) < np.median(lead.errors / lead.transmission)

    direction = f"{result.regions.beam_direction[0, 0]:.4f}"
    assert direction in result.verdict
    assert direction in plots.spectrum(result).axes[0].get_title()
    text = result_markdown(result, Summary(scan=result.scan, status="done", verdict=""), Links())
    assert "![The measured and the fitted profile](data:" in text
    braggdip.write_report(result, tmp_path / "report.html")
    page, trouble = opened(browser, tmp_path / "report.html")
    assert direction in page.inner_text("#directions")
    assert page.eval_on_selector("img[alt='Fitted profile']", "image => image.naturalWidth") > 500
    assert not trouble
