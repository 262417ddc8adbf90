"""`render` and the kernels around it, against the physics written out plainly."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal

import braggdip
from braggdip.crystal.orientation import rotations_of
from braggdip.crystal.reflections import list_reflections
from braggdip.instrument.goniometer import as_pose, beams_in_sample, tilted_turntable
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Crossings, Sampling
from braggdip.instrument.wavelengths import WavelengthAxis
from braggdip.model.dips import DipShape
from braggdip.model.field import LatticeField, StrainField
from braggdip.model.grain import Grain
from braggdip.model.lattice import invert, tensors_of, wavelengths_and_jacobian
from braggdip.model.render import (
    change_of,
    d_of,
    jacobian_of,
    render,
    rotation_gradients,
    shift_gradients,
)
from braggdip.pipeline import stages

from helpers import random_rotation

AXIS = WavelengthAxis(np.linspace(1.6, 4.3, 1351))
FINE = np.linspace(1.4, 4.5, 31001)
SAMPLING = Sampling(beams_in_sample(tilted_turntable([0, 70, 200], 35)), AXIS, Pulse(1e-3, 1e-3))
NICKEL = list_reflections(braggdip.load_phase("Ni"), *AXIS.band)
seeds = st.integers(0, 2**32 - 1)
few = settings(max_examples=8)


def nickel(seed, thickness=2.0, mosaic=2e-3, ceiling=1.0):
    ub = random_rotation(seed) @ NICKEL.phase.reciprocal_basis
    return Grain(NICKEL, ub, DipShape(thickness, mosaic, ceiling))


def bent(grain, turns, shares, strains=None):
    """The grain with a node for each turn, and rays that cross them all at every angle."""
    field = LatticeField.of_cells(np.outer(range(len(turns)), [1, 0, 0]), 1.0)
    field.rotations[field.inside] = turns
    if strains is not None:
        values = np.zeros((*field.inside.shape, 6))
        values[field.inside] = strains
        field = replace(field, strain=StrainField(values, 0 * values, np.zeros(6, bool)))
    rays, count = np.arange(len(SAMPLING.beams)), len(turns)
    crossings = Crossings(
        rays, count * np.arange(len(rays) + 1), np.tile(range(count), len(rays)),
        np.tile(shares, len(rays)), SAMPLING.beams.repeat(count, axis=0),
    )  # fmt: skip
    return replace(grain, field=field), replace(SAMPLING, crossings=crossings)


def plain(grain, beam, turns=((0, 0, 0),), shares=(1,)):
    """[bin] the depth on one ray, reflection by reflection on a fine grid."""
    shape, pulse, passed = grain.shape, SAMPLING.pulse, np.ones(len(AXIS))
    beams = beam @ rotations_of(np.array(turns, float))
    for g, power in zip(grain.g, grain.reflections.power, strict=True):
        cutoff, centres = 2 / np.linalg.norm(g), np.abs(beams @ invert(g))
        if not AXIS.band[0] < (centre := abs(beam @ invert(g))) < AXIS.band[1]:
            continue
        sine = centre / cutoff
        spread = cutoff * shape.mosaic * np.sqrt(1 - sine**2 + shape.mosaic**2)
        area = 1e7 * shape.thickness * power * (cutoff * centre) ** 2 / 2
        bells = np.exp(-0.5 * ((FINE[:, None] - centres) / spread) ** 2) @ shares
        optical = area * bells / (spread * np.sqrt(2 * np.pi))
        removed = optical / (1 + optical / (shape.ceiling + (1 - shape.ceiling) * sine**2))
        lags = np.arange(-600, 601) * (FINE[1] - FINE[0]) / centre
        late = np.where(lags > -pulse.tail, np.exp(-(lags / pulse.tail).clip(-1)), 0)
        for blur in (np.exp(-0.5 * (lags / pulse.resolution) ** 2), late):
            removed = signal.fftconvolve(removed, blur / blur.sum(), "same")
        summed = np.interp(AXIS.edges, FINE, np.cumsum(removed) - removed / 2)
        passed *= 1 - np.diff(summed) * (FINE[1] - FINE[0]) / AXIS.widths
    return 1 - passed


def misfit(found, wanted):
    return np.linalg.norm(found - wanted) / np.linalg.norm(wanted)


@few
@given(seeds, st.sampled_from([0.01, 1, 30]), st.sampled_from([1e-3, 5e-3]), st.floats(0.4, 1))
def test_a_perfect_grain_is_drawn_as_the_plain_sum_draws_it(seed, thickness, mosaic, ceiling):
    grain = nickel(seed, thickness, mosaic, ceiling)
    assert misfit(render(grain, SAMPLING).depth, [plain(grain, k) for k in SAMPLING.beams]) < 0.05


@few
@given(seeds, st.sampled_from([0.01, 1]))
def test_so_is_a_bent_one(seed, thickness):
    rng, grain = np.random.default_rng(seed), nickel(seed, thickness, 3e-3)
    turns, shares = rng.normal(0, 0.004, (5, 3)), rng.dirichlet(np.ones(5))
    wanted = [plain(grain, beam, turns, shares) for beam in SAMPLING.beams]
    assert misfit(render(*bent(grain, turns, shares)).depth, wanted) < 0.12


@few
@given(seeds)
def test_a_thin_strained_one_is_the_sum_of_its_parts(seed):
    rng, grain = np.random.default_rng(seed), nickel(seed, 0.01, 3e-3)
    strains, shares = rng.normal(0, 1e-3, (3, 6)), rng.dirichlet(np.ones(3))
    parts = [
        replace(grain, ub=np.linalg.solve(np.eye(3) + one, grain.ub)) for one in tensors_of(strains)
    ]
    wanted = np.tensordot(shares, [[plain(one, k) for k in SAMPLING.beams] for one in parts], 1)
    drawn, inside = render(*bent(grain, np.zeros((3, 3)), shares, strains)).depth, np.s_[:, 20:-20]
    assert misfit(drawn[inside], wanted[inside]) < 0.12


@few
@given(seeds)
def test_a_field_without_turns_changes_nothing_even_where_deep_dips_overlap(seed):
    grain = nickel(seed, thickness=50, mosaic=6e-3)
    drawn = render(*bent(grain, np.zeros((2, 3)), [0.3, 0.7])).depth
    assert drawn == pytest.approx(render(grain, SAMPLING).depth, abs=1e-5)


@few
@given(seeds)
def test_sizes_for_each_spectrum_are_those_of_a_grain_for_each(seed):
    grain, sizes = (
        nickel(seed),
        np.random.default_rng(seed).uniform(0.99, 1.01, (3, 3)) ** [99, 50, 1],
    )
    for n, (thickness, mosaic, scale) in enumerate(sizes):
        own = nickel(seed, 2 * thickness, 2e-3 * mosaic)
        wanted = render(replace(own, ub=own.ub / scale), SAMPLING).depth[n]
        assert render(grain, replace(SAMPLING, sizes=sizes)).depth[n] == pytest.approx(
            wanted, abs=1e-4
        )


@few
@given(seeds, st.sampled_from([0.7, 1.2]))
def test_a_sweep_is_the_mean_of_the_poses_that_it_passes(crystal_scan, seed, degrees):
    still = replace(stages.read_scan(crystal_scan[0]).scan.instrument, recorded_axis=AXIS)
    grain, sweep = nickel(seed, 1), np.radians([0, degrees, 0])
    passing = (
        replace(still, poses=still.poses @ as_pose(rotations_of(share * sweep)))
        for share in np.linspace(-0.475, 0.475, 20)
    )
    wanted = np.mean([render(grain, one.sampling).depth for one in passing], axis=0)
    swept = replace(still, sweeps=np.tile(sweep, (len(still.poses), 1)))
    some = swept.reduced(np.arange(2, 9), 1).sampling.subset((1, 4))
    assert misfit(render(grain, some).depth, wanted[[3, 6]]) < 0.06
    assert misfit(render(grain, still.sampling).depth, wanted) > 0.1


@few
@given(seeds, st.sampled_from([0.1, 10]))
def test_the_derivatives_by_the_lattice_and_the_beam_are_the_differences(seed, thickness):
    grain, rng = nickel(seed, thickness), np.random.default_rng(seed)
    change, lean = (
        1e-4 * rng.normal(size=(3, 3)),
        1e-4 * np.cross(SAMPLING.beams, rng.normal(size=3)),
    )
    dips = render(grain, SAMPLING)
    g = grain.g_of(dips.reflection, dips.sign)
    moves = [
        wavelengths_and_jacobian(g, SAMPLING.beams[dips.spectrum])[1] @ change.ravel(),
        np.vecdot(d_of(grain, dips), lean[dips.spectrum]),
    ]
    sides = [
        [
            render(replace(grain, ub=grain.ub + sign * change @ grain.ub), SAMPLING).depth,
            render(grain, SAMPLING.along(SAMPLING.beams + sign * lean)).depth,
        ]
        for sign in (-0.5, 0.5)
    ]
    for found, wanted in zip(
        change_of(dips, np.array(moves)), np.diff(sides, axis=0)[0], strict=True
    ):
        inside = np.s_[:, 20:-20]  # a dip may cross the band's end
        assert misfit(found[inside], wanted[inside]) < 0.05


@few
@given(seeds, st.sampled_from([0.1, 10]))
def test_the_pulls_on_a_field_are_the_differences_and_their_curvature_holds_them(seed, thickness):
    grain, rng = nickel(seed, thickness, 3e-3), np.random.default_rng(seed)
    turns, shares = rng.normal(0, 0.003, (4, 3)), rng.dirichlet(np.full(4, 3))
    here = bent(grain, turns, shares)
    dips, steps = render(*here), 5e-4 * np.eye(12).reshape(12, 4, 3)
    slopes = np.array(
        [
            np.subtract(*(render(*bent(grain, turns + one, shares)).depth for one in (step, -step)))
            for step in steps
        ]
    ) / np.float32(1e-3)
    wanted = np.tensordot(rng.normal(size=12), slopes, 1).astype("f4")
    pulls = (
        rotation_gradients(*here, dips, wanted, np.ones_like(wanted))
        .reshape(-1, 4, 4, 3)
        .sum(axis=0)
    )
    assert misfit(pulls[:, 3].ravel(), np.tensordot(slopes, wanted)) < 0.06
    move = rng.normal(size=(4, 3))
    bound = np.einsum("ni,nij,nj", move, pulls[:, :3], move)
    assert 1 < bound / (np.tensordot(move.ravel(), slopes, 1) ** 2).sum() < 100


@few
@given(seeds, st.sampled_from([0.1, 10]))
def test_the_pulls_on_a_rays_dips_are_the_differences_by_its_strain(seed, thickness):
    grain, rng = nickel(seed, thickness, 3e-3), np.random.default_rng(seed)
    turns, strains = rng.normal(0, 0.002, (4, 3)), rng.normal(0, 5e-4, (4, 6))
    shares = rng.dirichlet(np.full(4, 3))

    def depth(step):
        return render(*bent(grain, turns, shares, strains + step)).depth

    slopes = np.array([depth(step) - depth(-step) for step in 2e-4 * np.eye(6)]) / np.float32(4e-4)
    here, wanted = bent(grain, turns, shares, strains), np.tensordot(rng.normal(size=6), slopes, 1)
    dips = render(*here)
    pulls = shift_gradients(*here, dips, wanted.astype("f4"), np.ones(wanted.shape, "f4"))[0]
    found = pulls.sum(axis=0) @ jacobian_of(*here, dips)[:, 3:]
    assert misfit(found, np.tensordot(slopes, wanted)) < 0.08
