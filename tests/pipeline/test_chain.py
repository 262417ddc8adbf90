"""Each stage's output decides the next one's."""

import copy
from dataclasses import replace

import numpy as np
import pytest

import braggdip
from braggdip.crystal.orientation import misorientation, orientation_of
from braggdip.deformation.straightening import straightened
from braggdip.instrument.goniometer import rotation_about
from braggdip.model.grain import NO_GRAIN
from braggdip.pipeline import stages
from braggdip.pipeline.outputs import RegionSinusoids
from braggdip.pipeline.writing import result_of, write_result
from braggdip.search import peeling

from helpers import assert_found, cli, small


def reduced_scan(path, phase):
    return stages.reduce_scan(stages.read_scan(path, braggdip.Settings(phases=[phase])))


def finished(sinusoids):
    return result_of(stages.map_grains(stages.index_grains(sinusoids)))


def with_proposals(found, change):
    changed = copy.copy(found)
    changed.regions = [replace(one, grain=change(one.grain)) for one in found.regions]
    return changed


@pytest.fixture(scope="module")
def reduced(polycrystal):
    return reduced_scan(polycrystal[0].scan, "Fe-alpha")


@pytest.fixture(scope="module")
def sinusoids(reduced):
    return stages.fit_sinusoids(stages.find_regions(reduced))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda d: d * np.nan,
        lambda d: d @ rotation_about(np.array([1.0, 2, 3]), 20),
        lambda d: d * np.random.default_rng(0).uniform(0.9, 1.1, d.shape),
    ],
    ids=["NaN", "turned", "scattered"],
)
def test_spoiling_a_regions_sinusoids_removes_its_grain_and_no_other(sinusoids, spoil):
    whole, traced = finished(sinusoids), list(sinusoids.regions)
    curves = traced[1].sinusoids
    traced[1] = replace(traced[1], sinusoids=replace(curves, d=spoil(curves.d)))
    spoilt = finished(RegionSinusoids(sinusoids, traced))
    assert [grain.region for grain in whole.grains] == [0, 1, 2, 3]
    assert [grain.region for grain in spoilt.grains] == [0, 2, 3]
    assert np.array_equal(spoilt.grains[1].ub_matrix, whole.grains[2].ub_matrix)
    assert spoilt.regions.disputed.tolist() == [False, True, False, False]
    assert "did not bear out" in spoilt.warnings[0]
    assert not whole.regions.disputed.any()
    assert "do not give its orientation" in spoilt.rejected.reason[0]


def test_a_grain_that_is_too_faint_for_sinusoids_is_kept_and_the_result_says_so(sinusoids):
    traced = list(sinusoids.regions)
    curves = traced[1].sinusoids
    few = replace(curves, d=curves.d * np.nan, dip_count=curves.dip_count.clip(0, 3))
    traced[1] = replace(traced[1], sinusoids=few)
    result = finished(RegionSinusoids(sinusoids, traced))
    assert len(result.grains) == 4
    assert "The dips of 1 grain are too faint" in result.notes[-1]


def test_the_sinusoids_overrule_a_wrong_crystal_of_the_search(sinusoids, polycrystal):
    turn = rotation_about(np.ones(3), 25)
    result = finished(with_proposals(sinusoids, lambda grain: replace(grain, ub=turn @ grain.ub)))
    assert_found(result, polycrystal[2])
    assert result.regions.disputed.all()
    assert "the search did not see" in result.warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("bend_deg", [0, 1.5], ids=["perfect", "bent"])
def test_a_proposal_that_is_turned_before_its_sinusoids_is_not_accepted(
    tmp_path, monkeypatch, bend_deg
):
    """A bent one is turned before its pattern is made, so a drawn pattern would bear it out."""
    simulation = small(phases=["Ni"], pixels=20, counts=100, mosaic_deg=0.2, bend_deg=bend_deg)
    truth = braggdip.simulate(tmp_path / "scan.nxs", simulation)
    turn = rotation_about(np.array([1.0, 2, 3]), 20)

    def turned(grain):
        return replace(grain, ub=turn @ grain.ub)

    monkeypatch.setattr(
        peeling, "straightened", lambda grain, rest: straightened(turned(grain), rest)
    )
    found = stages.find_regions(reduced_scan(tmp_path / "scan.nxs", "Ni"))
    (region,) = found.regions
    assert bool(region.grain.field) == bool(bend_deg)
    misled = found if bend_deg else with_proposals(found, turned)
    wanted = orientation_of(truth[0].ub_matrix, truth[0].phase)
    assert misorientation(misled.regions[0].grain.orientation, wanted, truth[0].phase) > 19

    result = finished(stages.fit_sinusoids(misled))
    assert result.regions.disputed.all()
    assert "sinusoids" in result.warnings[0]
    if result.grains:
        assert_found(result, truth, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_grain_nearly_square_to_an_upright_axis_is_not_taken_for_a_near_miss(analyse, seed):
    """Its reflections in the beams' plane hardly show how far out of that plane they lie."""
    turn = rotation_about(np.random.default_rng(seed).normal(size=3), 4)
    result, truth = analyse(
        phases=["Fe-alpha"], tilt_deg=0, strain=5e-4, seed=seed, orientations=[turn]
    )
    assert_found(result, truth)


@pytest.mark.slow
@pytest.mark.parametrize(("phase", "tilt"), [("Cu", 35.264), ("Cu", 0), ("Mg", 20)])
def test_the_chain_needs_no_crystal_from_the_search(tmp_path, phase, tilt):
    simulation = small(phases=[phase], tilt_deg=tilt, angles_deg=list(range(0, 360, 10)))
    truth = braggdip.simulate(tmp_path / "scan.nxs", simulation)
    found = stages.find_regions(reduced_scan(tmp_path / "scan.nxs", phase))
    result = finished(stages.fit_sinusoids(with_proposals(found, lambda grain: NO_GRAIN)))
    assert_found(result, truth)
    assert result.sinusoids.hkl.any(axis=1).mean() > 0.7


def test_a_search_leaves_the_reduced_scan_as_it_was(reduced, sinusoids):
    before = reduced.reduction.signal.copy()
    other = finished(stages.fit_sinusoids(stages.find_regions(reduced, "Ni")))
    assert np.array_equal(reduced.reduction.signal, before)
    assert (other.grains, other.provenance.settings.phases) == ((), ["Ni"])
    assert other.provenance.identity != finished(sinusoids).provenance.identity


def test_masks_count_in_the_identity_and_cannot_be_repeated(reduced, tmp_path):
    def written(mask):
        found = stages.fit_sinusoids(stages.place_regions(reduced, {"mine": mask}))
        return write_result(stages.map_grains(stages.index_grains(found)), tmp_path / "r.nxs")

    upper = np.indices((20, 20))[0] > 10
    assert written(upper).provenance.identity != written(~upper).provenance.identity
    code, output = cli("reprocess", "--repeat", tmp_path / "r.nxs", "--direct")
    assert (code, "a flow chose its regions" in output) == (1, True)
    with pytest.raises(braggdip.InputError, match=r"'mine' of \(3, 3\) does not fit"):
        written(np.ones((3, 3)))
