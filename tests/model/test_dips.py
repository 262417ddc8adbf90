"""The dips that a crystal is expected to give, where they are deep and crowded."""

from dataclasses import replace

import numpy as np
import pytest

import braggdip
from braggdip.crystal.reflections import list_reflections
from braggdip.instrument.goniometer import beams_in_sample, tilted_turntable
from braggdip.instrument.pulse import Pulse
from braggdip.instrument.sampling import Sampling
from braggdip.instrument.wavelengths import WavelengthAxis
from braggdip.model.dips import DipShape
from braggdip.model.grain import Grain
from braggdip.model.render import render
from braggdip.reduction.baseline import Baseline, Baselines
from braggdip.reduction.pattern import Pattern
from braggdip.refine.comparison import compare
from braggdip.refine.fit import fit
from braggdip.refine.profiles import Free

from helpers import assert_found, random_rotation

AXIS = WavelengthAxis(np.linspace(0.9, 4.3, 1701))
SAMPLING = Sampling(
    beams_in_sample(tilted_turntable(np.arange(0, 360, 30), 35)), AXIS, Pulse(1e-3, 2e-3)
)


def thick_copper(ceiling):
    listed = list_reflections(braggdip.load_phase("Cu"), *AXIS.band)
    return Grain(
        listed, random_rotation(0) @ listed.phase.reciprocal_basis, DipShape(30, 0.003, ceiling)
    )


def as_reduced(model):
    transmission = 1 - render(model, SAMPLING).depth
    baselines, weight = Baselines.of(AXIS, np.zeros(len(AXIS), bool), 4), np.ones_like(transmission)
    signal = 1 - transmission / baselines.coarse.smooth(transmission, weight)
    return Pattern(SAMPLING, signal, 1e4 * weight, baselines).flattened()


@pytest.mark.parametrize("sine", [0.5, 0.9])
def test_the_ceiling_limits_a_thick_crystal_and_leaves_a_thin_one_alone(sine):
    sampling = Sampling(np.array([[np.sqrt(1 - sine**2), 0, -sine]]), AXIS, Pulse(1e-4, 1e-4))

    def depth(thickness, ceiling):
        shape = DipShape(thickness, 0.003, ceiling)
        model = Grain.of_vectors(np.array([[0, 0, 0.5]]), np.array([3e-11]), shape)
        return render(model, sampling).depth.max()

    assert depth(1e4, 0.3) == pytest.approx(0.3 + 0.7 * sine**2, rel=0.15)
    assert depth(1e-3, 0.3) == pytest.approx(depth(1e-3, 1), rel=0.02)


def test_the_model_follows_the_baseline_under_crowded_dips():
    model = thick_copper(1)
    flattened = as_reduced(model)
    assert compare(flattened, model).residual.std() < 0.02 * flattened.signal.std()


def test_the_ceiling_is_fitted_from_the_dips():
    true = thick_copper(0.4)
    flattened, model = as_reduced(true), replace(true, shape=replace(true.shape, ceiling=1))
    shape = fit(flattened, model, Free.SHAPE | Free.PULSE).grain.shape
    assert shape.ceiling == pytest.approx(0.4, abs=0.05)


def test_a_baseline_over_uneven_bins_is_straight_in_wavelength():
    axis = WavelengthAxis(1 + np.cumsum(np.tile(np.repeat([1e-4, 5e-3], 60), 10)))
    baseline = Baseline.of_counts(axis, np.zeros(len(axis), bool))
    assert baseline.smooth(axis.centres, axis.widths) == pytest.approx(axis.centres, rel=1e-5)


def test_dips_that_merge_do_not_drown_a_thick_crystals_significance(analyse):
    result, truth = analyse(
        phases=["Pb"], diameter_mm=40, height_mm=40, mosaic_deg=0.55, resolution=0.002, tail=0.002,
        shortest_wavelength=0.5, longest_wavelength=3.7, bins=1200, pixels=2, counts=1e4,
    )  # fmt: skip
    assert assert_found(result, truth)[0].significance > 12


def test_a_gap_does_not_bend_a_baseline():
    gaps = (np.arange(len(AXIS)) % 600 > 530) | (AXIS.centres < 1)
    for baseline in Baselines.of(AXIS, gaps, 4)[:2]:
        line = baseline.smooth(np.where(gaps, 0, AXIS.centres), ~gaps)
        assert line[~gaps] == pytest.approx(AXIS.centres[~gaps], rel=1e-5)
