"""The measure, on measured counts and on grains that are put to it by hand."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import braggdip
from braggdip.crystal.reflections import list_reflections
from braggdip.instrument.goniometer import rotation_about
from braggdip.model.dips import DipShape
from braggdip.model.grain import Grain
from braggdip.model.sight import sight_of
from braggdip.pipeline import stages
from braggdip.refine.bodies import Seed, plain_aperture, with_body
from braggdip.refine.fit import Fit, fit
from braggdip.refine.profiles import Free
from braggdip.select.evidence import evidence_for, threshold_for
from braggdip.select.rules import Criteria, judge

from helpers import random_rotation, small

TWIN, THREE = rotation_about(np.ones(3), 60), [0, 50, 110]
USUAL = Criteria(significance=6, completeness=0.6)


def overview_of(folder, **changes):
    truth = braggdip.simulate(folder / "scan.nxs", small(**changes))
    return stages.reduce_scan(stages.read_scan(folder / "scan.nxs")).overview, truth


def crystal_of(overview, phase, ub):
    return Grain(list_reflections(phase, *overview.instrument.axis.band), ub, DipShape(3, 1e-3))


def fitted_in(folder, **changes):
    overview, (true,) = overview_of(folder, **changes)
    start = crystal_of(overview, true.phase, true.ub_matrix)
    return fit(overview.pattern.flattened(), start, Free.GRAIN | Free.PULSE)


def significance(fitted, neighbours=None):
    return evidence_for(fitted, neighbours).significance.item()


@pytest.fixture(scope="module")
def copper(tmp_path_factory):
    return fitted_in(tmp_path_factory.mktemp("copper"))


@pytest.fixture(scope="module")
def noise(tmp_path_factory):
    return overview_of(tmp_path_factory.mktemp("noise"), grains=0)[0]


@given(seed=st.integers(0, 10**6))
def test_no_other_orientation_has_evidence_in_a_crystal_s_pattern_or_in_noise(copper, noise, seed):
    imagined = replace(copper.grain, ub=random_rotation(seed) @ copper.grain.ub)
    for pattern in (copper.pattern, noise.pattern.flattened()):
        assert significance(Fit(pattern, imagined)) < 3


def test_it_grows_with_the_counts_until_the_model_s_error_bounds_it(tmp_path):
    dim, brighter, bright, brightest = (
        significance(fitted_in(tmp_path, counts=counts, pixels=1, mosaic_deg=0.3))
        for counts in (3, 12, 1e5, 4e5)
    )
    assert brighter / dim == pytest.approx(1.8, abs=0.4)
    assert brightest / bright == pytest.approx(1, abs=0.15)


def test_counts_that_are_not_independent_give_no_more_evidence(copper):
    """If each neutron is counted five times, Poisson's variance is five times too small."""
    overcounted = replace(copper.pattern, weight=5 * copper.pattern.weight)
    assert significance(Fit(overcounted, copper.grain)) == pytest.approx(
        significance(Fit(copper.pattern, copper.grain)), rel=0.02
    )


@pytest.mark.parametrize("phase", ["Cu", "Fe-alpha"])
def test_the_twin_of_a_crystal_that_was_never_found_has_none(tmp_path, phase):
    real = fitted_in(tmp_path, phases=[phase])
    ub = real.grain.orientation @ TWIN @ real.grain.phase.reciprocal_basis
    ghost = Fit(real.pattern, replace(real.grain, ub=ub))
    assert ghost.overlay.coverage.mean > 0.2 * real.overlay.coverage.mean
    assert significance(ghost) < 2 < 20 < significance(real)


def test_what_a_neighbour_leaves_of_its_dips_is_no_grain(copper):
    trace = replace(copper.pattern, signal=0.1 * copper.pattern.signal)
    echo, neighbour = Fit(trace, copper.grain), 0.9 * copper.pattern.signal
    assert not judge(echo, USUAL).objection
    assert "on those of other grains" in judge(echo, USUAL, neighbour).objection
    elsewhere = np.roll(neighbour, 3, axis=0)
    assert not judge(echo, USUAL, elsewhere).objection


def test_a_crystal_that_one_of_three_angles_lacks_is_no_grain(tmp_path):
    real = fitted_in(tmp_path, pixels=1, counts=5000, angles_deg=THREE)
    assert not judge(real, USUAL).objection
    real.pattern.signal[2] = real.pattern.signal[2, ::-1]
    assert significance(Fit(real.pattern, real.grain)) < 0


def test_pixels_that_were_picked_for_showing_a_crystal_do_not_prove_it(tmp_path):
    overview, _ = overview_of(tmp_path, grains=0, pixels=96, angles_deg=THREE)
    noise, phase = overview.reduction, braggdip.load_phase("Cu")
    imagined = crystal_of(overview, phase, random_rotation(0) @ phase.reciprocal_basis)
    everywhere = Seed(overview.footprint, *sight_of(noise.instrument).ball)
    body = with_body(noise, Fit(overview.pattern.flattened(), imagined), everywhere).body
    picked, plain = (
        significance(Fit(noise.pattern(footprint).flattened(), imagined))
        for footprint in (body.footprint, plain_aperture(body, noise.instrument))
    )
    assert plain < 3 < 6 < picked


def test_the_threshold_grows_with_the_trials_unless_it_is_set(noise, tmp_path):
    assert threshold_for(1e6) == pytest.approx(5.998 * np.sqrt(2 / 3), abs=1e-3)
    large = overview_of(tmp_path, grains=0, pixels=32)[0].reduction
    few, many = (Criteria.of(one, braggdip.Settings()) for one in (noise.reduction, large))
    assert 5 < few.significance < many.significance - 0.3 < 7.2
    assert Criteria.of(large, braggdip.Settings(min_significance=9)).significance == 9


def test_a_similar_phase_has_evidence_and_falls_by_its_strain(copper):
    smaller = replace(copper.grain.phase, cell=(3.54, 3.54, 3.54, 90.0, 90.0, 90.0))
    posing = replace(copper.grain, reflections=replace(copper.grain.reflections, phase=smaller))
    verdict = judge(Fit(copper.pattern, posing), USUAL)
    assert verdict.significance > 20
    assert "a strain of 2.1%" in verdict.objection


def test_min_completeness_refuses_a_cell_whose_weak_reflections_are_absent(tmp_path):
    """As an ordered alloy's are, if the crystal is not ordered. The measure lets that pass."""
    copper = fitted_in(tmp_path, counts=1e4)
    own, unordered = copper.grain.reflections, copper.grain.phase
    every = list_reflections(replace(unordered, space_group="P m -3 m"), 1.4, 4.3)
    further = (every.hkl % 2).std(axis=1) > 0
    ordered = replace(
        own,
        hkl=np.r_[own.hkl, every.hkl[further]],
        power=np.r_[own.power, np.full(further.sum(), 0.03 * own.power.mean())],
        spacing=np.r_[own.spacing, every.spacing[further]],
    )
    posing = Fit(copper.pattern, replace(copper.grain, reflections=ordered))
    assert not judge(posing, USUAL).objection
    strict = replace(USUAL, completeness=0.9)
    assert "dips that should be clear are seen" in judge(posing, strict).objection
    assert not judge(copper, strict).objection
