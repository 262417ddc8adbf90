"""The kernels that divide, average, filter and peel the signal, against plain array code."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import braggdip
from braggdip._helpers.progress import silent
from braggdip.crystal.reflections import list_reflections
from braggdip.instrument.wavelengths import WavelengthAxis
from braggdip.model.dips import DipShape
from braggdip.model.grain import Grain
from braggdip.model.templates import Templates, imprint_of
from braggdip.pipeline import stages
from braggdip.reduction.baseline import Baseline
from braggdip.reduction.imprints import SIGNAL_STEP, Drawing, Imprint, add_imprints
from braggdip.reduction.reduced import Patches
from braggdip.search.framing import reduce_closely

from helpers import random_rotation

seeds = st.integers(0, 2**32 - 1).map(np.random.default_rng)
few = settings(max_examples=5)


@pytest.fixture(scope="module")
def scan(crystal_scan):
    return stages.read_scan(crystal_scan[0]).scan


@pytest.fixture(scope="module")
def reduction(scan):
    return reduce_closely(scan, braggdip.Settings(), silent)


def some_window(rng, reduction, shape=(3, 4)):
    views, *pixels, _ = reduction.signal.shape
    corners = rng.integers(0, np.subtract(pixels, shape) + 1, (views, 2))
    return Patches(corners, rng.uniform(-0.3, 1, (views, *shape)).clip(0).astype("f4"))


def some_imprint(rng, reduction):
    window, spectra = some_window(rng, reduction, (4, 3)), (2, *reduction.flux.shape)
    drawing = Drawing.by_view(*rng.uniform(0, 0.4, spectra).astype("f4"))
    return Imprint(window.corners, window.values, window.values[::-1].copy(), drawing)


def under(window, cube):
    rows, columns = window.values.shape[1:]
    return np.array(
        [
            one[y : y + rows, x : x + columns]
            for one, (y, x) in zip(cube, window.corners, strict=True)
        ]
    )


@given(seeds, st.floats(0, 0.2), st.integers(5, 60))
def test_the_baseline_joins_the_blocks_weighted_means(rng, share, bins):
    axis = WavelengthAxis(np.sort(rng.uniform(1, 4, 401)))
    baseline = Baseline.over(axis, np.zeros(400, bool), share, bins)
    dips, weights = rng.uniform(0, 0.3, (2, 400))

    def means(values, weights):
        return np.divide(*np.add.reduceat([values * weights, weights], baseline.starts[:-1], 1))

    centres = means(axis.centres, axis.widths)
    line = np.interp(axis.centres, centres, means(dips, weights))
    inside = (axis.centres > centres[0]) & (axis.centres < centres[-1])
    assert baseline.smooth(dips, weights)[inside] == pytest.approx(line[inside], abs=1e-5)
    wanted = 1 - (1 - dips) / (1 - line)
    assert baseline.divided(dips, weights)[inside] == pytest.approx(wanted[inside], abs=1e-5)


def test_counts_are_divided_by_their_baseline_as_drawn_dips_are(scan, reduction):
    assert reduction.instrument.binning == 1
    counts = np.concatenate([block.values for block in scan.exposures[3].blocks()])
    passed = np.moveaxis(counts, 0, -1) / reduction.flux[3]
    wanted = reduction.baselines.coarse.divided(1 - passed / passed.mean(), reduction.flux[3])
    assert reduction.signal[3] * SIGNAL_STEP == pytest.approx(wanted, abs=1.1 * SIGNAL_STEP)


@few
@given(seeds)
def test_a_pattern_is_the_mean_by_counts_under_its_footprint(reduction, rng):
    window = some_window(rng, reduction)
    shares = window.values * under(window, reduction.levels).mean(axis=-1)
    shares /= shares.sum(axis=(1, 2), keepdims=True)
    wanted = np.einsum("ayx,ayxb->ab", shares, under(window, reduction.signal) * SIGNAL_STEP)
    assert reduction.pattern(window).signal == pytest.approx(wanted, abs=1e-5)


@few
@given(seeds)
def test_a_filter_is_a_product_with_each_wanted_pixel(reduction, rng):
    window, filters = some_window(rng, reduction), some_imprint(rng, reduction).drawing
    pixels = under(window, reduction.signal) * SIGNAL_STEP * (window.values > 0)[..., None]
    wanted = np.einsum("fab,ayxb->fayx", [filters.first, filters.second], pixels)
    assert reduction.filtered(window, filters) == pytest.approx(wanted, abs=1e-3)


@few
@given(seeds)
def test_an_imprint_adds_its_two_spectra_and_comes_out_exactly(reduction, rng):
    imprint, signal = some_imprint(rng, reduction), reduction.signal.copy()
    add_imprints(signal, [(imprint, 1)])
    corners, *images, (_, _, *spectra) = imprint
    added = under(Patches(corners, images[0]), signal - reduction.signal) * SIGNAL_STEP
    assert added == pytest.approx(np.einsum("fayx,fab->ayxb", images, spectra), abs=SIGNAL_STEP)
    add_imprints(signal, [(imprint, -1)])
    assert np.array_equal(signal, reduction.signal)


@few
@given(seeds)
def test_an_imprint_that_only_counts_as_restored_reads_as_one_that_is(reduction, rng):
    imprint, filters = some_imprint(rng, reduction), some_imprint(rng, reduction).drawing
    quick, plain = (
        replace(reduction, restored=imprint),
        replace(reduction, signal=reduction.signal.copy()),
    )
    add_imprints(plain.signal, [(imprint, 1)])
    window = some_window(rng, reduction)
    assert quick.pattern(window).signal == pytest.approx(plain.pattern(window).signal, abs=3e-4)
    assert quick.filtered(window, filters) == pytest.approx(
        plain.filtered(window, filters), abs=0.01
    )


@few
@given(seeds)
def test_a_shadow_is_the_share_of_a_grains_dips_that_each_pixel_holds(reduction, rng):
    sampling = reduction.instrument.sampling
    reflections = list_reflections(braggdip.load_phase("Cu"), *sampling.axis.band)
    ub = random_rotation(rng.integers(999)) @ reflections.phase.reciprocal_basis
    templates = Templates(Grain(reflections, ub, DipShape(3.0, 3e-3)), sampling, reduction.flux[0])
    templates.views = sampling.views
    window, drawing = some_window(rng, reduction), templates.whole(reduction)
    only = replace(reduction, signal=np.zeros_like(reduction.signal))
    given = Imprint(window.corners, window.values, np.zeros_like(window.values), drawing)
    add_imprints(only.signal, [(given, 1)])
    shadow = templates.measure(only, window)
    assert shadow.amount == pytest.approx(window.values, abs=0.005)
    add_imprints(only.signal, [(imprint_of(shadow, drawing), -1)])
    assert np.abs(only.signal).max() <= 3
