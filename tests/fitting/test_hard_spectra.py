"""Spectra with two crystals, a narrow band, a texture, a wrong phase or few points."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import braggdip
from braggdip.fitting.spectra.picking import deep_dips
from braggdip.io.spectrum import Spectrum
from braggdip.results.report.markdown import Links, result_markdown
from braggdip.schemas import Summary

import spectrum_samples as samples
from helpers import cli, opened
from layouts import transmission_file
from spectrum_samples import degrees_between

COPPER, LEAD = braggdip.load_phase("Cu"), braggdip.load_phase("Pb")


@pytest.fixture
def answer(tmp_path):
    """What `spectrum --json` prints for some rows of a sample."""

    def run(sample, *phases, rows=slice(None)):
        np.savetxt(tmp_path / "s.txt", np.c_[sample.wavelengths, sample.transmission][rows])
        flags = [f"--phase={phase.name}" for phase in phases or [sample.phase]]
        return json.loads(cli("spectrum", tmp_path / "s.txt", *flags, "--json")[1])

    return run


def offers(candidates, beam, phase, degrees=0.1):
    ours = [one["beam_direction"] for one in candidates if one["phase"] == phase.name]
    return any(degrees_between(np.array(one), beam, phase) < degrees for one in ours)


@pytest.mark.slow
@pytest.mark.parametrize("phases", [[COPPER, COPPER], [COPPER, LEAD]], ids=["alike", "unlike"])
@pytest.mark.parametrize("seed", range(2))
def test_two_crystals_on_one_ray_are_both_found(answer, phases, seed):
    sample, beams = samples.pair(seed, phases)
    found = answer(sample, *dict.fromkeys(phases))
    first, second = found["candidates"]
    assert all(map(offers, [[first, second]] * 2, beams, phases))
    assert (first["accepted"], second["accepted"]) == (True, True)
    assert first["significance"] >= second["significance"] >= 5
    assert (first["beam_direction"], first["phase"]) == (found["beam_direction"], found["phase"])
    assert found["verdict"].startswith("Two crystals")


@pytest.mark.parametrize("seed", range(3))
def test_one_crystal_is_the_only_candidate(answer, seed):
    found = answer(samples.crystal(seed, COPPER))
    assert [one["accepted"] for one in found["candidates"]] == [True]
    assert not found["warnings"]


def test_the_dips_of_a_second_phase_that_was_not_given_are_warned_of(answer):
    sample, beams = samples.pair(0, [COPPER, LEAD])
    found = answer(sample, LEAD)
    assert offers([found], beams[1], LEAD)
    assert "unexplained" in found["warnings"][0]


def test_in_a_narrow_band_the_leader_is_offered_but_not_stated(answer):
    sample = samples.crystal(1, COPPER, mosaic_deg=0.4)
    found = answer(sample, rows=sample.wavelengths > 2.3)
    assert found["beam_direction"] is None
    assert offers(found["candidates"][:1], sample.beam, COPPER)
    assert not any(one["accepted"] for one in found["candidates"])
    assert "doubtful" in found["verdict"]


def test_a_doubtful_direction_is_drawn_and_called_so(tmp_path):
    sample = samples.crystal(1, COPPER, mosaic_deg=0.4)
    points = np.c_[sample.wavelengths, sample.transmission]
    np.savetxt(tmp_path / "s.txt", points[sample.wavelengths > 2.3])
    cli("spectrum", tmp_path / "s.txt", "--phase=Cu", "--plot", tmp_path / "s.svg")
    picture = (tmp_path / "s.svg").read_text()
    assert "<!-- fitted -->" in picture
    assert "no crystal. Doubtful: Cu along" in picture


@pytest.mark.slow
def test_a_fibre_texture_gets_no_direction_and_is_mostly_named(answer):
    answers = [answer(samples.fibre(seed)) for seed in range(6)]
    assert [found["beam_direction"] for found in answers] == [None] * 6
    assert sum("fibre texture" in found["verdict"] for found in answers) >= 4


def test_along_an_axis_a_crystal_is_warned_to_be_like_a_fibre(answer):
    sample = samples.crystal(2, COPPER, mosaic_deg=0.5, beam=(0, 0, 1))
    found = answer(sample)
    assert offers([found], sample.beam, COPPER, 0.3)
    assert "fibre texture" in found["warnings"][0]


def test_deep_dips_of_another_phase_are_called_unexplained(answer):
    found = answer(samples.crystal(3, LEAD, mosaic_deg=0.5), COPPER)
    assert (found["beam_direction"], found["candidates"]) == (None, [])
    assert "unexplained" in found["verdict"]
    assert "Try other" in found["verdict"]


@pytest.mark.slow
@given(seed=st.integers(0, 10**6))
def test_a_powder_s_edges_are_no_dips(seed):
    sample = samples.powder(seed)
    assert len(deep_dips(Spectrum.from_points(sample.wavelengths, sample.transmission))) < 3


@pytest.mark.parametrize("seed", range(3))
def test_the_corners_of_a_drawn_curve_are_enough(answer, seed):
    """Every other point of such a list is a dip's floor, which looks like noise."""
    sample = samples.crystal(seed, COPPER, mosaic_deg=0.3)
    x, y = sample.wavelengths, sample.transmission
    rows = [0, len(x) - 1]
    while len(rows) < 200:
        rows = sorted([*rows, int(np.abs(y - np.interp(x, x[rows], y[rows])).argmax())])
    assert offers(answer(sample, rows=rows)["candidates"][:1], sample.beam, COPPER, 0.2)


def test_a_list_of_dips_has_its_candidate_too(tmp_path):
    beam = np.array([0.8, 0.48, 0.36])
    np.savetxt(tmp_path / "dips.txt", samples.dips_along(beam, LEAD, 1.5))
    found = json.loads(cli("spectrum", tmp_path / "dips.txt", "--phase=Pb", "--json")[1])
    assert offers(found["candidates"], beam, LEAD)


@pytest.mark.slow
def test_a_scan_stores_and_shows_both_crystals(browser, tmp_path):
    sample, beams = samples.pair(0, [COPPER, LEAD])
    transmission_file(tmp_path / "s.nxs", sample.wavelengths, sample.transmission, sample.errors)
    braggdip.process(tmp_path / "s.nxs", ["Cu", "Pb"], out=tmp_path / "result.nxs")
    result = braggdip.load_result(tmp_path / "result.nxs")
    table = result.candidates
    assert table.accepted.tolist() == [True, True]
    for phase, direction in zip(table.phase, table.beam_direction, strict=True):
        assert degrees_between(direction, beams[phase], result.phases[phase]) < 0.1
    measured, fitted = result.patterns.transmission[0, 0], result.profiles.transmission[0]
    assert np.nanmedian(np.abs(fitted - measured) / result.patterns.errors[0, 0]) < 1

    second = f"{table.beam_direction[1, 0]:.4f}"
    text = result_markdown(result, Summary(scan=result.scan, status="done", verdict=""), Links())
    assert "whole sample, second" in text
    braggdip.write_report(result, tmp_path / "report.html")
    page, trouble = opened(browser, tmp_path / "report.html")
    assert second in page.inner_text("#directions")
    assert not trouble
