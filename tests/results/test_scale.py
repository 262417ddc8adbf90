"""The error of the wavelength scale, in all that rests on it."""

import numpy as np
import pytest

import braggdip

from helpers import assert_found, small

FAULTS = {"flight_path_error": 0.003, "time_zero": "rise", "tail": 0.002}


def test_an_unknown_flight_path_is_in_the_errors_of_the_cell_but_not_of_its_shape(analyse):
    result, (true,) = analyse(**FAULTS, strain=5e-4)
    (grain,) = assert_found(result, [true])
    assert abs(grain.hydrostatic_strain - np.trace(true.strain) / 3) > 1e-3
    assert (np.abs(grain.strain - true.strain) < 3.5 * grain.strain_errors).all()
    assert (np.abs(grain.cell_lengths - true.phase.cell[:3]) < 2 * grain.cell_lengths_errors).all()
    assert grain.deviatoric_strain_errors.max() < 1e-4
    assert grain.hydrostatic_strain_precision < 1e-4


@pytest.mark.parametrize("scale_error", [0, 1e-3])
def test_a_setting_narrows_it(analyse, scale_error):
    result, _ = analyse(settings={"scale_error": scale_error})
    (grain,) = result.grains
    wanted = np.hypot(scale_error, grain.hydrostatic_strain_precision)
    assert grain.hydrostatic_strain_errors == pytest.approx(wanted, rel=0.02)
    assert result.quality.scale_error == scale_error


def test_a_calibration_measures_it_and_it_holds_on_another_sample(analyse, tmp_path):
    braggdip.simulate(tmp_path / "standard.nxs", small(**FAULTS, seed=5))
    settings = braggdip.calibrate(tmp_path / "standard.nxs", "Cu").as_settings()
    assert 1e-4 <= settings["scale_error"] < 5e-4
    result, (true,) = analyse(settings=settings, **FAULTS, strain=1e-3)
    (grain,) = result.grains
    assert (np.abs(grain.strain - true.strain) < 3.5 * grain.strain_errors).all()
    assert grain.strain_errors.max() < 5e-4
