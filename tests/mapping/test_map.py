"""The grains' places, shapes and neighbours."""

import numpy as np
import pytest

from helpers import assert_found

IRON = {"phases": ["Fe-alpha"], "pixels": 20, "counts": 100}


def test_each_grain_has_its_place_volume_and_strain(polycrystal):
    result, _, truth = polycrystal
    for grain, true in zip(assert_found(result, truth, 0.01), truth, strict=True):
        assert grain.position == pytest.approx(true.position, abs=0.12)
        assert grain.volume == pytest.approx(true.volume, rel=0.2)
        assert grain.strain == pytest.approx(true.strain, abs=2e-4)
        assert grain.mosaic_spread == pytest.approx(0.15, rel=0.3)
        assert grain.completeness > 0.9
    assert result.quality.explained > 0.95
    assert not result.warnings


def test_the_map_holds_each_grain_at_its_centre(polycrystal):
    result = polycrystal[0]
    grid = result.grain_map
    for n, grain in enumerate(result.grains):
        x, y, z = (
            np.abs(axis - at).argmin()
            for axis, at in zip((grid.x, grid.y, grid.z), grain.position, strict=True)
        )
        assert grid.grain[z, y, x] == n
    assert len(result.neighbours.grains) >= 3
    assert not result.neighbours.sigma3.any()


@pytest.mark.parametrize(
    "sample",
    [
        {"offset_mm": (3, 1, -2), "diameter_mm": 3, "height_mm": 3},
        {"diameter_mm": 1.5, "height_mm": 12},
    ],
)
def test_a_sample_off_the_axis_or_long_and_thin(analyse, sample):
    result, truth = analyse(**IRON | {"pixels": 36}, grains=3, **sample)
    for grain, true in zip(assert_found(result, truth), truth, strict=True):
        assert grain.position == pytest.approx(true.position, abs=0.2)


def test_noisy_shadows_leave_no_holes(analyse):
    result, truth = analyse(
        phases=["Fe-alpha"], grains=3, diameter_mm=3, height_mm=3, pixels=48, counts=3
    )
    assert sum(grain.volume for grain in result.grains) == pytest.approx(
        sum(grain.volume for grain in truth), rel=0.12
    )


@pytest.mark.parametrize(("phase", "tilt"), [("Cu", 0), ("Cu", 35), ("Fe-alpha", 35), ("Al", 0)])
def test_on_a_coarse_detector_a_volume_keeps_within_its_error(analyse, phase, tilt):
    """Tilted, the shadow reaches into the last row of pixels, but no further."""
    result, (true,) = analyse(phases=[phase], pixels=6, counts=100, tilt_deg=tilt)
    (grain,) = result.grains
    assert abs(grain.volume - true.volume) < 2 * grain.volume_errors < 0.4 * true.volume
    assert not grain.leaves_view


def test_a_rocking_curve_places_grains_along_the_beam_too(analyse):
    rocking = {"angles_deg": list(np.linspace(-5, 5, 11)), "tilt_deg": 0}
    result, truth = analyse(**IRON, **rocking, grains=4)
    for grain, true in zip(assert_found(result, truth, 0.05), truth, strict=True):
        assert (np.abs(grain.position - true.position) < 3 * grain.position_errors).all()
        assert grain.position_errors[:2].max() < grain.position_errors[2] < 1
        assert abs(grain.volume - true.volume) < 2 * grain.volume_errors
