"""Scans that hold transmission with its errors."""

import h5py
import numpy as np
import pytest

import braggdip

from helpers import assert_found, cli, small
from layouts import transmission_file

DETECTOR = "entry/instrument/detector"


@pytest.fixture(scope="module")
def counted(tmp_path_factory):
    path = tmp_path_factory.mktemp("counted") / "scan.nxs"
    truth = braggdip.simulate(path, small(grains=2, pixels=12, counts=100))
    return path, truth, braggdip.process(path, "Cu")


def normalised(source, path, edit=lambda values, errors: None, name="transmission", unit=1):
    path.write_bytes(source.read_bytes())
    with h5py.File(path, "r+") as file:
        flat, *stack = file[f"{DETECTOR}/data"][()].astype(float)
        beam = flat.mean(axis=(1, 2), keepdims=True) / 3 / unit
        values, errors = stack / beam, np.sqrt(stack) / beam
        edit(values, errors)
        angles = file["entry/sample/transformations/rotation_angle"]
        attributes, angles = dict(angles.attrs), angles[1:]
        del file["entry/sample/transformations/rotation_angle"], file["entry/monitor"]
        del file[f"{DETECTOR}/data"], file[f"{DETECTOR}/image_key"], file["entry/data/data"]
        file["entry/sample/transformations/rotation_angle"] = angles
        file["entry/sample/transformations/rotation_angle"].attrs.update(attributes)
        file["entry/data"].create_dataset(name, data=values, chunks=(1, 1, 12, 12))
        file["entry/data"][f"{name}_errors"], file["entry/data"].attrs["signal"] = errors, name
    return path


@pytest.mark.slow
@pytest.mark.parametrize(("name", "unit"), [("transmission", 100), ("data", 1)])
def test_a_rotation_scan_gives_the_grains_and_the_noise_of_its_counts(
    counted, tmp_path, name, unit
):
    source, truth, expected = counted
    path = normalised(source, tmp_path / "scan.nxs", name=name, unit=unit)
    result = braggdip.process(path, "Cu")
    assert_found(result, truth, 0.01)
    assert (result.warnings, result.quality.pixel_binning) == ((), 1)
    noise, of_counts = (np.nanmedian(one.patterns.errors) for one in (result, expected))
    assert noise == pytest.approx(of_counts, rel=0.15)
    assert "already divided out" in cli("inspect", path)[1]


def test_holes_negative_values_and_a_short_exposure_do_no_harm(counted, tmp_path):
    def spoil(values, errors):
        rng = np.random.default_rng(0)
        values[3] += rng.normal(0, 3 * errors[3])
        errors[3] *= np.sqrt(10)
        values[rng.random(values.shape) < 0.02] = np.nan
        values[:, :, 5, 6], values[:, 200:210], values[1, 7, 2, 2] = np.nan, np.nan, np.inf
        errors[~np.isfinite(values)] = np.nan
        assert np.nanmin(values) < 0

    result = braggdip.process(normalised(counted[0], tmp_path / "scan.nxs", spoil), "Cu")
    assert_found(result, counted[1], 0.01)
    assert result.masked.dead_pixels.tolist() == [[5, 6]]
    assert result.masked.gap_bins.tolist() == list(range(200, 210))
    noise = np.nanmedian(result.patterns.errors[0], axis=1)
    assert noise[3] / np.median(noise) == pytest.approx(np.sqrt(10), rel=0.25)


def test_an_open_beam_is_not_divided_out_twice(counted, tmp_path):
    path = normalised(counted[0], tmp_path / "scan.nxs")
    result = braggdip.process(path, "Cu", settings=braggdip.Settings(open_beam=counted[0]))
    assert result.warnings == ("The scan is already normalised, so no open beam was used.",)
    assert_found(result, counted[1], 0.01)


@pytest.mark.parametrize(
    ("errors", "cause"), [(np.zeros(50), "nowhere positive"), (np.ones(49), "does not match")]
)
def test_useless_errors_are_refused(tmp_path, errors, cause):
    transmission_file(tmp_path / "s.nxs", np.linspace(1, 4, 50), np.full(50, 0.5), errors)
    with pytest.raises(braggdip.InputError, match=cause):
        braggdip.process(tmp_path / "s.nxs", "Cu")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["attenuation", "absorbance"])
def test_attenuation_gives_the_grains_of_its_transmission(counted, tmp_path, name):
    def convert(values, errors):
        values /= 4
        errors /= 4 * (values if name == "absorbance" else 1)
        values[...] = -np.log(values) if name == "absorbance" else 1 - values

    result = braggdip.process(normalised(counted[0], tmp_path / "s.nxs", convert, name), "Cu")
    assert_found(result, counted[1])
